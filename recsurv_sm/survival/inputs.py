"""From a formula and a table to the design of a curve, a test or a model for means."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Ints
from recsurv_sm.base.errors import DataError, FormulaError, first_rows, refuse_rows, warn
from recsurv_sm.episodes import same_time
from recsurv_sm.episodes.deaths import check_deaths, deaths_in_used_rows
from recsurv_sm.episodes.rows import overlapping_rows
from recsurv_sm.formula import (
    Design,
    Groups,
    Surv,
    build_design,
    in_backticks,
    require_column,
    response_rows,
)
from recsurv_sm.formula.language.terms import Plan, make_plan, parse

SameTimeEvents = Literal["none", "while at risk", "all"]
Builder = Callable[..., Design]
_START_NAME = re.compile(r"t?start\d?|entry|t0|time0", re.IGNORECASE)
_SUBJECT_NAME = re.compile(r"(.*[._ ])?id|subject|patient|person|worker", re.IGNORECASE)


def check_weights(design: Design) -> None:
    """Refuse a weight of 0 or less."""
    weights = design.extras.get("weights")
    if weights is not None and weights.min() <= 0:
        problem = "Weights must be above 0, and are not"
        refuse_rows(weights <= 0, design.index[design.rows], problem, "Leave those out.")


def stratum_column(labels: pd.Index, codes: Ints) -> pd.Categorical:
    """Labels of strata, as a categorical that keeps their order."""
    return pd.Categorical.from_codes(codes.astype(np.intp), labels).remove_unused_categories()


def surv_of(design: Design) -> Surv:
    """The response of a design that is known to have ``Surv()``."""
    assert isinstance(design.response, Surv)
    return design.response


def subjects_of(design: Design) -> Groups:
    """The subjects, which ``id=`` or ``cluster()`` must have named."""
    subjects = design.subject or design.cluster
    if subjects is None:
        raise DataError('Name the column of subjects, as in id="patient".')
    return subjects


def grouping_terms(formula: str) -> tuple[list[str], list[str]]:
    """The variables on the right, each written as ``strata()``; and the formula's own strata."""
    plan = _plan(formula)
    names = [in_backticks(n.text) if n.kind == "name" else n.text for n in plan.special(None)]
    return [f"strata({name})" for name in names], [call.text for call in plan.special("strata")]


def _plan(formula: str) -> Plan:
    if any(node.kind == "dot" for node in parse(formula)[1].walk()):
        raise FormulaError('Name the variables that make the groups, in place of ".".')
    return make_plan(formula, ())


def grouped_design(
    formula: str,
    frame: pd.DataFrame,
    *,
    id: str | None,
    weights: Any = None,
    missing: str,
    env: Mapping[str, Any] | None,
    same_time_events: SameTimeEvents,
) -> Design:
    """The design in which every variable on the right is a stratifier. It warns of dropped rows."""
    plan = _plan(formula)
    if plan.response is None:
        raise FormulaError("The formula needs a response, as in Surv(time, status) ~ 1.")
    if id is not None:
        if plan.special("cluster"):
            raise DataError("Subjects are given twice: use id= or cluster(), not both.")
        require_column(frame, id, "id")
    variables = {node.key for node in plan.special(None)}
    specials = [node.text for node in plan.variables.values() if node.key not in variables]
    terms = grouping_terms(formula)[0] + specials
    build = partial(
        build_design,
        f"{plan.response.text} ~ {' + '.join(terms) or 1}",
        frame,
        intercept=False,
        missing=missing,
        env=env,
        extras={"weights": weights},
        subject=id,
        specials=("strata", "cluster", "terminal"),
        warn_of_dropped=False,
    )
    design = read_design(build, same_time_events)
    same_time.warn_about_design(design)
    return design


def warn_of_ignored_starts(design: Design, frame: pd.DataFrame) -> None:
    """Warn if ``Surv(stop, status)`` takes each of a subject's (start, stop] rows for a subject."""
    response = surv_of(design)
    if response.start is not None or (design.subject or design.cluster) is not None:
        return
    for name, column in frame.items():
        if not (_START_NAME.fullmatch(str(name)) and pd.api.types.is_numeric_dtype(column)):
            continue
        start = column.iloc[design.rows].to_numpy(float, na_value=np.nan)
        if not (start > 0).any() or not (start <= response.stop).all():
            continue
        is_continued = (start[1:] == response.stop[:-1]) & (start[1:] > 0)
        ids = [ids for label, ids in frame.items() if _SUBJECT_NAME.fullmatch(str(label))]
        has_repeats = any(own.iloc[design.rows].dropna().duplicated().any() for own in ids)
        if has_repeats or (not ids and is_continued.sum() > len(start) / 5):
            warn(
                "The data seem to have several rows for a subject, but each row is taken as a "
                f"subject at risk from time 0. Write Surv({name}, ...), or keep one row for each."
            )
            return


def read_design(build: Builder, same_time_events: SameTimeEvents) -> Design:
    """Build a design, check its deaths, and keep what rows of no length say.

    ``build`` is `build_design` with all but ``response`` and ``required``. ``same_time_events``
    says which events in rows of no length to keep, each in a row (stop, stop]. For those
    ``"while at risk"``, no subject may be at risk twice at once.
    """
    design = build(response="surv")
    check_weights(design)
    if same_time_events == "none":
        return design
    subjects = subjects_of(design)
    if same_time_events == "while at risk":
        refuse_overlap(design, subjects)

    lost = same_time.lost_events(design)
    if design.whole_terminal is not None:
        no_length = design.no_length_rows
        lost = np.union1d(lost, no_length[design.whole_terminal[no_length] == 1])
    whole = _with_rows(design, lost, build)
    if design.terminal is not None:
        _check_deaths(whole)
    if not len(lost):
        return design

    counted = is_instant(whole) & (surv_of(whole).status == 1)
    if same_time_events == "while at risk":
        by_subject = replace(whole, cluster=subjects_of(whole))
        counted &= same_time.while_at_risk(by_subject, is_instant(whole))
    design = _with_rows(design, whole.rows[counted], build)
    check_weights(design)
    if whole.terminal is None:
        return design
    timed = ~is_instant(design)
    positions = np.searchsorted(whole.rows, design.rows[timed])
    terminal = np.zeros(len(design.rows))
    codes = subjects_of(whole).codes
    terminal[timed] = deaths_in_used_rows(surv_of(whole), whole.terminal, codes, positions)
    return replace(design, terminal=terminal, doubts=(*design.doubts, *_lost(whole, terminal)))


def refuse_overlap(design: Design, subjects: Groups) -> None:
    """A mean number of episodes needs a clock that does not restart."""
    early = overlapping_rows(surv_of(design), subjects.codes)
    if len(early):
        raise DataError(
            f"A subject is at risk twice at once ({first_rows(design.index[design.rows[early]])}). "
            "The mean count needs Surv(start, stop, status) on a clock that does not restart."
        )


def is_instant(design: Design) -> Bools:
    """Whether each row is one of no length that `read_design` kept."""
    response = surv_of(design)
    if response.start is None:
        return np.zeros(len(response.stop), dtype=bool)
    return np.asarray(response.start == response.stop)


def _with_rows(design: Design, rows: Ints, build: Builder) -> Design:
    """The design with some of its rows of no length put back, as (stop, stop]."""
    if not len(rows):
        return design
    dropped = design.dropped_masks()
    for mask in dropped.values():
        mask[rows] = False
    wider = build(response="none", required=dropped)
    used = np.isin(np.arange(len(design.index)), wider.rows)
    response = response_rows(design.whole_response, used)
    assert isinstance(response, Surv) and response.start is not None
    start = np.where(np.isin(wider.rows, rows), response.stop, response.start)
    return replace(
        wider,
        spec=replace(
            wider.spec,
            response="surv",
            response_variables=design.spec.response_variables,
        ),
        response=replace(response, start=start),
        whole_response=design.whole_response,
        doubts=design.doubts,
    )


def _check_deaths(design: Design) -> None:
    assert design.terminal is not None
    response, subjects = surv_of(design), subjects_of(design)
    if response.start is not None and len(overlapping_rows(response, subjects.codes)):
        # The clock restarts, so the rows are taken in the order in which they stand.
        response = Surv(None, response.stop - response.start, response.status)
    index = design.index[design.rows]
    check_deaths(response, design.terminal, subjects.codes, subjects.labels, index)


def _lost(whole: Design, kept: np.ndarray) -> list[str]:
    """A sentence on the deaths that end no time at risk."""
    assert whole.terminal is not None
    count = int(whole.terminal.sum() - kept.sum())
    if count <= 0:
        return []
    return [
        f"{count:,} {'death is' if count == 1 else 'deaths are'} left out, in a row of no length "
        "that follows no time at risk. To count such a death, move it slightly later."
    ]
