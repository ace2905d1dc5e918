"""What the analyst is told about a fit. The limits are measured by validation/episode_ml.py."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from recsurv_sm.base.errors import first_rows
from recsurv_sm.episodes.histories import Histories
from recsurv_sm.multistate.fitted import FittedEpisodes
from recsurv_sm.multistate.fitting.sample import MOST_STRATA_WITH_SHAPES
from recsurv_sm.multistate.fitting.structure import FREE_TAIL_SLOPE, TAIL, tail_positions
from recsurv_sm.multistate.inference import check
from recsurv_sm.multistate.inference.tests import ladder_test
from recsurv_sm.results.doubts import extreme_value_warning

_MOST_UNSEEN = 10  # times the follow-up
_WIDEST_THETA = 1.6
_CLOCK_LEVEL = 0.001
_FEW_SUBJECTS = 300
_FEWEST_GAPS = 20
_QUIET_PAST = np.log(0.6)
_MISFITS = {
    check.PRIOR_TIME: "episodes do not follow prior time as the model expects",
    check.SEEN: "one episode does not follow another as the model expects",
    check.EFFECTS_BY_EPISODE: "a covariate's effect changes from one episode to the next",
    check.EFFECTS_BEFORE: "a covariate seems to have acted differently before entry (if it began "
    "at entry, as a treatment does, name it in since_entry)",
}
_OTHER_CLOCK = {"counting": "the last episode", "gap": "risk began"}


def fit_cautions(fitted: FittedEpisodes) -> list[str]:
    """Reasons to doubt the estimates."""
    if not fitted.fit.converged:
        return [
            f"The fit did not converge in {fitted.fit.n_iter} iterations, so its estimates cannot "
            "be trusted. Check the prior times and their unit, simplify the formula, or raise "
            "maxiter."
        ]
    found = []
    if not fitted.fit.is_observed_information:
        found.append(
            "The likelihood is nearly flat in some direction, so the standard errors come from the "
            "subjects' scores and are only approximate."
        )
    if not fitted.fit.is_accurate:
        found.append(
            "The frailty is so extreme that it could not be integrated out accurately, so the "
            "estimates cannot be trusted. Add the covariates that it stands in for."
        )
    found += _coarse_times(fitted)
    if fitted.check.fails:
        worst = str(fitted.check.tests["pvalue"].idxmin())
        found.append(
            f"The model does not fit (p = {fitted.check.pvalue:.1g}): {_MISFITS[worst]}. The "
            "hazard ratios may be biased. See check_fit() and plot_check()."
        )
    if (scale := fitted.options.time_scale) and fitted.check.clock_pvalue < _CLOCK_LEVEL:
        found.append(
            f'With time_scale="{scale}" the hazard cannot depend on the time since '
            f"{_OTHER_CLOCK[scale]}, but in these data it does "
            f"(p = {fitted.check.clock_pvalue:.1g}). That is taken for frailty, and can bias every "
            "effect. Leave time_scale out."
        )
    return [*found, *_unseen_time(fitted), *_confounding(fitted)]


def _coarse_times(fitted: FittedEpisodes) -> list[str]:
    sample = fitted.sample
    gaps = np.round((sample.gap + sample.length)[sample.event], 9)
    _, counts = np.unique(gaps, return_counts=True)
    if len(gaps) < _FEWEST_GAPS or counts.max() < len(gaps) / 3:
        return []
    return [
        f"{counts.max() / len(gaps):.0%} of the gaps between episodes are of one length, as when "
        "times are recorded coarsely. The model takes times to be exact, and fits that badly."
    ]


def _unseen_time(fitted: FittedEpisodes) -> list[str]:
    sample = fitted.sample
    if not (sample.unknown.any() and fitted.fit.parameters.ladder.size):
        return []
    weights = sample.weights * sample.unknown
    ratio = weights @ sample.prior_time / (weights @ sample.total(sample.length))
    if ratio < _MOST_UNSEEN:
        return []
    return [
        f"Subjects with unknown histories were at risk {ratio:,.0f} times as long before entry as "
        "they were followed. Their counts rest on the model far more than on the data, and so may "
        "the hazard ratios. Compare a fit of those with short prior times."
    ]


def _confounding(fitted: FittedEpisodes) -> list[str]:
    if not (fitted.options.frailty and fitted.fit.parameters.ladder.size):
        return []
    low, high = fitted.theta_limits(1.96)
    could_be_either = (
        low < 0.02 and high > 0.5 and ladder_test(fitted.fit, fitted.cov).pvalue > 0.05
    )
    if not (could_be_either or high - low > _WIDEST_THETA * max(1, low)):
        return []
    return [
        "These data cannot tell frailty from event dependence: the frailty variance could be "
        f"from {low:.2f} to {high:.2f}. The hazard ratios grow with it, and their "
        "intervals may be too short. Compare the fits with frailty=False and with max_episode=0."
    ]


def term_cautions(fitted: FittedEpisodes, block: str, histories: Histories) -> list[str]:
    """Of the terms for episodes (``beta``) or death (``delta``): those aliased or infinite."""
    names, found = np.array(histories.exog_names, dtype=object), []
    of_death = " for death" if block == "delta" else ""
    if len(aliased := names[np.isnan(fitted.terms(block)[0])]):
        found.append(
            f"No estimate{of_death} is possible for {first_rows(aliased, 'term')}: each is "
            "constant, or follows from the strata or from earlier terms."
        )
    is_infinite = fitted.is_infinite(block)
    if is_infinite.any():
        found.append(
            f"The coefficient{of_death} may be infinite for "
            f"{first_rows(names[is_infinite], 'term')}, as when a group has no events. Do not "
            "report its estimate or its interval."
        )
    for j in np.flatnonzero(is_infinite):
        found += filter(None, [extreme_value_warning(names[j], histories.exog[:, j])])
    return found


def _weak_spots(fitted: FittedEpisodes) -> list[str]:
    """Conditions under which simulations found a small bias."""
    parameters = fitted.fit.parameters
    notes: list[str] = []
    if not parameters.theta_penalty:
        return notes
    past = fitted.scalar("past")
    if past is not None and past[0] < _QUIET_PAST and past[0] + 2 * past[1] < 0:
        notes.append(
            "The hazard was much lower before entry. In simulations of that, effects were about 5% "
            "too low. Check that prior time has the unit of the times in Surv()."
        )
    if (parameters.scale[tail_positions(parameters)] == FREE_TAIL_SLOPE).any():
        notes.append(
            f"Risk has not levelled off by {TAIL} episodes. That is hard to tell from frailty, so "
            "the intervals may be somewhat too short."
        )
    return notes


def fit_notes(
    fitted: FittedEpisodes, histories: Histories, since_entry: Sequence[str]
) -> list[str]:
    """How to read the estimates."""
    sample, parameters, notes = fitted.sample, fitted.fit.parameters, []
    given = ["frailty"] * fitted.options.frailty
    given += ["number of earlier episodes"] * bool(parameters.ladder.size)
    if given:
        alive = ", and are alive" if sample.death is not None else ""
        notes.append(
            f"Hazard ratios compare subjects who have the same {' and '.join(given)}{alive}."
        )
    if since_entry and sample.has_past.any():
        notes.append(f"Acting only from entry: {', '.join(since_entry)}.")
    if fitted.fit.on_boundary and sample.death is not None:
        notes.append("The frailty variance is 0, so the data say nothing of alpha.")
    if sample.unknown.any() and parameters.theta_penalty and sample.n_subjects < _FEW_SUBJECTS:
        notes.append(
            f"With fewer than {_FEW_SUBJECTS} subjects and unknown histories, the intervals tend "
            "to be somewhat too short."
        )
    notes += _weak_spots(fitted)
    if histories.strata is not None and histories.strata.any() and not sample.shape_stratum.any():
        notes.append(
            f"There are over {MOST_STRATA_WITH_SHAPES} strata, or subjects change stratum. So each "
            "stratum has its own level of hazard, but they share its shape."
        )
    if histories.time_scale == "counting" and np.ptp(histories.start[histories.first_row]) > 0:
        notes.append(
            "Subjects enter at different times. Each one's time at risk is counted from its own "
            "entry, plus any prior time."
        )
    if len(early := histories.ids[np.isnan(histories.known_prior) & ~sample.has_past]):
        notes.append(
            f"With a prior time of 0, {first_rows(early, 'subject')} cannot have had unrecorded "
            "episodes before entry."
        )
    return notes
