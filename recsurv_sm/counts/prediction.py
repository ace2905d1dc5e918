"""Predictions of a COM-Poisson model, for its own rows or for new ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias, get_args

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, check_choice, first_rows, warn
from recsurv_sm.counts.distribution import series
from recsurv_sm.counts.formulas import Specs, encode_new
from recsurv_sm.counts.sample import Sample, as_floats, as_vector, on_index, total_offset
from recsurv_sm.counts.solver.likelihood import linear_predictor
from recsurv_sm.formula.language.limits import check_memory

Which: TypeAlias = Literal["mean", "variance", "var", "rate", "nu", "linear", "prob"]


class CountModel(Protocol):
    """What this package's functions need of a `COMPoisson`."""

    _sample: Sample
    _specs: Specs | None
    _frame: pd.DataFrame | None
    parametrization: str

    def score_obs(self, params: Any) -> Floats:
        """Each row's weighted score."""


@dataclass(frozen=True)
class Inputs:
    """What the two linear predictors are made from."""

    exog: Floats
    dispersion: Floats
    offset: Floats

    def predictors(self, params: Floats) -> tuple[Floats, Floats]:
        """Log mean (or log lambda), and log nu."""
        p = self.exog.shape[1]
        eta = linear_predictor(self.exog, params[:p]) + self.offset
        return eta, linear_predictor(self.dispersion, params[p:])

    def chain(self, slopes: Floats) -> Floats:
        """A sum's gradient in the parameters, from each row's slopes in the two predictors."""
        return np.r_[slopes[0] @ self.exog, slopes[1] @ self.dispersion]


def gather(
    model: CountModel,
    params: Floats,
    data: Any,
    offset: Any = None,
    exposure: Any = None,
    dispersion: Any = None,
) -> tuple[Inputs, pd.Index]:
    """The inputs for each row of ``data``, or of the model's own data, and those rows' labels."""
    sample = model._sample
    given = {"offset": offset, "exposure": exposure}
    given = {role: values for role, values in given.items() if values is not None}
    if dispersion is not None and (data is None or model._specs is not None):
        raise DataError("dispersion is for new rows of a model that was built from arrays.")
    if any(isinstance(v, str) for v in given.values()) and (data is None or not model._specs):
        raise DataError("A column's name needs new data and a formula. Give the values instead.")
    if data is None:
        index = sample.index
        x, z = sample.aligned(sample.exog).to_numpy(), sample.aligned(sample.dispersion).to_numpy()
        own = total_offset(len(sample.rows), sample.formula_offset, {})
        base = sample.aligned(own).to_numpy()
        given = {role: sample.aligned(values) for role, values in sample.extras.items()} | given
    elif model._specs is None:
        x, z, index = _new_arrays(sample, data, dispersion)
        base = None
    else:
        named = {role: name for role, name in sample.columns.items() if role != "weights"}
        x, z, base, given, index = encode_new(model._specs, data, named | given)
    labelled = data is None or _has_row_labels(data, len(index))
    extras: dict[str, Floats] = {}
    for role in ("offset", "exposure"):
        if role in given:
            values = on_index(given[role], index, role) if labelled else given[role]
            extras[role] = as_vector(values, role, len(index))
        elif role in sample.extras:
            raise DataError(
                f"The model was fitted with an {role}, so give {role}= for the new rows: a value "
                "for each, or one for all."
            )
    negative = extras.get("exposure", np.ones(len(index))) < 0
    if negative.any():
        raise DataError(f"The exposure is negative in {first_rows(index[negative])}.")
    p, used = x.shape[1], sample.weights > 0
    beyond = _beyond_reach(sample.exog[used], x, params[:p])
    beyond |= _beyond_reach(sample.dispersion[used], z, params[p:])
    if data is not None and beyond.any():
        warn(
            f"The prediction for {first_rows(index[beyond])} depends on an aliased term, which "
            "the data could not estimate. Its coefficient is taken as 0."
        )
    return Inputs(x, z, total_offset(len(index), base, extras)), index


def _has_row_labels(data: Any, n_rows: int) -> bool:
    if isinstance(data, Mapping):
        return any(isinstance(column, pd.Series) for column in data.values())
    return isinstance(data, pd.DataFrame | pd.Series) and len(data) == n_rows


def _beyond_reach(fitted: Floats, new: Floats, coef: Floats) -> Bools:
    """New rows whose aliased columns do not follow from the others as they did in the fit."""
    aliased = np.isnan(coef)
    if not aliased.any() or np.isneginf(coef).any():
        return np.zeros(len(new), dtype=bool)
    scale = np.abs(fitted).max(axis=0)
    fitted, new = (matrix / np.where(scale > 0, scale, 1.0) for matrix in (fitted, new))
    relation = np.linalg.lstsq(fitted[:, ~aliased], fitted[:, aliased], rcond=None)[0]
    return np.any(np.abs(new[:, ~aliased] @ relation - new[:, aliased]) > 1e-6, axis=1)


def _new_matrix(values: Any, names: tuple[str, ...], role: str) -> Floats:
    if isinstance(values, pd.Series) and len(names) > 1:
        values = values.to_frame().T  # One row, which its labels put in order.
    if isinstance(values, pd.DataFrame) and set(names) <= set(map(str, values.columns)):
        values = values.rename(columns=str)[list(names)]
    elif isinstance(values, pd.DataFrame) and set(names) & set(map(str, values.columns)):
        raise DataError(f"{role} must have the columns {', '.join(names)}.")
    matrix = as_floats(values, role)
    if matrix.ndim < 2:
        matrix = matrix.reshape((-1, 1) if len(names) == 1 else (1, -1))
    if matrix.shape[1:] != (len(names),):
        raise DataError(f"{role} must have the columns {', '.join(names)}.")
    return matrix


def _new_arrays(sample: Sample, exog: Any, dispersion: Any) -> tuple[Floats, Floats, pd.Index]:
    x = _new_matrix(exog, sample.exog_names, "exog")
    labelled = _has_row_labels(exog, len(x))
    index = exog.index if labelled else pd.RangeIndex(len(x))
    if dispersion is None:
        if (sample.dispersion != sample.dispersion[0]).any():
            raise DataError(
                "nu has covariates in this model, so give dispersion= for the new rows."
            )
        return x, np.tile(sample.dispersion[0], (len(x), 1)), index
    dispersion = on_index(dispersion, index, "dispersion") if labelled else dispersion
    z = _new_matrix(dispersion, sample.dispersion_names, "dispersion")
    if len(z) != len(x):
        raise DataError(f"dispersion has {len(z):,} rows, where exog has {len(x):,}.")
    return x, z, index


def distributions(
    model: CountModel, eta: Floats, log_nu: Floats, index: pd.Index
) -> tuple[series.Moments, Floats]:
    """Each row's moments and nu, with a warning for rows that have none."""
    with np.errstate(over="ignore"):
        nu = np.exp(log_nu)
        by_mean = model.parametrization == "mean"
        at = series.moments_at_mean(np.exp(eta), nu) if by_mean else series.moments(eta, nu)
    _warn_of_lost(np.isnan(at.mean) & ~np.isnan(eta + nu), index)
    return at, nu


def _warn_of_lost(lost: Bools, index: pd.Index) -> None:
    if lost.any():
        warn(
            f"The prediction is NaN for {first_rows(index[lost])}: the model's mean or nu there "
            "is infinite, or too large to compute."
        )


def mean_and_slopes(model: CountModel, eta: Floats, log_nu: Floats) -> tuple[Floats, Floats]:
    """Each row's mean, and the derivatives of its log in eta (row 0) and in log nu (row 1)."""
    with np.errstate(all="ignore"):
        if model.parametrization == "mean":
            return np.exp(eta), np.vstack([np.ones(len(eta)), np.zeros(len(eta))])
        nu = np.exp(log_nu)
        at = series.moments(eta, nu)
        in_eta = np.where(at.mean > 0, at.variance / at.mean, 1.0)
        return at.mean, np.vstack([in_eta, -nu * at.slope * in_eta])


def with_gradient(
    model: CountModel, params: Floats, inputs: Inputs, index: pd.Index, which: str
) -> tuple[Floats, Floats]:
    """Each row's linear predictor and its gradient, or its mean and the gradient of the log."""
    eta, log_nu = inputs.predictors(params)
    if which == "linear":
        return eta, np.hstack([inputs.exog, 0 * inputs.dispersion])
    mean, slopes = mean_and_slopes(model, eta, log_nu)
    _warn_of_lost(~np.isfinite(mean) & ~np.isnan(eta + log_nu), index)
    return mean, np.hstack([slopes[:1].T * inputs.exog, slopes[1:].T * inputs.dispersion])


def averaged(
    values: Floats, gradient: Floats, weights: Floats, which: str
) -> tuple[Floats, Floats]:
    """What `with_gradient` gives, for the weighted average of the rows that have a value."""
    known = ~np.isnan(values)
    if not (np.all(weights[known] >= 0) and weights[known].sum() > 0):
        raise DataError("An average needs complete rows, and weights of 0 or more for them.")
    shares = weights[known] / weights[known].sum()
    average = shares @ values[known]
    if which != "linear":
        shares = shares * values[known] / average
    return np.array([average]), (shares @ gradient[known])[None]


def predict(
    model: CountModel,
    params: Floats,
    data: Any,
    *,
    which: str = "mean",
    y_values: Any = None,
    **inputs: Any,
) -> Any:
    """See `COMPoissonResults.predict`."""
    check_choice("which", which, get_args(Which))
    if y_values is not None and which != "prob":
        raise DataError('y_values are for which="prob".')
    if which == "nu" and data is not None:  # Neither has a bearing on nu.
        inputs |= {"offset": 0.0, "exposure": 1.0}
    gathered, index = gather(model, params, data, **inputs)
    eta, log_nu = gathered.predictors(params)
    if which == "linear":
        return pd.Series(eta, index=index)
    if which == "nu" or which == model.parametrization:
        return pd.Series(np.exp(log_nu if which == "nu" else eta), index=index)
    at, nu = distributions(model, eta, log_nu, index)
    if which == "prob":
        counts = _counts(model, y_values, len(index))
        columns = [series.moments(at.log_lambda, nu, count).log_pmf for count in counts]
        return pd.DataFrame(np.exp(np.column_stack(columns)), index=index, columns=counts)
    if which == "rate":
        with np.errstate(over="ignore"):
            return pd.Series(np.exp(at.log_lambda), index=index)
    return pd.Series(at.mean if which == "mean" else at.variance, index=index)


def _counts(model: CountModel, y_values: Any, n_rows: int) -> Any:
    advice = " Pass y_values= with the counts that you need, or fewer rows in exog=."
    if y_values is None:
        check_memory(n_rows, int(model._sample.counts.max()) + 1, advice)
        return np.arange(int(model._sample.counts.max()) + 1)
    counts = as_floats(y_values, "y_values").ravel()
    check_memory(n_rows, len(counts), advice)
    if not (
        counts.size and np.all(np.isfinite(counts) & (counts >= 0) & (counts == counts.round()))
    ):
        raise DataError("y_values must be whole numbers, 0 or more.")
    return counts.astype(np.int64)
