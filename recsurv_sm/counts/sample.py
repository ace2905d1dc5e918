"""The checked arrays of a count regression, from a formula or from the caller's arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints, unmasked
from recsurv_sm.base.errors import DataError, check_choice, first_rows, refuse_rows, warn
from recsurv_sm.base.schema import State, stored
from recsurv_sm.formula import Groups, named_matrix
from recsurv_sm.formula.inputs.frames import make_groups

_CONSTANT: tuple[str, ...] = ("Intercept",)


def _name_clusters(state: State) -> State:
    """Version 1 had the codes of one way of clustering, or None."""
    codes = state.get("clusters")
    return state | {"clusters": () if codes is None else (make_groups("groups", codes),)}


@stored(
    "count_sample",
    "counts exog dispersion extras response_name exog_names dispersion_names rows index "
    "formula_offset clusters columns notes",
    migrations=[_name_clusters],
)
@dataclass(frozen=True)
class Sample:
    """The rows that a model uses. ``rows`` are their positions in ``index``, the caller's own."""

    counts: Floats
    exog: Floats
    dispersion: Floats
    extras: Mapping[str, Floats]
    """Those of offset, exposure and weights that were given as arguments."""
    response_name: str
    exog_names: tuple[str, ...]
    dispersion_names: tuple[str, ...]
    rows: Ints
    index: pd.Index
    formula_offset: Floats | None = None
    clusters: tuple[Groups, ...] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    """For the extras that were given as the name of a column, that name."""
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        name, y = f"The response {self.response_name!r}", self.counts
        if not len(y):
            raise DataError("There are no complete rows to fit.")
        labels = self.index[self.rows]
        refuse_rows(y < 0, labels, f"{name} is negative", "It must be a count.")
        refuse_rows(
            np.abs(y - np.round(y)) > 1e-7,
            labels,
            f"{name} is not a whole number",
            "To model a rate, give the count and an exposure.",
        )
        object.__setattr__(self, "counts", np.round(y))
        for role, values in self.extras.items():
            label = f"The {role}" + (f" {self.columns[role]!r}" if role in self.columns else "")
            if role == "exposure":
                refuse_rows(
                    values <= 0, labels, f"{label} is 0 or negative", "Leave out such rows."
                )
            if role == "weights":
                refuse_rows(values < 0, labels, f"{label} are negative", "They must be 0 or more.")
        if not self.weights.any():
            raise DataError("The weights are all 0.")
        if not self.counts @ self.weights:
            raise DataError(f"{name} is 0 in every row, so there is nothing to fit.")

    @property
    def param_names(self) -> list[str]:
        """The names of the coefficients, and then of those of log nu."""
        return [*self.exog_names, *(f"log_nu:{name}" for name in self.dispersion_names)]

    @property
    def weights(self) -> Floats:
        """The case weights, or ones."""
        return self.extras.get("weights", np.ones(len(self.counts)))

    @property
    def offset(self) -> Floats:
        """All that is added to the linear predictor."""
        return total_offset(len(self.counts), self.formula_offset, self.extras)

    def aligned(self, values: Floats) -> Any:
        """Values for the rows used, on the caller's whole index, with NaN for the other rows."""
        whole = np.full((len(self.index), *values.shape[1:]), np.nan)
        whole[self.rows] = values
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(whole, index=self.index)


def total_offset(n: int, formula_offset: Floats | None, extras: Mapping[str, Floats]) -> Floats:
    """The formula's offset, plus the argument's, plus log exposure."""
    offset = np.zeros(n) if formula_offset is None else formula_offset
    with np.errstate(divide="ignore"):
        return offset + extras.get("offset", 0.0) + np.log(extras.get("exposure", 1.0))


def as_floats(values: Any, role: str) -> Floats:
    """A copy as floats, with NaN for missing values. As in a formula, a duration counts days."""
    try:
        if isinstance(values, pd.DataFrame):
            if any(column.dtype.kind in "mM" for _, column in values.items()):
                values = values.apply(_in_days)
            return values.astype(np.dtype(float)).to_numpy(copy=True)
        values = _in_days(values)
        if isinstance(values, pd.Series):
            return values.astype(np.dtype(float)).to_numpy(copy=True)
        return np.array(unmasked(values), dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{role} must hold numbers ({error}). For factors and column names, use a formula."
        ) from None


def _in_days(values: Any) -> Any:
    """NumPy would count a duration or a date in its own unit, such as nanoseconds."""
    kind = getattr(getattr(values, "dtype", None), "kind", None)
    if kind == "M":
        raise TypeError("it holds dates")
    return values / np.timedelta64(1, "D") if kind == "m" else values


def as_vector(values: Any, role: str, n: int) -> Floats:
    """One number for each of n rows; a scalar serves for all."""
    array = as_floats(values, role)
    if array.shape not in ((), (n,), (n, 1)):
        raise DataError(f"{role} must have one value for each of {n:,} rows, not {array.shape}.")
    return np.full(n, array.ravel())


def on_index(values: Any, index: pd.Index, role: str) -> Any:
    """Put a pandas object in the order of ``index``; leave anything else as it is."""
    if not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(index):
        return values
    if not values.index.is_unique or not index.isin(values.index).all():
        raise DataError(
            f"The index of {role} does not match the data's. Align them, or give a plain array."
        )
    return values.reindex(index)


def _named_matrix(values: Any, role: str, prefix: str, n: int) -> tuple[Floats, tuple[str, ...]]:
    matrix = as_floats(values, role)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != n:
        raise DataError(f"{role} must be a matrix with {n:,} rows, not of shape {matrix.shape}.")
    if isinstance(values, pd.Series) and values.name is not None:
        return matrix, (str(values.name),)
    if isinstance(values, pd.DataFrame):
        names = tuple(str(name) for name in values.columns)
        if len(set(names)) < len(names):
            raise DataError(f"{role} has two columns of one name. Rename one of them.")
        return matrix, names
    names = tuple(f"{prefix}{j}" for j in range(1, matrix.shape[1] + 1))
    ones = np.flatnonzero((matrix == 1).all(axis=0))
    return matrix, (*names[: ones[0]], "const", *names[ones[0] : -1]) if ones.size else names


def from_arrays(
    endog: Any, exog: Any, dispersion: Any, extras: Mapping[str, Any], missing: str
) -> Sample:
    """Check the caller's arrays, and drop the rows with missing values."""
    check_choice("missing", missing, ("drop", "raise"))
    if np.ndim(endog) == 0:
        raise DataError("endog must be an array of counts. For a formula, use from_formula.")
    n = len(endog)
    exog, dispersion = named_matrix(exog), named_matrix(dispersion)
    endog = named_matrix(endog)
    labelled = [part for part in (endog, exog) if isinstance(part, pd.Series | pd.DataFrame)]
    index = labelled[0].index if labelled else pd.RangeIndex(n)
    counts = as_vector(endog, "endog", n)
    if labelled:
        exog, dispersion = on_index(exog, index, "exog"), on_index(dispersion, index, "dispersion")
        extras = {role: on_index(values, index, role) for role, values in extras.items()}
    x, x_names = _named_matrix(exog, "exog", "x", n)
    z, z_names = np.ones((n, 1)), _CONSTANT
    if dispersion is not None:
        z, z_names = _named_matrix(dispersion, "dispersion", "z", n)
    vectors = {role: as_vector(v, role, n) for role, v in extras.items() if v is not None}
    name = (
        getattr(endog, "name", None) if np.ndim(endog) == 1 else getattr(endog, "columns", "y")[0]
    )
    name = "y" if name is None else str(name)
    columns = [(name, counts), *zip(x_names, x.T, strict=True), *zip(z_names, z.T, strict=True)]
    rows, notes = _complete_rows([*columns, *vectors.items()], index, missing)
    kept = {role: values[rows] for role, values in vectors.items()}
    return Sample(
        counts[rows], x[rows], z[rows], kept, name, x_names, z_names, rows, index, notes=notes
    )


def _complete_rows(
    columns: list[tuple[str, Floats]], index: pd.Index, missing: str
) -> tuple[Ints, tuple[str, ...]]:
    incomplete, names = np.zeros(len(index), dtype=bool), []
    for name, values in columns:
        if np.isfinite(values).all():
            continue
        if np.isinf(values).any():
            where = first_rows(index[np.isinf(values)])
            raise DataError(f"{name!r} is infinite in {where}. Correct or remove them.")
        incomplete |= np.isnan(values)
        names.append(name)
    if not names:
        return np.arange(len(index)), ()
    fault = f"missing values in {', '.join(dict.fromkeys(names))} ({first_rows(index[incomplete])})"
    if missing == "raise":
        raise DataError(f'There are {fault}. Fill them in, or use missing="drop".')
    note = f"Dropped {incomplete.sum():,} of {len(index):,} rows: {fault}."
    warn(note)
    return np.flatnonzero(~incomplete), (note,)
