"""lifelines' parametric models as survival models. All use of its private parts is here."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.formula import in_backticks, require_column


@dataclass(frozen=True)
class LifelinesUnivariate:
    """A fitter without covariates, such as ``WeibullFitter``."""

    fitter: Any
    time_column: str
    status_column: str | None

    def _complete(self, data: pd.DataFrame) -> pd.DataFrame:
        names = [self.time_column, self.status_column, *self.extract_covars()]
        return data[[name for name in names if name is not None]].dropna()

    def refit(self, data: pd.DataFrame) -> LifelinesUnivariate:
        rows = self._complete(data)
        fitter = copy.copy(self.fitter).fit(rows[self.time_column], rows.get(self.status_column))
        return replace(self, fitter=fitter)

    def extract_covars(self) -> list[str]:
        return []

    def predict_survival_probability(self, newdata: pd.DataFrame, times: Floats) -> Floats:
        return self.fitter.survival_function_at_times(times).to_numpy()


class LifelinesRegression(LifelinesUnivariate):
    """A fitter with covariates, such as ``WeibullAFTFitter``."""

    def _regressors(self) -> dict[str, Any]:
        """Each parameter's formula, or list of columns, as the user gave it."""
        forced = "Intercept" if self.fitter.regressors.force_intercept else None
        return {
            parameter: [name for name in source if name != forced]
            if isinstance(source, list)
            else _formula_text(source.formula)
            for parameter, source in self.fitter.regressors.mappings.items()
        }

    def refit(self, data: pd.DataFrame) -> LifelinesRegression:
        from lifelines.fitters import ParametricRegressionFitter

        fitter = ParametricRegressionFitter.fit(
            copy.copy(self.fitter),
            self._complete(data),
            self.time_column,
            self.status_column,
            regressors=self._regressors(),
        )
        return replace(self, fitter=fitter)

    def extract_covars(self) -> list[str]:
        names: set[str] = set()
        for source in self.fitter.regressors.mappings.values():
            names.update(source if isinstance(source, list) else source.required_variables)
        return sorted(names - {"Intercept"} if self.fitter.regressors.force_intercept else names)

    def predict_survival_probability(self, newdata: pd.DataFrame, times: Floats) -> Floats:
        # The public predictions are of every row at every time.
        from lifelines.utils import DataframeSlicer

        fitter = self.fitter
        params = {name: fitter.params_.loc[name].values for name in fitter._fitted_parameter_names}
        exog = DataframeSlicer(fitter.regressors.transform_df(newdata))
        return np.exp(-np.ravel(fitter._cumulative_hazard(params, times, exog)))


def _formula_text(formula: Any) -> str:
    def factor_text(factor: Any) -> str:
        text = str(factor.expr)
        return in_backticks(text) if factor.eval_method.value == "lookup" else text

    return " + ".join(["0", *(":".join(map(factor_text, term.factors)) for term in formula)])


def adapt_lifelines(model: Any, frame: pd.DataFrame) -> Any:
    """A lifelines fitter as a survival model for this registry. Anything else comes back as is."""
    if not any(kind.__module__.startswith("lifelines.") for kind in type(model).__mro__):
        return model
    from lifelines.fitters import ParametricRegressionFitter, ParametricUnivariateFitter

    name = type(model).__name__
    fitter = vars(model).get("_model", model)  # CoxPHFitter keeps a parametric baseline here.
    if not hasattr(fitter, "durations") and not hasattr(fitter, "lower_bound"):
        raise DataError(f"surv_model, a {name}, has not been fitted. Call its fit() first.")
    if not isinstance(fitter, ParametricRegressionFitter | ParametricUnivariateFitter):
        raise DataError(
            f"surv_model is a {name} without a parametric baseline, so it says nothing about "
            "times past follow-up. Use a parametric fitter, such as WeibullAFTFitter."
        )
    entry = 0 if fitter.entry is None else np.asarray(fitter.entry)
    plain = np.all(entry == 0) and np.all(np.asarray(fitter.weights) == 1)
    if not plain or fitter._censoring_type.value != "right" or getattr(fitter, "strata", None):
        raise DataError(
            f"surv_model, a {name}, must be fitted to right-censored times, without weights, "
            "strata or late entry."
        )
    if isinstance(fitter, ParametricRegressionFitter):
        for column in filter(None, [fitter.duration_col, fitter.event_col]):
            require_column(frame, column, "the lifelines model")
        if fitter.event_col and not set(frame[fitter.event_col].dropna()) <= {0, 1}:
            raise DataError(
                f"Column {fitter.event_col!r} must be 1 for a death and 0 otherwise: lifelines "
                "takes every other value as a death. Recode it, and fit surv_model again."
            )
        return LifelinesRegression(fitter, fitter.duration_col, fitter.event_col)
    time = _column_holding(fitter.durations, frame, "durations")
    return LifelinesUnivariate(
        fitter, time, _column_holding(fitter.event_observed, frame, "events")
    )


def _column_holding(values: Any, frame: pd.DataFrame, what: str) -> str:
    """A univariate fitter keeps its data, but not the names of their columns."""
    wanted = np.sort(np.asarray(values, float))
    found = [
        name
        for name, column in frame.select_dtypes(["number", "bool"]).items()
        if np.array_equal(np.sort(column.dropna().to_numpy(float)), wanted)
    ]
    if not found or not all(frame[name].equals(frame[found[0]]) for name in found):
        raise DataError(
            f"Cannot tell which column holds the {what} that surv_model was fitted to. Fit it to "
            "whole columns of the registry, or use a regression fitter with formula='1'."
        )
    return found[0]
