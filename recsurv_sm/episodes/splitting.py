"""`surv_split`: rows split at given times."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base import advice, checks
from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, refuse_rows
from recsurv_sm.base.options import checks_options
from recsurv_sm.episodes.rows import time_tolerance
from recsurv_sm.formula import (
    Surv,
    as_frame,
    build_design,
    caller_env,
    require_column,
    response_nodes,
    survival_response,
)
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.formula.language.syntax import Node
from recsurv_sm.formula.language.terms import make_plan, parse, special_kind


@checks_options(advice=advice.ANY_MODEL)
def surv_split(
    formula: str,
    data: Any,
    cut: Any,
    *,
    start: str = "tstart",
    end: str = "tstop",
    event: str = "event",
    episode: str | None = None,
    id: str | None = None,
    zero: float = 0.0,
    env: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Split each row at the given times, as R's ``survSplit`` does.

    A model can then give a covariate another effect in each period.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ ."``. The columns named on the right are kept, and ``.``
        keeps them all. The column in ``terminal()``, like the status, can be 1 only in the last
        piece of a row.
    data : table
        The table that holds the formula's columns.
    cut : float or array_like
        The times at which to split. An event at one of them belongs to the earlier piece.
    start, end, event : str
        Names for the new columns, where ``Surv()`` does not have a plain column in that place.
    episode : str, optional
        The name of a new column that numbers the periods between the cuts, from 1.
    id : str, optional
        The name of a new column that numbers the rows of ``data``, from 1.
    zero : float
        When the rows of ``Surv(time, status)`` begin.
    env : mapping, optional
        Variables and functions that the formula may use; by default the caller's.

    Returns
    -------
    DataFrame
        The columns kept, then the start, the stop and the status (0 or 1) of each piece. A row with
        a missing time is kept whole.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> rows = {"time": [50, 200], "status": [0, 1], "age": [61, 70]}
    >>> rs.surv_split("Surv(time, status) ~ .", rows, cut=90, episode="period")
       age  tstart   time  status  period
    0   61     0.0   50.0       0       1
    1   70     0.0   90.0       0       1
    2   70    90.0  200.0       1       2
    """
    frame = as_frame(data)
    env = caller_env() if env is None else env
    cuts = _read_cuts(cut)
    response = survival_response(formula, frame, env)
    begins = _beginnings(response, checks.number("zero", zero), frame.index)

    tolerance = time_tolerance(response)
    first = np.searchsorted(cuts, begins + tolerance, side="right")
    n_cuts = np.searchsorted(cuts, response.stop - tolerance) - first
    n_pieces = np.where(np.isnan(response.stop - begins), 1, np.maximum(n_cuts, 0) + 1)
    check_memory(int(n_pieces.sum()), frame.shape[1] + 3, " Use fewer cuts.")
    row = np.repeat(np.arange(len(frame)), n_pieces)
    piece = np.arange(len(row)) - (np.cumsum(n_pieces) - n_pieces)[row]
    period = first[row] + piece
    is_last = piece == n_pieces[row] - 1
    edges = np.r_[np.nan, cuts, np.nan]

    names = _response_names(formula, frame, response, [start, end, event])
    made = [
        (id, row + 1),
        (names[0], np.where(piece == 0, begins[row], edges[period])),
        (names[1], np.where(is_last, response.stop[row], edges[period + 1])),
        (names[2], _in_last_piece(response.status, row, is_last)),
    ]
    if (deaths := terminal_column(formula, frame, env)) is not None:
        made.append((str(deaths.name), _in_last_piece(deaths.to_numpy(), row, is_last)))
    made.append((episode, _whole_numbers(np.where(np.isnan(begins[row]), np.nan, period + 1))))
    return _with_columns(frame.iloc[row, _kept_columns(formula, frame)], made)


def terminal_column(formula: str, frame: pd.DataFrame, env: Mapping[str, Any]) -> pd.Series | None:
    """A formula's ``terminal()`` for every row, named for its column if it is a plain one."""
    calls = make_plan(formula, ()).special("terminal")
    if not calls:
        return None
    design = build_design(
        f"~ {' + '.join(call.text for call in calls)}",
        frame,
        intercept=False,
        response="none",
        env=env,
        specials=("terminal",),
        warn_of_dropped=False,
    )
    return pd.Series(design.whole_terminal, name=calls[0].args[0].column or "terminal")


def _with_columns(table: pd.DataFrame, made: list[tuple[str | None, Any]]) -> pd.DataFrame:
    table = table.reset_index(drop=True)
    for name, values in made:
        if name in table:
            raise DataError(
                f"The result would have two columns named {name!r}. Choose other names with "
                "start=, end=, event=, episode= or id=."
            )
        if name is not None:
            table[name] = values
    return table


def _read_cuts(cut: Any) -> Floats:
    cuts = np.atleast_1d(np.asarray(cut))
    if cuts.dtype.kind not in "iuf" or cuts.ndim != 1 or not np.isfinite(cuts).all():
        raise DataError(f"cut must be finite numbers, in the unit of the times, not {cut!r}.")
    return np.unique(cuts.astype(float))


def _beginnings(response: Surv, zero: float, index: pd.Index) -> Floats:
    if response.start is not None:
        return response.start
    problem = f"The time is not after zero={zero:g}"
    refuse_rows(response.stop <= zero, index, problem, "Pass a smaller zero, such as -0.5.")
    return np.full(len(index), zero)


def _response_names(
    formula: str, frame: pd.DataFrame, response: Surv, defaults: list[str]
) -> list[str]:
    """The names of the start, the stop and the status: their own, if they are plain columns."""
    names = list(defaults)
    first = 1 if response.start is None else 0
    for place, node in enumerate(response_nodes(parse(formula)[0], "surv"), first):
        if node.column in list(map(str, frame.columns)):
            names[place] = str(node.column)
    return names


def _kept_columns(formula: str, frame: pd.DataFrame) -> Bools:
    """Whether the right side names each column, by itself or with ``.``, and it is not remade."""
    columns = list(map(str, frame.columns))
    plan = make_plan(formula, ())
    outcomes = response_nodes(plan.response, "surv")
    outcomes += [call.args[0] for call in plan.special("terminal")]
    in_outcomes = {name for node in outcomes for name in _columns_in(node)}
    dot = tuple(name for name in columns if name not in in_outcomes)
    named = set()
    for node in make_plan(formula, dot).variables.values():
        if node.column is not None:
            require_column(frame, node.column, "named in the formula")
        if special_kind(node) != "terminal":
            named |= _columns_in(node)
    return np.isin(columns, list(named - {node.column for node in outcomes}))


def _columns_in(root: Node) -> set[str]:
    return {node.column for node in root.walk() if node.column is not None}


def _in_last_piece(values: Floats, row: Ints, is_last: Bools) -> np.ndarray:
    return _whole_numbers(np.where(is_last, values[row], 0))


def _whole_numbers(values: Floats) -> np.ndarray:
    """As integers, unless some are missing."""
    return values if np.isnan(values).any() else values.astype(np.int64)
