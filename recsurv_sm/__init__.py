"""Recurrent events with unknown earlier episodes, and registry prevalence, for statsmodels."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from recsurv_sm.base import legacy

if TYPE_CHECKING:
    from recsurv_sm import plots as plots
    from recsurv_sm.base.errors import DataError as DataError
    from recsurv_sm.base.errors import FormulaError as FormulaError
    from recsurv_sm.base.errors import RecsurvWarning as RecsurvWarning
    from recsurv_sm.base.storage import load as load
    from recsurv_sm.counts import *  # noqa: F403
    from recsurv_sm.cox import *  # noqa: F403
    from recsurv_sm.episodes.building.make import make_episodes as make_episodes
    from recsurv_sm.episodes.building.report import EpisodeReport as EpisodeReport
    from recsurv_sm.imputation import *  # noqa: F403
    from recsurv_sm.io.read import read_table as read_table
    from recsurv_sm.registry import *  # noqa: F403
    from recsurv_sm.results.render.table_output import RegressionTable as RegressionTable
    from recsurv_sm.results.table import regression_table as regression_table
    from recsurv_sm.simulation import *  # noqa: F403

__version__ = "0.1.0"

# Names load on first use, so that `recsurv-sm --help` does not wait for statsmodels.
_EXPORTS = {
    "base.errors": "DataError FormulaError RecsurvWarning",
    "base.storage": "load",
    "counts": "CMPGLM COMPoisson COMPoissonResults compoisson glm_cmp",
    "cox": "RecurrentPHReg RecurrentPHRegResults coxph episode_table kaplan_meier "
    "mean_cumulative_function",
    "episodes.building.make": "make_episodes",
    "episodes.building.report": "EpisodeReport",
    "io.read": "read_table",
    "imputation": "Comparison Draw EpisodeMICE EpisodeMICEData EpisodeMICEResults FittedImputer "
    "Histories ImputationBiasWarning Imputer PooledResults compare_imputers compare_models pool rec_ev_fit",
    "registry": "IncidenceResults LifeTable ParametricSurvival PoissonIncidence PrevalenceResults "
    "SurvivalResults fit_incidence fixed_cure prevalence simulate_registry survreg "
    "validate_incidence_model validate_survival_model",
    "results.render.table_output": "RegressionTable",
    "results.table": "regression_table",
    "simulation": "Gap Method Population StudyResults load_study populations run_study "
    "simulate_cohort",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted([*_HOMES, "plots"])

legacy.install()


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module(f"{__name__}.plots")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
