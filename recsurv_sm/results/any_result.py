"""Reading any statsmodels-like result: wrapped or not, ours or not."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHRegResults

from recsurv_sm.base.errors import DataError
from recsurv_sm.results.base import LabelledResults
from recsurv_sm.results.description import Description

# What rows can be grouped into. A frailty group or a cluster may be a subject, or a whole clinic.
UNITS = {"n_subjects": "Subjects", "n_groups": "Groups", "n_clusters": "Clusters"}


def labelled_params(fit: Any, what: str) -> pd.Series:
    """A fit's coefficients with their names. ``what`` names the fit in an error."""
    params = getattr(fit, "params", None)
    if params is None:
        advice = "Call its fit method first." if hasattr(fit, "fit") else "It has no params."
        raise DataError(f"{what} is a {type(fit).__name__}, not a fitted result. {advice}")
    if np.ndim(params) != 1:
        raise DataError(f"{what} has a table of coefficients, where one column is needed.")
    names = getattr(params, "index", None)
    if not isinstance(names, pd.Index):
        model = getattr(fit, "model", None)
        names = getattr(getattr(model, "data", None), "param_names", None)
        if names is None:
            names = getattr(model, "exog_names", None)
        if names is None or len(names) != len(params):
            names = [f"x{position + 1}" for position in range(len(params))]
    labelled = pd.Series(np.array(params, dtype=float), index=names)
    if labelled.index.has_duplicates:
        repeated = labelled.index[labelled.index.duplicated()][0]
        raise DataError(f"{what} has more than one coefficient named {repeated!r}.")
    return labelled


def statistic(fit: Any, name: str) -> Any:
    """A number that describes a fit, such as ``nobs`` or ``aic``; None if it has no such number."""
    try:
        value: Any = getattr(fit, name, None)
    except NotImplementedError:
        return None
    if value is None and isinstance(fit, PHRegResults):
        # statsmodels keeps these counts in the model alone.
        status = getattr(fit.model, "status", None)
        if status is not None:
            value = {"nobs": len(status), "n_events": int(np.sum(status))}.get(name)
    return value if pd.api.types.is_number(value) and not np.isnan(value) else None


def labelled_statistic(fit: Any, name: str) -> Any:
    """`statistic`, but each of `UNITS` counts only what its label says.

    The attribute ``n_subjects`` of a Cox fit counts its frailty groups or clusters, of any kind.
    """
    if name in UNITS and hasattr(fit, "_unit_counts"):
        return fit._unit_counts().get(name)
    if name == "n_clusters" and (clusters := describe(fit).clusters):
        return min(clusters.values())
    return statistic(fit, name)


def count_range(fits: Iterable[Any], name: str) -> str:
    """A count over several fits, as ``'1,200'`` or ``'7 to 9'``; nothing if any fit lacks it."""
    counts = [labelled_statistic(fit, name) for fit in fits]
    if not counts or None in counts:
        return ""
    return " to ".join(f"{count:,.0f}" for count in sorted({min(counts), max(counts)}))


def converged(fit: Any) -> bool:
    """False if a fit says that it did not converge."""
    details = getattr(fit, "mle_retvals", None)
    optimiser_converged = details.get("converged", True) if isinstance(details, dict) else True
    return bool(optimiser_converged and getattr(fit, "converged", True))


def infinite_terms(fit: Any) -> set[str]:
    """The coefficients that a fit, or any that it pools, found to be on their way to infinity."""
    parts = [fit, *getattr(fit, "fits", ())]
    return {str(name) for part in parts for name in getattr(part, "_infinite", ())}


def has_few_clusters(fit: Any) -> bool:
    """Whether a fit, or any that it pools, has too few clusters for its robust errors."""
    parts = getattr(fit, "fits", ())
    return getattr(fit, "_few_clusters", False) or any(map(has_few_clusters, parts))


def spline_coefficients(fit: Any) -> list[str]:
    """The coefficients of penalised splines' bases, which the fit's own summary leaves out."""
    if not isinstance(fit, LabelledResults) or not hasattr(fit, "term_table"):
        return []
    return list(fit.params.index.difference(fit._coefficient_table(0.05).index, sort=False))


def ratio_name(fit: Any) -> str | None:
    """What exp(coef) is called, for a fit that is known to have such a ratio."""
    return getattr(fit, "_ratio_name", "HR" if isinstance(fit, PHRegResults) else None)


def describe(fit: Any) -> Description:
    """One of our results' own description, or what can be read from another library's."""
    if isinstance(own := getattr(fit, "description", None), Description):
        return own
    cov_type, clusters = str(getattr(fit, "cov_type", "")), {}
    errors = {"": "", "nonrobust": "model-based"}.get(cov_type, f"robust ({cov_type})")
    if cov_type == "cluster":
        groups = pd.DataFrame((getattr(fit, "cov_kwds", None) or {}).get("groups"))
        for number, (name, column) in enumerate(groups.items(), 1):
            unnamed = "groups" if groups.shape[1] == 1 else f"groups {number}"
            clusters[name if isinstance(name, str) else unnamed] = int(column.nunique())
    elif isinstance(fit, PHRegResults):
        errors = "model-based"
        if (labels := getattr(fit.model, "groups", None)) is not None:
            clusters["groups"] = len(np.unique(labels))
    if clusters:
        errors = f"robust, by {' and '.join(clusters)}"
    return Description("hazard" if ratio_name(fit) == "HR" else None, errors, clusters)


def response_name(fit: Any) -> str:
    """The name of a fit's dependent variable."""
    return str(getattr(getattr(fit, "model", None), "endog_names", None) or "y")


def term_slices(fit: Any, names: pd.Index) -> Mapping[str, slice]:
    """The coefficients of each term of a fit's formula, as positions in ``names``."""
    if hasattr(fit, "_terms"):
        return dict(fit._terms)
    data = getattr(getattr(fit, "model", None), "data", None)
    # statsmodels 0.14 has patsy's design_info; 0.15 has patsy's or formulaic's model_spec.
    spec = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    if spec is None:
        return {}
    terms = {}
    for term, columns in (getattr(spec, "term_name_slices", None) or spec.term_slices).items():
        positions = names.get_indexer(list(spec.column_names[columns]))
        if len(positions) > 1 and positions[0] >= 0 and (np.diff(positions) == 1).all():
            terms[str(term)] = slice(int(positions[0]), int(positions[-1]) + 1)
    return terms


def t_degrees_of_freedom(fit: Any) -> Any:
    """The degrees of freedom of a fit's t tests, or None if it uses the normal distribution."""
    if not getattr(fit, "use_t", False):
        return None
    if hasattr(fit, "_inference_df"):
        return fit._inference_df
    return residual_df(fit)


def residual_df(fit: Any) -> Any:
    """A fit's residual degrees of freedom: clusters less one, where statsmodels has clusters."""
    return statistic(fit, "df_resid_inference") or statistic(fit, "df_resid")
