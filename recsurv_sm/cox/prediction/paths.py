"""The cumulative hazard of a subject whose covariates change with time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows, refuse_rows, warn
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.prediction.baseline import spread_out
from recsurv_sm.cox.prediction.delta import DeltaMethod, Gradient
from recsurv_sm.cox.prediction.new_rows import NewRows, positions_by_value, read_response
from recsurv_sm.cox.prediction.steps import hazard_steps, nudged
from recsurv_sm.episodes.rows import overlapping_rows
from recsurv_sm.formula import Surv, require_column

# What frailties or clusters add to the variance is interpolated past this many times.
_MOST_TIMES = 16


class Segment(NamedTuple):
    """A new row, and the times between which its covariates and stratum apply."""

    row: int
    after: float
    until: float


Path = Sequence[Segment]


def read_paths(
    cox: FittedCox, frame: pd.DataFrame | None, id: str, start: float | None
) -> tuple[pd.Index, list[Path]]:
    """The subjects of new rows, in order of appearance, and the rows of each in order of time."""
    if frame is None:
        raise DataError("id= names a column of new_data: give the subjects' rows.")
    ids = require_column(frame, id, "id")
    status = cox.design.spec.response_names[-1]
    if status in cox.design.spec.response_variables and status not in frame:
        frame = frame.assign(**{status: np.nan})
    response = read_response(cox.data, frame)
    if response.start is None:
        raise DataError("id= needs a model of Surv(start, stop, status), whose rows have a start.")
    unknown = ids.isna().to_numpy() | np.isnan(response.start + response.stop)
    refuse_rows(unknown, frame.index, f"{id} or a time is missing", "A path needs every row.")
    codes, labels = pd.factorize(ids)
    overlaps = np.zeros(len(frame), dtype=bool)
    overlaps[overlapping_rows(Surv(response.start, response.stop, overlaps * 0.0), codes)] = True
    refuse_rows(overlaps, frame.index, "A subject's rows overlap", "Give each time one row.")
    after = response.start if start is None else np.maximum(response.start, start)
    paths: list[Path] = []
    for rows in positions_by_value(codes).values():
        rows = rows[np.argsort(response.start[rows], kind="stable")]
        paths.append([Segment(i, min(after[i], response.stop[i]), response.stop[i]) for i in rows])
    return pd.Index(labels, name=id), paths


def warn_past_rows(labels: pd.Index, paths: Sequence[Path], times: Floats) -> None:
    """Say so if a subject's rows end before a time."""
    ends_early = [times.max() > path[-1].until for path in paths]
    if any(ends_early):
        warn(
            f"The rows of {first_rows(labels[ends_early], 'subject')} end before the time "
            f"{times.max():g}. The covariates are unknown after that, so the curve is NaN there."
        )


@dataclass(frozen=True)
class _Steps:
    slots: Ints
    times: Floats
    steps: Floats
    exog: Floats


class PathHazard:
    """One fit's hazards along paths through some new rows."""

    def __init__(self, cox: FittedCox, new: NewRows, robust: bool) -> None:
        self.cox = cox
        self.new = new
        self.robust = robust
        self._delta: DeltaMethod | None = None

    def _steps(self, path: Path) -> _Steps:
        new = self.new
        parts = [
            hazard_steps(self.cox, new.strata[i], new.exog[i], new.offset[i], after, until)
            for i, after, until in path
        ]
        exog = [np.broadcast_to(p.exog, (len(p.times), len(self.cox.names))) for p in parts]
        with np.errstate(over="ignore"):
            steps = np.exp(np.concatenate([part.log_steps for part in parts]))
        slots = np.concatenate([part.slots for part in parts])
        return _Steps(slots, np.concatenate([p.times for p in parts]), steps, np.vstack(exog))

    def is_complete(self, path: Path) -> bool:
        """Whether every row of the path has all that a prediction needs."""
        return bool(self.new.complete[[segment.row for segment in path]].all())

    def event_times(self, path: Path) -> Floats:
        """The times at which the hazard steps."""
        return self._steps(path).times if self.is_complete(path) else np.zeros(0)

    def cumulative(self, path: Path, times: Floats, with_variance: bool) -> tuple[Floats, Floats]:
        """The cumulative hazard by each time, and its variance; NaN past the end of the path."""
        hazard, variance = np.full((2, len(times)), np.nan)
        known = times <= nudged(self.cox, path[-1].until)
        if not self.is_complete(path) or not known.any():
            return hazard, variance
        along = self._steps(path)
        counts = along.times.searchsorted(nudged(self.cox, times[known]), "right")
        with np.errstate(divide="ignore"):
            log_hazard = np.log(np.append(0, along.steps.cumsum())[counts])
        hazard[known], log_slope = self.new.averaged(log_hazard)
        if with_variance:
            conditional = self._variance_without_frailty(along)[counts]
            variance[known] = conditional * np.exp(2 * log_slope)
            if self.robust or self.cox.fit.has_frailty:
                variance[known] *= self._inflation(path, along, counts, variance[known])
        return hazard, variance

    def _variance_without_frailty(self, along: _Steps) -> Floats:
        """The variance after each number of steps, from the events and from beta alone."""
        fitted = self.cox.likelihood
        hazard = fitted.at.hazard[along.slots]
        of_events = (along.steps / hazard) ** 2 * fitted.at.squared_steps()[0][along.slots]
        from_mean = along.exog[:, fitted.kept] / fitted.scale - fitted.slot_means[along.slots]
        q = (along.steps[:, None] * from_mean).cumsum(axis=0)
        of_beta = np.einsum("ik,ik->i", q @ fitted.standardised(self.cox.cov_with_theta_fixed), q)
        return np.append(0, of_events.cumsum() + of_beta)

    def _inflation(self, path: Path, along: _Steps, counts: Ints, variance: Floats) -> Floats:
        """The whole variance over that one. It is costly, so it is interpolated."""
        self._delta = self._delta or DeltaMethod(self.cox, self.robust)
        knots, first = np.unique(counts, return_index=True)
        chosen = spread_out(np.flatnonzero(knots > 0), _MOST_TIMES)
        if not len(chosen):
            return np.ones(len(counts))
        whole = [self._delta.variance(self._gradient(path, along, n))[0] for n in knots[chosen]]
        return np.interp(counts, knots[chosen], whole / variance[first[chosen]])

    def _gradient(self, path: Path, along: _Steps, count: int) -> Gradient:
        new = self.new
        log_hazard = np.log(along.steps[:count].sum(keepdims=True))
        weights = along.steps[:count] * np.exp(new.averaged(log_hazard)[1])
        steps = np.zeros((1, len(self.cox.likelihood.sets.times)))
        steps[0, along.slots[:count]] = weights
        subjects = None
        if new.subjects is not None:
            subjects = np.unique(new.subjects[[segment.row for segment in path]], axis=0)
            if len(subjects) > 1:
                raise DataError('With frailty="subject", a path must stay in one frailty group.')
        changes = new.changes_with_distribution(self.cox, log_hazard)
        return Gradient(
            steps, np.ones((1, 1)), weights[None] @ along.exog[:count], changes, subjects
        )
