"""Predictions for tables of new subjects, with bands by the delta method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, refuse_rows, warn
from recsurv_sm.formula import DesignSpec, as_frame, caller_env
from recsurv_sm.multistate.fitted import EpisodeData, FittedEpisodes
from recsurv_sm.multistate.fitting.sample import Coding
from recsurv_sm.multistate.inference.curves import CodedProfiles, CurveMaker, jacobian
from recsurv_sm.survival import bands
from recsurv_sm.survival.standardize import (
    check_column,
    given_cohort,
    read_levels,
    set_to,
    standardized_table,
)

Quantity = Literal["episodes", "survival"]
_MOST_PROFILES, _BINS = 400, 20


def _coded(spec: DesignSpec, coding: Coding, frame: pd.DataFrame) -> tuple[Floats, Floats, Ints]:
    encoded = spec.encode(frame, env=caller_env())
    strata = np.zeros(len(frame), np.intp) if encoded.strata is None else encoded.strata
    offset = np.zeros(len(frame)) if encoded.offset is None else encoded.offset
    is_missing = np.isnan(encoded.exog).any(axis=1) | np.isnan(offset) | (strata < 0)
    refuse_rows(is_missing, frame.index, "new_data has missing values", "Fill them in.")
    refuse_rows(
        coding.needs_aliased(encoded.exog, strata),
        frame.index,
        "A prediction needs a coefficient that could not be estimated",
        "No subject in the data had such a combination of covariates.",
    )
    return coding.encode(encoded.exog, strata), offset - coding.offset_centre, strata


def read_profiles(fitted: FittedEpisodes, data: EpisodeData, frame: pd.DataFrame) -> CodedProfiles:
    """New rows as the fit has its own."""
    if not len(frame):
        raise DataError("new_data has no rows.")
    sample = fitted.sample
    exog, offset, strata = _coded(data.design.spec, sample.episode_covariates.coding, frame)
    death = (np.zeros((len(frame), 0)), np.zeros(len(frame)))
    if sample.death_covariates is not None:
        death = _coded(data.death_spec, sample.death_covariates.coding, frame)[:2]
    return CodedProfiles(exog, offset, *death, strata * sample.shape_stratum.any())


def _checked_times(fitted: FittedEpisodes, times: Any, quantity: Quantity) -> Floats:
    times, sample = bands.read_times(times), fitted.sample
    if quantity == "survival" and sample.death is None:
        raise DataError("The model has no deaths to predict. Add terminal(death) to its formula.")
    if (times < 0).any():
        raise DataError("times are counted from the start of risk, so none can be negative.")
    longest = sample.longest_time
    if times.max() > longest * (1 + 1e-9):
        warn(
            f"Nobody was observed more than {longest:,.4g} after their risk began, so predictions "
            "for later times are extrapolated."
        )
    return times


def _curves(
    fitted: FittedEpisodes, profiles: CodedProfiles, times: Floats, quantity: Quantity
) -> Callable[[Floats], Floats]:
    """From the parameters to mean episodes or the cumulative hazard of death, (profile, time)."""
    later = times > 0
    values = np.zeros((len(profiles.exog), len(times)))
    if not later.any():
        return lambda vector: values
    maker = CurveMaker(fitted.fit, profiles, times[later] / fitted.sample.unit)
    curve = maker.episodes if quantity == "episodes" else maker.death_hazard

    def at_all_times(vector: Floats) -> Floats:
        result = values.copy()
        result[:, later] = curve(vector)
        return result

    return at_all_times


def predict(
    fitted: FittedEpisodes,
    data: EpisodeData,
    new_data: Any,
    times: Any,
    quantity: Quantity,
    alpha: float | None,
) -> pd.DataFrame:
    """A row for each new row and time."""
    bands.check_band(alpha, "log-log")
    times, frame = _checked_times(fitted, times, quantity), as_frame(new_data)
    function, band = _curves(fitted, read_profiles(fitted, data, frame), times, quantity), {}
    if alpha is None:
        values = function(fitted.fit.vector)
    else:
        values, slopes = jacobian(fitted.fit, function)
        se = np.sqrt(np.sum(slopes @ fitted.cov * slopes, axis=-1)).ravel()
        band = bands.hazard_band(values.ravel(), se, bands.quantile(alpha, None), "log-log")
    if quantity == "episodes":
        columns = {"episodes": values.ravel(), **band}
    else:
        columns = bands.survival_band(values.ravel(), band)
    time = np.tile(times, len(frame))
    return pd.DataFrame({"time": time, **columns}, index=frame.index.repeat(len(times)))


def standardize(
    fitted: FittedEpisodes,
    data: EpisodeData,
    column: str,
    times: Any,
    levels: Any,
    reference: Any,
    quantity: Quantity,
    cohort: Any,
    alpha: float,
) -> pd.DataFrame:
    """The table of `EpisodeMLEResults.standardize`."""
    known = [*data.design.spec.variables, *data.death_spec.variables]
    check_column(column, known)
    levels, position = read_levels(data.first_rows[column], levels, reference)
    subjects = data.first_rows if cohort is None else given_cohort(cohort, column)
    weights = fitted.sample.weights if cohort is None else np.ones(len(subjects))
    times, means, slopes = _checked_times(fitted, times, quantity), [], []
    for level in levels:
        frame = set_to(subjects, column, level)
        profiles, shares = _condensed(fitted, read_profiles(fitted, data, frame), weights)
        curves = _curves(fitted, profiles, times, quantity)

        def mean(vector: Floats, curves: Any = curves, shares: Floats = shares) -> Floats:
            return shares @ (curves(vector) if quantity == "episodes" else np.exp(-curves(vector)))

        value, slope = jacobian(fitted.fit, mean)
        means.append(value)
        slopes.append(slope)
    by_time = np.stack(slopes, axis=1)
    estimates = np.column_stack(means), by_time @ fitted.cov @ by_time.transpose(0, 2, 1)
    return standardized_table(quantity, levels, times, [estimates], position, alpha)


def _condensed(
    fitted: FittedEpisodes, profiles: CodedProfiles, weights: Floats
) -> tuple[CodedProfiles, Floats]:
    """Profiles and their shares of the cohort. In a large one, nearly equal risks merge."""
    rates = fitted.fit.parameters.rates(fitted.fit.vector)
    risks = np.column_stack(
        [
            profiles.exog @ rates.beta + profiles.offset,
            profiles.death_exog @ rates.delta + profiles.death_offset,
        ]
    )
    if len(risks) <= _MOST_PROFILES:
        return profiles, weights / weights.sum()
    keys = np.column_stack([np.round(risks * _BINS), profiles.shape_stratum])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    group = group.ravel()
    counts = np.bincount(group)

    def mean(values: Floats) -> Floats:
        return (
            pd.DataFrame(values).groupby(group).sum().to_numpy().reshape(len(counts), -1)
            / counts[:, None]
        )

    merged = CodedProfiles(
        exog=mean(profiles.exog),
        offset=mean(profiles.offset)[:, 0],
        death_exog=mean(profiles.death_exog)
        if profiles.death_exog.size
        else profiles.death_exog[first],
        death_offset=mean(profiles.death_offset)[:, 0],
        shape_stratum=profiles.shape_stratum[first],
    )
    return merged, np.bincount(group, weights) / weights.sum()
