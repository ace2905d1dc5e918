"""Figures of cohorts and fits. Each function takes ``ax``, and returns Matplotlib's figure."""

from recsurv_sm.plots.baseline import baseline_hazard
from recsurv_sm.plots.checks import schoenfeld, theta_profile
from recsurv_sm.plots.curves import mean_cumulative, survival
from recsurv_sm.plots.estimates import forest
from recsurv_sm.plots.histories import event_histories
from recsurv_sm.plots.imputed import imputed_counts
from recsurv_sm.plots.terms import term_curve

__all__ = [
    "baseline_hazard",
    "event_histories",
    "forest",
    "imputed_counts",
    "mean_cumulative",
    "schoenfeld",
    "survival",
    "term_curve",
    "theta_profile",
]
