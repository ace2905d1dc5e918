"""The model behind the ``"history"`` and ``"joint"`` imputers, as a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from recsurv_sm.episodes.histories import Histories
from recsurv_sm.multistate.fitted import FittedEpisodes
from recsurv_sm.multistate.inference.tests import effective_parameters
from recsurv_sm.results.base import LabelledResults, ModelStandIn

_FEWEST_LEVELS, _MOST_LEVELS = 3, 6


class WorkingModelResults(LabelledResults):
    """The ``imputation_model`` of a fit with ``imputer="history"`` or ``"joint"``.

    Attributes
    ----------
    params : Series
        Log hazard ratios given the frailty, as `rec_ev_ml` has them.
    theta, theta_se : float
        The frailty variance and its standard error.
    baseline : DataFrame
        For the first few numbers of earlier episodes: ``rate``, the mean hazard in a typical gap
        at the mean covariates; the Weibull shapes that match the hazard in shorter gaps (``early
        shape``) and in longer ones (``late shape``); its ``trend`` with the log of time since risk
        began; and the ``drop-out rate``, whose ``drop-out shape`` is 1.
    converged : bool
    """

    _title = "Working model for episodes before entry"
    _ratio_name = "HR"

    def __init__(self, fitted: FittedEpisodes, histories: Histories) -> None:
        params, cov = fitted.terms("beta")
        names = list(histories.exog_names)
        super().__init__(ModelStandIn("episodes", names), pd.Series(params, index=names), cov)
        self.theta, self.theta_se = fitted.theta() or (0.0, 0.0)
        self.converged = fitted.fit.converged
        self.nobs = fitted.sample.n_subjects
        self.llf = fitted.fit.llf
        self.aic = 2 * (effective_parameters(fitted.fit) - self.llf)
        top = min(max(histories.max_episode or 0, _FEWEST_LEVELS), _MOST_LEVELS)
        self.baseline = _baseline(fitted, top)
        self._typical_gap = fitted.sample.unit

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("Subjects", f"{self.nobs:,}"),
            ("Frailty variance", f"{self.theta:.3f} (se {self.theta_se:.3f})"),
            ("Typical gap", f"{self._typical_gap:.4g}"),
            ("Log-likelihood", f"{self.llf:.2f}"),
            ("Converged", "yes" if self.converged else "no"),
        ]

    def _extra_tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        return [("Baseline hazards", self.baseline)]


def _baseline(fitted: FittedEpisodes, top: int) -> pd.DataFrame:
    sample, clocks = fitted.sample, fitted.fit.parameters.clocks
    rates, levels = fitted.fit.parameters.rates(fitted.fit.vector), np.arange(top + 1)
    is_first, zeros = levels == 0, np.zeros(top + 1)
    began = np.where(is_first, 0.0, np.median(sample.age[sample.event]))

    def log_hazard(age: np.ndarray, gap: np.ndarray) -> np.ndarray:
        return rates.clock @ clocks.episode_columns(age, gap, is_first)

    def shape(short: float, long: float) -> np.ndarray:
        rise = log_hazard(began + long, zeros + long) - log_hazard(began + short, zeros + short)
        return 1 + rise / np.log(long / short)

    typical = clocks.episode_integrals(began, zeros, zeros + 1, is_first).terms(rates.clock)
    risk = np.exp(rates.beta[0] + rates.log_ladder[rates.rung(levels)])
    trend = log_hazard(2 * (began + 1), zeros + 1) - log_hazard(began + 1, zeros + 1)
    columns = {
        "rate": risk * typical.sum(axis=0) / sample.unit,
        "early shape": shape(0.25, 1),
        "late shape": shape(1, 4),
        "trend": np.where(is_first, 0.0, trend / np.log(2)),
        "drop-out rate": rates.drop_out[rates.rung(levels)] / sample.unit,
        "drop-out shape": 1.0,
    }
    labels = pd.Index([*map(str, range(top)), f"{top}+"], name="earlier episodes")
    return pd.DataFrame(columns, index=labels)
