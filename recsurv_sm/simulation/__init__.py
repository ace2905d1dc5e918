"""Simulated cohorts with recurrent events, and simulation studies of the methods on them."""

from recsurv_sm.simulation.cohort import simulate_cohort
from recsurv_sm.simulation.methods import Method
from recsurv_sm.simulation.population import Gap, Population
from recsurv_sm.simulation.published import populations
from recsurv_sm.simulation.results import StudyResults
from recsurv_sm.simulation.study import load_study, run_study

__all__ = [
    "Gap",
    "Method",
    "Population",
    "StudyResults",
    "load_study",
    "populations",
    "run_study",
    "simulate_cohort",
]
