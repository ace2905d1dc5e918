"""A formula evaluated on a cohort, and the histories that a model learns from."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, FormulaError, check_choice, first_rows, warn
from recsurv_sm.episodes.deaths import check_deaths, deaths_in_used_rows
from recsurv_sm.episodes.histories import Histories, TimeScale
from recsurv_sm.episodes.notes import unnamed_columns
from recsurv_sm.episodes.ordering import Episodes, order_episodes
from recsurv_sm.episodes.rows import time_tolerance
from recsurv_sm.episodes.same_time import warn_about_design
from recsurv_sm.episodes.since_entry import encode_before_entry, values_before_entry
from recsurv_sm.episodes.subjects import Columns, Subjects, read_counts, read_subjects
from recsurv_sm.formula import (
    Design,
    Groups,
    Surv,
    as_frame,
    build_design,
    caller_env,
    in_subset,
    require_column,
    structural_names,
    subset_rows,
    survival_response,
)
from recsurv_sm.formula.language.terms import SPECIALS
from recsurv_sm.numerics.times import rounding_tolerance

_SPECIALS = (*SPECIALS, "terminal", "multiway")
_OUTSIDE = "being outside the subset"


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


def split_subset(
    frame: pd.DataFrame, subset: Any, id: str, env: Mapping[str, Any]
) -> tuple[Bools, dict[str, Bools]]:
    """The rows of the subjects who have a row in a subset; and which of those to leave unused.

    A subject's other rows cannot just be removed, because their events are earlier episodes.
    """
    chosen = subset_rows(frame, subset, env)
    ids = require_column(frame, id, "id")
    kept = chosen | (ids.isin(ids[chosen]) & ids.notna()).to_numpy(bool)
    return kept, {_OUTSIDE: ~chosen[kept]}


@dataclass(frozen=True)
class Cohort:
    """The rows that a formula uses, on the clock of the analysis."""

    design: Design
    subjects: Subjects
    episodes: Episodes
    time_scale: TimeScale
    since_entry: Mapping[Any, Any] | None = None
    """Under the name of each column that acts only from entry, its value before then."""
    before_entry: tuple[Floats, Floats] | None = None
    """As `Histories.before_entry`."""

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
        since_entry: str | Sequence[str] | None = (),
        specials: Collection[str] = _SPECIALS,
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
            if missing == "raise" and reason != _OUTSIDE and rows.any():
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
            # So that an error about a death can name the subject.
            subject=columns.id if "terminal" in formula else None,
            required=unusable,
            specials=specials,
            dot_excludes=[*columns.names, count_name],
            warn_of_dropped=False,
        )
        warn_about_design(design)
        if columns.old_ind in design.spec.column_names:
            raise FormulaError(
                f"{columns.old_ind} is added to the model as the prior time at risk. Leave it out "
                "of the formula."
            )
        death = design.whole_terminal
        if death is not None:
            check_deaths(whole, death, subjects.codes, subjects.ids, frame.index, episodes.order)
        cohort = cls(design, subjects, episodes, "gap" if whole.start is None else "counting")
        if values := values_before_entry(since_entry, design, frame, env):
            first = cohort.spells[0]
            first = first[np.unique(cohort.subject[first], return_index=True)[1]]
            before = encode_before_entry(design.spec, frame.iloc[design.rows[first]], values)
            cohort = replace(cohort, since_entry=values, before_entry=before)
        return cohort.in_gap_time() if time_scale == "gap" and whole.start is not None else cohort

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

    @property
    def subject_groups(self) -> Groups:
        """`subject`, with the subjects' ids."""
        return Groups(str(self.subjects.ids.name), self.subject, self.subjects.ids[self.used])

    @cached_property
    def seen(self) -> Ints:
        """For each row of the design, the episodes between entry and its start."""
        return self.episodes.seen[self.design.rows].astype(np.int64)

    @cached_property
    def order(self) -> Ints:
        """The rows of the design, by subject and then time."""
        position = np.full(len(self.design.index), -1)
        position[self.design.rows] = np.arange(len(self.design.rows))
        rows = position[self.episodes.order]
        return rows[rows >= 0]

    @cached_property
    def death(self) -> Floats | None:
        """For each row of the design, 1 if it ends in death. None without ``terminal()``."""
        design, whole = self.design, self.design.whole_response
        assert isinstance(whole, Surv)
        death = design.whole_terminal
        if death is None:
            return None
        return deaths_in_used_rows(whole, death, self.subjects.codes, design.rows)

    @cached_property
    def spells(self) -> tuple[Ints, Ints]:
        """The first and last design row of each run of rows that nothing separates."""
        design, response = self.design, self.design.response
        assert isinstance(response, Surv)
        rows = self.order
        if response.start is None:
            return rows, rows
        before, after = rows[:-1], rows[1:]
        joined = np.abs(response.start[after] - response.stop[before]) <= time_tolerance(response)
        joined &= response.status[before] == 0
        same = [
            self.subject,
            self.seen,
            design.offset,
            design.extras.get("weights"),
            *(groups.codes for groups in (design.strata, design.cluster) if groups is not None),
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

    def histories(self, max_episode: int | None = None, *, join: bool = True) -> Histories:
        """The follow-up as arrays. Without ``join`` their rows are the design's, in `order`."""
        design, subjects, used = self.design, self.subjects, self.used
        response, whole = design.response, design.whole_response
        first, last = self.spells if join else (self.order, self.order)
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
            death=None if self.death is None else self.death[last],
            min_prior=np.zeros(len(used))
            if subjects.min_prior is None
            else subjects.min_prior[used],
            before_entry=self.before_entry,
            strata=None if design.strata is None else design.strata.codes[first],
            cluster=None if design.cluster is None else design.cluster.codes[first],
        )


def read_cohort(
    formula: str,
    data: Any,
    *,
    id: str,
    old_ind: str | None = None,
    risk_bef: str | None = None,
    prev_ep: str | None = None,
    known_prior: str | None = None,
    min_prior: str | None = None,
    since_entry: str | Sequence[str] | None = (),
    time_scale: TimeScale | None = None,
    weights: Any = None,
    missing: str = "drop",
    engine: str | None = None,
    env: Mapping[str, Any] | None = None,
    subset: Any = None,
    unusable: Mapping[str, Bools] | None = None,
    specials: Collection[str] = _SPECIALS,
) -> Cohort:
    """Evaluate a formula on a table, check each subject's history, and warn of what is doubtful.

    The arguments are those of `rec_ev_fit`. Without ``old_ind``, every history is complete.
    ``unusable`` has masks of further rows to drop, each under its reason.
    """
    frame = as_frame(data)
    env = caller_env() if env is None else env
    unusable = dict(unusable or {})
    if subset is not None:
        kept, outside = split_subset(frame, subset, id, env)
        weights = in_subset(weights, frame, kept)
        unusable = {why: in_subset(rows, frame, kept) for why, rows in unusable.items()} | outside
        frame = frame[kept]
    columns = Columns(id, old_ind, risk_bef, prev_ep, known_prior, min_prior)
    subjects = read_subjects(frame, columns, env)
    cohort = Cohort.build(
        formula,
        frame,
        columns,
        subjects,
        time_scale=time_scale,
        unusable=unusable,
        weights=weights,
        missing=missing,
        engine=engine,
        env=env,
        since_entry=since_entry,
        specials=specials,
    )
    for message in (*cohort.episodes.warnings, *unnamed_columns(frame, columns, subjects)):
        warn(message)
    return cohort


def _check_time_scale(asked: str | None, response: Surv) -> None:
    check_choice("time_scale", asked, (None, "counting", "gap"))
    if response.start is None and asked == "counting":
        raise DataError("Counting-process time needs Surv(start, stop, status).")
