"""Observed against expected episodes, and score tests of what the model leaves out.

A subject's expected episodes are its hazards, averaged over what the data say of its frailty and
of its earlier episodes. Observed less expected is then the score for a factor on those hazards,
and its variance is what the fitted parameters' scores do not explain.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.schema import stored
from recsurv_sm.multistate.fitting.fit import Fitting
from recsurv_sm.multistate.fitting.layout import STEPS_APART
from recsurv_sm.multistate.fitting.sample import EpisodeSample, are_frequencies

PRIOR_TIME, SEEN = "prior time", "episodes seen"
EFFECTS_BY_EPISODE, EFFECTS_BEFORE = "effects by episode", "effects before entry"
_STEP_GROUPS = {"0": (0, 1), "1": (1, 2), "2": (2, 3), "3-5": (3, 6), "6+": (6, STEPS_APART + 1)}
_FEWEST_EXPECTED = 20.0
_SUBJECTS_A_DEGREE = 15
_LEVEL = 0.01


@stored("episode_check", "table tests clock_pvalue")
@dataclass(frozen=True)
class FitCheck:
    """Observed against expected episodes, as `EpisodeMLEResults.check_fit` returns it.

    Attributes
    ----------
    table : DataFrame
        For groups of prior time and of episodes seen: ``observed`` and ``expected`` episodes, their
        ``ratio``, and its standard error ``se`` if the model is true.
    tests : DataFrame
        ``statistic`` (chi-square), ``df`` and ``pvalue`` for each of those two groupings, for
        effects that change from episode to episode, and for effects that differed before entry.
    clock_pvalue : float
        The test of the clock that ``time_scale`` left out; NaN if the model has both.
    """

    table: pd.DataFrame
    tests: pd.DataFrame
    clock_pvalue: float

    @property
    def pvalue(self) -> float:
        """The smallest p-value of ``tests``, times their number."""
        pvalues = self.tests["pvalue"].dropna()
        return float(min(pvalues.min() * len(pvalues), 1.0)) if len(pvalues) else np.nan

    @property
    def fails(self) -> bool:
        """Whether `pvalue` is under 0.01."""
        return self.pvalue < _LEVEL

    def __repr__(self) -> str:
        table, tests = self.table.round(3).to_string(), self.tests.round(3).to_string()
        return f"{table}\n\n{tests}\n\nAll tests together: p = {self.pvalue:.3g}"


class _ScoreTests:
    """Variances of further scores, given that the fitted parameters were estimated."""

    def __init__(self, fitting: Fitting) -> None:
        fit, self._weights = fitting.fit, fitting.objective.sample.weights
        is_free = fit.parameters.is_free.copy()
        is_free[fit.parameters.at["frailty"]] &= not fit.on_boundary
        self._scores = fitting.scores[:, is_free]
        self._precision = fit.parameters.precision(fit.vector)[is_free]
        self._information = (self._scores.T * self._weights) @ self._scores
        self._information += np.diag(self._precision)
        self._score = fitting.point.gradient[is_free]

    def moments(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        """The sums, their covariance, and their variances had nothing been estimated."""
        weights = self._weights
        slopes = np.linalg.solve(self._information, (self._scores.T * weights) @ residuals)
        rest = residuals - self._scores @ slopes
        squares = weights if are_frequencies(weights) else weights**2
        cov = (rest.T * squares) @ rest + (slopes.T * self._precision) @ slopes
        return weights @ residuals - self._score @ slopes, cov, squares @ residuals**2

    def test(self, residuals: Floats) -> tuple[float, int, float]:
        residuals = residuals[:, residuals.any(axis=0)]
        residuals = residuals[:, : len(residuals) // _SUBJECTS_A_DEGREE]
        total, cov, gross = self.moments(residuals)
        scale = np.sqrt(gross)
        values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
        # A direction that the fit has all but used up holds only rounding error.
        is_left = values > 0.005
        statistic = float(np.sum(((total / scale) @ vectors[:, is_left]) ** 2 / values[is_left]))
        df = int(is_left.sum())
        return statistic, df, float(stats.chi2.sf(statistic, df)) if df else np.nan


def check_fit(fitting: Fitting) -> FitCheck:
    """Compare the observed episodes with those that the fit expects."""
    objective, sample, score_tests = (
        fitting.objective,
        fitting.objective.sample,
        _ScoreTests(fitting),
    )
    observed = objective.by_subject([_by_group(b.events_at_step) for b in objective.batches])
    expected = objective.by_subject([_by_group(p.expected) for p in fitting.point.posteriors])
    residual, groups = observed - expected, _prior_time_groups(sample)
    in_group = np.column_stack(list(groups.values()))

    def margins(by_step: Floats) -> Floats:
        return np.hstack([in_group * by_step.sum(axis=1, keepdims=True), by_step])

    totals = {"observed": margins(observed), "expected": margins(expected)}
    labels = [(PRIOR_TIME, name) for name in groups] + [(SEEN, name) for name in _STEP_GROUPS]
    table = pd.DataFrame(
        {name: sample.weights @ values for name, values in totals.items()},
        index=pd.MultiIndex.from_tuples(labels, names=["by", "group"]),
    )
    se = np.sqrt(np.diag(score_tests.moments(margins(residual))[1]))
    is_used = table["expected"].to_numpy() > 0
    table = table[is_used].assign(
        ratio=lambda t: t["observed"] / t["expected"], se=lambda t: se[is_used] / t["expected"]
    )

    def large(cells: list[tuple[Floats, Floats]]) -> Floats:
        kept = [values for values, size in cells if sample.weights @ size >= _FEWEST_EXPECTED]
        return np.column_stack([np.zeros((sample.n_subjects, 0)), *kept])

    def cells(masks: list[Bools], steps: list[slice]) -> Floats:
        return large(
            [
                (mask * residual[:, step].sum(axis=1), mask * expected[:, step].sum(axis=1))
                for step in steps
                for mask in masks
            ]
        )

    covariates = sample.episode_covariates
    first, later = slice(0, 1), slice(1, None)
    each_step = [slice(j, j + 1) for j in range(len(_STEP_GROUPS))]
    trend = residual @ np.log1p([low for low, _ in _STEP_GROUPS.values()])
    directions = {
        SEEN: cells([sample.has_past, ~sample.has_past], each_step),
        EFFECTS_BY_EPISODE: covariates.exog[sample.first_row, 1:] * trend[:, None],
    }
    if len(groups) > 1:
        directions = {PRIOR_TIME: cells(list(groups.values()), [first, later])} | directions
    if (past := fitting.fit.parameters.index("past")) is not None:
        directions[EFFECTS_BEFORE] = covariates.exog_before[:, 1:] * fitting.scores[:, [past]]
    tests = pd.DataFrame(
        [score_tests.test(residuals) for residuals in directions.values()],
        index=pd.Index(list(directions), name="test"),
        columns=["statistic", "df", "pvalue"],
    )
    held = fitting.scores[:, ~fitting.fit.parameters.is_free]
    return FitCheck(table, tests, score_tests.test(held)[2])


def _by_group(by_step: Floats) -> Floats:
    ends = [(low, None if high > STEPS_APART else high) for low, high in _STEP_GROUPS.values()]
    return np.column_stack([by_step[:, low:high].sum(axis=1) for low, high in ends])


def _prior_time_groups(sample: EpisodeSample) -> dict[str, Bools]:
    """Those without prior time, and the others by its quartiles."""
    time, groups = sample.prior_time * sample.unit, {"none": ~sample.has_past}
    if sample.has_past.any():
        cuts = np.unique(np.quantile(time[sample.has_past], [0.25, 0.5, 0.75, 1], method="lower"))
        for low, high in zip([0, *cuts], cuts, strict=False):
            name = f"to {float(f'{high:.3g}'):g}"
            groups[name] = groups.get(name, False) | ((low < time) & (time <= high))
    return {name: mask for name, mask in groups.items() if mask.any()}
