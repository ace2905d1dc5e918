"""Find the maximum of a survival likelihood, and tell whether it is a proper one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.schema import stored
from recsurv_sm.numerics.aliasing import estimable_columns
from recsurv_sm.survival.parametric.family import Family
from recsurv_sm.survival.parametric.likelihood import Lifetimes, SurvivalLikelihood, working_scale

_FIT_TOLERANCE = 1e-9
_RIDGE_STEP = 0.05
_PLATEAU = 1e-3
# A value is extreme at this many times its column's median distance from the median.
_EXTREME = 100
# Beyond ten times this many rows, the search begins from the maximum of a sample of this size.
_PILOT_ROWS = 10_000


@stored("survival_fit", "params cov llf converged unbounded scaling")
@dataclass(frozen=True)
class SurvivalFit:
    """A maximum. ``unbounded`` marks parameters along which the likelihood was still rising."""

    params: Floats
    cov: Floats
    llf: float
    converged: bool
    unbounded: Bools
    scaling: Floats | None = None
    """The units of the search's working parameters."""

    @property
    def is_regular(self) -> bool:
        return self.converged and not self.unbounded.any()

    @property
    def is_well_identified(self) -> bool:
        """Whether it is regular, and no standard error would move a typical predictor by 1."""
        if self.scaling is None or not self.is_regular:
            return False
        return bool((np.diag(self.cov) < (self.scaling**2).sum(axis=1)).all())


def fit_survival(family: Family, data: Lifetimes) -> SurvivalFit:
    """Maximise from each of the family's starting values. Columns must be independent."""
    fit = _fit_from_pilot(family, data) or _best_of_starts(family, data)
    if fit.is_regular:
        return fit
    again = _fit_past_extreme_rows(family, data)
    return again if again is not None and not again.llf < fit.llf else fit


def _can_be_fitted(data: Lifetimes) -> bool:
    matrices = data.regressors.exog, data.regressors.cure
    return bool(data.died.any()) and all(estimable_columns(x).all() for x in matrices)


def _fit_from_pilot(family: Family, data: Lifetimes) -> SurvivalFit | None:
    """A regular fit to many rows, from that of a sample; where there is one start to improve on."""
    used = np.flatnonzero(data.is_used)
    if len(used) < 10 * _PILOT_ROWS or len(family.starts(0.0)) > 1:
        return None
    sample = data.take(used[:: len(used) // _PILOT_ROWS])
    if not _can_be_fitted(sample) or not (pilot := _best_of_starts(family, sample)).is_regular:
        return None
    fit = _fit_from(SurvivalLikelihood(family, data, pilot.scaling), pilot.params)
    return fit if fit.is_regular else None


def _fit_past_extreme_rows(family: Family, data: Lifetimes) -> SurvivalFit | None:
    """A fit to all rows, from the maximum of the ordinary ones and in their units.

    In the units of a column that has a value such as -9999999, that maximum is too far to reach.
    """
    extreme = np.zeros(len(data.time), dtype=bool)
    for column in np.hstack([data.regressors.exog, data.regressors.cure]).T:
        distance = np.abs(column - np.median(column))
        if distance.any():
            extreme |= distance > _EXTREME * np.median(distance[distance > 0])
    ordinary = data.take(np.flatnonzero(~extreme & data.is_used))
    if not extreme.any() or not _can_be_fitted(ordinary):
        return None
    start = _best_of_starts(family, ordinary).params
    fit = _fit_from(SurvivalLikelihood(family, data, working_scale(family, ordinary)), start)
    return fit if fit.converged else None


def _best_of_starts(family: Family, data: Lifetimes) -> SurvivalFit:
    likelihood = SurvivalLikelihood(family, data)
    exposure = data.time if data.start is None else data.time - data.start
    log_mean = float(np.log(exposure.sum() / data.died.sum()))
    fits = [
        _fit_from(likelihood, _start_params(start, len(family.ancillary), data))
        for start in family.starts(log_mean)
    ]
    return max(fits, key=lambda fit: fit.llf if np.isfinite(fit.llf) else -np.inf)


def _start_params(start: list[float], n_ancillary: int, data: Lifetimes) -> Floats:
    """Coefficients that bring each linear predictor as near as they can to its starting level."""
    regressors = data.regressors
    levels = [np.full(len(data.time), start[0]), np.full(len(data.time), start[-1])]
    if regressors.offset is not None:
        levels[1 if regressors.cure.shape[1] else 0] -= regressors.offset
    coefficients = np.linalg.lstsq(regressors.exog, levels[0], rcond=1e-15)[0]
    of_cure = np.linalg.lstsq(regressors.cure, levels[1], rcond=1e-15)[0]
    return np.concatenate([coefficients, start[1 : 1 + n_ancillary], of_cure])


def _fit_from(likelihood: SurvivalLikelihood, start: Floats) -> SurvivalFit:
    data = likelihood.data
    # The tolerances are for weights near 1, whatever their unit.
    unit = 1.0 if data.weights is None else float(data.weights[data.is_used].mean())
    found = likelihood.maximise(start, np.ones((1, len(data.time))), _FIT_TOLERANCE * unit)
    params = found.params[0]
    scaling = likelihood.scaling
    llf, _, information = likelihood.evaluate(params)
    cov = np.full(information.shape, np.nan)
    drift = np.abs(found.step[0])
    if np.isfinite(information).all():
        curvature, axes = np.linalg.eigh(information)
        root = scaling @ axes / np.sqrt(np.maximum(curvature, 1e-14 * np.abs(curvature).max()))
        cov = root @ root.T
        # On a plateau the derivatives are rounding error, so try a stride along the flattest axis.
        stride = scaling @ axes[:, np.abs(curvature).argmin()]
        if any(
            likelihood.evaluate(params + by * stride)[0] > llf - _PLATEAU * unit for by in (-3, 3)
        ):
            drift = np.maximum(drift, np.abs(stride))
    units = np.linalg.norm(scaling, axis=1)
    unbounded = drift > _RIDGE_STEP * units
    unbounded |= np.sqrt(np.diag(cov) * unit) > 100 * units
    return SurvivalFit(params, cov, llf, bool(found.converged[0]), unbounded, scaling)
