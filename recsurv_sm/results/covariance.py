"""The options for standard errors, which are the same in every model, and their result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, check_choice, first_rows, refuse_rows, warn
from recsurv_sm.base.schema import stored
from recsurv_sm.formula import Groups, require_column
from recsurv_sm.formula.inputs.dtypes import decoded
from recsurv_sm.formula.inputs.frames import make_groups
from recsurv_sm.numerics import sandwich
from recsurv_sm.results.doubts import cluster_notes, cluster_warning

CovType: TypeAlias = Literal["nonrobust", "robust", "HC0", "HC1", "cluster"]
Correction: TypeAlias = bool | Literal["clusters", "fewest"]

_COV_TYPES = ("nonrobust", "robust", "HC0", "HC1", "cluster")
_KEYS = ("groups", "use_correction", "use_t", "fix")
_CORRECTIONS = {
    False: "",
    True: "G/(G-1) (N-1)/(N-K)",
    "clusters": "G/(G-1)",
    "fewest": "G/(G-1), with the smallest G",
}
_ERRORS = {"nonrobust": "model-based", "HC0": "robust (HC0)", "HC1": "robust (HC1)"}


@stored("covariance_options", "cov_type clusters correction use_t fix")
@dataclass(frozen=True)
class CovarianceOptions:
    """What was asked for. ``cov_type`` is never ``"robust"``, which stands for another."""

    cov_type: str
    clusters: tuple[Groups, ...] = ()
    """One entry for each way of clustering, with a code for each row used. They are kept whatever
    the ``cov_type``."""
    correction: Correction = False
    use_t: bool = False
    fix: bool = False

    @property
    def is_sandwich(self) -> bool:
        """Whether `robust_covariance` is to be called."""
        return self.cov_type in ("HC0", "HC1", "cluster")


@stored("covariance", "matrix cov_type clusters correction t_df warnings notes")
@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, how it was estimated, and any reason to doubt it."""

    matrix: Floats
    cov_type: str = "nonrobust"
    clusters: Mapping[str, int] = field(default_factory=dict)
    """The number of clusters in each way of clustering, by name."""
    correction: Correction = False
    t_df: int | None = None
    """Degrees of freedom for Student's t; None for the normal distribution."""
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """Such as ``"robust, by state and year"``."""
        if self.clusters:
            return f"robust, by {' and '.join(self.clusters)}"
        return _ERRORS.get(self.cov_type, self.cov_type)

    @property
    def correction_formula(self) -> str:
        """The small-sample factor, for G clusters, N rows and K parameters; or nothing."""
        return _CORRECTIONS[self.correction]


def read_covariance_options(
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    groups: Any,
    *,
    frame: pd.DataFrame | None,
    index: pd.Index,
    rows: Ints,
    in_formula: Sequence[Groups] = (),
    subjects: Groups | None = None,
    default: str = "nonrobust",
    own_types: Sequence[str] = (),
    correction: Correction = False,
) -> CovarianceOptions:
    """Check the arguments of a model's ``fit`` that choose its standard errors.

    Parameters
    ----------
    cov_type, cov_kwds, groups
        As the user gave them.
    frame, index, rows
        The data if there are any, their whole index, and the positions of the rows used.
    in_formula : list of Groups
        The formula's ``cluster()`` terms.
    subjects : Groups, optional
        Rows that the model takes to be dependent, such as frailty groups. They are the clusters
        if there are no others, and must each lie within one of any others.
    default : str
        The ``cov_type`` if neither it nor clusters are given.
    own_types : list of str
        Further values of ``cov_type``, which the model computes itself.
    correction
        The default of ``cov_kwds["use_correction"]``.
    """
    options = dict(cov_kwds or {})
    for key in options:
        check_choice("A key of cov_kwds", key, _KEYS)
    ways = [way for way in (groups, options.get("groups")) if way is not None]
    if len(ways) + bool(in_formula) > 1:
        raise DataError("Clusters are given twice: use one of cluster(), groups and cov_kwds.")
    clusters = read_groups(ways[0], frame, index, rows) if ways else tuple(in_formula)
    if cov_type is None:
        cov_type = "cluster" if clusters else default
    cov_type = _spelled(cov_type, [*_COV_TYPES, *own_types])
    if cov_type == "robust":
        cov_type = "cluster" if clusters or subjects is not None else "HC0"
    if cov_type != "cluster":
        if options.keys() - {"groups"}:
            raise DataError(f'These cov_kwds are for cov_type="cluster", not {cov_type!r}.')
        if ways:
            warn(f'groups are for cov_type="cluster", so with {cov_type!r} they play no part.')
        if cov_type in ("HC0", "HC1") and subjects is not None:
            raise DataError(
                f'Rows that share {subjects.name} are not independent: use cov_type="cluster".'
            )
        return CovarianceOptions(cov_type, clusters)
    if not clusters and subjects is None:
        raise DataError('cov_type="cluster" needs cluster(id) in the formula, or groups.')
    if subjects is not None:
        for cluster in clusters:
            _check_nested(subjects, cluster)
        clusters = clusters or (subjects,)
    correction = options.get("use_correction", correction)
    check_choice('cov_kwds["use_correction"]', correction, _CORRECTIONS)
    use_t, fix = bool(options.get("use_t")), bool(options.get("fix"))
    return CovarianceOptions(cov_type, clusters, correction, use_t, fix)


def _spelled(cov_type: str, choices: Sequence[str]) -> str:
    by_lower_case = {name.lower(): name for name in choices}
    if str(cov_type).lower() in ("hc2", "hc3"):
        raise DataError(f'{cov_type} is defined for linear models. Use cov_type="HC0" or "HC1".')
    cov_type = by_lower_case.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", cov_type, choices)
    return cov_type


def _check_nested(subjects: Groups, cluster: Groups) -> None:
    of_subject = np.zeros(len(subjects.labels), cluster.codes.dtype)
    of_subject[subjects.codes] = cluster.codes
    split = np.unique(subjects.codes[of_subject[subjects.codes] != cluster.codes])
    if split.size:
        raise DataError(
            f"Rows that share {subjects.name} must be in one cluster, but {cluster.name} changes "
            f"within {subjects.name} ({first_rows(subjects.labels[split], 'group')})."
        )


def read_groups(
    groups: Any, frame: pd.DataFrame | None, index: pd.Index, rows: Ints
) -> tuple[Groups, ...]:
    """Each way of clustering the rows used, which are at the positions ``rows`` of ``index``.

    ``groups`` is a column's name or a value for each row; or a list, table or matrix of these.
    """
    ways = _split_ways(groups, frame, (len(index), len(rows)))
    found = tuple(_read_one_way(name, values, frame, index, rows) for name, values in ways)
    if len({way.name for way in found}) < len(found):
        raise DataError("groups has two columns of the same name.")
    return found


def _split_ways(
    groups: Any, frame: pd.DataFrame | None, lengths: tuple[int, int]
) -> list[tuple[str, Any]]:
    ways = [groups]
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple):
        are_names = all(isinstance(item, str) for item in groups) and (
            len(groups) not in lengths or (frame is not None and set(groups) <= set(frame.columns))
        )
        if len(groups) in lengths and all(isinstance(item, list | tuple) for item in groups):
            ways = [list(column) for column in zip(*groups, strict=True)]
        elif are_names or any(np.ndim(item) for item in groups[:2]):
            ways = list(groups)
    if not ways:
        raise DataError("groups is empty. Give a column's name, or a value for each row.")
    named = []
    for number, way in enumerate(ways, 1):
        name = way if isinstance(way, str) else getattr(way, "name", None)
        unnamed = "groups" if len(ways) == 1 else f"groups {number}"
        named.append((name if isinstance(name, str) else unnamed, way))
    return named


def _read_one_way(
    name: str, values: Any, frame: pd.DataFrame | None, index: pd.Index, rows: Ints
) -> Groups:
    if isinstance(values, str):
        if frame is None:
            raise DataError("This model has no table to find a column in: give groups as an array.")
        values = require_column(frame, values, "groups")
    if np.shape(values) not in ((len(index),), (len(rows),)):
        raise DataError(
            f"groups must have one value for each of the {len(index):,} rows, but its shape is "
            f"{np.shape(values)}."
        )
    is_whole = len(values) == len(index)
    expected = index if is_whole else index[rows]
    if isinstance(values, pd.Series) and not values.index.equals(expected):
        raise DataError("groups has another index than the data, so their rows may not match.")
    used = decoded(pd.Series(values))
    if is_whole:
        used = used.iloc[rows]
    advice = "Write cluster(...) in the formula to drop them."
    refuse_rows(used.isna().to_numpy(), index[rows], f"{name} is missing", advice)
    return make_groups(name, used)


def robust_covariance(
    options: CovarianceOptions,
    influence: Floats,
    names: Sequence[str],
    *,
    rows: Ints | Bools | None = None,
    n_rows: int | None = None,
    n_parameters: int | None = None,
) -> Covariance:
    """The sandwich that the options ask for.

    Parameters
    ----------
    options : CovarianceOptions
    influence : ndarray
        A row for each row used, or each subject: its weighted score times the model-based
        covariance. A column of NaN, for an aliased term, gives NaN in the result.
    names : list of str
        The name of each column.
    rows : ndarray, optional
        Which of the rows used each row of ``influence`` is, as positions or as a mask. For a
        subject, any one of its rows.
    n_rows, n_parameters : int, optional
        N and K of the small-sample factors, if not the rows and known columns of ``influence``.
    """
    is_known = ~np.isnan(influence.sum(axis=0))
    if not is_known.all():
        influence = influence[:, is_known]
    n = len(influence) if n_rows is None else n_rows
    k = int(is_known.sum()) if n_parameters is None else n_parameters
    per_df = 1 / (n - k) if n > k else np.nan
    matrix = np.full((len(is_known), len(is_known)), np.nan)
    known = np.ix_(is_known, is_known)
    if options.cov_type != "cluster":
        matrix[known] = influence.T @ influence
        if options.cov_type == "HC1":
            matrix *= n * per_df
        return Covariance(matrix, options.cov_type)

    codes = {way.name: way.codes if rows is None else way.codes[rows] for way in options.clusters}
    counts = {name: _count_clusters(name, each) for name, each in codes.items()}
    fewest = min(counts.values())

    def factor(count: int) -> float:
        if options.correction == "fewest":
            return fewest / (fewest - 1)
        if options.correction == "clusters":
            return count / (count - 1)
        return count / (count - 1) * (n - 1) * per_df if options.correction else 1.0

    warnings = [text for name, each in codes.items() if (text := cluster_warning(name, each, k))]
    notes = cluster_notes(fewest, k)
    block = sandwich.clustered_covariance(influence, list(codes.values()), factor)
    if len(codes) > 1 and np.isfinite(block).all() and not sandwich.is_semidefinite(block):
        if options.fix:
            block = sandwich.without_negative_eigenvalues(block)
            notes.append("Negative eigenvalues of the clustered covariance were set to 0.")
        elif (is_negative := np.diag(block) < 0).any():
            warnings.append(_negative_variances(np.asarray(names)[is_known][is_negative]))
        else:
            notes.append(
                "The clustered covariance is not positive semi-definite, as is common with "
                "several ways of clustering, so some joint tests cannot be made."
            )
    matrix[known] = block
    t_df = fewest - 1 if options.use_t else None
    return Covariance(
        matrix, "cluster", counts, options.correction, t_df, tuple(warnings), tuple(notes)
    )


def _count_clusters(name: str, codes: Ints) -> int:
    count = int(np.count_nonzero(np.bincount(codes)))
    if count < 2:
        raise DataError(f"Robust standard errors need several clusters, and {name} has one.")
    return count


def _negative_variances(names: Any) -> str:
    return (
        f"Clustering in several ways gives a negative variance to "
        f"{first_rows(names, 'coefficient')}, whose standard error is therefore NaN. Cluster in "
        'fewer ways, or set the negative eigenvalues to 0 with cov_kwds={"fix": True}.'
    )
