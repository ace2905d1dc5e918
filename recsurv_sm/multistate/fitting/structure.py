"""Choosing the knots, the height of the ladder and the priors for a sample."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.schema import stored
from recsurv_sm.episodes.histories import TimeScale
from recsurv_sm.multistate.fitting.censoring import Censoring
from recsurv_sm.multistate.fitting.parameters import Parameters, u_of_theta
from recsurv_sm.multistate.fitting.sample import CodedCovariates, EpisodeSample
from recsurv_sm.multistate.likelihood.clocks import Clock, Clocks

Baseline = Literal["spline", "weibull"]

_LADDER_KNOTS = np.array([0, 1, 2, 3, 5, 8, 12, 18, 27, 39, 58])
_DROP_OUT_KNOTS = np.array([0, 1, 2, 4, 12])
_FLAT = 100.0  # it only keeps a coefficient finite

# The scales of the priors, on the scale of the log hazard.
_LADDER_BEND = 0.45
_DROP_OUT_RISE = 0.8
_PAST = 0.7
_FIRST_GAP = 0.3
_TREND = 6.0  # over the longest time at risk
# With counts unknown, a(s) near s = 0 can mimic the ladder and the frailty together.
_CONFOUNDED_AGE_SLOPE = 0.1
_CONFOUNDED_AGE_BEND = 0.05
TAIL = 12  # See tail.py.
FREE_TAIL_SLOPE = 0.8
_CONFOUNDED_TAIL_SLOPE = 0.07
_THETA_PENALTY = 0.4
# In smaller cohorts the other priors already hold theta down, and the full penalty overshoots.
_SUBJECTS_FOR_FULL_PENALTY = 600


@stored("episode_options", "frailty max_episode time_scale baseline")
@dataclass(frozen=True)
class ModelOptions:
    """The analyst's choices, as `EpisodeMLE` describes them."""

    frailty: bool = True
    max_episode: int | None = None
    time_scale: TimeScale | None = None
    baseline: Baseline = "spline"


@dataclass(frozen=True)
class _Prior:
    scale: float
    centre: float = 0.0
    heavy_tailed: bool = False
    is_free: bool = True


@dataclass
class _Priors:
    """The priors so far, in named blocks."""

    each: list[_Prior] = field(default_factory=list)
    blocks: dict[str, tuple[int, int]] = field(default_factory=dict)

    def add(self, name: str, priors: list[_Prior]) -> int:
        """Add a block, and give its first position."""
        start = len(self.each)
        self.each += priors
        self.blocks[name] = (start, len(self.each))
        return start


def choose_top(sample: EpisodeSample, options: ModelOptions) -> int:
    """The number of episodes from which the ladder is flat: past all but a few of the events."""
    levels = (sample.rough_prior_counts()[sample.subject] + sample.seen)[sample.event]
    reached = np.quantile(levels, 1 - min(max(0.1, 5 / len(levels)), 0.5))
    top = int(
        _LADDER_KNOTS[np.searchsorted(_LADDER_KNOTS, reached).clip(1, len(_LADDER_KNOTS) - 1)]
    )
    if sample.unknown.any():
        top = max(top, 3)
    return top if options.max_episode is None else min(top, options.max_episode)


def choose_parameters(
    sample: EpisodeSample, options: ModelOptions, censoring: Censoring | None
) -> Parameters:
    """The model for a sample. Without ``censoring``, drop-out is not modelled."""
    top = choose_top(sample, options)
    clocks = _choose_clocks(sample, options, top)
    is_confounded = bool(top and sample.unknown.any())
    ladder = _ladder_columns(top)
    priors = _Priors()
    exposure = sample.weights[sample.subject] * sample.length
    priors.add("beta", _coefficients(sample.episode_covariates, sample, sample.event))
    clock = priors.add("clock", _clock_priors(clocks, options, is_confounded))
    slope = priors.add("ladder", _ladder_priors(top, is_confounded))
    has_past = sample.has_past.any() and (top or options.time_scale != "counting")
    priors.add("past", [_Prior(_PAST)] if has_past else [])
    priors.add("frailty", [_Prior(_FLAT, u_of_theta(0.4))] if options.frailty else [])

    drop_out, levels, pieces = np.zeros((len(ladder), 0)), [], []
    if censoring is not None:
        crude = float(np.log(sample.weights @ censoring.leaves / exposure.sum()))
        drop_out = np.column_stack([np.ones(len(ladder)), _steps(_DROP_OUT_KNOTS, top)])
        levels = [_Prior(2.0, crude - 1), *[_Prior(_DROP_OUT_RISE)] * (drop_out.shape[1] - 1)]
        pieces = [_Prior(2.0, crude - 1.5)] * censoring.exposure.shape[1]
    priors.add("drop_out", levels)
    priors.add("exits", pieces)

    is_weibull = options.baseline == "weibull"
    delta, death_clock, alpha = [], [], []
    if clocks.death is not None:
        assert sample.death_covariates is not None and sample.death is not None
        delta = _coefficients(sample.death_covariates, sample, sample.death)
        death_clock = [_Prior(_FLAT)] if is_weibull else _spline_priors(clocks.death, 1.0, 0.2)
        alpha = [_Prior(10.0 if is_weibull else 2.0, 0.5)] if options.frailty else []
    priors.add("delta", delta)
    death = priors.add("death_clock", death_clock)
    priors.add("alpha", alpha)

    shaped = [clock + j for j in (0, clocks.age.size - 1, clocks.age.size)]
    shaped += [slope] * bool(top) + [death] * bool(death_clock)
    shaped = sorted({j for j in shaped if priors.each[j].is_free})
    own_shape = _Prior(_FLAT if is_weibull else 0.5)
    priors.add("strata", [own_shape] * (len(shaped) * int(sample.shape_stratum.max())))
    penalty = _THETA_PENALTY * min(float(sample.weights.sum()) / _SUBJECTS_FOR_FULL_PENALTY, 1.0)
    return Parameters(
        blocks=priors.blocks,
        centre=np.array([prior.centre for prior in priors.each]),
        scale=np.array([prior.scale for prior in priors.each]),
        heavy_tailed=np.array([prior.heavy_tailed for prior in priors.each]),
        is_free=np.array([prior.is_free for prior in priors.each]),
        clocks=clocks,
        ladder=ladder,
        drop_out=drop_out,
        shaped=np.array(shaped, np.intp),
        theta_penalty=penalty if is_confounded and options.frailty else 0.0,
    )


def _ladder_columns(top: int) -> Floats:
    """Columns for the first slope in log(1 + k), its changes, and the slopes in the tail."""
    hinges, starts = _hinges(_LADDER_KNOTS, top), _LADDER_KNOTS[top > _LADDER_KNOTS]
    ends = np.where(starts < TAIL, TAIL, _LADDER_KNOTS[1 : len(starts) + 1])
    return np.minimum(hinges, np.log1p(ends) - np.log1p(starts))


def tail_positions(parameters: Parameters) -> Ints:
    """Where the slopes of the ladder's tail stand in the vector."""
    start, stop = parameters.blocks["ladder"]
    return np.arange(start + np.sum(_LADDER_KNOTS < TAIL), stop)


def _ladder_priors(top: int, is_confounded: bool) -> list[_Prior]:
    tail = _CONFOUNDED_TAIL_SLOPE if is_confounded else FREE_TAIL_SLOPE
    return [
        _Prior(_LADDER_BEND if knot < TAIL else tail, heavy_tailed=True) if knot else _Prior(1.5)
        for knot in _LADDER_KNOTS[top > _LADDER_KNOTS]
    ]


def _hinges(knots: Ints, top: int) -> Floats:
    """For each level, columns whose coefficients are a slope in log(1 + k) and its changes."""
    levels = np.minimum(np.arange(max(top, 1) + 1), top)
    return np.maximum(np.log1p(levels)[:, None] - np.log1p(knots[knots < top]), 0.0)


def _steps(knots: Ints, top: int) -> Floats:
    """For each level, columns whose coefficients are the rises from one knot to the next."""
    used = knots[:-1] < top
    return np.minimum(_hinges(knots[:-1], top) / np.diff(np.log1p(knots))[used], 1.0)


def _coefficients(covariates: CodedCovariates, sample: EpisodeSample, event: np.ndarray) -> list:
    weights = sample.weights[sample.subject]
    crude = np.log(weights @ event / (weights @ (sample.length * np.exp(covariates.offset))))
    return [_Prior(_FLAT, float(crude)), *[_Prior(_FLAT)] * (covariates.exog.shape[1] - 1)]


def _choose_clocks(sample: EpisodeSample, options: ModelOptions, top: int) -> Clocks:
    ages, gaps = sample.age + sample.length, sample.gap + sample.length
    event_ages, event_gaps = ages[sample.event], gaps[sample.event]
    death_ages = None if sample.death is None else ages[sample.death]
    positive = gaps[gaps > 0]
    if options.baseline == "weibull":
        # A time of 0 means "shorter than the clock resolves".
        shift = 0.0 if (gaps > 0).all() else float(positive.min()) / 2
        age, gap = (Clock.through(times, shift, 0, None) for times in (event_ages, event_gaps))
        death = None if death_ages is None else Clock.through(death_ages, shift, 0, None)
        return Clocks(age, gap, death, first_gap_differs=False, n_points=14)
    shift, longest = float(np.quantile(positive, 0.02)), float(ages.max())
    # A clock that the analyst left out keeps one column, held at 0, so that it can be tested.
    age, gap = (Clock.through(times, shift, 0, None) for times in (event_ages, event_gaps))
    if options.time_scale != "gap":
        age = Clock.through(event_ages, shift, 2 if options.time_scale is None else 3, longest)
    if options.time_scale != "counting":
        gap = Clock.through(event_gaps, shift, 3, None)
    death = None if death_ages is None else Clock.through(death_ages, shift, 2, longest)
    return Clocks(age, gap, death, first_gap_differs=top > 0, n_points=5)


def _spline_priors(clock: Clock, slope: float, bend: float, tight: bool = False) -> list[_Prior]:
    bends = [_Prior(bend / (1 + j), heavy_tailed=True) for j in range(clock.n_bends)]
    trend = [_Prior(_TREND)] * (clock.longest is not None)
    return [_Prior(slope, heavy_tailed=tight), *bends, *trend]


def _clock_priors(clocks: Clocks, options: ModelOptions, is_confounded: bool) -> list[_Prior]:
    if options.baseline == "weibull":
        scale = _FLAT if options.time_scale else 3.0
        age, gap = [_Prior(scale)], [_Prior(scale)]
    else:
        age = _spline_priors(clocks.age, 1.0, 0.2)
        if is_confounded and options.time_scale is None:
            age = _spline_priors(clocks.age, _CONFOUNDED_AGE_SLOPE, _CONFOUNDED_AGE_BEND, True)
        gap = _spline_priors(clocks.gap, 1.0, 0.2)
    held = [_Prior(1.0, is_free=False)]
    first_gap = [_Prior(_FIRST_GAP, heavy_tailed=True)] * clocks.first_gap_differs
    return [
        *(held if options.time_scale == "gap" else age),
        *(held if options.time_scale == "counting" else gap),
        *first_gap,
    ]
