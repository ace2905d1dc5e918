"""Expected episodes and survival from the start of risk, averaged over the frailty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.multistate.fitting.fit import EpisodeFit
from recsurv_sm.multistate.likelihood.grids import Lattice, TimeGrid
from recsurv_sm.multistate.likelihood.levels import Renewal
from recsurv_sm.multistate.likelihood.mixture import interpolate_rows
from recsurv_sm.multistate.likelihood.rates import Rates
from recsurv_sm.survival.frailty.gamma_nodes import GammaNodes, moments_given_events

_N_CELLS, _N_NODES, _STEP = 40, 20, 1e-5
_PROFILES_AT_ONCE = 500
_PREDICTIVE = ("beta", "clock", "ladder", "frailty", "delta", "death_clock", "alpha", "strata")


@dataclass(frozen=True)
class CodedProfiles:
    """Subjects to predict for, with covariates as the fit has them."""

    exog: Floats
    offset: Floats
    death_exog: Floats
    death_offset: Floats
    shape_stratum: Ints

    def take(self, rows: Ints) -> CodedProfiles:
        return CodedProfiles(*(values[rows] for values in vars(self).values()))


_OfProfiles = Callable[[CodedProfiles], Floats]


class CurveMaker:
    """Curves with the axes (profile, time), as functions of the parameters. Times are above 0."""

    def __init__(self, fit: EpisodeFit, profiles: CodedProfiles, times: Floats) -> None:
        self._fit, self._profiles, self._times = fit, profiles, times
        self._clocks = clocks = fit.parameters.clocks
        rates = fit.parameters.rates(fit.vector)
        moments = moments_given_events(rates.sigma, np.zeros(1), np.zeros(1))
        self._nodes = GammaNodes.placed(*moments, rates.sigma, _N_NODES if rates.sigma else 1)
        self._grid = TimeGrid.spanning(times, clocks, _N_CELLS)
        self._to_times = self._grid.matrix(times)
        log_risk = profiles.exog @ rates.beta + profiles.offset
        reach = 3 * rates.sigma
        self._lattice = Lattice.covering(log_risk.min() - reach - 1, log_risk.max() + min(reach, 3))

    def _each_stratum(self, vector: Floats, curve: Callable[..., _OfProfiles]) -> Floats:
        values = np.empty((len(self._profiles.exog), len(self._times)))
        for stratum in np.unique(self._profiles.shape_stratum):
            rates = self._fit.parameters.rates(vector, int(stratum))
            log_z, _, log_weights = (part[0] for part in self._nodes.at(rates.sigma))
            chance = np.exp(log_weights) / np.exp(log_weights).sum()
            for_profiles = curve(rates, log_z, chance)
            rows = np.flatnonzero(self._profiles.shape_stratum == stratum)
            for part in np.array_split(rows, -(-len(rows) // _PROFILES_AT_ONCE)):
                values[part] = for_profiles(self._profiles.take(part))
        return values

    def _alive(self, rates: Rates, log_z: Floats, profiles: CodedProfiles, times: Floats) -> Floats:
        """Survival, with the axes (time, profile, node)."""
        integrals = self._clocks.death_integrals(np.zeros(len(times)), times)
        hazard = integrals.terms(rates.death_clock).sum(axis=0)
        log_risk = profiles.death_exog @ rates.delta + profiles.death_offset
        with np.errstate(over="ignore"):
            return np.exp(-hazard[:, None, None] * np.exp(log_risk[:, None] + rates.alpha * log_z))

    def death_hazard(self, vector: Floats) -> Floats:
        """Minus the log of the chance of being alive."""

        def curve(rates: Rates, log_z: Floats, chance: Floats) -> _OfProfiles:
            return lambda profiles: (self._alive(rates, log_z, profiles, self._times) @ chance).T

        return -np.log(np.maximum(self._each_stratum(vector, curve), 1e-300))

    def episodes(self, vector: Floats) -> Floats:
        """The mean number of episodes, in which the dead have no more and nobody drops out."""
        grid = self._grid

        def curve(rates: Rates, log_z: Floats, chance: Floats) -> _OfProfiles:
            rates.drop_out = np.zeros_like(rates.drop_out)
            renewal = Renewal(grid, self._lattice.risks, rates, len(rates.log_ladder) - 1)
            log_means = np.log(renewal.entries.sum(axis=0).cumsum(axis=0) + 1e-300)

            def for_profiles(profiles: CodedProfiles) -> Floats:
                log_risk = (profiles.exog @ rates.beta + profiles.offset)[:, None] + log_z
                position = np.tile(self._lattice.position(log_risk).ravel(), (_N_CELLS, 1))
                values, slopes = np.empty((2, *position.shape))
                interpolate_rows(log_means, position, values, slopes)
                in_cell = np.diff(np.exp(values), axis=0, prepend=0.0).reshape(-1, *log_risk.shape)
                if self._clocks.death is not None:
                    in_cell *= self._alive(rates, log_z, profiles, grid.ends - grid.widths / 2)
                return np.exp(self._to_times @ np.log((in_cell @ chance).cumsum(axis=0))).T

            return for_profiles

        return self._each_stratum(vector, curve)


def jacobian(fit: EpisodeFit, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """A prediction at the fit, and its derivatives in the parameters along a new last axis."""
    values = function(fit.vector)
    slopes = np.zeros((*values.shape, len(fit.vector)))
    for block in _PREDICTIVE:
        for j in range(*fit.parameters.blocks[block]):
            near = fit.vector.copy()
            near[j] += _STEP
            slopes[..., j] = (function(near) - values) / _STEP
    return values, slopes
