"""A survival model as the bootstrap sees it: refitted to row weights, then asked for survival."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.formula import Surv, require_column
from recsurv_sm.registry import protocols
from recsurv_sm.registry.days import YEAR
from recsurv_sm.registry.lifelines_model import LifelinesUnivariate, adapt_lifelines
from recsurv_sm.registry.likelihood import Likelihood
from recsurv_sm.registry.survival import HALF_A_DAY
from recsurv_sm.registry.survival_results import SurvivalResults
from recsurv_sm.registry.vital import FollowUp


class Refits(NamedTuple):
    """A fit for each resample, and why it failed; the empty string if it did not."""

    fits: np.ndarray
    faults: list[str]


def resample(frame: pd.DataFrame, weights: Floats) -> pd.DataFrame:
    """Each row, as many times as its weight."""
    return frame.iloc[np.repeat(np.arange(len(frame)), weights.astype(int))]


def refit_each(refit: Callable[[Floats], Any], weights: Floats) -> Refits:
    """Refit a user's model to one resample at a time."""
    refits = Refits(np.empty(len(weights), object), [""] * len(weights))
    for j, row in enumerate(weights):
        try:
            refits.fits[j] = refit(row)
        except DataError as error:
            refits.faults[j] = str(error)
    return refits


class BuiltInSurvival:
    """One of the package's own models. Its fits are rows of parameters, found many at a time."""

    def __init__(self, results: SurvivalResults, frame: pd.DataFrame) -> None:
        self.model, self.covars, self.fit = results, results.extract_covars(), results._fitted[None]
        model = results.model
        response = cast(Surv, model._spec.encode_response(frame))
        if note := model._spec.status_note:  # Registries often have 1 for dead and 2 for alive.
            warn(note)
        self.follow_up: FollowUp | None = FollowUp(
            model.endog_names, response.stop, response.status
        )
        regressors, died = model._subjects(frame).regressors, response.status == 1
        self.defined = np.isfinite(regressors.exog.sum(1) + regressors.cure.sum(1))
        known = self.defined & np.isfinite(response.status)
        instant = model._options["zero_time"] or HALF_A_DAY
        time = np.where(died & (response.stop == 0), instant, response.stop)
        family, tail = model._curve.family, model._curve.fixed_cure
        self.likelihood = Likelihood(family, regressors, np.where(known, time, np.nan), died)
        self.kinks = [tail.time] if tail else []
        self.title = f"{results._title}, {model.formula}"

    def subjects(self, frame: pd.DataFrame) -> Any:
        return self.model.model._subjects(frame)

    def refit(self, weights: Floats) -> Refits:
        found = self.likelihood.maximise(self.fit[0], weights)
        fault = "the survival model had no deaths or did not converge"
        return Refits(found.params, ["" if converged else fault for converged in found.converged])

    def probability(self, fits: np.ndarray, subjects: Any, rows: Ints, time: Floats) -> Floats:
        """A row for each fit, and a column for each of the subjects' ``rows`` at its own time."""
        return np.exp(self.model.model._curve.log_survival(fits, subjects.take(rows), time))


class UsersSurvival:
    """Any model that follows `protocols.SurvivalModel`. Its fits are fitted models."""

    def __init__(self, model: Any, frame: pd.DataFrame) -> None:
        self.title, model = type(model).__name__, adapt_lifelines(model, frame)
        protocols.require_methods(model, "surv_model", protocols.SURVIVAL_METHODS)
        self.model, self.covars = model, protocols.covariates_of(model, frame)
        self._frame, self._complete = (
            frame.copy(),
            frame[self.covars].notna().all(axis=1).to_numpy(),
        )
        self.model = self._refit(np.ones(len(frame)))
        self.kinks: list[float] = []
        protocols.check_curves(self.model, frame[self.covars][self._complete][:100], 10 * YEAR)
        self.follow_up = None
        if isinstance(model, LifelinesUnivariate):
            time = frame[model.time_column].to_numpy(float, na_value=np.nan)
            status = pd.Series(frame.get(model.status_column, 1), frame.index)
            self.follow_up = FollowUp(
                model.time_column, time, status.to_numpy(float, na_value=np.nan)
            )

    @property
    def fit(self) -> np.ndarray:
        # Made on demand: joblib cannot send a notebook's own classes inside an array.
        fits = np.empty(1, object)
        fits[0] = self.model
        return fits

    def subjects(self, frame: pd.DataFrame) -> Any:
        return frame[self.covars]

    def _refit(self, weights: Floats) -> Any:
        rows = resample(self._frame, weights * self._complete)
        return protocols.refit(self.model, rows, "surv_model", protocols.SURVIVAL_METHODS)

    def refit(self, weights: Floats) -> Refits:
        return refit_each(self._refit, weights)

    def probability(self, fits: np.ndarray, subjects: Any, rows: Ints, time: Floats) -> Floats:
        """A row for each fit, and a column for each of the subjects' ``rows`` at its own time."""
        answer, later = np.ones((len(fits), len(time))), time > 0
        if later.any():
            newdata = subjects.iloc[rows[later]]
            answer[:, later] = [protocols.predict(fit, newdata, time[later]) for fit in fits]
        return answer


Survival: TypeAlias = BuiltInSurvival | UsersSurvival


def as_survival(model: Any, frame: pd.DataFrame, env: Mapping[str, Any]) -> Survival:
    """A ``surv_model`` of any kind, fitted to the registry."""
    if not isinstance(model, SurvivalResults):
        return UsersSurvival(model, frame)
    for name in model.extract_covars():
        require_column(frame, name, "a covariate of surv_model")
    survival = BuiltInSurvival(model, frame)
    if np.isclose(survival.likelihood.at(survival.fit[0])[0], model.llf, rtol=1e-9):
        return survival
    warn("surv_model was fitted to other rows, and has been fitted again to data.")
    return BuiltInSurvival(model.refit(frame, env), frame)
