"""Combining the predictions of several fits by Rubin's rules. One fit is left as it is."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.results.rubin import barnard_rubin_df, pool_pointwise

Estimate = tuple[Floats, Floats]
"""Values and their variances."""
Combined = tuple[Floats, Floats, Floats | None]
"""Values, their variances, and degrees of freedom if they were pooled."""


class CoxResult(Protocol):
    """A result of one Cox fit, or of several. One of several also has ``df_complete``."""

    @property
    def cox_fits(self) -> Sequence[FittedCox]:
        """The fits whose predictions are combined."""

    def fitted_tables(self) -> Iterable[pd.DataFrame]:
        """The table that each of them was fitted to."""


def combine(estimates: Sequence[Estimate]) -> Combined:
    """Pool each fit's values and variances."""
    if len(estimates) == 1:
        return *estimates[0], None
    return pool_pointwise(*np.swapaxes(np.array(estimates), 0, 1))


def ratio_df(result: CoxResult, estimates: Sequence[Estimate]) -> Floats | None:
    """The degrees of freedom that ``t_test`` would give these contrasts of the coefficients."""
    if len(estimates) == 1:
        return None
    _, total, _ = combine(estimates)
    within = np.mean([variance for _, variance in estimates], axis=0)
    share = np.divide(total - within, total, out=np.zeros_like(total), where=total > 0)
    return barnard_rubin_df(share, len(estimates), getattr(result, "df_complete", np.inf))
