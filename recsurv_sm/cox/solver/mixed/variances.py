"""Maximising the marginal likelihood over the variances of random terms.

Newton's method works on u = asinh(sd * sqrt(mean events of a group)), which is like log sd for a
large variance and like sd near 0. The likelihood is even in u, so a variance of 0 is an ordinary
maximum. Derivatives are central differences, each of which starts from the mode at the centre.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.compute.progress import report_step
from recsurv_sm.cox.solver.mixed.model import MixedModel, Mode
from recsurv_sm.cox.solver.profile import VarianceProfile, is_past_any_peak
from recsurv_sm.numerics import newton

_DIFFERENCE = 3e-3
_LONGEST_STEP = 1.0
_MAX_STEPS = 50
_CONVEX = -1e-3
_PROBES = (0.5, 1.0, 2.0, 4.0, 8.0)


class VarianceSearch:
    """The marginal likelihood as a function of the variances of the terms at ``free``."""

    def __init__(self, model: MixedModel, free: Ints) -> None:
        self.model = model
        self.free = free
        self._unit = np.sqrt(model.likelihood.total_events / np.array(model.sizes))[free]
        # Rounding in the log determinant grows with the number of groups.
        self._tolerance = 1e-7 + 1e-9 * model.groups.n_groups

    def _position(self, mode: Mode) -> Floats:
        return np.arcsinh(np.sqrt(mode.variances[self.free]) * self._unit)

    def _move(self, mode: Mode, step: Floats) -> Mode:
        variances = mode.variances.copy()
        variances[self.free] = (np.sinh(self._position(mode) + step) / self._unit) ** 2
        return self.model.mode(mode, variances)

    def _set(self, mode: Mode, term: int, variance: float) -> Mode:
        variances = mode.variances.copy()
        variances[term] = variance
        return self.model.mode(mode, variances)

    def _derivatives(self, mode: Mode) -> tuple[Floats, Floats]:
        """The score and the information for u."""
        steps = _DIFFERENCE * np.eye(len(self.free))
        above = np.array([self._move(mode, step).llf for step in steps]) - mode.llf
        below = np.array([self._move(mode, -step).llf for step in steps]) - mode.llf
        second = np.diag(above + below)
        for j, k in combinations(range(len(steps)), 2):
            both = self._move(mode, steps[j] + steps[k]).llf - mode.llf
            second[j, k] = second[k, j] = both - above[j] - above[k]
        return (above - below) / (2 * _DIFFERENCE), -second / _DIFFERENCE**2

    def _propose(self, mode: Mode, is_flat: Bools) -> tuple[Floats, float]:
        """The step and its gain. It marks in ``is_flat`` the variances that hardly matter."""
        report_step("variance " + ", ".join(f"{v:.3g}" for v in mode.variances[self.free]))
        score, information = self._derivatives(mode)
        is_flat[:] = information.diagonal() < 1
        curvature, axes = np.linalg.eigh(information)
        slope = score @ axes
        along = slope / np.maximum(np.abs(curvature), -_CONVEX)
        gain = float(slope @ along)
        # Where the likelihood curves upward, as it can at 0, a small slope is not a maximum.
        convex = curvature < _CONVEX
        if convex.any():
            along[convex] = np.copysign(np.maximum(np.abs(along[convex]), 0.1), slope[convex])
            gain = max(gain, 0.01 * float(-curvature.min()))
        return axes @ np.clip(along, -_LONGEST_STEP, _LONGEST_STEP), gain

    def first_guess(self, plain: Mode) -> Floats:
        """Variances from the overdispersion of the groups' events, without random effects."""
        model = self.model
        expected = model.groups.sums(plain.evaluation.expected)
        excess = (model.events - expected) ** 2 - expected
        variances = plain.variances.copy()
        for term, unit in zip(self.free, self._unit, strict=True):
            own = model.groups.slices[term]
            moment = excess[own].sum() / (expected[own] @ expected[own])
            variances[term] = max(min(moment, 1.0), 0.15 / max(unit, 0.5) ** 2)
        return variances

    def maximise(self, start: Mode) -> tuple[Mode, int]:
        """The maximum uphill from ``start``, and the number of steps."""
        if not len(self.free):
            return start, 0
        is_flat = np.zeros(len(self.free), dtype=bool)
        found = newton.maximise(
            start,
            lambda mode: self._propose(mode, is_flat),
            self._move,
            tolerance=self._tolerance,
            maxiter=min(self.model.maxiter, _MAX_STEPS),
            slack=self._tolerance,
        )
        best = found.point
        for term in self.free[is_flat | (self._position(best) < 0.3)]:
            at_zero = self._set(best, term, 0.0)
            if at_zero.llf > best.llf - self._tolerance:
                best = at_zero
        return replace(best, converged=best.converged and found.converged), found.n_iter

    def look_for_another_peak(self, best: Mode) -> Mode:
        """With strata for episodes, a small and a large variance can each explain the same data."""
        if not len(self.free) or not best.converged:
            return best
        term = int(max(self.free, key=lambda k: self.model.sizes[k]))
        previous = best
        for variance in _PROBES:
            if variance < 2 * best.variances[term]:
                continue
            probe = self._set(previous, term, variance)
            if probe.llf > previous.llf + self._tolerance:
                best = max(best, self.maximise(probe)[0], key=lambda mode: mode.llf)
            elif is_past_any_peak(best.llf - probe.llf, self.model.sizes[term]):
                break
            previous = probe
        return best

    def neighbours(self, mode: Mode) -> list[tuple[Mode, Mode, float]]:
        """Modes on either side along each axis of the variances' covariance, as `CoxProblem`'s."""
        if not len(self.free):
            return []
        curvature, axes = np.linalg.eigh(self._derivatives(mode)[1])
        return [
            (self._move(mode, -step), self._move(mode, step), 1 / (4 * _DIFFERENCE**2 * bend))
            for bend, step in zip(curvature, _DIFFERENCE * axes.T, strict=True)
            if bend > 0
        ]


class MixedProfile(VarianceProfile):
    """The profile likelihood of one variance. The others at ``free`` are estimated anew.

    The strengths of splines and ridges are held, and their penalties count in each fall from the
    fit's log likelihood, ``maximum``.
    """

    def __init__(
        self, model: MixedModel, fitted: Mode, free: Ints, term: int, maximum: float
    ) -> None:
        super().__init__(float(fitted.variances[term]), maximum, model.sizes[term])
        self._model = model
        self._fitted = fitted
        self._term = term
        self._others = VarianceSearch(model, free[free != term])
        self._starts = {self.estimate: (fitted.beta, fitted.effects, fitted.variances)}

    def _fit(self, theta: float, rival: float | None) -> tuple[float, bool]:
        starts = self._starts.copy()  # Another thread may add to it during the search.
        nearest = starts[min(starts, key=lambda t: abs(t - theta))]
        start = self._model.start(*nearest, self._fitted.strengths)
        variances = start.variances.copy()
        variances[self._term] = theta
        mode = self._others.maximise(self._model.mode(start, variances))[0]
        self._starts[theta] = (mode.beta, mode.effects, mode.variances)
        return self.maximum + mode.llf - self._fitted.llf, mode.converged
