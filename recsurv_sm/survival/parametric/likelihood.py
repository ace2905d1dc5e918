"""The likelihood of right-censored times under a family, for many sets of row weights at once.

Parameters are in the order: coefficients, ancillary parameters, the cured fraction's coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.survival.parametric.families import Family
from recsurv_sm.survival.parametric.newton import Derivatives, Maxima, maximise

# Arrays of about this many numbers stay in the processor's cache.
_BLOCK = 16_000
_ALIASED = 1e-9
_FIT_TOLERANCE = 1e-9
# A refit stops within a tenth of a standard error of its maximum, then takes one more step.
_REFIT_TOLERANCE = 1e-2
_RIDGE_STEP = 0.05
_PLATEAU = 1e-3
# A value is extreme at this many times its column's median distance from the median.
_EXTREME = 100


@dataclass(frozen=True)
class Regressors:
    """Covariates of the survival times, and of the cured fraction (no columns without one)."""

    exog: Floats
    cure: Floats

    def take(self, rows: Ints) -> Regressors:
        return Regressors(self.exog[rows], self.cure[rows])


@dataclass(frozen=True)
class _Block:
    """One linear predictor: ``matrix`` times the parameters at ``columns``."""

    matrix: Floats
    columns: slice

    def predictor(self, params: Floats) -> Floats:
        return params[:, self.columns] @ self.matrix.T


def _blocks(family: Family, regressors: Regressors, log_time: Floats) -> list[_Block]:
    p, q = regressors.exog.shape[1], len(family.ancillary)
    shared, *others = family.bases(log_time)
    first = regressors.exog if shared is None else np.hstack([regressors.exog, shared])
    return [_Block(first, slice(0, first.shape[1]))] + [
        _Block(regressors.cure, slice(p + q, None))
        if basis is None
        else _Block(basis, slice(p, p + q))
        for basis in others
    ]


def log_survival(family: Family, params: Floats, regressors: Regressors, time: Floats) -> Floats:
    """log S(t | x), with a row for each row of ``params`` and a column for each time."""
    log_time = np.log(np.where(time == 0, 1, time))
    eta = [block.predictor(params) for block in _blocks(family, regressors, log_time)]
    with np.errstate(all="ignore"):
        answer = family.log_survival(eta, log_time)
    answer[:, time == 0] = 0
    return answer


def independent_columns(matrix: Floats) -> Bools:
    """Which columns are not combinations of those before them."""
    root = np.asarray(np.linalg.qr(matrix, mode="r"))
    keep = np.zeros(matrix.shape[1], dtype=bool)
    for j, column in enumerate(root.T):
        residual = column - root[:, keep] @ np.linalg.lstsq(root[:, keep], column, rcond=1e-15)[0]
        keep[j] = np.linalg.norm(residual) > _ALIASED * np.linalg.norm(column)
    return keep


def _whitener(matrix: Floats) -> Floats:
    """T such that the columns of matrix @ T are orthogonal, with mean square 1."""
    return np.linalg.pinv(np.linalg.qr(matrix, mode="r"), rcond=0) * np.sqrt(len(matrix))


def _scaling(family: Family, regressors: Regressors, log_time: Floats) -> Floats:
    """params = scaling @ working, where the working parameters have no units or collinearity."""
    bases = [basis for basis in family.bases(log_time) if basis is not None]
    parts = [regressors.exog, *([np.vstack(bases)] if bases else []), regressors.cure]
    return linalg.block_diag(*[_whitener(part) for part in parts if part.size])


@dataclass(frozen=True)
class _Piece:
    """Some rows that all died, or were all censored."""

    rows: Ints
    died: bool
    log_time: Floats
    blocks: list[_Block]


class Likelihood:
    """The log-likelihood and its derivatives. Rows whose time is 0 or NaN play no part."""

    def __init__(
        self,
        family: Family,
        regressors: Regressors,
        time: Floats,
        died: Bools,
        scaling: Floats | None = None,
    ) -> None:
        used = np.flatnonzero(time > 0)
        if scaling is None:
            scaling = _scaling(family, regressors.take(used), np.log(time[used]))
        self.family, self.died, self.scaling = family, died & (time > 0), scaling
        self._pieces = []
        for status in (True, False):
            alike = used[died[used] == status]
            for first in range(0, len(alike), _BLOCK):
                rows = alike[first : first + _BLOCK]
                log_time = np.log(time[rows])
                blocks = [
                    _Block(block.matrix @ scaling[block.columns, block.columns], block.columns)
                    for block in _blocks(family, regressors.take(rows), log_time)
                ]
                self._pieces.append(_Piece(rows, status, log_time, blocks))

    def _working(self, params: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self.scaling, params.T).T, float)

    def _evaluate(self, working: Floats, weights: Floats) -> Derivatives:
        n, size = len(weights), working.shape[1]
        value, score, hessian = np.zeros(n), np.zeros((n, size)), np.zeros((n, size, size))
        for piece in self._pieces:
            at_once = n if len(working) == 1 else _BLOCK // len(piece.rows)
            for first in range(0, n, at_once):
                some = slice(first, first + at_once)
                sums = value[some], score[some], hessian[some]
                self._add(piece, working[some], weights[some].take(piece.rows, axis=1), sums)
        return value, score, -hessian

    def _add(self, piece: _Piece, working: Floats, weights: Floats, sums: Derivatives) -> None:
        """The chain rule, from derivatives by predictor to derivatives by parameter."""
        value, score, hessian = sums
        eta = [block.predictor(working) for block in piece.blocks]
        loglike, first, second = self.family.derivatives(eta, piece.log_time, piece.died)
        constant = np.ones((1, 1))
        value += _cross(weights, loglike, constant, constant)[:, 0, 0]
        for block, derivative in zip(piece.blocks, first, strict=True):
            score[:, block.columns] += _cross(weights, derivative, constant, block.matrix)[:, 0]
        for (j, k), derivative in second.items():
            left, right = piece.blocks[j], piece.blocks[k]
            term = _cross(weights, derivative, left.matrix, right.matrix)
            hessian[:, left.columns, right.columns] += term
            if j != k:
                hessian[:, right.columns, left.columns] += term.transpose(0, 2, 1)

    def at(self, params: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood, score and information, the last two for the working parameters."""
        with np.errstate(all="ignore"):
            value, score, information = self._evaluate(
                self._working(params[None]), np.ones((1, len(self.died)))
            )
        return float(value[0]), score[0], information[0]

    def maximise(
        self, start: Floats, weights: Floats, tolerance: float = _REFIT_TOLERANCE
    ) -> Maxima:
        """A fit for each row of ``weights``, all from the parameters ``start``."""
        found = maximise(
            lambda working, which: self._evaluate(working, weights[which]),
            self._working(start[None]),
            len(weights),
            tolerance,
        )
        converged = found.converged & (weights @ self.died > 0)
        return Maxima(found.params @ self.scaling.T, converged, found.step @ self.scaling.T)


def _cross(weights: Floats, values: Floats, left: Floats, right: Floats) -> Floats:
    """left' diag(weights * values) right for each row of weights; a single row is repeated."""
    weighted = weights * values
    if len(right) == 1:
        summed = weighted.sum(axis=1, keepdims=True) if len(left) == 1 else weighted
        return (summed @ left)[:, :, None] * right
    if len(left) == 1:
        return left.T * (weighted @ right)[:, None, :]
    return (weighted[:, None, :] * np.ascontiguousarray(left.T)) @ right


@dataclass(frozen=True)
class SurvivalFit:
    """A maximum. ``unbounded`` marks parameters along which the likelihood was still rising."""

    params: Floats
    cov: Floats
    llf: float
    converged: bool
    unbounded: Bools
    scaling: Floats | None = None
    """The units that the search needed, where extreme rows made the usual ones useless."""


def fit_survival(family: Family, regressors: Regressors, time: Floats, died: Bools) -> SurvivalFit:
    """Maximise from each of the family's starting values. Columns must be independent."""
    fit = _best_of_starts(family, regressors, time, died)
    if fit.converged and not fit.unbounded.any():
        return fit
    again = _fit_past_extreme_rows(family, regressors, time, died)
    return again if again is not None and not again.llf < fit.llf else fit


def _fit_past_extreme_rows(
    family: Family, regressors: Regressors, time: Floats, died: Bools
) -> SurvivalFit | None:
    """A fit to all rows, from the maximum of the ordinary ones and in their units.

    In the units of a column that has a value such as -9999999, that maximum is too far to reach.
    """
    extreme = np.zeros(len(time), dtype=bool)
    for column in np.hstack([regressors.exog, regressors.cure]).T:
        distance = np.abs(column - np.median(column))
        if distance.any():
            extreme |= distance > _EXTREME * np.median(distance[distance > 0])
    rows = np.flatnonzero(~extreme & (time > 0))
    ordinary = regressors.take(rows)
    if not extreme.any() or not died[rows].any():
        return None
    if not (independent_columns(ordinary.exog).all() and independent_columns(ordinary.cure).all()):
        return None
    start = _best_of_starts(family, ordinary, time[rows], died[rows]).params
    scaling = _scaling(family, ordinary, np.log(time[rows]))
    fit = _fit_from(Likelihood(family, regressors, time, died, scaling), start)
    return replace(fit, scaling=scaling) if fit.converged else None


def _best_of_starts(
    family: Family, regressors: Regressors, time: Floats, died: Bools
) -> SurvivalFit:
    likelihood = Likelihood(family, regressors, time, died)
    fits = [
        _fit_from(likelihood, _start_params(start, len(family.ancillary), regressors))
        for start in family.starts(float(np.log(time.sum() / died.sum())))
    ]
    return max(fits, key=lambda fit: fit.llf if np.isfinite(fit.llf) else -np.inf)


def _start_params(start: list[float], n_ancillary: int, regressors: Regressors) -> Floats:
    def constant(matrix: Floats, level: float) -> Floats:
        return np.linalg.lstsq(matrix, np.full(len(matrix), level), rcond=1e-15)[0]

    ancillary = start[1 : 1 + n_ancillary]
    return np.concatenate(
        [constant(regressors.exog, start[0]), ancillary, constant(regressors.cure, start[-1])]
    )


def _fit_from(likelihood: Likelihood, start: Floats) -> SurvivalFit:
    found = likelihood.maximise(start, np.ones((1, len(likelihood.died))), _FIT_TOLERANCE)
    params, scaling = found.params[0], likelihood.scaling
    llf, _, information = likelihood.at(params)
    cov, drift = np.full(information.shape, np.nan), np.abs(found.step[0])
    if np.isfinite(information).all():
        curvature, axes = np.linalg.eigh(information)
        root = scaling @ axes / np.sqrt(np.maximum(curvature, 1e-14 * np.abs(curvature).max()))
        cov = root @ root.T
        # On a plateau the derivatives are rounding error, so try a stride along the flattest axis.
        stride = scaling @ axes[:, np.abs(curvature).argmin()]
        if any(likelihood.at(params + by * stride)[0] > llf - _PLATEAU for by in (-3, 3)):
            drift = np.maximum(drift, np.abs(stride))
    units = np.linalg.norm(scaling, axis=1)
    unbounded = drift > _RIDGE_STEP * units
    unbounded |= np.sqrt(np.diag(cov)) > 100 * units
    return SurvivalFit(params, cov, llf, bool(found.converged[0]), unbounded)
