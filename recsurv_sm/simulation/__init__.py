"""Simulated cohorts with recurrent events, and simulation studies of the methods on them."""

from recsurv_sm.simulation.cohort import simulate_cohort
from recsurv_sm.simulation.population import Gap, Population
from recsurv_sm.simulation.published import populations

__all__ = ["Gap", "Population", "populations", "simulate_cohort"]
