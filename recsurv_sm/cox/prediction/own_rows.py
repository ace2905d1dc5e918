"""The events expected in the rows that were fitted, which take part in Efron's sharing of ties."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.prediction.new_rows import aligned


def expected(cox: FittedCox) -> Floats:
    """The events expected in the time at risk of each row that was used."""
    by_row = np.bincount(cox.source, unweighted(cox, cox.likelihood.at.expected), cox.data.n_rows)
    return by_row.astype(float, copy=False)


def own_expected(cox: FittedCox, offset: Floats) -> Floats:
    """`expected` among all the caller's rows, with another total of offset and log frailty."""
    design = cox.design
    change = offset[design.rows]
    if (known := cox.data.known_log_risk) is not None:
        change -= known
    for term, effects in zip(design.random_terms, cox.fit.effects, strict=True):
        change -= effects[term.groups.codes]
    return aligned(design, expected(cox) * np.exp(change))


def unweighted(cox: FittedCox, values: Floats) -> Floats:
    """Values of the sorted rows, over their case weights."""
    weights = cox.likelihood.at.likelihood.weights
    return values if weights is None else values / weights
