"""A survival model as `prevalence` sees it: refitted to row weights, then asked for survival."""

from __future__ import annotations

import pickle
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.base.schema import State, stored
from recsurv_sm.formula import require_column
from recsurv_sm.registry.cases.vital_status import SurvivalTimes
from recsurv_sm.registry.models import protocols
from recsurv_sm.registry.models.lifelines_model import LifelinesUnivariate, adapt_lifelines
from recsurv_sm.survival.parametric.curve import PersonArrays
from recsurv_sm.survival.parametric.dates import YEAR
from recsurv_sm.survival.parametric.inputs import HALF_A_DAY
from recsurv_sm.survival.parametric.likelihood import Lifetimes, SurvivalLikelihood
from recsurv_sm.survival.parametric.piecewise import Piecewise
from recsurv_sm.survival.parametric.results import FittedSurvival, SurvivalResults


class Refits(NamedTuple):
    """A fit for each resample, and why it failed; the empty string if it did not."""

    fits: np.ndarray
    faults: list[str]


def refit_each(refit: Callable[[Floats], Any], weights: Floats) -> Refits:
    """Refit a user's model to one resample at a time."""
    refits = Refits(np.empty(len(weights), object), [""] * len(weights))
    for j, row in enumerate(weights):
        try:
            refits.fits[j] = refit(row)
        except DataError as error:
            refits.faults[j] = str(error)
    return refits


@stored("kept_registry", "frame")
@dataclass(frozen=True)
class KeptRegistry:
    """The whole registry, for a user's model, which may read any column."""

    frame: pd.DataFrame

    def resample(self, weights: Floats) -> pd.DataFrame:
        """Each row, as many times as its weight."""
        return self.frame.iloc[np.repeat(np.arange(len(self.frame)), weights.astype(int))]

    def to_state(self) -> State:
        frame, kept = self.frame, np.ones(self.frame.shape[1], dtype=bool)
        for position in np.flatnonzero(frame.dtypes == np.dtype(object)):
            try:
                pickle.dumps(frame.iloc[:, position].to_numpy())
            except (pickle.PicklingError, TypeError, AttributeError) as error:
                kept[position] = False
                warn(
                    f"Column {frame.columns[position]!r} cannot be pickled ({error}), so this copy "
                    "of the registry is without it. The estimates are unchanged."
                )
        return {"frame": frame.loc[:, kept]}

    def __getstate__(self) -> State:
        return self.to_state()


@stored("built_in_survival", "model lifetimes", not_stored="follow_up")
@dataclass(frozen=True)
class BuiltInSurvival:
    """One of the package's own models. Its fits are rows of parameters, found many at a time.

    ``lifetimes`` has a row for each of the registry's, used or not.
    """

    model: SurvivalResults
    lifetimes: Lifetimes
    follow_up: SurvivalTimes | None = None

    @classmethod
    def of(cls, model: SurvivalResults, frame: pd.DataFrame) -> BuiltInSurvival:
        """The model, with the rows of a registry that it may or may not have been fitted to."""
        fitted = FittedSurvival.of(model)
        response, people = fitted.spec.response(frame), fitted.spec.profiles(frame)
        died = response.status == 1
        instant = fitted.settings.zero_time or HALF_A_DAY
        time = np.where(died & (response.stop == 0), instant, response.stop)
        known = people.regressors.is_complete & np.isfinite(response.status)
        background, curve = None, fitted.spec.curve
        if curve.background is not None and curve.is_relative:
            background = curve.background.hazard(people, time)
            known &= np.isfinite(background)
        time = np.where(known, time, np.nan)
        lifetimes = Lifetimes(people.regressors, time, died, response.start, None, background)
        return cls(
            model, lifetimes, SurvivalTimes(model.model.endog_names, response.stop, response.status)
        )

    @classmethod
    def just_fitted(
        cls, model: SurvivalResults, frame: pd.DataFrame, follow_up: SurvivalTimes | None
    ) -> BuiltInSurvival:
        """`of`, for the rows that the model was fitted to."""
        sample = FittedSurvival.of(model).sample
        if len(sample.rows) < len(frame):
            return cls.of(model, frame)
        return cls(model, sample.lifetimes, follow_up)

    @cached_property
    def fitted(self) -> FittedSurvival:
        return FittedSurvival.of(self.model)

    @cached_property
    def likelihood(self) -> SurvivalLikelihood:
        """Kept for the resamples. A single use builds its own, and so frees a copy of the rows."""
        return self._new_likelihood()

    def _new_likelihood(self) -> SurvivalLikelihood:
        family = self.fitted.spec.curve.family
        return SurvivalLikelihood(family, self.lifetimes, self.fitted.fit.scaling)

    @property
    def fit(self) -> Floats:
        return self.fitted.fit.params[None]

    @property
    def covars(self) -> list[str]:
        return self.fitted.spec.columns

    @property
    def title(self) -> str:
        return f"{self.fitted.spec.curve.title}, {self.model.model.formula}"

    @property
    def kinks(self) -> list[float]:
        curve = self.fitted.spec.curve
        return [*curve.family.kinks, *([] if curve.cure_time is None else [curve.cure_time])]

    def fits_these_rows(self) -> bool:
        llf = self._new_likelihood().evaluate(self.fit[0])[0]
        return bool(np.isclose(llf, self.fitted.fit.llf, rtol=1e-9))

    def subjects(self, frame: pd.DataFrame) -> PersonArrays:
        return self.fitted.spec.profiles(frame)

    def refit(self, weights: Floats) -> Refits:
        start = self.fit[0].copy()
        vanished = self.fitted.fit.unbounded & (start < 0)
        if isinstance(self.fitted.spec.curve.family, Piecewise) and vanished.any():
            # From a hazard of 0 the likelihood is too flat for a resample's search to leave it.
            vanished[: self.lifetimes.regressors.exog.shape[1]] = False
            start[vanished] = np.maximum(start[vanished], -5)
        found = self.likelihood.maximise(start, weights)
        fault = "the survival model had no deaths or did not converge"
        return Refits(found.params, ["" if converged else fault for converged in found.converged])

    def influence(self) -> Floats:
        """How far each row moves the parameters."""
        return self._new_likelihood().influence(self.fit[0], self.fitted.fit.cov)

    def probability(self, fits: np.ndarray, subjects: Any, time: Floats) -> Floats:
        """A row for each fit, and a column for each subject at its own time."""
        return np.exp(self.fitted.spec.curve.log_survival(fits, subjects, time))


@stored("users_survival", "model title covars registry is_complete", not_stored="follow_up")
@dataclass(frozen=True)
class UsersSurvival:
    """Any model that follows `protocols.SurvivalModel`. Its fits are fitted models."""

    model: Any
    title: str
    covars: list[str]
    registry: KeptRegistry
    is_complete: Bools
    follow_up: SurvivalTimes | None = None

    @classmethod
    def of(cls, model: Any, title: str, frame: pd.DataFrame) -> UsersSurvival:
        """The model, checked, and fitted to the registry."""
        protocols.require_methods(model, "surv_model", protocols.SURVIVAL_METHODS)
        covars = protocols.covariates_of(model, frame)
        complete = frame[covars].notna().all(axis=1).to_numpy()
        protocols.warn_if_shared(model, "surv_model")
        given = cls(model, title, covars, KeptRegistry(frame.copy()), complete)
        fitted = given._refit(np.ones(len(frame)))
        protocols.check_curves(fitted, frame[covars][complete][:100], 10 * YEAR)
        return replace(given, model=fitted, follow_up=lifelines_follow_up(model, frame))

    @property
    def fit(self) -> np.ndarray:
        # Made on demand: joblib cannot send a notebook's own classes inside an array.
        fits = np.empty(1, object)
        fits[0] = self.model
        return fits

    @property
    def kinks(self) -> list[float]:
        return []

    def subjects(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame[self.covars]

    def _refit(self, weights: Floats) -> Any:
        rows = self.registry.resample(np.where(self.is_complete, weights, 0))
        return protocols.refit(self.model, rows, "surv_model", protocols.SURVIVAL_METHODS)

    def refit(self, weights: Floats) -> Refits:
        return refit_each(self._refit, weights)

    def probability(self, fits: np.ndarray, subjects: Any, time: Floats) -> Floats:
        """A row for each fit, and a column for each subject at its own time."""
        answer, later = np.ones((len(fits), len(time))), time > 0
        if later.any():
            answer[:, later] = [
                protocols.predict(fit, subjects[later], time[later]) for fit in fits
            ]
        return answer


Survival: TypeAlias = BuiltInSurvival | UsersSurvival


def lifelines_follow_up(model: Any, frame: pd.DataFrame) -> SurvivalTimes | None:
    """The response of an adapted lifelines model. That of a user's own is unknown."""
    if not isinstance(model, LifelinesUnivariate):
        return None
    time = frame[model.time_column].to_numpy(float, na_value=np.nan)
    status = pd.Series(frame.get(model.status_column, 1), frame.index)
    return SurvivalTimes(model.time_column, time, status.to_numpy(float, na_value=np.nan))


def as_survival(
    model: Any, frame: pd.DataFrame, wholes: Sequence[pd.DataFrame], env: Mapping[str, Any]
) -> Survival:
    """A ``surv_model`` of any kind, fitted to ``frame``.

    ``wholes`` are the registry before each removal of rows: the user's fit may be to any of them.
    """
    if not isinstance(model, SurvivalResults):
        return UsersSurvival.of(adapt_lifelines(model, wholes[0]), type(model).__name__, frame)
    fitted = FittedSurvival.of(model)
    if fitted.settings.weights is not None:
        raise DataError("surv_model has weights, but prevalence takes each row as one case.")
    for name in model.extract_covars():
        require_column(frame, name, "a covariate of surv_model")
    survival = BuiltInSurvival.of(model, frame)
    if survival.fits_these_rows():
        return survival
    others = (whole for whole in wholes if whole is not frame)
    if not any(BuiltInSurvival.of(model, whole).fits_these_rows() for whole in others):
        warn("surv_model was fitted to other rows, and has been fitted again to data.")
    functions = fitted.spec.design.objects  # The formula's own, which this caller may not see.
    return BuiltInSurvival.of(model.refit(frame, ChainMap(functions, cast(dict, env))), frame)
