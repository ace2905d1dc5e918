"""The Cox model with strata, weights and a shared gamma frailty."""

from recsurv_sm.cox.model import RecurrentPHReg, coxph
from recsurv_sm.cox.results import RecurrentPHRegResults
from recsurv_sm.survival.episode_table import episode_table
from recsurv_sm.survival.kaplan_meier import kaplan_meier
from recsurv_sm.survival.mean_function import mean_cumulative_function

__all__ = [
    "RecurrentPHReg",
    "RecurrentPHRegResults",
    "coxph",
    "episode_table",
    "kaplan_meier",
    "mean_cumulative_function",
]
