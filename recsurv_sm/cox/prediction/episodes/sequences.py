"""The hazards that a new row meets from one episode to the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, check_choice
from recsurv_sm.cox.data import CoxData
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.prediction.new_rows import NewRows, positions_by_value, read_rows
from recsurv_sm.cox.prediction.steps import HazardSteps, hazard_steps
from recsurv_sm.episodes.rows import latest_marked, overlapping_rows
from recsurv_sm.formula import require_column

# A hazard that has not changed for this many episodes, beyond any that were seen, goes on.
_SETTLED_AFTER = 20


@dataclass(frozen=True)
class EpisodeSequence:
    """A row's stratum and covariates at each episode. The last ones go on for ever."""

    strata: Ints
    exog: Floats
    offset: Floats
    is_skipped: Bools
    """Whether the model has not seen the episode, but has seen a later one."""
    is_settled: bool
    """False if the covariates were still changing where the sequence was cut off."""

    def levels(self, cox: FittedCox, until: float) -> list[HazardSteps]:
        """The steps of each episode's hazard."""
        each = zip(self.strata, self.exog, self.offset, strict=True)
        return [hazard_steps(cox, *level, -np.inf, until) for level in each]


def read_process(
    data: CoxData, episode: str | bool | None, time_scale: str | None
) -> tuple[str | None, str]:
    """The column that counts episodes, if the hazard depends on one, and the model's clock."""
    counter = None
    if data.episodes is not None:
        counter = data.episodes.count_name
        time_scale = time_scale or data.episodes.time_scale
    episode = counter if episode is None else episode
    time_scale = _time_scale(data, time_scale)
    if episode is None:
        _check_free_of_history(data)
    if episode is None or episode is False:
        return None, time_scale
    if not isinstance(episode, str):
        raise DataError(f"episode must be the name of a column, or False, not {episode!r}.")
    if episode != counter and episode not in data.design.spec.variables:
        raise DataError(
            f"The formula does not use {episode}. episode names the column that its strata or "
            "terms take the episode from."
        )
    return episode, time_scale


def _time_scale(data: CoxData, named: str | None) -> str:
    """The clock that was named, or counting-process time if the rows show it."""
    response = data.response
    subjects = data.design.likely_subject
    if response.start is None:
        runs_on = False
    elif subjects is None:
        # In gap time, each event ends an episode that began at 0.
        runs_on = bool((response.start == 0).sum() < response.status.sum())
    else:
        runs_on = not len(overlapping_rows(response, subjects.codes))
    if named is None and not runs_on:
        raise DataError(
            'The rows do not show which clock the model uses. Pass time_scale="gap" if it restarts '
            'at each episode, or "counting" if it runs on. If the event can happen only once, use '
            "predict_survival()."
        )
    check_choice("time_scale", named, ("counting", "gap", None))
    if named == "gap" and runs_on and subjects and len(subjects.labels) < response.status.sum():
        raise DataError("The model is not in gap time: its clock runs on after each episode.")
    return named or "counting"


def _check_free_of_history(data: CoxData) -> None:
    """Refuse to guess that a hazard stays the same after an episode."""
    design = data.design
    subjects = design.likely_subject
    strata = design.strata
    if subjects is None:
        changing = [] if strata is None else [strata.name]
    else:
        own_row = np.zeros(len(subjects.labels), np.intp)
        own_row[subjects.codes] = np.arange(len(subjects.codes))
        columns: dict[str, Floats | Ints] = {} if strata is None else {strata.name: strata.codes}
        columns |= dict(zip(data.encoder.column_names, design.exog.T, strict=True))
        changing = [name for name, x in columns.items() if (x != x[own_row][subjects.codes]).any()]
    if changing:
        raise DataError(
            f"{changing[0]} may change from one episode to the next. Name the column that counts "
            'episodes, as in episode="enum", or pass episode=False to hold each row as it is.'
        )


def rows_alike(
    cox: FittedCox, new: NewRows, frame: pd.DataFrame | None, episode: str | None
) -> list[Ints]:
    """The complete rows, in sets whose hazards are proportional at every episode and time."""
    keys = [new.strata, *(new.exog[:, term.column] for term in cox.design.time_terms)]
    if episode is not None:
        if frame is None:
            raise DataError("Give the rows to predict for, each at the episode that it starts in.")
        column = require_column(frame, episode, "episode")
        if not pd.api.types.is_numeric_dtype(column) or pd.api.types.is_bool_dtype(column):
            raise DataError(f"{episode} must be a number that rises by 1 with each episode.")
        spec = cox.design.spec
        names = {episode, *spec.strata_variables}
        for variables in (*spec.term_variables.values(), spec.offset_variables):
            if episode in variables:
                names.update(variables)
        keys += [frame[name] for name in frame.columns if str(name) in names]
    codes = np.zeros(len(new.index), np.int64)
    for key in keys:
        codes = pd.factorize(codes * (len(codes) + 1) + pd.factorize(key)[0] + 1)[0]
    return list(positions_by_value(np.where(new.complete, codes, -1)).values())


def first_length(data: CoxData) -> int:
    """How many episodes to look ahead at first: more than anybody was seen to have."""
    subjects = data.design.likely_subject
    most = 0.0 if subjects is None else np.bincount(subjects.codes, data.response.status).max()
    return int(min(max(most, data.n_strata, _SETTLED_AFTER), 500)) + 2 * _SETTLED_AFTER


def read_sequences(
    cox: FittedCox,
    new: NewRows,
    frame: pd.DataFrame | None,
    episode: str | None,
    rows: Ints,
    length: int,
) -> list[EpisodeSequence]:
    """The episodes of some rows. One that the model has not seen keeps the hazard before it."""
    if episode is None or frame is None:
        return [
            EpisodeSequence(
                new.strata[[i]], new.exog[[i]], new.offset[[i]], np.zeros(1, bool), True
            )
            for i in rows
        ]
    later = _later_episodes(cox, frame.iloc[rows], episode, length)
    sequences = []
    for i, own in zip(rows, np.arange(len(later.index)).reshape(-1, length), strict=True):
        is_seen = later.complete[own]
        own = own[latest_marked(is_seen)]
        # The row's own offset may hold a frailty.
        offset = later.offset[own] + (new.offset[i] - later.offset[own[0]])
        described = np.column_stack([later.strata[own], later.exog[own], offset])
        size = 1 + np.flatnonzero(np.diff(described, axis=0, prepend=np.nan).any(axis=1))[-1]
        kept = own[:size]
        is_settled = size <= length - _SETTLED_AFTER
        sequences.append(
            EpisodeSequence(
                later.strata[kept], later.exog[kept], offset[:size], ~is_seen[:size], is_settled
            )
        )
    return sequences


def _later_episodes(cox: FittedCox, frame: pd.DataFrame, episode: str, length: int) -> NewRows:
    """Each row at its own episode and the following ones."""

    def encode(ahead: Ints) -> NewRows:
        repeated = frame.iloc[np.repeat(np.arange(len(frame)), len(ahead))]
        numbers = repeated[episode].to_numpy(float, na_value=np.nan) + np.tile(ahead, len(frame))
        if pd.api.types.is_integer_dtype(frame[episode]) and not np.isnan(numbers).any():
            numbers = numbers.astype(np.int64)
        return read_rows(cox, repeated.assign(**{episode: numbers}), 1, unseen="missing")

    try:
        return encode(np.arange(length))
    except DataError:
        for k in range(length):
            try:
                encode(np.array([k]))
            except DataError as error:
                number = frame[episode].max() + k
                raise DataError(f"When {episode} reaches {number:g}: {error}") from error
        raise
