"""The Cox model with strata, weights and a shared gamma frailty."""

from recsurv_sm.cox.model import RecurrentPHReg, coxph
from recsurv_sm.cox.results import RecurrentPHRegResults
from recsurv_sm.survival.nonparametric import episode_table, kaplan_meier, mean_cumulative_function

__all__ = [
    "RecurrentPHReg",
    "RecurrentPHRegResults",
    "coxph",
    "episode_table",
    "kaplan_meier",
    "mean_cumulative_function",
]
