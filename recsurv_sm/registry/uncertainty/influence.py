"""The bootstrap's variances without resampling.

An estimate is a smooth function of the rows' weights, which in a resample are independent with
variance 1. So its variance is nearly the sum over rows of its squared derivative by the weight:

    (alive + own integral + gradient' psi)^2,

where psi is how far the row moves the models' parameters, and the gradient is by those parameters.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.registry.cases.cells import Margin
from recsurv_sm.registry.models.expected import ExpectedCases
from recsurv_sm.registry.models.points import summing
from recsurv_sm.registry.models.survival import BuiltInSurvival
from recsurv_sm.registry.uncertainty.tallies import Tallier, Tallies

# For the gradient: central differences over this share of each standard error.
_STEP = 1e-5


class InfluenceVariance:
    """An `inference.SumVariance`, for the package's own models."""

    def __init__(
        self,
        tallier: Tallier,
        fitted: Tallies,
        expected: ExpectedCases,
        survival: BuiltInSurvival,
        of_survival: Floats | None = None,
    ) -> None:
        """``of_survival`` is the survival model's influence, if it has been worked out already."""
        self._cells = tallier.cells
        self._registered = registered = tallier.registered
        self._expected = expected
        incidence = expected.incidence
        self._psi = (
            incidence.influence(),
            survival.influence() if of_survival is None else of_survival,
        )
        self._cov = np.block([[left.T @ right for right in self._psi] for left in self._psi])

        params = np.hstack([incidence.fit, survival.fit])
        step = _STEP * np.sqrt(np.diag(self._cov))
        step[step == 0] = _STEP
        shifted = np.vstack([params + np.diag(step), params - np.diag(step)])
        shapes, fits = np.hsplit(shifted, [incidence.fit.shape[1]])

        def gradient(cases: Floats, ratio: Floats) -> Floats:
            return cases * (ratio[: len(step)] - ratio[len(step) :]) / (2 * step[:, None])

        self._of_simulated = gradient(fitted.simulated, expected.ratio(shapes, fits))
        self._of_projected = np.zeros_like(self._of_simulated)
        if registered is not None:
            self._of_projected = gradient(fitted.projected, registered.ratio(fits))

    @cached_property
    def _group(self) -> Ints:
        """Each row's. One with gaps adds to the kinds of its pool, which are all of one group."""
        expected, registered = self._expected, self._registered
        mix = expected.mix
        of_pool = np.zeros(mix.pool.max() + 1, int)
        of_pool[mix.pool[mix.kind >= 0]] = expected.group[mix.kind[mix.kind >= 0]]
        group = np.zeros(len(mix.inside), int)
        group[mix.inside] = of_pool[mix.pool]
        if registered is not None:
            group[registered.rows] = np.unravel_index(registered.cell, self._cells.shape)[1]
        return group

    def of_prevalence(self, seen: Bools, unseen: Bools, margin: Margin) -> Floats:
        return self._variance(seen, seen, unseen.astype(float), margin)

    def of_models(self, seen: Bools, unseen: Bools, margin: Margin) -> Floats:
        return self._variance(np.zeros_like(seen), seen, unseen.astype(float), margin)

    def of_misfit(self, segments: Bools, margin: Margin) -> Floats:
        return self._variance(segments, segments, -segments.astype(float), margin)

    def _variance(
        self, counted: Bools, projected: Bools, simulated: Floats, margin: Margin
    ) -> Floats:
        """The first three have a row for each sum, with a factor for each segment."""
        gradient = margin.total(self._of_projected, projected)
        gradient += margin.total(self._of_simulated, simulated)
        _, n_groups, n_bands = self._cells.shape
        if margin.weights is None:
            weights = [np.tile(band, (n_groups, 1)) for band in np.eye(n_bands)]
        else:
            weights = [margin.weights]
        n_sums = n_groups if margin.by_group else 1
        squares = np.empty((len(counted), n_sums, len(weights)))
        products = np.empty((*squares.shape, len(gradient)))
        for row, band in np.ndindex(len(counted), len(weights)):
            direct = self._direct(counted[row], simulated[row], weights[band])
            sums = summing(self._group, n_sums, direct) if margin.by_group else direct[None]
            squares[row, :, band] = sums @ direct
            products[row, :, band] = np.hstack([sums @ psi for psi in self._psi])
        shared = 2 * products.reshape(-1, len(gradient)).T + self._cov @ gradient
        return np.maximum(squares.ravel() + (gradient * shared).sum(axis=0), 0)

    def _direct(self, counted: Bools, simulated: Floats, weights: Floats) -> Floats:
        """What each row adds to one sum while the parameters stay as they are."""
        expected, registered = self._expected, self._registered
        by_kind = np.zeros(len(expected.group))
        for (segment, band), integrals in expected.integrals.items():
            if simulated[segment] and weights[:, band].any():
                by_kind += (simulated[segment] * weights[:, band])[expected.group] * integrals
        direct = np.zeros(len(expected.mix.inside))
        if by_kind.any():
            direct[expected.mix.inside] = expected.mix.influence(by_kind)
        if registered is not None:
            by_cell = np.where(counted[:, None, None], weights, 0).ravel()
            direct[registered.rows] += by_cell[registered.cell] * registered.alive
        return direct
