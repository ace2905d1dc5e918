"""The profile likelihood of a variance: everything else is fitted anew at each value."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.optimize import brentq

from recsurv_sm.base.errors import warn

_LARGEST_THETA = 1e3
# Where a second peak of the likelihood is looked for, beyond the first limit that is found.
_SCAN = (0.0, 0.03, 0.1, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0)
_DEEP = 20.0
_DEEP_PER_GROUP = 0.03


def is_past_any_peak(fall: float, n_groups: int) -> bool:
    """Whether to stop looking. Valleys between two peaks were at most 3 deep in simulations."""
    return fall > max(_DEEP, _DEEP_PER_GROUP * n_groups)


class VarianceProfile(ABC):
    """The log likelihood as a function of one variance, which has its maximum at the estimate."""

    def __init__(self, estimate: float, maximum: float, n_groups: int) -> None:
        self.estimate = estimate
        self.maximum = maximum
        self._n_groups = n_groups
        self._known = {estimate: maximum}

    @abstractmethod
    def _fit(self, theta: float, rival: float | None) -> tuple[float, bool]:
        """The log likelihood, and whether it converged. It may give up on reaching ``rival``."""

    def loglike(self, theta: float, rival: float | None = None) -> float:
        """The profile log likelihood. If it is below ``rival``, a rough value may be given."""
        if theta in self._known:
            return self._known[theta]
        llf, converged = self._fit(theta, rival)
        if converged:
            self._known[theta] = llf
        elif rival is None:
            self._warn_of(theta)
        return llf

    def _warn_of(self, theta: float) -> None:
        warn(f"The fit at theta = {theta:.4g} did not converge: its likelihood is too low.")

    def remember(self, theta: float, llf: float) -> None:
        """Take a value of the profile that is already known."""
        self._known.setdefault(theta, llf)

    @property
    def null_llf(self) -> float:
        """The log likelihood with this variance at 0."""
        return self.loglike(0.0)

    def limits(self, drop: float) -> tuple[float, float]:
        """The least and greatest theta whose log likelihood is within ``drop`` of the maximum."""
        floor = self.maximum - drop
        inside = {self.estimate: True}
        below = [theta for theta in _SCAN[::-1] if theta < self.estimate]
        above = [theta for theta in _SCAN if theta > self.estimate]
        for side in (below, above):
            for theta in side:
                llf = self.loglike(theta, floor)
                inside[theta] = llf > floor
                if is_past_any_peak(floor - llf, self._n_groups):
                    break
        while inside[largest := max(inside)] and largest < _LARGEST_THETA:
            inside[2 * largest] = self.loglike(2 * largest, floor) > floor
        grid = sorted(inside)
        within = [k for k, theta in enumerate(grid) if inside[theta]]

        def crossing(k: int) -> float:
            return float(brentq(lambda t: self.loglike(t) - floor, *grid[k : k + 2], rtol=1e-8))

        lower = 0.0 if within[0] == 0 else crossing(within[0] - 1)
        upper = np.inf if within[-1] == len(grid) - 1 else crossing(within[-1])
        return lower, upper
