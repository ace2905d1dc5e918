"""The likelihood of survival times under a family, for many sets of row weights at once.

With h* the general population's hazard (0 without a life table), a row adds

    died log(h* + h(time)) + log S(time) - log S(start).

Parameters are in the order: coefficients, ancillary parameters, the cured fraction's coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.schema import added, stored
from recsurv_sm.numerics.newton import Derivatives, Maxima, maximise_batch
from recsurv_sm.survival.parametric.family import Family, RowDerivatives

# Arrays of about this many numbers stay in the processor's cache.
_BLOCK = 16_000
# A refit stops within a tenth of a standard error of its maximum, then takes one more step.
_REFIT_TOLERANCE = 1e-2


def _rows_of(values: Floats | None, rows: Ints) -> Floats | None:
    return None if values is None else values[rows]


@stored("survival_regressors", "exog cure offset", migrations=[added(offset=None)])
@dataclass(frozen=True)
class Regressors:
    """Covariates of the survival times, and of the cured fraction (no columns without one).

    The offset goes with the formula's covariates: to the cured fraction, if there is one.
    """

    exog: Floats
    cure: Floats
    offset: Floats | None = None

    @property
    def is_complete(self) -> Bools:
        total = self.exog.sum(axis=1) + self.cure.sum(axis=1)
        return np.isfinite(total if self.offset is None else total + self.offset)

    def take(self, rows: Ints) -> Regressors:
        exog, cure = self.exog.take(rows, axis=0), self.cure.take(rows, axis=0)
        return Regressors(exog, cure, _rows_of(self.offset, rows))


@stored("lifetimes", "regressors time died start weights background")
@dataclass(frozen=True)
class Lifetimes:
    """The data of a likelihood. Rows whose time is 0 or NaN, or whose weight is 0, play no part."""

    regressors: Regressors
    time: Floats
    died: Bools
    start: Floats | None = None
    weights: Floats | None = None
    background: Floats | None = None
    """The general population's hazard at each row's time, if the family is for the excess."""

    @property
    def is_used(self) -> Bools:
        followed = self.time > (0 if self.start is None else self.start)
        return followed if self.weights is None else followed & (self.weights > 0)

    def take(self, rows: Ints) -> Lifetimes:
        optional = (_rows_of(part, rows) for part in (self.start, self.weights, self.background))
        return Lifetimes(self.regressors.take(rows), self.time[rows], self.died[rows], *optional)


@dataclass(frozen=True)
class _Predictor:
    """One linear predictor: ``matrix`` times the parameters at ``columns``, plus any offset."""

    matrix: Floats
    columns: slice
    offset: Floats | None = None

    def evaluate(self, params: Floats) -> Floats:
        eta = params[:, self.columns] @ self.matrix.T
        return eta if self.offset is None else eta + self.offset

    def rescaled(self, scaling: Floats) -> _Predictor:
        matrix = self.matrix @ scaling[self.columns, self.columns]
        return _Predictor(matrix, self.columns, self.offset)


def _predictors(family: Family, regressors: Regressors, log_time: Floats) -> list[_Predictor]:
    p, q = regressors.exog.shape[1], len(family.ancillary)
    shared, *others = family.bases(log_time)
    first = regressors.exog if shared is None else np.hstack([regressors.exog, shared])
    offset = None if regressors.cure.shape[1] else regressors.offset
    predictors = [_Predictor(first, slice(0, first.shape[1]), offset)]
    for basis in others:
        if basis is None:
            predictors.append(_Predictor(regressors.cure, slice(p + q, None), regressors.offset))
        else:
            predictors.append(_Predictor(basis, slice(p, p + q)))
    return predictors


def log_survival(family: Family, params: Floats, regressors: Regressors, time: Floats) -> Floats:
    """log S(t | x), with a row for each row of ``params`` and a column for each time."""
    log_time = np.log(np.where(time == 0, 1, time))
    eta = [predictor.evaluate(params) for predictor in _predictors(family, regressors, log_time)]
    with np.errstate(all="ignore"):
        answer = family.log_survival(eta, log_time)
    answer[:, time == 0] = 0
    return answer


def _whitener(matrix: Floats) -> Floats:
    """T such that the columns of matrix @ T are orthogonal, with mean square 1."""
    return np.linalg.pinv(np.linalg.qr(matrix, mode="r"), rcond=0) * np.sqrt(len(matrix))


def working_scale(family: Family, data: Lifetimes) -> Floats:
    """params = scaling @ working, where the working parameters have no units or collinearity."""
    used = np.flatnonzero(data.is_used)
    regressors = data.regressors.take(used)
    bases = [basis for basis in family.bases(np.log(data.time[used])) if basis is not None]
    parts = [regressors.exog, *([np.vstack(bases)] if bases else []), regressors.cure]
    return linalg.block_diag(*[_whitener(part) for part in parts if part.size])


@dataclass(frozen=True)
class _LikeRows:
    """Some rows that all died, or all survived a time. ``factor`` multiplies their terms."""

    rows: Ints
    died: bool
    log_time: Floats
    predictors: list[_Predictor]
    factor: Floats | None
    background: Floats | None

    def derivatives(self, family: Family, working: Floats) -> RowDerivatives:
        eta = [predictor.evaluate(working) for predictor in self.predictors]
        own = family.derivatives(eta, self.log_time, self.died)
        if self.background is None:
            return own
        return _with_background(own, family.derivatives(eta, self.log_time, False), self.background)


def _with_background(
    density: RowDerivatives, survival: RowDerivatives, background: Floats
) -> RowDerivatives:
    """Of log(f + h* S), from those of log f and log S: a death is from one cause or the other."""
    value = np.logaddexp(density[0], np.log(background) + survival[0])
    share = np.exp(density[0] - value)
    # Where the density underflows, its derivatives may be infinite, and count for nothing.
    gaps = [np.where(share == 0, 0, f - s) for f, s in zip(density[1], survival[1], strict=True)]
    first = [s + share * gap for s, gap in zip(survival[1], gaps, strict=True)]
    spread = share * (1 - share)
    second = {}
    for j, k in combinations_with_replacement(range(len(gaps)), 2):
        second[j, k] = spread * gaps[j] * gaps[k]
        if (j, k) in survival[2]:
            gap = np.where(share == 0, 0, density[2][j, k] - survival[2][j, k])
            second[j, k] += survival[2][j, k] + share * gap
        elif not second[j, k].any():
            del second[j, k]
    return value, first, second


class SurvivalLikelihood:
    """The log-likelihood and its derivatives, less the life table's own cumulative hazard."""

    def __init__(self, family: Family, data: Lifetimes, scaling: Floats | None = None) -> None:
        self.family = family
        self.data = data
        self.scaling = working_scale(family, data) if scaling is None else scaling
        used = data.is_used
        self._died = data.died & used
        self._parts = [
            *self._split(self._died, data.time, data.weights, died=True),
            *self._split(used & ~data.died, data.time, data.weights, died=False),
        ]
        if data.start is not None:
            weights = np.ones(len(used)) if data.weights is None else data.weights
            self._parts += self._split(used & (data.start > 0), data.start, -weights, died=False)

    def _split(
        self, chosen: Bools, time: Floats, factor: Floats | None, died: bool
    ) -> list[_LikeRows]:
        alike = np.flatnonzero(chosen)
        parts = []
        for first in range(0, len(alike), _BLOCK):
            rows = alike[first : first + _BLOCK]
            log_time = np.log(time[rows])
            predictors = _predictors(self.family, self.data.regressors.take(rows), log_time)
            predictors = [predictor.rescaled(self.scaling) for predictor in predictors]
            background = _rows_of(self.data.background, rows) if died else None
            parts.append(
                _LikeRows(rows, died, log_time, predictors, _rows_of(factor, rows), background)
            )
        return parts

    def _working(self, params: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self.scaling, params.T).T, float)

    def _evaluate(self, working: Floats, weights: Floats) -> Derivatives:
        n, size = len(weights), working.shape[1]
        value, score, hessian = np.zeros(n), np.zeros((n, size)), np.zeros((n, size, size))
        for part in self._parts:
            at_once = n if len(working) == 1 else _BLOCK // len(part.rows)
            for first in range(0, n, at_once):
                some = slice(first, first + at_once)
                sums = value[some], score[some], hessian[some]
                self._add(part, working[some], weights[some].take(part.rows, axis=1), sums)
        return value, score, -hessian

    def _add(self, part: _LikeRows, working: Floats, weights: Floats, sums: Derivatives) -> None:
        """The chain rule, from derivatives by predictor to derivatives by parameter."""
        value, score, hessian = sums
        if part.factor is not None:
            weights = weights * part.factor
        loglike, first, second = part.derivatives(self.family, working)
        constant = np.ones((1, 1))
        value += _cross(weights, loglike, constant, constant)[:, 0, 0]
        for eta, derivative in zip(part.predictors, first, strict=True):
            score[:, eta.columns] += _cross(weights, derivative, constant, eta.matrix)[:, 0]
        for (j, k), derivative in second.items():
            left, right = part.predictors[j], part.predictors[k]
            term = _cross(weights, derivative, left.matrix, right.matrix)
            hessian[:, left.columns, right.columns] += term
            if j != k:
                hessian[:, right.columns, left.columns] += term.transpose(0, 2, 1)

    def evaluate(self, params: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood, score and information, the last two for the working parameters."""
        with np.errstate(all="ignore"):
            value, score, information = self._evaluate(
                self._working(params[None]), np.ones((1, len(self._died)))
            )
        return float(value[0]), score[0], information[0]

    def influence(self, params: Floats, cov: Floats) -> Floats:
        """How far each row moves the maximum, ``params``: its weighted score times ``cov``."""
        working = self._working(params[None])
        to_params = np.linalg.solve(self.scaling, cov)
        moves = np.zeros((len(self._died), len(params)))
        for part in self._parts:
            with np.errstate(all="ignore"):
                first = part.derivatives(self.family, working)[1]
            scores = np.zeros((len(params), len(part.rows)))
            for eta, derivative in zip(part.predictors, first, strict=True):
                scores[eta.columns] += eta.matrix.T * derivative
            if part.factor is not None:
                scores *= part.factor
            own = scores.T @ to_params
            moves[part.rows] = own if self.data.start is None else own + moves[part.rows]
        return moves

    def maximise(
        self, start: Floats, weights: Floats, tolerance: float = _REFIT_TOLERANCE
    ) -> Maxima:
        """A fit for each row of ``weights``, all from the parameters ``start``."""
        found = maximise_batch(
            lambda working, which: self._evaluate(working, weights[which]),
            self._working(start[None]),
            len(weights),
            tolerance,
        )
        converged = found.converged & (weights @ self._died > 0)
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
