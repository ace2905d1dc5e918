"""What `prevalence` asks of users' own models, and checks that say what is wrong with one."""

from __future__ import annotations

import copy
import inspect
import pickle
import threading
from collections.abc import Callable, Sequence
from io import IOBase
from types import ModuleType
from typing import Any, Protocol

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.compute.parallel import Seed, seed_sequence
from recsurv_sm.base.errors import DataError, did_you_mean, first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.formula import as_frame
from recsurv_sm.registry.models.lifelines_model import adapt_lifelines
from recsurv_sm.survival.parametric.dates import YEAR

INCIDENCE_METHODS = {
    "refit": "data",
    "draw_incident_population": "data, timeframe, covars, rng",
}
SURVIVAL_METHODS = {
    "refit": "data",
    "extract_covars": "",
    "predict_survival_probability": "newdata, times",
}
_ROUNDING = 1e-9
_CANNOT_COPY = (TypeError, copy.Error, pickle.PicklingError)
_DEEPEST_COPY = 3
_HOLD_NO_FIT = (ModuleType, IOBase, type(threading.Lock()), type(threading.RLock()))


class IncidenceModel(Protocol):
    """What an ``inc_model`` provides. It need not inherit from this."""

    def refit(self, data: pd.DataFrame) -> IncidenceModel:
        """A new model, fitted to a resample of the registry. The number of rows varies."""

    def draw_incident_population(
        self, data: pd.DataFrame, timeframe: float, covars: Sequence[str], rng: np.random.Generator
    ) -> pd.DataFrame:
        """A row for each case in ``timeframe`` days: its days since the origin, then ``covars``.

        ``data`` is the resample, and ``rng`` the only source of chance. A method that also has a
        parameter named ``origin`` is given the first day, as a Timestamp.
        """


class SurvivalModel(Protocol):
    """What a ``surv_model`` provides. It need not inherit from this."""

    def refit(self, data: pd.DataFrame) -> SurvivalModel:
        """A new model, fitted to a resample of the registry."""

    def extract_covars(self) -> Sequence[str]:
        """The columns that predictions read."""

    def predict_survival_probability(self, newdata: pd.DataFrame, times: Floats) -> Floats:
        """The probability that each row is alive at its own time, in days since entry."""


def require_methods(model: Any, argument: str, methods: dict[str, str]) -> None:
    """Refuse a model that lacks a method of its protocol."""
    if isinstance(model, type):
        raise DataError(f"{argument} is the class {model.__name__}. Give a fitted instance of it.")
    absent = [name for name in methods if not callable(getattr(model, name, None))]
    if absent:
        listed = " or ".join(f"{name}({methods[name]})" for name in absent)
        hint = " Call its fit() first." if hasattr(model, "from_formula") else ""
        raise DataError(f"{argument}, a {type(model).__name__}, has no method {listed}.{hint}")


def _call(method: Callable[..., Any], shown: str, *arguments: Any, **keywords: Any) -> Any:
    try:
        return method(*arguments, **keywords)
    except MemoryError:  # It is no fault of one resample.
        raise
    except Exception as error:
        raise DataError(f"{shown} raised {type(error).__name__}: {error}") from error


def _copy(value: Any, depth: int = 0) -> tuple[Any, list[Any]]:
    """A copy that is as deep as can be, and the parts, such as modules or locks, that it shares."""
    try:
        return copy.deepcopy(value), []
    except _CANNOT_COPY:  # as for "cannot pickle a module"
        parts = value if isinstance(value, dict) else getattr(value, "__dict__", None)
    if parts is None or depth == _DEEPEST_COPY:
        return value, [value]
    try:
        twin, shared = copy.copy(value), []
    except _CANNOT_COPY:  # It is itself an open file, or the like.
        return value, [value]
    for name, part in parts.items():
        (twin if isinstance(twin, dict) else vars(twin))[name], own = _copy(part, depth + 1)
        shared += own
    return twin, shared


def warn_if_shared(model: Any, argument: str) -> None:
    """Say so if the copies of a model have anything in common that a fit could change."""
    if shared := [part for part in _copy(model)[1] if not isinstance(part, _HOLD_NO_FIT)]:
        warn(
            f"{argument} holds a {type(shared[0]).__name__} that cannot be copied, so every "
            "resample's fit shares it. If refit() changes it, the results are wrong: have refit() "
            "make a new one."
        )


def refit(model: Any, data: pd.DataFrame, argument: str, methods: dict[str, str]) -> Any:
    """Call ``refit`` on copies of the model and the rows, and check what comes back."""
    twin = _copy(model)[0]  # It may fit, in place, something that it holds.
    fitted = _call(twin.refit, f"{argument}.refit(data)", data.reset_index(drop=True))
    if fitted is None:
        raise DataError(f"{argument}.refit(data) returned None. It must return a new fitted model.")
    require_methods(fitted, f"What {argument}.refit(data) returned", methods)
    return fitted


def covariates_of(model: Any, frame: pd.DataFrame) -> list[str]:
    """Call ``extract_covars``, and check that it names columns."""
    names = _call(model.extract_covars, "surv_model.extract_covars()")
    names = [names] if isinstance(names, str) else names
    if not pd.api.types.is_list_like(names):
        raise DataError(f"surv_model.extract_covars() must return a list of names, not {names!r}.")
    for name in (names := list(dict.fromkeys(names))):
        if name not in frame.columns:
            raise DataError(
                f"surv_model.extract_covars() names {name!r}, which is not a column of the data."
                + did_you_mean(name, frame.columns)
            )
    return names


def predict(model: Any, newdata: pd.DataFrame, times: Floats) -> Floats:
    """Call ``predict_survival_probability``, and check that it gives a probability a row."""
    shown = "surv_model.predict_survival_probability(newdata, times)"
    method, rows = model.predict_survival_probability, newdata.reset_index(drop=True)
    answer = np.asarray(_call(method, shown, rows, times.copy()))
    if answer.shape != times.shape or answer.dtype.kind not in "fiub":
        raise DataError(
            f"{shown} must return one number for each of the {len(times):,} rows, at that row's "
            f"own time. It returned {answer.dtype} values of shape {answer.shape}."
        )
    wrong = ~((answer >= -_ROUNDING) & (answer <= 1 + _ROUNDING))
    if wrong.any():
        raise DataError(
            f"{shown} returned {answer[wrong][0]:g} at {times[wrong][0]:g} days, for "
            f"{dict(rows[wrong].iloc[0].map(str))}. Probabilities are from 0 to 1."
        )
    return np.clip(answer.astype(float), 0, 1)


def draw(
    model: Any,
    data: pd.DataFrame,
    timeframe: float,
    covars: Sequence[str],
    rng: np.random.Generator,
    origin: pd.Timestamp | None,
) -> tuple[Floats, pd.DataFrame]:
    """Call ``draw_incident_population``, and return its checked times and covariates."""
    shown, method = "inc_model.draw_incident_population", model.draw_incident_population
    dated = origin is not None and "origin" in inspect.signature(method).parameters
    drawn = _call(
        method,
        f"{shown}(data, timeframe, covars, rng)",
        *(data.reset_index(drop=True), timeframe, list(covars), rng),
        **({"origin": origin} if dated else {}),
    )
    if not isinstance(drawn, pd.DataFrame) or not drawn.shape[1]:
        raise DataError(f"{shown} must return a DataFrame of cases, not {type(drawn).__name__}.")
    first = drawn.iloc[:, 0]
    if first.name in covars or (len(first) and not pd.api.types.is_numeric_dtype(first)):
        raise DataError(
            f"The first column from {shown} must be the number of days since the origin, not "
            f"{first.name!r} ({first.dtype})."
        )
    if absent := [name for name in covars if name not in drawn.columns]:
        raise DataError(f"{shown} left out {first_rows(absent, 'covariate')}, named in covars.")
    time, values = first.to_numpy(float, na_value=np.nan), drawn[list(covars)]
    if (outside := ~((time >= 0) & (time <= timeframe))).any():
        raise DataError(
            f"{shown} gave the time {time[outside][0]:g}, outside 0 to timeframe ({timeframe:g})."
        )
    if gaps := list(values.columns[values.isna().any()]):
        raise DataError(f"{shown} gave missing values in {first_rows(gaps, 'covariate')}.")
    if len(time) >= 50 and time.max() < timeframe / 25:
        raise DataError(
            f"{shown} gave no time after {time.max():g}, for a timeframe of {timeframe:g}. "
            "Times are in days, and must fill the timeframe."
        )
    return time, values.reset_index(drop=True)


@checks_options()
def validate_incidence_model(
    model: IncidenceModel,
    data: Any,
    timeframe: float = 10 * YEAR,
    covars: Sequence[str] | None = None,
    *,
    seed: Seed = None,
) -> Floats:
    """Check that a model can be the ``inc_model`` of `prevalence`.

    Parameters
    ----------
    model : IncidenceModel
        The model to check.
    data : DataFrame
        The registry.
    timeframe : float
        The days for which to draw cases.
    covars : list of str, optional
        The covariates to ask for; by default, those of ``age`` and ``sex`` that the data have.
    seed : int, optional
        The seed of the random numbers.

    Returns
    -------
    ndarray
        The drawn cases' days since the origin.

    Raises
    ------
    DataError
        Saying which method is missing, failed or returned the wrong thing.
    """
    frame = as_frame(data)
    require_methods(model, "inc_model", INCIDENCE_METHODS)
    names = [name for name in ("age", "sex") if name in frame] if covars is None else list(covars)
    fitted, root = refit(model, frame, "inc_model", INCIDENCE_METHODS), seed_sequence(seed)
    donors = frame.dropna(subset=names)
    wants_origin = "origin" in inspect.signature(fitted.draw_incident_population).parameters
    origin = _first_date(frame) if wants_origin else None
    times, again = (
        draw(fitted, donors, timeframe, names, np.random.default_rng(root), origin)[0]
        for _ in range(2)
    )
    if not len(times):
        raise DataError(f"inc_model.draw_incident_population drew no cases in {timeframe:g} days.")
    if not np.array_equal(times, again):
        raise DataError(
            "inc_model.draw_incident_population gave different cases from the same rng. Take "
            "every random number from rng, or seeds will not reproduce a result."
        )
    return times


def _first_date(frame: pd.DataFrame) -> pd.Timestamp:
    dates = frame.select_dtypes("datetime")
    return pd.Timestamp(dates.min().min() if dates.shape[1] else "2000-01-01")


@checks_options()
def validate_survival_model(
    model: SurvivalModel, data: Any, timeframe: float = 10 * YEAR, *, seed: Seed = None
) -> Floats:
    """Check that a model can be the ``surv_model`` of `prevalence`.

    Parameters
    ----------
    model : SurvivalModel, or a fitted parametric model from lifelines
        The model to check.
    data : DataFrame
        The registry.
    timeframe : float
        The longest time to try, in days.
    seed : int, optional
        The seed of the random numbers.

    Returns
    -------
    ndarray
        The survival probabilities of 100 random rows, at random times.

    Raises
    ------
    DataError
        Saying which method is missing, failed or returned the wrong thing.
    """
    frame, rng = as_frame(data), np.random.default_rng(seed_sequence(seed))
    model = adapt_lifelines(model, frame)
    require_methods(model, "surv_model", SURVIVAL_METHODS)
    names = covariates_of(model, frame)
    complete = frame.dropna(subset=names)
    fitted = refit(model, complete, "surv_model", SURVIVAL_METHODS)
    rows = complete[names].iloc[rng.integers(len(complete), size=100)]
    check_curves(fitted, rows, timeframe)
    return predict(fitted, rows, rng.uniform(0, timeframe, len(rows)))


def check_curves(model: Any, rows: pd.DataFrame, timeframe: float) -> None:
    """Survival must fall with time, and each row must be given its own time."""
    grid = timeframe * np.linspace(0.03, 1, 12) ** 2
    curves = np.array([predict(model, rows, np.full(len(rows), time)) for time in grid])
    if len(rises := np.argwhere(np.diff(curves, axis=0) > _ROUNDING)):
        step, row = rises[0]
        raise DataError(
            f"surv_model's survival rises from {curves[step, row]:.4g} at {grid[step]:.0f} days to "
            f"{curves[step + 1, row]:.4g} at {grid[step + 1]:.0f}. It must never rise: is it the "
            "probability of death?"
        )
    steps = np.arange(len(rows)) % len(grid)
    if not np.allclose(predict(model, rows, grid[steps]), curves[steps, range(len(rows))], 0, 0.01):
        raise DataError(
            "surv_model's answer for a row changes with the other rows' times. Predict row i of "
            "newdata at times[i]."
        )
