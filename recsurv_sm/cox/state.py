"""Reading the Cox models and results of release 0.1."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from recsurv_sm.base.schema import State, rebuild
from recsurv_sm.base.storage import restore
from recsurv_sm.cox.data import CoxData
from recsurv_sm.cox.solver.estimates import CoxFit
from recsurv_sm.cox.standard_errors import widest_random_term
from recsurv_sm.formula import Design, DesignSpec
from recsurv_sm.results.covariance import Covariance
from recsurv_sm.results.doubts import cluster_notes, cluster_warning


def data_from_release(design: Any, ties: str, tolerance: float | None) -> CoxData:
    """The fit of a completed data set had its `EpisodeFormula` in place of a formula."""
    spec = design.spec
    if isinstance(spec, DesignSpec):
        return CoxData(design, ties, tolerance)
    return CoxData(replace(design, spec=spec.base), ties, tolerance, spec, None, spec.columns.id)


def result_from_release(state: State) -> State:
    """A result held its model's fields itself, and only the name of its covariance."""
    data = data_from_release(rebuild(Design, state["design"]), state["ties"], state["tolerance"])
    data = replace(data, subject=state.get("subject") or data.subject)
    fit = rebuild(CoxFit, state["fit"])
    covariance = Covariance(fit.cov, state["cov_type"])
    clusters = data.design.cluster or widest_random_term(data.design)
    if state["cov_type"] == "cluster" and clusters is not None:
        size = int(np.isfinite(fit.params).sum())
        warning = cluster_warning(clusters.name, clusters.codes, size)
        covariance = replace(
            covariance,
            clusters={clusters.name: len(clusters.labels)},
            warnings=() if warning is None else (warning,),
            notes=tuple(cluster_notes(len(clusters.labels), size)),
        )
    return {"model": restore("cox_model", {"data": data}), "fit": fit, "covariance": covariance}
