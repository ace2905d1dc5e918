"""Recurrent events with unknown earlier episodes, and registry prevalence, for statsmodels."""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `recsurv-sm --help` does not wait for statsmodels.
_EXPORTS = {
    "base.errors": "DataError FormulaError RecsurvWarning",
    "base.storage": "load",
    "counts": "CMPGLM COMPoisson compoisson glm_cmp",
    "cox": "RecurrentPHReg coxph episode_table kaplan_meier mean_cumulative_function",
    "data": "make_episodes read_table",
    "imputation": "EpisodeMICE EpisodeMICEData compare_imputers compare_models pool rec_ev_fit",
    "registry": "LifeTable ParametricSurvival PoissonIncidence fit_incidence fixed_cure prevalence "
    "simulate_registry survreg validate_incidence_model validate_survival_model",
    "reporting": "plots regression_table",
    "simulation": "Population populations run_study simulate_cohort",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
