"""What a reader must know about how a prevalence was reached, and the checks that it failed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.registry.cases.days import date_text
from recsurv_sm.registry.cases.rows import RegistryRows
from recsurv_sm.registry.models.case_models import CaseModels
from recsurv_sm.registry.models.incidence import BuiltInIncidence
from recsurv_sm.registry.models.survival import BuiltInSurvival
from recsurv_sm.registry.uncertainty.inference import FitTest, PrevalenceInference
from recsurv_sm.registry.uncertainty.life_table_check import share_outliving
from recsurv_sm.registry.uncertainty.tallies import Tallier
from recsurv_sm.results.render.numbers import format_pvalue
from recsurv_sm.survival.parametric.curve import Background
from recsurv_sm.survival.parametric.life_table import UK_NAME
from recsurv_sm.survival.parametric.results import UK_BY_DEFAULT

_FAILED = 0.01
_SHARE_FOR_A_NOTE = 0.01
_SHARE_FOR_A_WARNING = 0.02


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


def method_notes(inference: PrevalenceInference, rows: RegistryRows) -> list[str]:
    """How the numbers were reached."""
    tallier = inference.tallier
    registered = tallier.registered
    if inference.realised:
        notes = ["Intervals are for the number who happen to be alive, given those counted."]
    else:
        notes = [
            "Intervals are for the expected prevalence, so they allow for chance in the count too."
        ]
    if registered is None:
        notes.append("There is no death_column, so every case is simulated.")
    elif not tallier.cells.timeline.registered[0]:
        notes.append(f"Cases entering after {date_text(rows.period.end)} are simulated.")
    if registered is not None and registered.n_projected:
        notes.append(
            f"{registered.n_projected:,} cases' follow-up ends before the index date; the survival "
            "model projects them to it."
        )
    if registered is not None and registered.n_lost and not rows.project_lost:
        notes.append(
            f"{registered.n_lost:,} cases lost to follow-up are taken as alive while follow-up "
            "lasts. lost='project' lets the survival model decide."
        )
    return notes + ([] if tallier.models is None else _model_notes(tallier.models))


def _model_notes(models: CaseModels) -> list[str]:
    notes = []
    for column in models.dated:
        beyond = "Its effect is carried beyond the registry's years, where no data can check it."
        if column.rule == "nearest":
            beyond = "Beyond the registry's years, it keeps the nearest value that was seen."
        notes.append(f"Each modelled case takes {column.name!r} from its own date. {beyond}")
    if isinstance(models.survival, BuiltInSurvival):
        background = models.survival.fitted.spec.curve.background
        if background is not None and background.life_table.name == UK_NAME:
            notes.append(UK_BY_DEFAULT)
        notes += models.survival.model.cautions
    return notes


def failed_checks(
    tallier: Tallier,
    rows: RegistryRows,
    estimates: pd.DataFrame,
    test: FitTest | None,
    n_resamples: int | None,
    mortality: Background | None,
) -> list[str]:
    """Each is a warning too, unless every estimate is a count, which no model touches."""
    models = tallier.models
    if models is None:
        return []
    failed = [*_incidence_check(models), *_fit_check(tallier, rows, test, n_resamples)]
    slight = []
    if mortality is not None:
        share = _share_from_the_tail(models, rows, estimates, mortality)
        if share > _SHARE_FOR_A_WARNING:
            failed.append(_outliving(share, mortality))
        elif share > _SHARE_FOR_A_NOTE:
            slight.append(_outliving(share, mortality))
    if (estimates["projected"] + estimates["simulated"]).any():
        for message in failed:
            warn(message)
    return failed + slight


def _incidence_check(models: CaseModels) -> list[str]:
    incidence = models.incidence
    if not isinstance(incidence, BuiltInIncidence):
        return []
    intensity = incidence.intensity
    if intensity.trend or intensity.earlier is not None:
        return []
    table = incidence.model.yearly()
    pvalue = incidence.model.test_homogeneity().pvalue
    if intensity.given_trend:
        misfit = ((table["cases"] - table["expected"]) ** 2 / table["expected"]).sum()
        pvalue = stats.chi2.sf(misfit, len(table) - 1)
    if not pvalue < _FAILED:
        return []
    fault = "does not follow the given trend" if intensity.given_trend else "is not constant"
    return [
        f"Yearly incidence {fault} (p {format_pvalue(pvalue)}). Look at its plot, and consider a "
        "fitted trend: inc_model=fit_incidence(..., trend=True), or --trend."
    ]


def _fit_check(
    tallier: Tallier, rows: RegistryRows, test: FitTest | None, n_resamples: int | None
) -> list[str]:
    """A standard error from few resamples is itself uncertain, which Student's t allows for."""
    limit = stats.t.isf(_FAILED / 2, np.inf if n_resamples is None else n_resamples - 1)
    if test is None or not stats.norm.isf(test.bootstrap_pvalue / 2) > limit:
        return []
    if abs(test.counted - test.predicted) < _SHARE_FOR_A_NOTE * test.counted:
        return []
    cause = ""
    taken_as_alive = tallier.registered and tallier.registered.n_lost and not rows.project_lost
    if taken_as_alive and test.counted > test.predicted:
        cause = " Taking the lost cases as alive may explain it: try lost='project'."
    if tallier.expected is not None:
        intensity = tallier.expected.incidence.intensity
        if intensity.earlier is not None and intensity.is_constant:
            cause += " If incidence changed within the registry's own years, add trend=True."
    return [
        "The models predict a different number alive from the registry's own: "
        f"{test.predicted:,.0f} against {test.counted:,.0f}.{cause} Look at the plots of survival "
        "and incidence before trusting the simulated cases."
    ]


def _share_from_the_tail(
    models: CaseModels, rows: RegistryRows, estimates: pd.DataFrame, mortality: Background
) -> float:
    """Of the longest span's estimate, the share that is due to outliving the life table."""
    survival = models.survival
    if isinstance(survival, BuiltInSurvival) and survival.fitted.spec.curve.is_relative:
        return 0.0
    longest = estimates.loc[estimates.index.max()]
    if not longest["simulated"] > 0:
        return 0.0
    return longest["simulated"] / longest["prevalence"] * share_outliving(rows, models, mortality)


def _outliving(share: float, mortality: Background) -> str:
    name = mortality.life_table.name
    table = "the built-in life table, for the UK in 2009" if name == UK_NAME else name
    return (
        f"Beyond follow-up, the survival model lets patients outlive the general population "
        f"({table}). That alone adds about {share:.0%} to the longest span's estimate. Fit "
        "relative survival: pass life_table= and dist='piecewise'."
    )
