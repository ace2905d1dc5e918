"""Prevalence from a disease registry, and the incidence and survival models behind it."""

from recsurv_sm.registry.estimate import prevalence
from recsurv_sm.registry.incidence.model import PoissonIncidence, fit_incidence
from recsurv_sm.registry.incidence.results import IncidenceResults
from recsurv_sm.registry.models.protocols import validate_incidence_model, validate_survival_model
from recsurv_sm.registry.report.results import PrevalenceResults
from recsurv_sm.registry.synthetic import simulate_registry
from recsurv_sm.survival.parametric.life_table import LifeTable
from recsurv_sm.survival.parametric.model import ParametricSurvival, fixed_cure, survreg
from recsurv_sm.survival.parametric.results import SurvivalResults

__all__ = [
    "IncidenceResults",
    "LifeTable",
    "ParametricSurvival",
    "PoissonIncidence",
    "PrevalenceResults",
    "SurvivalResults",
    "fit_incidence",
    "fixed_cure",
    "prevalence",
    "simulate_registry",
    "survreg",
    "validate_incidence_model",
    "validate_survival_model",
]
