"""Marginal effects of a COM-Poisson regression, with delta-method standard errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from recsurv_sm.base import advice
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, check_choice, did_you_mean
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import stored
from recsurv_sm.base.storage import Storable
from recsurv_sm.counts.prediction import CountModel, Inputs, mean_and_slopes
from recsurv_sm.counts.sample import as_vector
from recsurv_sm.results.base import LabelledResults, ModelStandIn
from recsurv_sm.results.description import Description

At: TypeAlias = Literal["overall", "mean", "median", "zero"]
Derivative: TypeAlias = Literal["dydx", "eyex", "dyex", "eydx"]

_STEP = 1e-4


@dataclass(frozen=True)
class _EffectRows:
    """The rows at which effects are averaged. A column of both formulas is held once."""

    columns: pd.DataFrame
    offset: Floats
    shares: Floats
    model: CountModel
    params: Floats

    def inputs(self) -> Inputs:
        sample = self.model._sample
        exog = self.columns[list(sample.exog_names)].to_numpy()
        return Inputs(exog, self.columns[list(sample.dispersion_names)].to_numpy(), self.offset)

    def response(self, in_logs: bool, eta_shift: float = 0, nu_shift: float = 0) -> Floats:
        """Each row's mean or log mean, and its derivatives in the two linear predictors."""
        eta, log_nu = self.inputs().predictors(self.params)
        mean, slopes = mean_and_slopes(self.model, eta + eta_shift, log_nu + nu_shift)
        return np.vstack([np.log(mean), slopes] if in_logs else [mean, slopes * mean])

    def with_values(self, values: Mapping[str, Any]) -> _EffectRows:
        columns = self.columns.copy()
        for name, value in values.items():
            columns[name] = value
        return replace(self, columns=columns)

    def average(self, in_logs: bool) -> tuple[float, Floats]:
        """The average response, and its gradient in the parameters."""
        response = self.response(in_logs) * self.shares
        return float(response[0].sum()), self.inputs().chain(response[1:])


def marginal_effects(
    model: CountModel, params: Floats, at: str, method: str, atexog: Any, dummy: bool, count: bool
) -> tuple[pd.Series, Floats]:
    """The effect of each column that varies, and the effects' gradients in the parameters."""
    check_choice("at", at, get_args(At))
    check_choice("method", method, get_args(Derivative))
    if (dummy or count) and method.endswith("ex"):
        raise DataError(
            f'A discrete change has no elasticity: use "dydx" or "eydx", not {method!r}.'
        )
    sample, in_logs = model._sample, method.startswith("ey")
    fitted = _fitted_rows(model, params)
    varying = fitted.columns.loc[:, fitted.columns.nunique() > 1]
    if model.parametrization == "mean":
        varying = varying.loc[:, varying.columns.isin(sample.exog_names)]
    if varying.columns.empty:
        raise DataError("The model has no covariates, so it has no marginal effects.")
    rows = _moved(fitted, at, atexog, list(varying))
    derivative = _Derivatives(rows, in_logs)
    found = {}
    for name, values in varying.items():
        if dummy and values.isin([0, 1]).all():
            levels = dict.fromkeys(_other_levels(model, str(name), fitted.columns), 0.0)
            found[name] = _change(rows, in_logs, levels | {name: 0.0}, levels | {name: 1.0}, 1)
        elif count and (values % 1 == 0).all() and not values.isin([0, 1]).all():
            now = rows.columns[name]
            found[name] = _change(rows, in_logs, {name: now - 1}, {name: now + 1}, 2)
        else:
            found[name] = derivative.of(str(name), method.endswith("ex"))
        if np.isnan(params[: len(sample.exog_names)][np.equal(sample.exog_names, name)]).any():
            found[name] = np.nan, found[name][1]
    effects = pd.Series({name: effect for name, (effect, _) in found.items()})
    return effects, np.array([gradient for _, gradient in found.values()])


def _fitted_rows(model: CountModel, params: Floats) -> _EffectRows:
    sample = model._sample
    used = sample.weights > 0
    columns = dict(zip(sample.exog_names, sample.exog[used].T, strict=True))
    for name, values in zip(sample.dispersion_names, sample.dispersion[used].T, strict=True):
        if not np.array_equal(columns.setdefault(name, values), values):
            raise DataError(f"exog and dispersion have different columns named {name!r}.")
    shares = sample.weights[used] / sample.weights.sum()
    return _EffectRows(pd.DataFrame(columns), sample.offset[used], shares, model, params)


def _moved(rows: _EffectRows, at: str, atexog: Any, varying: Sequence[str]) -> _EffectRows:
    """The rows with the user's values, or the one row that ``at`` asks for."""
    if at != "overall":
        whole = np.column_stack([rows.columns, rows.offset])
        if at == "median":
            order = np.argsort(whole, axis=0)
            below = np.cumsum(rows.shares[order], axis=0)
            ends = [(below < half).sum(axis=0) for half in (0.5 - 1e-12, 0.5 + 1e-12)]
            point = np.take_along_axis(np.sort(whole, axis=0), np.array(ends), 0).mean(axis=0)
        else:
            point = rows.shares @ whole
        columns = pd.DataFrame([point[:-1]], columns=rows.columns.columns)
        rows = replace(rows, columns=columns, offset=point[-1:], shares=np.ones(1))
    if at == "zero":
        rows = replace(rows.with_values(dict.fromkeys(varying, 0.0)), offset=np.zeros(1))
    if atexog is None:
        return rows
    if not isinstance(atexog, Mapping):
        raise DataError('atexog must be a dict of columns and values, such as {"age": 50}.')
    names, values = list(rows.columns), {}
    for key, value in atexog.items():
        name = names[key] if pd.api.types.is_integer(key) and 0 <= key < len(names) else key
        if name not in names:
            raise DataError(f"atexog: the model has no column {key!r}.{did_you_mean(key, names)}")
        values[name] = as_vector(value, f"atexog[{key!r}]", len(rows.columns))
    return rows.with_values(values)


def _other_levels(model: CountModel, name: str, columns: pd.DataFrame) -> list[str]:
    """The indicators of the same factor, of which a row can have only one."""
    if model._specs is not None:
        for spec in filter(None, [model._specs.mean, model._specs.dispersion]):
            for positions in spec.terms.values():
                names = list(spec.column_names[positions])
                if name in names and columns[names].sum(axis=1).isin([0, 1]).all():
                    return names
    return []


def _change(
    rows: _EffectRows,
    in_logs: bool,
    before: Mapping[Any, Any],
    after: Mapping[Any, Any],
    width: int,
) -> tuple[float, Floats]:
    low, low_gradient = rows.with_values(before).average(in_logs)
    high, high_gradient = rows.with_values(after).average(in_logs)
    return (high - low) / width, (high_gradient - low_gradient) / width


class _Derivatives:
    """A column with coefficients b and g has the effect b dm/d(eta) + g dm/d(log nu)."""

    def __init__(self, rows: _EffectRows, in_logs: bool) -> None:
        self.rows = rows
        self.inputs = rows.inputs()
        self.slopes = rows.response(in_logs)[1:]
        shifts = np.eye(2) * _STEP
        changes = [rows.response(in_logs, *s)[1:] - rows.response(in_logs, *-s)[1:] for s in shifts]
        self.curvature = np.array(changes) / (2 * _STEP)

    def of(self, name: str, per_log_unit: bool) -> tuple[float, Floats]:
        """The average effect, and its gradient in the parameters."""
        rows, sample = self.rows, self.rows.model._sample
        shares = rows.shares * rows.columns[name].to_numpy() if per_log_unit else rows.shares
        in_mean = np.equal(sample.exog_names, name)
        in_nu = np.array([other == name for other in sample.dispersion_names], dtype=bool)
        params = np.where(np.isfinite(rows.params), rows.params, 0)
        coefficients = np.array([params[: len(in_mean)] @ in_mean, params[len(in_mean) :] @ in_nu])
        slopes = self.slopes @ shares
        gradient = self.inputs.chain(coefficients @ self.curvature * shares)
        gradient += np.r_[slopes[0] * in_mean, slopes[1] * in_nu]
        return float(coefficients @ slopes), gradient


@stored("marginal_effects", "params cov=margeff_cov response at method t_df source")
class MarginalEffects(Storable, LabelledResults):
    """Marginal effects, as `COMPoissonResults.get_margeff` returns them.

    They have the tests of any result, and can stand in a `regression_table`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The effects, and Wald inference on them.
    margeff, margeff_se, margeff_cov : ndarray
        statsmodels' names for the effects, their standard errors and their covariance.
    """

    _title = "Marginal effects on the mean count"

    def __init__(
        self,
        params: pd.Series,
        margeff_cov: Floats,
        response: str,
        at: str,
        method: str,
        t_df: int | None,
        source: Description,
    ) -> None:
        super().__init__(ModelStandIn(response, list(params.index)), params, margeff_cov)
        self.response, self.at, self.method, self.source = response, at, method, source
        self.t_df = self._inference_df = t_df
        self.margeff, self.margeff_se = params.to_numpy(), self.bse.to_numpy()
        self.margeff_cov = margeff_cov
        self.cautions = source.cautions

    @property
    def _name(self) -> str:
        names = {"eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
        return names.get(self.method, "dy/dx")

    @property
    def description(self) -> Description:
        """How the errors were clustered, which effects these are, and the fit's cautions."""
        rows = {"Marginal effects": f"{self._name}, {self.at}"}
        return replace(self.source, ratio=None, ancillary=(), rows=rows)

    @checks_options(advice=advice.SUMMARY)
    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """The table of any result, and the effects again under statsmodels' name, as ``dy/dx``.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.
        exponentiate : bool
            Give ratios, which have a meaning for the method ``"eydx"``.
        """
        return super().summary_frame(alpha, exponentiate).assign(**{self._name: self.params})

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        table = super()._coefficient_table(alpha).drop(columns=self._name)
        return table.rename(columns={"coef": self._name})

    def _facts(self) -> list[tuple[str, str]]:
        return [
            ("Response", self.response),
            ("At", self.at),
            ("Standard errors", self.source.errors),
        ]
