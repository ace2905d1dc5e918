"""The rows that a Cox fit predicts for: its own, a table of new ones, or arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints, unmasked
from recsurv_sm.base.errors import DataError, first_rows, refuse_rows
from recsurv_sm.cox.data import CoxData
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.inputs import for_each_row
from recsurv_sm.formula import (
    Design,
    DesignSpec,
    Groups,
    Surv,
    as_frame,
    caller_env,
    require_column,
)
from recsurv_sm.survival.frailty.distribution import FrailtyDistribution

Frailty: TypeAlias = Literal["marginal", "subject"] | float


@dataclass(frozen=True)
class NewRows:
    """Rows as a model's arrays. A missing value is NaN, or the code -1."""

    index: pd.Index
    exog: Floats
    offset: Floats
    """The formula's offset, plus the log of the frailty that is conditioned on."""
    strata: Ints
    subjects: Ints | None = None
    """Each row's group in each random term (across), if their fitted effects are used."""
    frailty: FrailtyDistribution | None = None
    """The frailty that is still to be averaged over."""
    is_count: bool = False
    """Whether it is the hazard that is averaged over the frailty, and not the survival."""

    @cached_property
    def complete(self) -> Bools:
        """Whether each row has all that a prediction needs."""
        return (self.strata >= 0) & ~np.isnan(self.offset) & ~np.isnan(self.exog).any(axis=1)

    def averaged(self, log_hazard: Floats) -> tuple[Floats, Floats]:
        """A cumulative hazard once `frailty` is averaged over, and the log of its slope."""
        if self.frailty is not None and not self.is_count:
            return self.frailty.cumulative_hazard(log_hazard)
        log_mean = np.full_like(
            log_hazard, 0 if self.frailty is None else np.log(self.frailty.mean)
        )
        with np.errstate(over="ignore"):
            return np.exp(log_hazard + log_mean), log_mean

    def neighbouring_frailties(self, cox: FittedCox) -> list[list[FrailtyDistribution | None]]:
        """`frailty` in each pair of the fit's neighbours, if it is averaged over."""
        pairs = [] if self.frailty is None else cox.likelihood.neighbours
        return [[cox.frailty_in(other.fit) for other in pair[:2]] for pair in pairs]

    def changes_with_distribution(self, cox: FittedCox, log_hazard: Floats) -> Floats:
        """How `averaged` differs within each pair of the fit's neighbours, along a last axis."""
        changes = np.zeros((*log_hazard.shape, len(cox.likelihood.neighbours)))
        for k, pair in enumerate(self.neighbouring_frailties(cox)):
            below, above = (replace(self, frailty=each).averaged(log_hazard)[0] for each in pair)
            changes[..., k] = above - below
        return changes


Encodings: TypeAlias = Sequence[tuple[FittedCox, NewRows]]


def positions_by_value(codes: Ints) -> dict[int, Ints]:
    """Where each code stands, leaving out -1."""
    found = pd.Series(codes).groupby(codes).indices
    return {int(code): positions for code, positions in found.items() if code >= 0}


def aligned(design: Design, values: Any, fill: float = np.nan) -> Any:
    """Values of the rows that were used, placed among all the caller's rows."""
    placed = np.full((len(design.index), *values.shape[1:]), fill)
    placed[design.rows] = values
    return placed


def as_table(data: CoxData, new_data: Any, **vectors: Any) -> pd.DataFrame | None:
    """New rows as a frame, with the ``strata`` and ``offset`` of a model made from arrays."""
    given = {role: values for role, values in vectors.items() if values is not None}
    if new_data is None:
        if given:
            raise DataError(f"{next(iter(given))} describes new rows: give their covariates too.")
        return None
    names, spec, matrix = list(data.encoder.column_names), data.design.spec, None
    if isinstance(new_data, pd.Series):
        columns = [new_data.name] if new_data.name in spec.variables else names
        is_row = len(columns) != 1 or new_data.index.isin([*spec.variables, *names]).any()
        new_data = new_data.to_frame().T if is_row else new_data.to_frame(columns[0])
        new_data = new_data.infer_objects()
    elif (
        isinstance(new_data, np.ndarray | list | tuple)
        and np.asarray(new_data).dtype.kind in "biuf"
    ):
        values = np.asarray(unmasked(new_data))
        values = values[:, None] if values.ndim == 1 and len(names) == 1 else np.atleast_2d(values)
        if values.shape[1:] != (len(names),):
            raise DataError(
                f"An array of new rows needs {len(names)} columns ({', '.join(names)}), but its "
                f"shape is {np.shape(new_data)}."
            )
        new_data, matrix = pd.DataFrame(values, columns=names), values
    frame = as_frame(new_data)
    for role, values in given.items():
        read = spec.strata_variables if role == "strata" else spec.offset_variables
        if len(read) != 1 or read[0].rstrip("_") != role:
            raise DataError(
                f"{role}= is for a model made from arrays with {role}=. A formula reads its "
                "columns from the new rows."
            )
        frame = frame.assign(**{read[0]: for_each_row(values, frame, role)})
    if matrix is not None and not set(spec.column_names) <= set(spec.variables):
        _check_derived_columns(spec, frame, matrix)
    return frame


def _check_derived_columns(spec: DesignSpec, frame: pd.DataFrame, matrix: Floats) -> None:
    """A column such as ``x:z`` is made anew from the others, so an array's own must agree."""
    made = spec.encode(frame, env=caller_env(), strata=False).exog
    for name, own, given in zip(spec.column_names, made.T, matrix.T, strict=False):
        refuse_rows(
            ~np.isclose(own, given, rtol=1e-6, atol=0) & ~np.isnan(own),
            frame.index,
            f"The array's {name} is not what the formula makes of its other columns,",
            "Give a table of the formula's variables or, for any other contrast, use t_test().",
        )


def read_rows(
    cox: FittedCox,
    frame: pd.DataFrame | None,
    frailty: Frailty,
    strata: bool = True,
    unseen: Literal["raise", "missing"] = "raise",
) -> NewRows:
    """Encode a frame or, given None, take the rows that were fitted."""
    design = cox.design
    if frame is None:
        index = design.index
        exog = aligned(design, design.exog)
        offset = None if design.offset is None else aligned(design, design.offset)
        codes = None if design.strata is None else aligned(design, design.strata.codes, -1)
    else:
        index = frame.index
        encoder = cox.data.encoder
        exog, offset, codes = encoder.encode(frame, env=caller_env(), strata=strata, unseen=unseen)
    offset = np.zeros(len(index)) if offset is None else offset
    codes = np.zeros(len(index), np.intp) if codes is None else codes
    if isinstance(frailty, str) and frailty == "marginal":
        return NewRows(index, exog, offset, codes, frailty=cox.frailty_in(cox.fit))
    if isinstance(frailty, str) and frailty == "subject":
        log_frailty, subjects = _own_frailties(cox, frame)
        return NewRows(index, exog, offset + log_frailty, codes, subjects)
    if isinstance(frailty, bool) or not (pd.api.types.is_number(frailty) and 0 < frailty < np.inf):
        raise DataError(
            f'frailty must be "marginal", "subject" or a positive number, not {frailty!r}.'
        )
    return NewRows(index, exog, offset + np.log(frailty), codes)


def read_response(data: CoxData, frame: pd.DataFrame | None) -> Surv:
    """The times of new rows or, given None, of the caller's own."""
    if frame is not None:
        return cast(Surv, data.encoder.encode_response(frame, env=caller_env()))
    design = data.design
    own = data.response
    start = None if own.start is None else aligned(design, own.start)
    return Surv(start, aligned(design, own.stop), aligned(design, own.status))


def _own_frailties(cox: FittedCox, frame: pd.DataFrame | None) -> tuple[Floats, Ints | None]:
    """Each row's log frailty, and the positions of its groups among the fitted effects."""
    design = cox.design
    drawn = cox.data.drawn
    if drawn is None and not design.random_terms:
        raise DataError('frailty="subject" needs a model with frailty(id) in its formula.')
    ids = {} if frame is None else design.spec.encode_random(frame, env=caller_env())

    def codes_of(groups: Groups) -> Ints:
        if frame is None:
            return aligned(design, groups.codes, -1)
        # A frailty that the formula does not have is for the subjects.
        own = ids[groups.name] if groups.name in ids else require_column(frame, groups.name, "id")
        return _find_groups(groups, own)

    total = np.zeros(len(design.index if frame is None else frame))
    if drawn is not None:
        total += np.append(drawn.log_frailty, np.nan)[codes_of(drawn.groups)]
    positions = []
    first = 0
    for term, effects in zip(design.random_terms, cox.fit.effects, strict=True):
        codes = codes_of(term.groups)
        total += np.append(effects, np.nan)[codes]
        positions.append(first + codes)
        first += len(effects)
    return total, np.column_stack(positions) if positions else None


def _find_groups(groups: Groups, ids: pd.Series) -> Ints:
    codes = groups.labels.astype(object).get_indexer(pd.Index(ids, dtype=object))
    if (unseen := (codes < 0) & ids.notna().to_numpy()).any():
        raise DataError(
            f"{groups.name} is {ids[unseen].iloc[0]} in {first_rows(ids.index[unseen])}, and no "
            'such subject was fitted. For a new subject, use frailty="marginal".'
        )
    return codes
