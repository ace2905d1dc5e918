"""Recurrent events with unknown earlier episodes, and registry prevalence, for statsmodels."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from recsurv_sm.base.errors import DataError as DataError
    from recsurv_sm.base.errors import FormulaError as FormulaError
    from recsurv_sm.base.errors import RecsurvWarning as RecsurvWarning
    from recsurv_sm.base.storage import load as load
    from recsurv_sm.counts import *  # noqa: F403
    from recsurv_sm.cox import *  # noqa: F403
    from recsurv_sm.data import *  # noqa: F403
    from recsurv_sm.imputation import *  # noqa: F403
    from recsurv_sm.registry import *  # noqa: F403
    from recsurv_sm.reporting import *  # noqa: F403
    from recsurv_sm.simulation import *  # noqa: F403

__version__ = "0.1.0"

# Names load on first use, so that `recsurv-sm --help` does not wait for statsmodels.
_EXPORTS = {
    "base.errors": "DataError FormulaError RecsurvWarning",
    "base.storage": "load",
    "counts": "CMPGLM COMPoisson COMPoissonResults compoisson glm_cmp",
    "cox": "RecurrentPHReg RecurrentPHRegResults coxph episode_table kaplan_meier "
    "mean_cumulative_function",
    "data": "EpisodeReport make_episodes read_table",
    "imputation": "Comparison Draw EpisodeMICE EpisodeMICEData EpisodeMICEResults FittedImputer "
    "Histories Imputer PooledResults compare_imputers compare_models pool rec_ev_fit",
    "registry": "IncidenceResults LifeTable ParametricSurvival PoissonIncidence PrevalenceResults "
    "SurvivalResults fit_incidence fixed_cure prevalence simulate_registry survreg "
    "validate_incidence_model validate_survival_model",
    "reporting": "RegressionTable plots regression_table",
    "simulation": "Gap Method Population StudyResults load_study populations run_study "
    "simulate_cohort",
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
