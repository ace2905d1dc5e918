"""A survival model as the bootstrap sees it: refitted to row weights, then asked for survival."""

from __future__ import annotations

import pickle
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, collect_warnings, warn
from recsurv_sm.formula import Surv, require_column
from recsurv_sm.registry import protocols
from recsurv_sm.registry.cases.days import YEAR
from recsurv_sm.registry.cases.vital_status import FollowUp
from recsurv_sm.registry.lifelines_model import LifelinesUnivariate, adapt_lifelines
from recsurv_sm.survival.parametric.likelihood import Likelihood
from recsurv_sm.survival.parametric.model import HALF_A_DAY
from recsurv_sm.survival.parametric.results import SurvivalResults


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


class KeepsRows:
    """It keeps the whole registry for a user's model, which may read any column."""

    _frame: pd.DataFrame

    def __getstate__(self) -> dict[str, Any]:
        frame, kept = self._frame, np.ones(self._frame.shape[1], dtype=bool)
        for position in np.flatnonzero(frame.dtypes == np.dtype(object)):
            try:
                pickle.dumps(frame.iloc[:, position].to_numpy())
            except (pickle.PicklingError, TypeError, AttributeError) as error:
                kept[position] = False
                warn(
                    f"Column {frame.columns[position]!r} cannot be pickled ({error}), so this copy "
                    "of the registry is without it. The estimates are unchanged."
                )
        return vars(self) | {"_frame": frame.loc[:, kept]}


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
        time = np.where(known, time, np.nan)
        self.likelihood = Likelihood(family, regressors, time, died, results._scaling)
        self.kinks = [tail.time] if tail else []
        self.title = f"{results._title}, {model.formula}"

    def fits_these_rows(self) -> bool:
        return bool(np.isclose(self.likelihood.at(self.fit[0])[0], self.model.llf, rtol=1e-9))

    def subjects(self, frame: pd.DataFrame) -> Any:
        return self.model.model._subjects(frame)

    def refit(self, weights: Floats) -> Refits:
        found = self.likelihood.maximise(self.fit[0], weights)
        fault = "the survival model had no deaths or did not converge"
        return Refits(found.params, ["" if converged else fault for converged in found.converged])

    def probability(self, fits: np.ndarray, subjects: Any, rows: Ints, time: Floats) -> Floats:
        """A row for each fit, and a column for each of the subjects' ``rows`` at its own time."""
        return np.exp(self.model.model._curve.log_survival(fits, subjects.take(rows), time))


class UsersSurvival(KeepsRows):
    """Any model that follows `protocols.SurvivalModel`. Its fits are fitted models."""

    def __init__(self, model: Any, title: str, frame: pd.DataFrame) -> None:
        self.title = title
        protocols.require_methods(model, "surv_model", protocols.SURVIVAL_METHODS)
        self.model, self.covars = model, protocols.covariates_of(model, frame)
        self._frame, self._complete = (
            frame.copy(),
            frame[self.covars].notna().all(axis=1).to_numpy(),
        )
        protocols.warn_if_shared(model, "surv_model")
        self.model = self._refit(np.ones(len(frame)))
        self.kinks: list[float] = []
        protocols.check_curves(self.model, frame[self.covars][self._complete][:100], 10 * YEAR)
        self.follow_up = lifelines_follow_up(model, frame)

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


def lifelines_follow_up(model: Any, frame: pd.DataFrame) -> FollowUp | None:
    """The response of an adapted lifelines model. That of a user's own is unknown."""
    if not isinstance(model, LifelinesUnivariate):
        return None
    time = frame[model.time_column].to_numpy(float, na_value=np.nan)
    status = pd.Series(frame.get(model.status_column, 1), frame.index)
    return FollowUp(model.time_column, time, status.to_numpy(float, na_value=np.nan))


def as_survival(
    model: Any, frame: pd.DataFrame, whole: pd.DataFrame, env: Mapping[str, Any]
) -> Survival:
    """A ``surv_model`` of any kind, fitted to ``frame``: all or most of the rows of ``whole``."""
    if not isinstance(model, SurvivalResults):
        return UsersSurvival(adapt_lifelines(model, whole), type(model).__name__, frame)
    for name in model.extract_covars():
        require_column(frame, name, "a covariate of surv_model")
    survival = BuiltInSurvival(model, frame)
    if survival.fits_these_rows():
        return survival
    with collect_warnings():  # They have been given above.
        expected = frame is not whole and BuiltInSurvival(model, whole).fits_these_rows()
    if not expected:
        warn("surv_model was fitted to other rows, and has been fitted again to data.")
    functions = model.model._spec.objects  # The formula's own, which this caller may not see.
    return BuiltInSurvival(model.refit(frame, ChainMap(functions, cast(dict, env))), frame)
