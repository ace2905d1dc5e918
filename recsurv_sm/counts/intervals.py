"""Predictions with their uncertainty."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base import advice
from recsurv_sm.base.options import checks_options
from recsurv_sm.results.base import check_alpha


class MeanPrediction:
    """Predicted means or linear predictors, with delta-method standard errors.

    Attributes
    ----------
    predicted, se : Series
        ``se`` is NaN where the prediction depends on a parameter that has no finite estimate.
        ``predicted_mean`` and ``se_mean`` are other names for these.
    """

    _is_linear = False

    def __init__(self, predicted: pd.Series, log_se: pd.Series, is_linear: bool = False) -> None:
        self.predicted = self.predicted_mean = predicted
        self.se = self.se_mean = log_se if is_linear else predicted * log_se
        self._log_se, self._is_linear = log_se, is_linear

    @checks_options(advice=advice.INTERVALS)
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals in columns 0 and 1. Those of means are symmetric on the log scale.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.
        """
        check_alpha(alpha)
        margin = stats.norm.isf(alpha / 2) * self._log_se
        if self._is_linear:
            return pd.DataFrame({0: self.predicted - margin, 1: self.predicted + margin})
        with np.errstate(over="ignore"):
            factor = np.exp(margin)
        return pd.DataFrame({0: self.predicted / factor, 1: self.predicted * factor})

    @checks_options(advice=advice.INTERVALS)
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, as in statsmodels.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.
        """
        limits = self.conf_int(alpha)
        columns = {"ci_lower": limits[0], "ci_upper": limits[1]}
        return pd.DataFrame({"predicted": self.predicted, "se": self.se} | columns)
