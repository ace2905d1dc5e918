"""Drawing one variable's missing values given complete predictors, as chained equations do."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import log_softmax

from recsurv_sm.base.arrays import Bools, Floats, Ints

_DONORS = 5
# Normal priors on standardised coefficients, wide enough to matter only where the data are silent.
_LINEAR_PRECISION = 1e-4
_LOGIT_PRECISION = 1 / 10**2


def with_intercept(predictors: Floats) -> Floats:
    """A column of ones, then each predictor that varies, standardised."""
    spread = predictors.std(axis=0)
    varying = spread > 1e-12 * np.abs(predictors).max(axis=0, initial=0)
    standard = (predictors - predictors.mean(axis=0))[:, varying] / spread[varying]
    return np.column_stack([np.ones(len(predictors)), standard])


def match_means(rng: np.random.Generator, exog: Floats, values: Floats, missing: Bools) -> Ints:
    """Predictive mean matching: for each missing value, the position of a donor.

    Donors are ranked by the fitted regression, and the missing values by a draw of it.
    """
    known = rng.permutation(np.flatnonzero(~missing))  # so that ties are broken at random
    x, y = exog[known], values[known] - values[known].mean()
    root = cho_factor(x.T @ x + _LINEAR_PRECISION * np.eye(x.shape[1]))
    beta = cho_solve(root, x.T @ y)
    fitted = x @ beta
    sigma = np.sqrt(((y - fitted) ** 2).sum() / rng.chisquare(max(len(y) - len(beta), 1)))
    drawn = beta + sigma * solve_triangular(root[0], rng.standard_normal(len(beta)))
    order = np.argsort(fitted, kind="stable")
    target, width = exog[missing] @ drawn, min(2 * _DONORS, len(known))
    first = np.clip(np.searchsorted(fitted[order], target) - _DONORS, 0, len(known) - width)
    window = order[first[:, None] + np.arange(width)]
    nearest = np.argsort(np.abs(fitted[window] - target[:, None]), axis=1, kind="stable")
    rows = np.arange(len(target))
    return known[window[rows, nearest[rows, rng.integers(min(_DONORS, width), size=len(rows))]]]


def draw_levels(rng: np.random.Generator, exog: Floats, codes: Ints, missing: Bools) -> Ints:
    """Multinomial logistic regression: draw its coefficients, then each missing code."""
    levels, observed = np.unique(codes[~missing], return_inverse=True)
    if len(levels) == 1:
        return np.full(missing.sum(), levels[0])
    beta, root = _fit_logit(exog[~missing], observed, len(levels))
    beta = beta + solve_triangular(root, rng.standard_normal(beta.size)).reshape(beta.shape)
    cumulative = np.exp(_log_probabilities(exog[missing], beta)).cumsum(axis=1)[:, :-1]
    return levels[(rng.random((len(cumulative), 1)) > cumulative).sum(axis=1)]


def _log_probabilities(exog: Floats, beta: Floats) -> Floats:
    return log_softmax(np.column_stack([np.zeros(len(exog)), exog @ beta.T]), axis=1)


def _fit_logit(x: Floats, y: Ints, n_levels: int) -> tuple[Floats, Floats]:
    """The posterior mode, with a row for each level but the first, and the curvature's root."""
    k, size = n_levels - 1, x.shape[1]
    indicators = np.eye(n_levels)[y]

    def objective(beta: Floats) -> float:
        fit = (indicators * _log_probabilities(x, beta)).sum()
        return float(fit - _LOGIT_PRECISION * (beta**2).sum() / 2)

    beta = np.zeros((k, size))
    # The objective is strictly concave, so Newton's method with step halving always converges.
    while True:
        p = np.exp(_log_probabilities(x, beta))[:, 1:]
        score = ((indicators[:, 1:] - p).T @ x - _LOGIT_PRECISION * beta).ravel()
        weighted = (p[:, :, None] * x[:, None, :]).reshape(len(x), -1)
        information = _LOGIT_PRECISION * np.eye(k * size) - weighted.T @ weighted
        for block in (slice(j * size, (j + 1) * size) for j in range(k)):
            information[block, block] += weighted[:, block].T @ x
        root = cho_factor(information)
        step = cho_solve(root, score)
        if score @ step < 1e-10 * len(x):
            return beta, root[0]
        step, before = step.reshape(k, size), objective(beta)
        while objective(beta + step) < before:
            step /= 2
        beta = beta + step
