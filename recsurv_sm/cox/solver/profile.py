"""The profile likelihood of theta: beta and the frailties are fitted anew at each value."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import warn
from recsurv_sm.cox.solver.gamma_em import MAXITER, FrailtyModel, Point

_LARGEST_THETA = 1e3
# Where a second peak of the likelihood is looked for, beyond the first limit that is found.
_SCAN = (0.0, 0.03, 0.1, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0)


class ThetaProfile:
    """The marginal log likelihood as a function of theta alone, around a fitted point."""

    def __init__(self, model: FrailtyModel, fitted: Point, directions: Floats) -> None:
        self.model, self.fitted, self.directions = model, fitted, directions
        self._solved = {fitted.theta: (fitted.llf, fitted.beta, fitted.log_frailty)}

    def at(self, theta: float, rival: float | None = None) -> Point:
        """The fit with theta fixed, started from the nearest one so far."""
        solved = self._solved.copy()  # Another thread may add to it during the search.
        _, beta, log_frailty = solved[min(solved, key=lambda t: abs(t - theta))]
        start = self.model.at(beta, log_frailty, theta, True)
        found = self.model.climb(start, True, self.directions, MAXITER, rival)
        if found.converged:
            self._solved[theta] = (found.point.llf, found.point.beta, found.point.log_frailty)
        elif rival is None:
            warn(f"The fit at theta = {theta:.4g} did not converge: its likelihood is too low.")
        return found.point

    def loglike(self, theta: float) -> float:
        """The profile log likelihood."""
        return self._solved[theta][0] if theta in self._solved else self.at(theta).llf

    def limits(self, drop: float) -> tuple[float, float]:
        """The least and greatest theta whose log likelihood is within ``drop`` of the fit's."""
        floor, estimate = self.fitted.llf - drop, self.fitted.theta
        inside = {estimate: True}
        for theta in sorted(set(_SCAN) - {estimate}, key=lambda t: abs(t - estimate)):
            inside[theta] = self.at(theta, rival=floor).llf > floor
        while inside[largest := max(inside)] and largest < _LARGEST_THETA:
            inside[2 * largest] = self.at(2 * largest, rival=floor).llf > floor
        grid = sorted(inside)
        within = [k for k, theta in enumerate(grid) if inside[theta]]

        def crossing(k: int) -> float:
            return float(brentq(lambda t: self.loglike(t) - floor, *grid[k : k + 2], rtol=1e-8))

        lower = 0.0 if within[0] == 0 else crossing(within[0] - 1)
        return lower, np.inf if within[-1] == len(grid) - 1 else crossing(within[-1])

    def added_covariance(self) -> Floats:
        """What the error in theta adds to beta's covariance: b b' var(theta), b = d beta / d theta.

        At theta = 0 the estimate is on its boundary, where a small change in the data leaves it,
        and so it adds nothing.
        """
        theta, size = self.fitted.theta, len(self.fitted.beta)
        if theta == 0:
            return np.zeros((size, size))
        step = 1e-3 * theta + 1e-5
        below, above = self.at(max(theta - step, 0.0)), self.at(theta + step)
        width = above.theta - below.theta
        slope_below, slope_above = (
            self.model.marginal.derivatives(point.theta, point.expected)[0]
            for point in (below, above)
        )
        response = (above.beta - below.beta) / width
        return np.outer(response, response) * width / (slope_below - slope_above)
