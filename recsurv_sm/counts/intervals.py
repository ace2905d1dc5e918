"""Predicted means with their uncertainty."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base import advice
from recsurv_sm.base.options import checks_options
from recsurv_sm.results.base import check_alpha


class MeanPrediction:
    """Predicted means, with delta-method standard errors.

    Attributes
    ----------
    predicted, se : Series
        ``se`` is NaN where the mean depends on a parameter that has no finite estimate.
    """

    def __init__(self, predicted: pd.Series, log_se: pd.Series) -> None:
        self.predicted, self.se, self._log_se = predicted, predicted * log_se, log_se

    @checks_options(advice=advice.INTERVALS)
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals of level ``1 - alpha``, symmetric on the log scale, in columns 0 and 1."""
        check_alpha(alpha)
        with np.errstate(over="ignore"):
            factor = np.exp(stats.norm.isf(alpha / 2) * self._log_se)
        return pd.DataFrame({0: self.predicted / factor, 1: self.predicted * factor})

    @checks_options(advice=advice.INTERVALS)
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, as in statsmodels."""
        limits = self.conf_int(alpha)
        columns = {"ci_lower": limits[0], "ci_upper": limits[1]}
        return pd.DataFrame({"predicted": self.predicted, "se": self.se} | columns)
