"""The subject's frailty, beside the random terms that a formula has of its own."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.errors import DataError, FormulaError
from recsurv_sm.formula import Design, Groups
from recsurv_sm.formula.parts import PenalisedTerm, RandomTerm


def _are_subjects(groups: Groups, subjects: Groups) -> bool:
    """Whether the groups divide the rows just as the subjects do, under whatever labels."""
    if len(groups.labels) != len(subjects.labels):
        return False
    group_of = np.zeros(len(subjects.labels), groups.codes.dtype)
    group_of[subjects.codes] = groups.codes
    return np.array_equal(group_of[subjects.codes], groups.codes)


def subject_frailty(design: Design, subjects: Groups) -> RandomTerm | None:
    """The design's random term for the subjects, if it has one."""
    return next((t for t in design.random_terms if _are_subjects(t.groups, subjects)), None)


def with_subject_frailty(design: Design, subjects: Groups) -> tuple[PenalisedTerm, ...]:
    """The design's penalised terms, with a gamma frailty for the subjects among them."""
    own = subject_frailty(design, subjects)
    if own is not None and own.distribution == "gamma":
        return design.penalised
    if own is not None:
        raise FormulaError(
            f"The formula has a random term for {own.name}, and frailty=True would give the same "
            "subjects a second one. Use one or the other."
        )
    for term in design.random_terms:
        if term.distribution == "gamma":
            raise FormulaError(
                f"A model has one gamma frailty: frailty=True is for {subjects.name}, and the "
                f"formula has one for {term.name}. Write (1 | {term.name}) for a log-normal one."
            )
    return (RandomTerm(subjects), *design.penalised)


def without_subject_frailty(design: Design, subjects: Groups) -> tuple[PenalisedTerm, ...]:
    """The design's other penalised terms."""
    own = subject_frailty(design, subjects)
    return tuple(term for term in design.penalised if term is not own)


def check_drawn_frailty(imputer: str, own: RandomTerm | None, cov_type: str | None) -> None:
    """Refuse a model whose frailty, ``own``, is not the one that the named imputer draws."""
    if own is None:
        raise DataError(
            f'The "{imputer}" imputer draws each subject\'s frailty: pass frailty=True.'
        )
    if own.distribution != "gamma":
        raise DataError(
            f'The "{imputer}" imputer draws a gamma frailty for each subject. Pass frailty=True in '
            f"place of the formula's random term for {own.name}."
        )
    if own.theta is not None or own.df is not None or cov_type == "estimated_theta":
        raise DataError(
            f'The "{imputer}" imputer estimates theta itself and allows for its error, so theta '
            'cannot be fixed, and cov_type="estimated_theta" does not apply.'
        )
