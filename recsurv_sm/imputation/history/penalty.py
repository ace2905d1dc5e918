"""The free parameters of the working model, and the light priors that keep them finite.

The vector holds the table of `hazards` with its shapes as logs, then gamma, the frailty's standard
deviation, and the logs of the shared censoring hazard. The priors matter only where the data are
silent: a level that nobody reaches borrows from its neighbours, and a shape stays near 1.
"""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.imputation.history.cohort import Cohort
from recsurv_sm.imputation.history.hazards import (
    DROP_RATE,
    DROP_SHAPE,
    EARLY,
    LATE,
    N_COLUMNS,
    RATE,
    SHAPES,
    TREND,
)
from recsurv_sm.imputation.history.likelihood import Parameters

# Standard deviations of normal priors: on the mean over levels, and on each step between levels.
_SPREADS = {
    RATE: (3.0, 1.0),
    EARLY: (0.7, 0.3),
    LATE: (0.7, 0.3),
    TREND: (0.15, 0.05),
    DROP_RATE: (2.0, 0.7),
    DROP_SHAPE: (0.3, 0.2),
}
_BEND = 0.4  # log(late / early) within a level
_GAMMA = 2.0  # the effect of one standard deviation of a covariate
_SIGMA = 1.5
_SHARED = 1.0
_FIRST_SIGMA = 0.35
STEEPEST_SHAPE = 5.0  # beyond it a hazard is a spike that the quadrature cannot follow


class Penalty:
    """Maps a vector to `Parameters`, and gives its log prior.

    Attributes
    ----------
    start : ndarray
        Constant rates that match the crude ones.
    table, gamma, sigma, shared
        Where each part stands in the vector.
    """

    def __init__(self, cohort: Cohort) -> None:
        self.table = np.arange(cohort.n_levels * N_COLUMNS).reshape(-1, N_COLUMNS)
        self.sigma = self.table.size + len(cohort.rotation)
        self.gamma = slice(self.table.size, self.sigma)
        self.shared = slice(self.sigma + 1, None)
        self._centre = self._crude(cohort)
        self.start = self._centre.copy()
        self.start[self.sigma] = _FIRST_SIGMA
        self._logged = np.zeros(len(self.start), bool)
        self._logged[self.table[:, SHAPES]] = self._logged[self.shared] = True
        self._shapes = self.table[:, SHAPES].ravel()
        # Tied gaps pull on a log shape with a force of up to one for each gap.
        self._wall = 10 * (cohort.n_events + len(cohort.weights))
        contrasts = self._contrasts(len(self.start))
        self._precision = contrasts.T @ contrasts

    def _crude(self, cohort: Cohort) -> Floats:
        weights, censoring = cohort.weights, cohort.censoring
        shared = (weights @ censoring.at_exit + 0.5) / (weights @ censoring.exposure + 0.5)
        centre = np.concatenate([np.zeros(self.sigma + 1), np.log(shared / 5)])
        exits_an_event = (weights @ censoring.leaves + 0.5) / cohort.n_events
        centre[self.table[:, RATE]] = np.log(cohort.crude_rate)
        centre[self.table[:, DROP_RATE]] = np.log(cohort.crude_rate * exits_an_event / 2)
        return centre

    def _contrasts(self, size: int) -> Floats:
        """Combinations of the vector that are independent and standard normal beforehand."""
        unit = np.eye(size)
        rows = [unit[self.gamma] / _GAMMA, unit[self.sigma] / _SIGMA, unit[self.shared] / _SHARED]
        for column, (overall, step) in _SPREADS.items():
            levels = unit[self.table[:, column]]
            rows += [levels.mean(axis=0) / overall, np.diff(levels, axis=0) / step]
        rows.append((unit[self.table[:, LATE]] - unit[self.table[:, EARLY]]) / _BEND)
        return np.vstack(rows)

    def parameters(self, vector: Floats) -> Parameters:
        """The model that a vector stands for."""
        values = np.exp(vector, where=self._logged, out=vector.copy())
        coefficients = values[self.table]
        coefficients[0, TREND] = 0.0  # every first gap begins at time 0
        return Parameters(
            coefficients, values[self.gamma], float(values[self.sigma] ** 2), values[self.shared]
        )

    def slopes(self, vector: Floats) -> Floats:
        """The derivative of each flattened parameter in its own element of the vector."""
        slopes = np.exp(vector, where=self._logged, out=np.ones_like(vector))
        slopes[self.table[0, TREND]], slopes[self.sigma] = 0.0, 2 * vector[self.sigma]
        return slopes

    def log_prior(self, vector: Floats) -> tuple[float, Floats, Floats]:
        """Its value, its gradient and minus its Hessian.

        The factor sigma keeps the mode off the boundary, where a normal approximation would fail.
        """
        sigma, pull = vector[self.sigma], self._precision @ (vector - self._centre)
        gradient, information = -pull, self._precision.copy()
        gradient[self.sigma] += 1 / sigma
        information[self.sigma, self.sigma] += 2 / sigma**2
        excess = np.maximum(vector[self._shapes] - np.log(STEEPEST_SHAPE), 0)
        gradient[self._shapes] -= self._wall * excess**2
        information[self._shapes, self._shapes] += 2 * self._wall * excess
        value = np.log(sigma) - pull @ (vector - self._centre) / 2
        return float(value - self._wall * np.sum(excess**3) / 3), gradient, information
