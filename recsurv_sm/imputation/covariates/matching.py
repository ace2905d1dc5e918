"""Predictive mean matching, by which the missing values of a numeric covariate are drawn."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from recsurv_sm.base.arrays import Bools, Floats, Ints

_DONORS = 5
# A normal prior on standardised coefficients, wide enough to matter only where the data are silent.
_LINEAR_PRECISION = 1e-4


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
