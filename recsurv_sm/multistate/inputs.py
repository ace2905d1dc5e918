"""From the arguments of `rec_ev_ml` to histories for episodes and for death."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError, FormulaError, collect_warnings, warn
from recsurv_sm.episodes.cohort import Cohort
from recsurv_sm.episodes.histories import Histories
from recsurv_sm.episodes.since_entry import column_list
from recsurv_sm.formula import NO_LENGTH, Groups
from recsurv_sm.multistate.fitted import EpisodeData

SPECIALS = ("strata", "cluster", "multiway", "offset", "terminal", "frailty")


@dataclass(frozen=True)
class ModelInputs:
    """A cohort as the model reads it. Death has histories of its own only with its own formula."""

    cohort: Cohort
    histories: Histories
    death_histories: Histories | None
    data: EpisodeData

    @property
    def subjects(self) -> Groups:
        return Groups("subject", self.cohort.subject, self.histories.ids)


def read_inputs(
    read: Callable[..., Cohort],
    formula: str,
    death_formula: str | None,
    since_entry: Any,
    frame: pd.DataFrame,
    frailty: bool,
) -> ModelInputs:
    """``read`` is `read_cohort` with all of its arguments but the formula and ``since_entry``."""
    since_entry = column_list(since_entry)
    if death_formula is None:
        cohort = of_death = read(formula, since_entry=since_entry)
    else:
        cohort, of_death = _on_the_same_rows(read, formula, death_formula, since_entry)
    _check_terms(cohort, frame, frailty)
    histories = cohort.histories(join=death_formula is None)
    design, death_spec = cohort.design, of_death.design.spec
    first = cohort.order[np.searchsorted(cohort.subject[cohort.order], np.arange(len(cohort.used)))]
    is_read = np.isin(frame.columns.astype(str), [*design.spec.variables, *death_spec.variables])
    first_rows = frame.iloc[design.rows[first], is_read].reset_index(drop=True)
    data = EpisodeData(design, death_spec, histories.ids, first_rows, tuple(map(str, since_entry)))
    death_histories = None if death_formula is None else of_death.histories(join=False)
    return ModelInputs(cohort, histories, death_histories, data)


def _on_the_same_rows(
    read: Callable[..., Cohort], formula: str, death_formula: str, since_entry: list[Any]
) -> tuple[Cohort, Cohort]:
    if not isinstance(death_formula, str):
        raise FormulaError(f'death_formula must be text, such as "~ age", not {death_formula!r}.')
    left, tilde, right = death_formula.partition("~")
    if tilde and left.strip():
        raise FormulaError(
            f'death_formula has no left side, since terminal() says who dies. Write "~{right}".'
        )
    formulas = [formula, f"{formula.partition('~')[0]} ~ {right if tilde else left}"]
    with collect_warnings():
        designs = [read(text).design for text in formulas]
    if designs[0].terminal is None:
        raise FormulaError("death_formula needs terminal(death) in the formula, to say who dies.")
    if designs[1].penalised or designs[1].cluster:
        raise FormulaError("frailty() and cluster() belong in the formula, not in death_formula.")
    unusable = designs[0].dropped_masks()
    for reason, rows in designs[1].dropped_masks().items():
        unusable[reason] = rows | unusable.get(reason, False)
    unusable.pop(NO_LENGTH, None)
    in_either = {name for design in designs for name in design.spec.covariates}
    cohorts = []
    with collect_warnings() as warnings:
        for text, design in zip(formulas, designs, strict=True):
            # A name that neither formula has is passed on, to be refused.
            own = [
                n
                for n in since_entry
                if str(n) in design.spec.covariates or str(n) not in in_either
            ]
            cohorts.append(read(text, since_entry=own, unusable=unusable))
    for message, warning in {str(warning): warning for warning in warnings}.items():
        warn(message, type(warning))
    return cohorts[0], cohorts[1]


def _check_terms(cohort: Cohort, frame: pd.DataFrame, frailty: bool) -> None:
    design = cohort.design
    added = set(design.spec.variables) - set(frame.columns.astype(str))
    if any(name.startswith("earlier_episodes") for name in added):
        raise FormulaError(
            "The model has the effect of earlier episodes already, in episode_effects. Leave "
            "earlier_episodes out of the formula."
        )
    for term in design.random_terms:
        pairs = np.unique(np.column_stack([term.groups.codes, cohort.subject]), axis=0)
        is_by_subject = len(pairs) == len(cohort.used) == len(term.groups.labels)
        if not is_by_subject or term.theta is not None or term.df is not None:
            raise FormulaError(
                "This model has one gamma frailty, for each subject, and estimates its variance. "
                f"Leave frailty({term.name}) out. For groups, write cluster({term.name})."
            )
        if not frailty:
            raise DataError(f"The formula has frailty({term.name}), but frailty=False. Drop one.")
