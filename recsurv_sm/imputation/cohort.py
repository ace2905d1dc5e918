"""A formula evaluated on a cohort, and the histories that an imputer learns from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, FormulaError, check_choice, first_rows
from recsurv_sm.episodes.ordering import SAME_TIME, Episodes, order_episodes
from recsurv_sm.episodes.same_time import warn_about_design
from recsurv_sm.episodes.subjects import Columns, Subjects, read_counts
from recsurv_sm.formula import Design, Surv, build_design
from recsurv_sm.formula.inputs.columns import structural_names, survival_response
from recsurv_sm.imputation.imputers.protocol import Histories
from recsurv_sm.numerics.times import rounding_tolerance

TimeScale = Literal["counting", "gap"]


def free_name(frame: pd.DataFrame, name: str) -> str:
    """A name for an added column that leaves the caller's own alone."""
    while name in frame.columns:
        name += "_imputed"
    return name


def with_columns(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """The frame with columns added or replaced, sharing the others."""
    frame = frame.copy(deep=False)
    for name, values in columns.items():
        frame[name] = values
    return frame


def whole_numbers(values: Floats) -> Any:
    """Counts as integers, which are nullable if any is NaN."""
    return pd.array(values, dtype="Int64") if np.isnan(values).any() else values.astype(np.int64)


@dataclass(frozen=True)
class Cohort:
    """The rows that a formula uses, on the clock of the analysis."""

    design: Design
    subjects: Subjects
    episodes: Episodes
    time_scale: TimeScale

    @classmethod
    def build(
        cls,
        formula: str,
        frame: pd.DataFrame,
        columns: Columns,
        subjects: Subjects,
        *,
        time_scale: str | None,
        unusable: Mapping[str, Bools],
        weights: Any,
        missing: str,
        engine: str | None,
        env: Mapping[str, Any],
    ) -> Cohort:
        """Check the histories, and evaluate the formula as if there were no earlier episodes."""
        whole = survival_response(formula, frame, env)
        _check_time_scale(time_scale, whole)
        unusable = subjects.unusable | dict(unusable)
        running = None
        if columns.prev_ep is not None:
            running = read_counts(frame, columns.prev_ep, "prev_ep", env)
            unusable[f"missing values in {columns.prev_ep}"] = np.isnan(running)
        for reason, rows in unusable.items():
            if missing == "raise" and rows.any():
                raise DataError(f"There are {reason} ({first_rows(frame.index[rows])}).")
        episodes = order_episodes(whole, subjects, running, columns.prev_ep, frame.index)
        count_name = free_name(frame, "earlier_episodes")
        if count_name in structural_names(formula):
            raise FormulaError(f"{count_name} is imputed, so it cannot be a frailty or a cluster.")
        if count_name in formula:
            known = np.nan_to_num(np.append(subjects.known_prior, 0))[subjects.codes]
            counts = whole_numbers(np.nan_to_num(episodes.seen) + known)
            frame = with_columns(frame, {count_name: counts})
        design = build_design(
            formula,
            frame,
            intercept=False,
            response="surv",
            engine=engine,
            missing=missing,
            env=env,
            extras={"weights": weights},
            required=unusable,
            dot_excludes=[*vars(columns).values(), count_name],
            warn_of_dropped=False,
        )
        warn_about_design(design)
        if columns.old_ind in design.spec.column_names:
            raise FormulaError(
                f"{columns.old_ind} is added to the model as the prior time at risk. Leave it out "
                "of the formula."
            )
        if whole.start is None:
            return cls(design, subjects, episodes, "gap")
        cohort = cls(design, subjects, episodes, "counting")
        return cohort.in_gap_time() if time_scale == "gap" else cohort

    def in_gap_time(self) -> Cohort:
        """A counting-process cohort with each row's times measured from its episode's start."""
        response, origin = self.design.response, self.episodes.origin[self.design.rows]
        assert isinstance(response, Surv) and response.start is not None
        gaps = Surv(response.start - origin, response.stop - origin, response.status)
        return replace(self, design=replace(self.design, response=gaps), time_scale="gap")

    @cached_property
    def used(self) -> Ints:
        """The subjects that have a row in the design, as positions in ``subjects.ids``."""
        codes = self.subjects.codes[self.design.rows]
        return np.flatnonzero(np.bincount(codes, minlength=len(self.subjects.ids)))

    @cached_property
    def subject(self) -> Ints:
        """For each row of the design, its subject's position in ``used``."""
        position = np.zeros(len(self.subjects.ids), np.intp)
        position[self.used] = np.arange(len(self.used))
        return position[self.subjects.codes[self.design.rows]]

    @cached_property
    def seen(self) -> Ints:
        """For each row of the design, the episodes between entry and its start."""
        return self.episodes.seen[self.design.rows].astype(np.int64)

    @cached_property
    def spells(self) -> tuple[Ints, Ints]:
        """The first and last design row of each run of rows that nothing separates."""
        design, response = self.design, self.design.response
        assert isinstance(response, Surv)
        position = np.full(len(design.index), -1)
        position[design.rows] = np.arange(len(design.rows))
        rows = position[self.episodes.order]
        rows = rows[rows >= 0]
        if response.start is None:
            return rows, rows
        before, after = rows[:-1], rows[1:]
        stop = response.stop[before]
        joined = np.abs(response.start[after] - stop) <= SAME_TIME * np.abs(stop)
        joined &= response.status[before] == 0
        same = [
            self.subject,
            self.seen,
            design.offset,
            design.extras.get("weights"),
            *design.exog.T,
        ]
        candidates = np.flatnonzero(joined)
        for values in same:
            if values is not None:
                joined[candidates] &= values[before[candidates]] == values[after[candidates]]
        return rows[np.append(True, ~joined)], rows[np.append(~joined, True)]

    @property
    def tolerance(self) -> float:
        """How close two times must be to tie, which must not depend on how rows were split."""
        response, (first, last) = self.design.response, self.spells
        assert isinstance(response, Surv)
        starts = [] if response.start is None else [response.start[first]]
        return rounding_tolerance(np.sort(np.concatenate([response.stop[last], *starts])))

    def histories(self, max_episode: int | None) -> Histories:
        """What an imputer is given."""
        design, subjects, used = self.design, self.subjects, self.used
        response, whole, (first, last) = design.response, design.whole_response, self.spells
        assert isinstance(response, Surv) and isinstance(whole, Surv)
        zeros, weights = np.zeros(len(first)), design.extras.get("weights")
        gap_start, length = zeros, whole.stop
        if whole.start is not None:
            gap_start = (whole.start - self.episodes.origin)[design.rows[first]]
            length = whole.stop - whole.start
        dropped = subjects.codes >= 0
        dropped[design.rows] = False

        def in_dropped_rows(values: Floats) -> Floats:
            codes, values = subjects.codes[dropped], np.nan_to_num(values[dropped])
            return np.bincount(codes, values, len(subjects.ids))[used].astype(float)

        return Histories(
            ids=subjects.ids[used],
            prior_time=subjects.prior_time[used],
            at_risk_before=subjects.at_risk_before[used],
            known_prior=subjects.known_prior[used],
            subject=self.subject[first],
            start=zeros if response.start is None else response.start[first],
            stop=response.stop[last],
            gap_start=gap_start,
            status=response.status[last],
            seen=self.seen[first],
            exog=design.exog[first],
            exog_names=design.spec.column_names,
            offset=zeros if design.offset is None else design.offset[first],
            weights=zeros + 1 if weights is None else weights[first],
            time_scale=self.time_scale,
            max_episode=max_episode,
            dropped_events=in_dropped_rows(whole.status),
            dropped_time=in_dropped_rows(np.where(np.isnan(whole.status), 0, length)),
        )


def _check_time_scale(asked: str | None, response: Surv) -> None:
    check_choice("time_scale", asked, (None, "counting", "gap"))
    if response.start is None and asked == "counting":
        raise DataError("Counting-process time needs Surv(start, stop, status).")
