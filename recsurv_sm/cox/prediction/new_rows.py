"""The rows that a Cox fit predicts for: its own, a table of new ones, or arrays."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints, unmasked
from recsurv_sm.base.errors import DataError, first_rows, refuse_rows
from recsurv_sm.cox.data import CoxData
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.formula import Design, DesignSpec, Surv, as_frame, caller_env, require_column
from recsurv_sm.formula.inputs.frames import check_aligned


class UnseenStratumError(DataError):
    """A new row is in a stratum that the fit does not have."""


def is_unseen(error: DataError) -> bool:
    """Whether new rows were refused only for a stratum or a level that was not fitted."""
    # A formula's own errors have no class for that.
    return isinstance(error, UnseenStratumError) or "which the model has not seen" in str(error)


@dataclass(frozen=True)
class NewRows:
    """Rows as a model's arrays. A missing value is NaN, or the code -1."""

    index: pd.Index
    exog: Floats
    offset: Floats
    """The formula's offset, plus the log of the frailty that is conditioned on."""
    strata: Ints
    subjects: Ints | None
    """Each row's frailty group, if its fitted frailty is used."""
    theta: float
    """The variance of the frailty that is still to be averaged over."""

    @property
    def complete(self) -> Bools:
        """Whether each row has all that a prediction needs."""
        return (self.strata >= 0) & ~np.isnan(self.offset) & ~np.isnan(self.exog).any(axis=1)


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
    names, spec, matrix = list(data.column_names), data.design.spec, None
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
        column = re.search(rf"{role}\(({role}_*)\)", spec.formula)
        if column is None:
            raise DataError(
                f"{role}= is for a model made from arrays with {role}=. A formula reads its "
                "columns from the new rows."
            )
        frame = frame.assign(**{column[1]: for_each_row(values, frame, role)})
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


def for_each_row(values: Any, frame: pd.DataFrame, name: str) -> Any:
    """One value, or one for each row, as an array with one for each row."""
    check_aligned(values, frame, name)
    if np.shape(values) not in ((), (len(frame),)):
        raise DataError(
            f"{name} needs one value, or one for each of the {len(frame):,} rows, but its shape "
            f"is {np.shape(values)}."
        )
    return np.broadcast_to(values, len(frame))


def read_rows(
    cox: FittedCox, frame: pd.DataFrame | None, frailty: Any, strata: bool = True
) -> NewRows:
    """Encode a frame or, given None, take the rows that were fitted."""
    design = cox.design
    if frame is None:
        index, exog = design.index, aligned(design, design.exog)
        offset = None if design.offset is None else aligned(design, design.offset)
        codes = None if design.strata is None else aligned(design, design.strata.codes, -1)
    else:
        index = frame.index
        exog, offset, codes = cox.data.encoder.encode(frame, env=caller_env(), strata=strata)
        if codes is not None:
            codes = _fitted_strata(cox.data, codes, index)
    offset = np.zeros(len(index)) if offset is None else offset
    codes = np.zeros(len(index), np.intp) if codes is None else codes
    if isinstance(frailty, str) and frailty == "marginal":
        return NewRows(index, exog, offset, codes, None, cox.theta or 0.0)
    if isinstance(frailty, str) and frailty == "subject":
        subjects = _subjects(cox.data, frame)
        if (drawn := cox.data.drawn) is not None:
            logs = np.append(drawn.log_frailty, np.nan)[subjects]
            return NewRows(index, exog, offset + logs, codes, None, 0.0)
        logs = np.append(np.asarray(cox.fit.log_frailty), np.nan)[subjects]
        return NewRows(index, exog, offset + logs, codes, subjects, 0.0)
    if isinstance(frailty, bool) or not (pd.api.types.is_number(frailty) and 0 < frailty < np.inf):
        raise DataError(
            f'frailty must be "marginal", "subject" or a positive number, not {frailty!r}.'
        )
    return NewRows(index, exog, offset + np.log(frailty), codes, None, 0.0)


def read_response(data: CoxData, frame: pd.DataFrame | None) -> Surv:
    """The times of new rows or, given None, of the caller's own."""
    if frame is not None:
        return cast(Surv, data.encoder.encode_response(frame, env=caller_env()))
    design = data.design
    own = data.response
    start = None if own.start is None else aligned(design, own.start)
    return Surv(start, aligned(design, own.stop), aligned(design, own.status))


def _fitted_strata(data: CoxData, codes: Ints, index: pd.Index) -> Ints:
    """Positions among the strata that this fit has, which may be fewer than its formula knows."""
    design = data.design
    labels = data.encoder.strata_labels
    assert design.strata is not None and labels is not None
    fitted = np.append(design.strata.labels.get_indexer(pd.Index(labels)), -1)[codes]
    if (absent := (fitted < 0) & (codes >= 0)).any():
        raise UnseenStratumError(
            f"The model has not seen the stratum {labels[codes[absent][0]]!r} "
            f"({first_rows(index[absent])})."
        )
    return fitted


def _subjects(data: CoxData, frame: pd.DataFrame | None) -> Ints:
    design = data.design
    groups = design.frailty if data.drawn is None else data.drawn.groups
    if groups is None:
        raise DataError('frailty="subject" needs a model with frailty(id) in its formula.')
    if frame is None:
        return aligned(design, groups.codes, -1)
    if data.drawn is None:
        ids = data.encoder.encode_frailty(frame, env=caller_env())
    else:
        ids = require_column(frame, groups.name, "id")
    assert ids is not None
    codes = groups.labels.astype(object).get_indexer(pd.Index(ids, dtype=object))
    if (unseen := (codes < 0) & ids.notna().to_numpy()).any():
        raise DataError(
            f"{groups.name} is {ids[unseen].iloc[0]} in {first_rows(frame.index[unseen])}, and no "
            'such subject was fitted. For a new subject, use frailty="marginal".'
        )
    return codes
