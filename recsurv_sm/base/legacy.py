"""Where the names of release 0.1 live today, for its pickles and for programs that import them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ROOT = "recsurv_sm."

MOVED_MODULES = {
    "base.results": "results.base",
    "base.summary": "results.render.summary",
    "base.tables": "results.render.tables",
    "base.wald": "results.wald",
    "counts.distribution": "counts.distribution.scipy_class",
    "counts.fit": "counts.solver.fit",
    "counts.series": "counts.distribution.series",
    "cox.fitting": "cox.solver.fitting",
    "cox.inference": "cox.diagnostics.tests",
    "cox.nonparametric": "cox",
    "data.report": "episodes.building.report",
    "formula.evaluate": "formula.evaluation.evaluator",
    "formula.matrix": "formula.layout",
    "formula.scope": "formula.language.scope",
    "formula.syntax": "formula.language.syntax",
    "formula.terms": "formula.language.terms",
    "formula.values": "formula.language.values",
    "imputation.chain": "imputation.covariates.chain",
    "imputation.cmp": "imputation.imputers.cmp",
    "imputation.cohort": "episodes.cohort",
    "imputation.episodes": "episodes.ordering",
    "imputation.history": "imputation.imputers.history",
    "imputation.history.imputers": "imputation.imputers.history",
    "imputation.history.results": "imputation.imputers.working_model",
    "imputation.outline": "imputation.pooled.stored_fit",
    "imputation.pooled_cox": "imputation.pooled.cox",
    "imputation.pooling": "imputation.pooled.pooling",
    "imputation.protocol": "imputation.imputers.protocol",
    "imputation.record": "imputation.completed",
    "imputation.subjects": "episodes.subjects",
    "registry.cure": "survival.parametric.cure",
    "registry.curve": "survival.parametric.curve",
    "registry.days": "registry.cases.days",
    "registry.families": "survival.parametric.families",
    "registry.incidence": "registry.incidence.model",
    "registry.incidence_results": "registry.incidence.results",
    "registry.inference": "registry.uncertainty.inference",
    "registry.intensity": "registry.incidence.intensity",
    "registry.life_table": "survival.parametric.life_table",
    "registry.likelihood": "survival.parametric.likelihood",
    "registry.lifelines_model": "registry.models.lifelines_model",
    "registry.protocols": "registry.models.protocols",
    "registry.results": "registry.report.results",
    "registry.survival": "survival.parametric.model",
    "registry.survival_results": "survival.parametric.results",
    "reporting.table_output": "results.render.table_output",
    "reporting.plots": "plots",
}
"""Old modules, and the module that now has their contents under the same names."""

MOVED_NAMES = {
    "data:EpisodeReport": "episodes.building.report:EpisodeReport",
    "data:make_episodes": "episodes.building.make:make_episodes",
    "data:read_table": "io.read:read_table",
    "imputation.pooled_cox:PooledCoxMethods": "imputation.pooled.cox:PooledCoxResults",
    "registry.bootstrap:Analysis": "registry.report.released:Attributes",
    "registry.cells:Cells": "registry.cases.cells:TallyCells",
    "registry.cells:Timeline": "registry.cases.cells:Segments",
    "registry.counting:RegisteredCases": "registry.report.released:Attributes",
    "registry.curve:Curve": "survival.parametric.curve:ParametricCurve",
    "registry.curve:FixedCure": "survival.parametric.curve:Background",
    "registry.curve:Subjects": "survival.parametric.curve:PersonArrays",
    "registry.drawn:DrawnCases": "registry.report.released:Attributes",
    "registry.expected:ExpectedCases": "registry.report.released:Attributes",
    "registry.expected:Points": "registry.report.released:Attributes",
    "registry.groups:Grouping": "registry.cases.groups:CaseGroups",
    "registry.incidence:IncidenceOptions": "registry.incidence.fitting:IncidenceOptions",
    "registry.inference:Inference": "registry.report.released:Attributes",
    "registry.likelihood:Likelihood": "registry.report.released:Attributes",
    "registry.likelihood:_Block": "registry.report.released:Attributes",
    "registry.likelihood:_Piece": "registry.report.released:Attributes",
    "registry.refitting:BuiltInSurvival": "registry.report.released:Attributes",
    "registry.refitting:UsersSurvival": "registry.report.released:Attributes",
    "registry.results:Observed": "registry.report.one_date:ObservedCases",
    "registry.vital:FollowUp": "registry.report.released:Attributes",
    "reporting:RegressionTable": "results.render.table_output:RegressionTable",
    "reporting:plots": ":plots",
    "reporting:regression_table": "results.table:regression_table",
}
"""Single names that have another home or another name. These come before `MOVED_MODULES`."""


def forward(module: str) -> Callable[[str], Any]:
    """A module's ``__getattr__``, which finds the names that it used to have."""
    old = module.removeprefix(_ROOT)

    def find(name: str) -> Any:
        if f"{old}:{name}" in MOVED_NAMES:
            home, new_name = MOVED_NAMES[f"{old}:{name}"].split(":")
            return getattr(import_module((_ROOT + home).rstrip(".")), new_name)
        if old in MOVED_MODULES and not name.startswith("__"):
            return getattr(import_module(_ROOT + MOVED_MODULES[old]), name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _OldModules:
    """Imports a module that is gone as an empty one that forwards every name."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith(_ROOT):
            return None
        known = [*MOVED_MODULES, *(old.partition(":")[0] for old in MOVED_NAMES)]
        if any(f"{_ROOT}{old}.".startswith(f"{name}.") for old in known):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forward(module.__name__)


def install() -> None:
    """Let the old modules be imported. It comes last, so a module that exists always wins."""
    sys.meta_path.append(_OldModules())
