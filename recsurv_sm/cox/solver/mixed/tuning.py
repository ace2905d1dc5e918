"""Choosing every variance and strength: as given, by likelihood, by df, or by Akaike's criterion.

With I the information for beta once the random effects are maximised out, and P the penalty, let
V = inv(I + P). The degrees of freedom (df) of a spline or ridge are the trace of inv(V) V I V over
its own block. R's I holds the random effects fixed instead. That understates the df of a covariate
that is constant within groups, so that its curve is too rough and its test rejects too often.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError
from recsurv_sm.cox.solver.frailties import Frailties
from recsurv_sm.cox.solver.mixed.model import MixedModel, Mode
from recsurv_sm.cox.solver.mixed.variances import VarianceSearch
from recsurv_sm.formula.parts import PenalisedColumns, RandomTerm
from recsurv_sm.numerics.newton import invert_scaled

_MAX_ROUNDS = 100
_DF_TOLERANCE = 1e-6
# How far, in logs, a strength may lie from the one at which penalty and information are alike.
_WEAKEST = -13.0
_STRONGEST = 20.0
_LONGEST_STEP = 5.0


def estimated_variances(terms: Sequence[RandomTerm]) -> Ints:
    """The positions of the terms whose variance maximises the likelihood."""
    return np.flatnonzero([term.theta is None and term.df is None for term in terms])


def block_df(information: Floats, penalty: Floats, own: Ints) -> float:
    """The df of the coefficients at ``own``."""
    cov = invert_scaled(information + penalty)[own]
    return float((invert_scaled(cov[:, own]) * (cov @ information @ cov.T)).sum())


class Tuner:
    """Goes round the terms, tuning each with the others held, until none changes.

    ``blocks`` give the positions of each of ``penalised`` among the model's columns.
    """

    def __init__(
        self,
        model: MixedModel,
        random: Sequence[RandomTerm],
        penalised: Sequence[PenalisedColumns],
        blocks: Sequence[Ints],
    ) -> None:
        self.model = model
        self.random = random
        self.penalised = penalised
        self.blocks = blocks
        self.search = VarianceSearch(model, estimated_variances(random))
        self._last_steps: dict[int, tuple[float, float]] = {}

    def fit(self, beta: Floats, strengths: Floats) -> tuple[Mode, int]:
        """The tuned mode, and the number of steps, from a fit without random terms."""
        model = self.model
        variances = np.array([0.1 if t.theta is None else t.theta for t in self.random], float)
        start = model.start(beta, np.zeros(model.groups.n_groups), variances, strengths)
        mode, _ = self._tune_by_df(model.mode(start, self.search.first_guess(start)))
        self._last_steps.clear()
        n_iter = 0
        for round_ in range(min(model.maxiter, _MAX_ROUNDS)):
            mode, steps = self.search.maximise(mode)
            if round_ == 0:
                mode = self.search.look_for_another_peak(mode)
            n_iter += max(steps, 1)
            mode, is_settled = self._tune_by_df(mode)
            if is_settled:
                self._check_df(mode)
                return mode, n_iter
        return replace(mode, converged=False), n_iter

    def _check_df(self, mode: Mode) -> None:
        """Refuse a df that lies outside the range that the data allow."""
        if not any(t.df for t in self.random) and not any(t.df for t in self.penalised):
            return
        frailties = self.model.frailties(mode)
        for k, term in enumerate(self.penalised):
            if len(self.blocks[k]):
                _check_reached(term.name, term.df, self._df(frailties, mode.strengths, k))
        for random, df in zip(self.random, self.model.random_df(mode, frailties), strict=True):
            _check_reached(f"The frailty of {random.name}", random.df, df)

    def _tune_by_df(self, mode: Mode) -> tuple[Mode, bool]:
        """One round, and whether every term was already tuned."""
        is_settled = True
        for k, random in enumerate(self.random):
            if random.theta is None and random.df is not None:
                tuned = self._variance_for_df(mode, k, random.df)
                is_settled &= tuned is mode
                mode = tuned
        for k, term in enumerate(self.penalised):
            if term.theta is None and len(self.blocks[k]):
                if term.df is None:
                    tuned = self._strength_by_aic(mode, k)
                else:
                    tuned = self._strength_for_df(mode, k, term.df)
                is_settled &= tuned is mode
                mode = tuned
        return mode, is_settled

    def _variance_for_df(self, mode: Mode, k: int, df: float) -> Mode:
        model = self.model
        latest = mode

        def excess(log_variance: float) -> float:
            nonlocal latest
            latest = model.mode(latest, _with(mode.variances, k, np.exp(log_variance)))
            return float(model.random_df(latest, model.frailties(latest))[k] - df)

        start = float(np.log(mode.variances[k]))
        if abs(excess(start)) < 1e-4 + _DF_TOLERANCE * df:
            return mode
        found = _root(excess, start, -25.0, 5.0)
        excess(found)
        return mode if abs(found - start) < 1e-9 else latest

    def _strength_for_df(self, mode: Mode, k: int, df: float) -> Mode:
        """Reach the df with the information held as it is, and fit again."""
        frailties = self.model.frailties(mode)

        def shortfall(log_strength: float) -> float:
            return df - self._df(frailties, _with(mode.strengths, k, np.exp(log_strength)), k)

        start = float(np.log(mode.strengths[k]))
        before = shortfall(start)
        if abs(before) < _DF_TOLERANCE:
            return mode
        least, greatest = self._balance(frailties, k)
        found = _root(shortfall, start, least + _WEAKEST, greatest + _STRONGEST)
        if abs(shortfall(found) - before) < _DF_TOLERANCE:
            return mode  # The df is at an end of its range.
        step = float(np.clip(found - start, -_LONGEST_STEP, _LONGEST_STEP))
        last_start, last_step = self._last_steps.get(k, (start, 0.0))
        self._last_steps[k] = (start, step)
        # A strength and a variance can push each other to and fro. The secant settles them.
        if step * last_step < 0:
            step *= min(abs((start - last_start) / (step - last_step)), 1.0)
        return self.model.mode(mode, strengths=_with(mode.strengths, k, np.exp(start + step)))

    def _strength_by_aic(self, mode: Mode, k: int) -> Mode:
        model = self.model
        latest = mode

        def criterion(log_strength: float) -> float:
            """Half of Akaike's criterion, but for a constant."""
            nonlocal latest
            latest = model.mode(latest, strengths=_with(mode.strengths, k, np.exp(log_strength)))
            frailties = model.frailties(latest)
            df = sum(self._df(frailties, latest.strengths, j) for j in range(len(self.blocks)))
            return df - latest.llf - model.column_penalty(latest.strengths).value(latest.beta)

        now = criterion(float(np.log(mode.strengths[k])))
        least, greatest = self._balance(model.frailties(mode), k)
        grid = np.arange(greatest + 14, least - 9, -2)
        best = grid[np.argmin([criterion(point) for point in grid])]
        found = minimize_scalar(criterion, bounds=(best - 2, best + 2), options={"xatol": 1e-3})
        return latest if criterion(found.x) < now - 1e-5 else mode

    def _df(self, frailties: Frailties, strengths: Floats, k: int) -> float:
        penalty = self.model.column_penalty(strengths)
        return block_df(frailties.profiled.information, penalty.matrix, self.blocks[k])

    def _balance(self, frailties: Frailties, k: int) -> tuple[float, float]:
        """The least and greatest log strength at which a penalty is as large as the information.

        A ridge has one for each column, and a spline one for them all.
        """
        of_data = frailties.profiled.information.diagonal()[self.blocks[k]]
        of_penalty = self.model.matrices[k].diagonal()[self.blocks[k]]
        if self.penalised[k].spline is not None:
            of_data = of_data.sum(keepdims=True)
            of_penalty = of_penalty.sum(keepdims=True)
        counts = (of_data > 1e-10 * self.model.likelihood.total_events) & (of_penalty > 0)
        logs = np.log(of_data[counts] / of_penalty[counts]) if counts.any() else np.zeros(1)
        return float(logs.min()), float(logs.max())


def _with(values: Floats, k: int, value: float) -> Floats:
    changed = values.copy()
    changed[k] = value
    return changed


def _root(rising: Callable[[float], float], start: float, lowest: float, highest: float) -> float:
    """Where a rising function is 0, by ever longer steps from ``start``; or the nearer limit."""
    value = rising(start)
    step = -np.copysign(min(2 * abs(value) + 1e-4, 1.0), value)
    while True:
        end = float(np.clip(start + step, lowest, highest))
        if rising(end) * value <= 0:
            return float(brentq(rising, start, end, xtol=1e-7))
        if end in (lowest, highest):
            return end
        start = end
        step *= 2


def _check_reached(term: str, asked: float | None, reached: float) -> None:
    if asked is not None and abs(reached - asked) > 0.01:
        bound = "at most" if reached < asked else "at least"
        raise DataError(
            f"{term} cannot have df={asked:g}: these data give it {bound} {reached:.2f} degrees "
            "of freedom. Change df, or give theta."
        )
