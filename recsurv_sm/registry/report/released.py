"""Open a prevalence that release 0.1 pickled, with all its internal objects by their attributes."""

from __future__ import annotations

from typing import Any

import numpy as np

from recsurv_sm.base.schema import State
from recsurv_sm.registry.models.case_mix import CaseMix
from recsurv_sm.registry.models.case_models import CaseModels
from recsurv_sm.registry.models.incidence import BuiltInIncidence, Incidence, UsersIncidence
from recsurv_sm.registry.models.survival import (
    BuiltInSurvival,
    KeptRegistry,
    Survival,
    UsersSurvival,
)
from recsurv_sm.registry.report.one_date import CaseCounts, DateEstimate
from recsurv_sm.registry.report.tables import PrevalenceTables
from recsurv_sm.survival.parametric.likelihood import Lifetimes, Regressors
from recsurv_sm.survival.parametric.results import FittedSurvival


class Attributes:
    """Stands in for each of those objects' classes while the pickle is read."""


def released_estimate(old: State) -> DateEstimate:
    """From the attributes of the result. It has no sensitivity analysis."""
    analysis, cases = old["_analysis"], old["_analysis"].cases
    models = None
    if cases is not None:
        survival = _survival(cases.survival, analysis.n_rows)
        models = CaseModels(analysis.cells, analysis.n_rows, _incidence(cases), survival)
    n_inside = old["_n_inside"]
    n_outside = old.get("_n_outside", analysis.n_rows - n_inside)
    return DateEstimate(
        index=analysis.cells.timeline.index,
        level=old["_inference"].level,
        method="bootstrap",
        tables=PrevalenceTables(old["estimates"], old["by_group"], None, None, old["_proportion"]),
        counts=CaseCounts(old["_period"], n_inside, n_outside, old.get("_n_died_at_entry", 0)),
        n_alive=old["counted"],
        fit_test=old["fit_test"],
        models=models,
        observed=old["_observed"],
        seeds=old["_seeds"],
        n_boot=old["n_boot"],
        notes=old["notes"],
        plan=None,
    )


def _incidence(old: Any) -> Incidence:
    if hasattr(old, "_frame"):
        registry = KeptRegistry(old._frame)
        return UsersIncidence(old.model, old.title, old._covars, registry, old._inside, old._donors)
    kind = np.where(old._by_kind.data > 0, old._by_kind.indices, -1)
    mix = CaseMix(old._kinds, kind, old._by_pool.indices, old._by_pool.data, old._inside)
    return BuiltInIncidence(old.model, mix)


def _survival(old: Any, n_rows: int) -> Survival:
    if hasattr(old, "_frame"):
        return UsersSurvival(
            old.model, old.title, old.covars, KeptRegistry(old._frame), old._complete
        )
    # The likelihood held the registry's rows in pieces, in the units of its search.
    fitted = FittedSurvival.of(old.model).sample.lifetimes.regressors
    p, q = fitted.exog.shape[1], fitted.cure.shape[1]
    exog, cure, time = np.zeros((n_rows, p)), np.zeros((n_rows, q)), np.full(n_rows, np.nan)
    inverse = np.linalg.inv(old.likelihood.scaling)
    for piece in old.likelihood._pieces:
        time[piece.rows] = np.exp(piece.log_time)
        exog[piece.rows] = piece.blocks[0].matrix[:, :p] @ inverse[:p, :p]
        if q:
            cure[piece.rows] = piece.blocks[-1].matrix @ inverse[-q:, -q:]
    return BuiltInSurvival(old.model, Lifetimes(Regressors(exog, cure), time, old.likelihood.died))
