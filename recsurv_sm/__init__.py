"""Recurrent events with unknown earlier episodes, and registry prevalence, for statsmodels."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from recsurv_sm.base import legacy
from recsurv_sm.base.version import __version__ as __version__

if TYPE_CHECKING:
    from recsurv_sm import plots
    from recsurv_sm.base.errors import DataError, FormulaError, RecsurvWarning
    from recsurv_sm.base.storage import load
    from recsurv_sm.counts import CMPGLM, COMPoisson, COMPoissonResults, compoisson, glm_cmp
    from recsurv_sm.cox import RecurrentPHReg, RecurrentPHRegResults, coxph
    from recsurv_sm.episodes.building.make import make_episodes
    from recsurv_sm.episodes.building.report import EpisodeReport
    from recsurv_sm.episodes.splitting import surv_split
    from recsurv_sm.imputation import (
        Comparison,
        Draw,
        EpisodeMICE,
        EpisodeMICEData,
        EpisodeMICEResults,
        FittedImputer,
        Histories,
        ImputationBiasWarning,
        Imputer,
        PooledCoxResults,
        PooledResults,
        compare_imputers,
        compare_models,
        pool,
        rec_ev_fit,
    )
    from recsurv_sm.io.read import read_table
    from recsurv_sm.marginal import GhoshLinResults, ghosh_lin
    from recsurv_sm.multistate import EpisodeMLE, EpisodeMLEResults, FitCheck, rec_ev_ml
    from recsurv_sm.registry import (
        IncidenceResults,
        LifeTable,
        ParametricSurvival,
        PoissonIncidence,
        PrevalenceResults,
        SurvivalResults,
        fit_incidence,
        fixed_cure,
        prevalence,
        simulate_registry,
        survreg,
        validate_incidence_model,
        validate_survival_model,
    )
    from recsurv_sm.results.render.table_output import RegressionTable
    from recsurv_sm.results.table import regression_table
    from recsurv_sm.simulation import (
        Gap,
        Method,
        Population,
        StudyResults,
        load_study,
        populations,
        run_study,
        simulate_cohort,
    )
    from recsurv_sm.survival.episode_table import episode_table
    from recsurv_sm.survival.group_tests import GroupTest, compare_means, survdiff
    from recsurv_sm.survival.kaplan_meier import kaplan_meier
    from recsurv_sm.survival.mean_function import mean_cumulative_function


# Type checkers read only a list that is written out.
__all__ = [
    "CMPGLM",
    "COMPoisson",
    "COMPoissonResults",
    "Comparison",
    "DataError",
    "Draw",
    "EpisodeMICE",
    "EpisodeMICEData",
    "EpisodeMICEResults",
    "EpisodeMLE",
    "EpisodeMLEResults",
    "EpisodeReport",
    "FitCheck",
    "FittedImputer",
    "FormulaError",
    "Gap",
    "GhoshLinResults",
    "GroupTest",
    "Histories",
    "ImputationBiasWarning",
    "Imputer",
    "IncidenceResults",
    "LifeTable",
    "Method",
    "ParametricSurvival",
    "PoissonIncidence",
    "PooledCoxResults",
    "PooledResults",
    "Population",
    "PrevalenceResults",
    "RecsurvWarning",
    "RecurrentPHReg",
    "RecurrentPHRegResults",
    "RegressionTable",
    "StudyResults",
    "SurvivalResults",
    "compare_imputers",
    "compare_means",
    "compare_models",
    "compoisson",
    "coxph",
    "episode_table",
    "fit_incidence",
    "fixed_cure",
    "ghosh_lin",
    "glm_cmp",
    "kaplan_meier",
    "load",
    "load_study",
    "make_episodes",
    "mean_cumulative_function",
    "plots",
    "pool",
    "populations",
    "prevalence",
    "read_table",
    "rec_ev_fit",
    "rec_ev_ml",
    "regression_table",
    "run_study",
    "simulate_cohort",
    "simulate_registry",
    "surv_split",
    "survdiff",
    "survreg",
    "validate_incidence_model",
    "validate_survival_model",
]

# Names load on first use, so that `recsurv-sm --help` does not wait for statsmodels.
_EXPORTS = {
    "base.errors": "DataError FormulaError RecsurvWarning",
    "base.storage": "load",
    "counts": "CMPGLM COMPoisson COMPoissonResults compoisson glm_cmp",
    "cox": "RecurrentPHReg RecurrentPHRegResults coxph",
    "episodes.building.make": "make_episodes",
    "episodes.building.report": "EpisodeReport",
    "episodes.splitting": "surv_split",
    "imputation": "Comparison Draw EpisodeMICE EpisodeMICEData EpisodeMICEResults FittedImputer"
    " Histories ImputationBiasWarning Imputer PooledCoxResults PooledResults "
    "compare_imputers compare_models pool rec_ev_fit",
    "io.read": "read_table",
    "marginal": "GhoshLinResults ghosh_lin",
    "multistate": "EpisodeMLE EpisodeMLEResults FitCheck rec_ev_ml",
    "registry": "IncidenceResults LifeTable ParametricSurvival PoissonIncidence "
    "PrevalenceResults SurvivalResults fit_incidence fixed_cure prevalence "
    "simulate_registry survreg validate_incidence_model validate_survival_model",
    "results.render.table_output": "RegressionTable",
    "results.table": "regression_table",
    "simulation": "Gap Method Population StudyResults load_study populations run_study "
    "simulate_cohort",
    "survival.episode_table": "episode_table",
    "survival.group_tests": "GroupTest compare_means survdiff",
    "survival.kaplan_meier": "kaplan_meier",
    "survival.mean_function": "mean_cumulative_function",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

legacy.install()


def _load(name: str) -> Any:
    if name == "plots":
        return import_module(f"{__name__}.plots")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


# A type checker that saw this would accept any name.
if not TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    return list(__all__)
