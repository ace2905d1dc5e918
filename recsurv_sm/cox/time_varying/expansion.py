"""Rows split at every event time, so that a ``tt()`` term is constant in each piece."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.cox.time_varying.transforms import Members, TimeTransform
from recsurv_sm.formula import Design, Groups, PenalisedColumns, Surv
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.survival.risk.risk_sets import RiskSets

# A fit holds about this many numbers for each piece, besides its covariates.
_OTHER_COLUMNS = 8


def members_at_risk(sets: RiskSets, weights: Floats | None, n_columns: int) -> Members:
    """Every row at every event time at which it is at risk."""
    counts = sets.exit.astype(np.intp) - sets.entry
    total = int(counts.sum())
    check_memory(
        total,
        n_columns + _OTHER_COLUMNS,
        " tt() needs a row for each event time and each row at risk then, except to fit a product "
        'such as tt="x * log(t)" without penalised terms. Round the times to a coarser unit, or '
        "split the rows at a few times with surv_split().",
    )
    rows = np.repeat(sets.rows, counts)
    slots = np.arange(1, total + 1) + np.repeat(sets.exit - counts.cumsum(), counts)
    return Members(rows, sets.times[slots], slots, None if weights is None else weights[rows])


def column_widths(n_columns: int, transforms: Sequence[TimeTransform]) -> Ints:
    """How many coefficients each column of the design stands for."""
    widths = np.ones(n_columns, np.intp)
    for transform in transforms:
        widths[transform.term.column] = len(transform.suffixes)
    return widths


def widened(columns: slice, widths: Ints) -> slice:
    """The coefficients that some columns of the design stand for."""
    return slice(int(widths[: columns.start].sum()), int(widths[: columns.stop].sum()))


def transformed(
    exog: Floats,
    transforms: Sequence[TimeTransform],
    evaluate: Callable[[TimeTransform, Floats], Floats],
) -> Floats:
    """Covariates in which ``evaluate(transform, x)`` has replaced the x of each ``tt()``."""
    widths = column_widths(exog.shape[1], transforms)
    wide = np.repeat(exog, widths, axis=1)
    for transform in transforms:
        column = transform.term.column
        wide[:, widened(slice(column, column + 1), widths)] = evaluate(transform, exog[:, column])
    return wide


def penalised_columns(
    design: Design, transforms: Sequence[TimeTransform]
) -> list[PenalisedColumns]:
    """The formula's penalised terms and those inside ``tt()``, placed among the coefficients."""
    widths = column_widths(design.exog.shape[1], transforms)
    terms = [replace(t, columns=widened(t.columns, widths)) for t in design.penalised_columns]
    for transform in transforms:
        column = transform.term.column
        columns = widened(slice(column, column + 1), widths)
        name = transform.term.name
        terms += [replace(term, name=name, columns=columns) for term in transform.penalised]
    return terms


def split_design(
    design: Design, sets: RiskSets, transforms: Sequence[TimeTransform]
) -> tuple[Design, Ints]:
    """The design of the pieces, and the position of the row that each piece is from."""
    n_columns = int(column_widths(design.exog.shape[1], transforms).sum())
    members = members_at_risk(sets, design.extras.get("weights"), n_columns)
    exog = transformed(
        design.exog[members.rows], transforms, lambda each, x: each.evaluate(x, members)
    )
    status = np.zeros(len(members.rows))
    status[(sets.exit.astype(np.intp) - sets.entry).cumsum() - 1] = sets.is_event
    origin = np.nextafter(np.nanmin(sets.times), -np.inf)
    start = np.nan_to_num(sets.times, nan=origin)[members.risk_sets - 1]
    # A row that is never at risk stays as a piece of no length, so that every group keeps a row.
    idle = np.setdiff1d(np.arange(len(design.rows)), sets.rows, assume_unique=True)
    source = np.append(members.rows, idle)
    no_time = np.full(len(idle), origin)
    response = Surv(
        np.append(start, no_time), np.append(members.times, no_time), np.pad(status, (0, len(idle)))
    )
    random_terms = [replace(t, groups=take_groups(t.groups, source)) for t in design.random_terms]
    pieces = Design(
        spec=design.spec,
        exog=np.pad(exog, ((0, len(idle)), (0, 0))),
        response=response,
        offset=None if design.offset is None else design.offset[source],
        strata=design.strata and take_groups(design.strata, source),
        penalised=(*random_terms, *penalised_columns(design, transforms)),
        extras={name: values[source] for name, values in design.extras.items()},
        rows=design.rows[source],
        index=design.index,
        whole_response=design.whole_response,
    )
    return pieces, source


def take_groups(groups: Groups, rows: Ints) -> Groups:
    """The groups of some rows, among which every group occurs."""
    return Groups(groups.name, groups.codes[rows], groups.labels)
