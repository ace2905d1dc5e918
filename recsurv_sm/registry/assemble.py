"""The steps of `prevalence` that turn its arguments into models, and its findings into notes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, collect_warnings, first_rows, refuse_rows, warn
from recsurv_sm.formula import Surv, in_backticks, require_column, survival_response
from recsurv_sm.registry.cases.cells import Cells, Timeline
from recsurv_sm.registry.cases.days import Period, date_text
from recsurv_sm.registry.cases.groups import Grouping
from recsurv_sm.registry.cases.vital_status import Deaths, FollowUp, VitalStatus
from recsurv_sm.registry.incidence.model import IncidenceOptions, parse_incidence_formula
from recsurv_sm.registry.incidence.results import IncidenceResults
from recsurv_sm.registry.lifelines_model import adapt_lifelines
from recsurv_sm.registry.protocols import INCIDENCE_METHODS, require_methods
from recsurv_sm.registry.results import Observed
from recsurv_sm.registry.uncertainty.inference import Inference
from recsurv_sm.registry.uncertainty.refitting import (
    BuiltInSurvival,
    Survival,
    as_survival,
    lifelines_follow_up,
)
from recsurv_sm.survival.parametric.model import HALF_A_DAY, survreg
from recsurv_sm.survival.parametric.results import SurvivalResults

_MOST_GROUPS = 1000
_WORTH_A_NOTE = 0.01


def incidence_options(
    formula: str | None, model: Any, column: str | None, start: Any, end: Any, dayfirst: bool | None
) -> tuple[str, IncidenceOptions, bool]:
    """The column of entry dates, the options of incidence, and whether the model is a user's."""
    if formula is not None and model is not None:
        raise DataError("Give inc_formula or inc_model, not both.")
    own = model is not None and not isinstance(model, IncidenceResults)
    if own:
        require_methods(model, "inc_model", INCIDENCE_METHODS)
    if isinstance(model, IncidenceResults):
        options = model.model._options
    elif formula is None and column is None:
        other = "" if own else ", or give inc_formula, such as 'entrydate ~ 1'"
        raise DataError(f"Name the column of entry dates with incident_column{other}.")
    else:
        options = IncidenceOptions(
            f"{in_backticks(str(column))} ~ 1" if formula is None else formula
        )
    named = parse_incidence_formula(options.formula)[0]
    if column is not None and column != named:
        raise DataError(f"incident_column is {column!r}, but the incidence formula has {named!r}.")
    given = {"registry_start_date": start, "registry_end_date": end, "dayfirst": dayfirst}
    return named, replace(options, **{k: v for k, v in given.items() if v is not None}), own


def check_survival_options(
    formula: str | None, model: Any, dist: str, age_column: str | None, cure: Mapping[str, Any]
) -> None:
    if formula is not None and model is not None:
        raise DataError("Give surv_formula or surv_model, not both.")
    if formula is not None:
        if age_column is None and cure["cure_time"] is not None:
            raise DataError("cure_time needs ages for the life table. Name them with age_column.")
    elif dist != "weibull" or cure["cure_time"] is not None or cure["life_table"] is not None:
        raise DataError(
            "dist, cure_time and life_table describe the model of surv_formula. For a surv_model, "
            "give them to survreg or fixed_cure."
        )


def survival_times(
    frame: pd.DataFrame, formula: str | None, model: Any, env: Mapping[str, Any]
) -> FollowUp | None:
    """The survival model's response, if it is known before the fit, which gives its warnings."""
    with collect_warnings():
        if formula is not None:
            response = survival_response(formula, frame, env)
        elif isinstance(model, SurvivalResults):
            response = cast(Surv, model.model._spec.encode_response(frame))
        else:
            return lifelines_follow_up(adapt_lifelines(model, frame), frame)
    return FollowUp("time", response.stop, response.status)


def survival_model(
    frame: pd.DataFrame,
    whole: pd.DataFrame,
    formula: str | None,
    model: Any,
    dist: str,
    age_column: str | None,
    cure: Mapping[str, Any],
    env: Mapping[str, Any],
) -> Survival | None:
    """The survival model, fitted to ``frame``, which is ``whole`` less any deaths at entry."""
    if formula is not None:
        options = {"age_column": age_column, "zero_time": HALF_A_DAY, "env": env, **cure}
        return BuiltInSurvival(survreg(formula, frame, dist, **options), frame)
    return None if model is None else as_survival(model, frame, whole, env)


def require_only_counts(timeline: Timeline, period: Period, deaths: Deaths | None) -> None:
    """Refuse to go on without a survival model, unless every span can be counted."""
    if deaths is None:
        raise DataError("Give death_column to count cases, surv_formula to model them, or both.")
    if (beyond := (timeline.within & ~timeline.registered).any(axis=1)).any():
        raise DataError(
            f"{timeline.years[beyond][0]:g} years before {date_text(timeline.index)} reach outside "
            f"the registry's period, {period}. Give surv_formula or surv_model to estimate the "
            "other cases, or correct the period with registry_start_date and registry_end_date."
        )


def grouping(frame: pd.DataFrame, by: str | Sequence[str] | None) -> Grouping:
    names = [] if by is None else list(by) if pd.api.types.is_list_like(by) else [str(by)]
    for name in names:
        require_column(frame, name, "by")
    groups = Grouping.of(frame, list(dict.fromkeys(names)))
    if len(groups) > min(_MOST_GROUPS, max(len(frame) / 2, 10)):
        raise DataError(
            f"by={by!r} makes {len(groups):,} groups. Cut continuous columns into bands; for age "
            "on the index date, use age_bands."
        )
    return groups


def needs_ages(frame: pd.DataFrame, column: str | None, age_dead: Any, age_bands: Any) -> bool:
    """Whether ages play a part. A registry may lack them, at the price of a warning."""
    if age_bands is not None and column is None:
        raise DataError("age_bands needs ages at entry. Name them with age_column.")
    if age_bands is None and (column is None or age_dead is None):
        return False
    if age_bands is None and column == "age" and column not in frame.columns:
        warn(
            f"There is no column 'age', so modelled cases can live past age_dead ({age_dead:g}). "
            "Name the column with age_column, or pass age_dead=None."
        )
        return False
    return True


def usable_rows(
    frame: pd.DataFrame, survival: Survival | None, cells: Cells, inside: Bools
) -> tuple[Bools, list[str]]:
    """The rows that a modelled case can be like, and notes on what the models leave out."""
    if survival is None:
        return np.ones(len(frame), dtype=bool), []
    gaps, notes = frame[survival.covars].isna(), []
    if cells.age_column is not None:
        ages = cells.ages(frame)
        gaps[cells.age_column] = np.isnan(ages)
        if 2 * np.sum(ages >= cells.age_dead) > len(ages):
            warn(
                f"Most cases were older at entry than age_dead ({cells.age_dead:g}), the age by "
                "which every modelled case has died. Both are in years."
            )
    usable = ~gaps.any(axis=1).to_numpy()
    if isinstance(survival, BuiltInSurvival):
        refuse_rows(
            usable & inside & ~survival.defined,
            frame.index,
            "A term of the survival formula has no value, though its columns do,",
            "Make it cover every case, as by widening the breaks of cut().",
        )
    if not usable.all():
        missing = first_rows([repr(name) for name in gaps.columns[gaps.any()]], "column")
        fault = f"There are missing values in {missing}, in {first_rows(frame.index[~usable])}."
        if not (usable & inside).any():
            raise DataError(f"{fault} No case is left for the simulated ones to be like.")
        notes.append(
            f"{fault} These cases are counted and add to incidence; modelled cases take their "
            "covariates from the others."
        )
        warn(notes[0])
    follow_up = survival.follow_up
    if follow_up and (unknown := np.isnan(follow_up.time + follow_up.status)).any():
        rows = first_rows(frame.index[unknown])
        notes.append(f"The survival model leaves out {rows}, with no time or status.")
    return usable, notes


def report_failures(faults: Sequence[str], draws: bool) -> list[str]:
    """Warn of the resamples that failed. With ``draws``, the estimate itself is their mean."""
    reasons = Counter(filter(None, faults))
    if draws and not faults:
        raise DataError("With your own inc_model, n_boot must be at least 1.")
    if not reasons:
        return []
    message = (
        f"{reasons.total():,} of {len(faults):,} bootstrap fits failed, most often because "
        f"{reasons.most_common(1)[0][0].rstrip('.')}."
    )
    if reasons.total() == len(faults):
        raise DataError(message)
    message += " They are left out, so the intervals may be too narrow."
    warn(message)
    return [message]


def method_notes(inference: Inference, period: Period, lost: str) -> list[str]:
    """What a reader must know about how the numbers were reached."""
    analysis = inference.analysis
    registered, cases, timeline = analysis.registered, analysis.cases, analysis.cells.timeline
    notes = [
        "Intervals are for the number who happen to be alive, given those counted."
        if inference.realised
        else "Intervals are for the expected prevalence, so they allow for chance in the count too."
    ]
    if registered is None:
        notes.append("There is no death_column, so every case is simulated.")
    elif not timeline.registered[0]:
        notes.append(f"Cases entering after {date_text(period.end)} are simulated.")
    if registered is not None and registered.n_projected:
        notes.append(
            f"{registered.n_projected:,} cases' follow-up ends before the index date; the survival "
            "model projects them to it."
        )
    if registered is not None and registered.n_lost and lost == "alive":
        notes.append(
            f"{registered.n_lost:,} cases lost to follow-up are taken as alive while follow-up "
            "lasts. lost='project' lets the survival model decide."
        )
    if cases is not None and isinstance(cases.model, IncidenceResults) and cases.model.glm is None:
        pvalue = cases.model.test_homogeneity().pvalue
        if pvalue < _WORTH_A_NOTE:
            notes.append(
                f"Yearly incidence is not constant (p = {pvalue:.1g}). Look at its plot, and "
                "consider a trend: inc_model=fit_incidence(..., trend=True), or --trend."
            )
    if (test := inference.fit_test()) and test.bootstrap_pvalue < _WORTH_A_NOTE:
        taken_as_alive = registered is not None and registered.n_lost and lost == "alive"
        cause = (
            " Taking the lost cases as alive may explain it: try lost='project'."
            if taken_as_alive and test.counted > test.predicted
            else ""
        )
        notes.append(
            f"The models predict a different number alive from the registry's own.{cause} Look at "
            "the plots of survival and incidence before trusting the simulated cases."
        )
    if cases is not None and isinstance(cases.survival.model, SurvivalResults):
        notes += cases.survival.model._troubles
    return notes


def observed(
    frame: pd.DataFrame,
    survival: Survival | None,
    cells: Cells,
    usable: Bools,
    entry: Floats,
    vital: VitalStatus | None,
) -> Observed | None:
    """The cases for the survival plot, with the model's own times or else those between dates."""
    if survival is None:
        return None
    time, died = np.full(len(frame), np.nan), np.zeros(len(frame), dtype=bool)
    if follow_up := survival.follow_up:
        time, died = follow_up.time + 0 * follow_up.status, follow_up.status == 1
    elif vital is not None:
        time, died = vital.last_day - entry, vital.died
    group = cells.grouping.encode(frame)
    return Observed(frame[survival.covars][usable], group[usable], time[usable], died[usable])
