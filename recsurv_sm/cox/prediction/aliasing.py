"""Which predictions need a coefficient that could not be estimated.

In every risk set, an aliased covariate is a constant plus a combination of the others. Taking its
coefficient as 0 is harmless for rows that keep to that rule, and arbitrary for rows that do not.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import first_rows, warn
from recsurv_sm.cox.fitted import FittedCox, FittedLikelihood
from recsurv_sm.cox.prediction.new_rows import Encodings, NewRows
from recsurv_sm.numerics.newton import invert
from recsurv_sm.survival.risk.influence import slot_strata

# In standard deviations. A covariate can be aliased and yet stray from its rule by about 1e-5.
_TOLERANCE = 1e-4


def _rule(fitted: FittedLikelihood) -> Floats:
    """For each aliased covariate (across), a combination that is constant in each risk set."""
    problem, kept = fitted.problem, fitted.kept
    level = problem.likelihood.at(np.zeros(len(problem.sets.rows)))
    information = level.information(problem.columns)[kept]
    rule = np.eye(len(kept))[:, ~kept]
    rule[kept] = -invert(information[:, kept]) @ information[:, ~kept]
    return rule


def _slack(standardised: Floats) -> Floats:
    return _TOLERANCE * (1 + np.abs(standardised).max(axis=1, keepdims=True))


def unknown_contrasts(fitted: FittedLikelihood, contrasts: Floats) -> Bools:
    """Whether each difference between two rows' covariates has no estimate."""
    x = contrasts / fitted.problem.scale
    return np.asarray((np.abs(x @ _rule(fitted)) > _slack(x)).any(axis=1))


def _unknown_rows(fitted: FittedLikelihood, new: NewRows, by_stratum: bool) -> Bools:
    """Whether each row's combinations lie outside those of the rows that were at risk."""
    problem, rule = fitted.problem, _rule(fitted)
    strata = slot_strata(fitted.sets)[fitted.sets.exit] * by_stratum
    seen = pd.DataFrame(problem.columns.T @ rule).groupby(strata)
    low, high = (
        end.reindex(new.strata * by_stratum).to_numpy() for end in (seen.min(), seen.max())
    )
    x = (new.exog - problem.centre) / problem.scale
    return np.asarray((np.maximum(low - x @ rule, x @ rule - high) > _slack(x)).any(axis=1))


def warn_of_unknown_rows(encodings: Encodings, by_stratum: bool) -> None:
    """Say so if the prediction for a new row rests on an aliased coefficient being 0."""
    unknown = np.zeros(len(encodings[0][1].index), dtype=bool)
    for cox, new in encodings:
        if not cox.is_estimable.all():
            if cox.design.time_terms:
                times = np.full(len(new.index), np.nanmax(cox.likelihood.sets.times))
                new = replace(new, exog=cox.data.exog_at(new.exog, times))
            unknown |= _unknown_rows(cox.likelihood, new, by_stratum)
    fits = [cox for cox, _ in encodings]
    outcome = "It is taken as 0, which the data give no reason for."
    warn_unknown(fits, encodings[0][1].index[unknown], outcome)


def warn_unknown(fits: Sequence[FittedCox], labels: pd.Index, outcome: str) -> None:
    """Name these rows, if there are any, and the aliased coefficients."""
    if len(labels):
        names = [name for cox in fits for name in cox.names[~cox.is_estimable]]
        warn(
            f"The prediction for {first_rows(labels)} needs a coefficient that could not be "
            f"estimated (aliased {first_rows([*dict.fromkeys(names)], 'term')}). {outcome}"
        )
