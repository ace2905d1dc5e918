"""Finding aliased columns, by one rule for every model.

A column is aliased if the columns before it leave less than 1e-11 of its variance unexplained. So
of two columns that say the same, the later one is left out. A shift or a change of unit makes no
difference.
"""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats

_UNEXPLAINED_SHARE = 1e-11
# A constant column has no variance: what is left of it is rounding if under this share of it.
_ROUNDING = 1e-12


def estimable_columns(
    matrix: Floats, weights: Floats | None = None, *, implicit_intercept: bool = False
) -> Bools:
    """Mark the columns of a design matrix that are not aliased.

    Parameters
    ----------
    matrix : ndarray
    weights : ndarray, optional
        Case weights.
    implicit_intercept : bool
        Whether the model has a constant that is not among the columns, such as a baseline hazard.
    """
    if matrix.size == 0:
        return np.zeros(matrix.shape[1], dtype=bool)
    return _search(*_root_and_floor(matrix, weights, implicit_intercept))


def orthonormal_basis(
    matrix: Floats, weights: Floats | None = None, *, implicit_intercept: bool = False
) -> tuple[Floats, Bools]:
    """B such that ``matrix @ B`` has orthogonal columns of mean square 1; and `estimable_columns`.

    B has a column for each estimable column, and its rows for the others are 0. The parameters are
    those of `estimable_columns`. With an implicit intercept, centre the matrix before using B.
    """
    if matrix.size == 0:
        return np.zeros((matrix.shape[1], 0)), np.zeros(matrix.shape[1], dtype=bool)
    root, floor = _root_and_floor(matrix, weights, implicit_intercept)
    is_estimable = _search(root, floor)
    basis = np.zeros((len(is_estimable), is_estimable.sum()))
    if is_estimable.any():
        root = np.asarray(np.linalg.qr(root[:, is_estimable], mode="r"))
        basis[is_estimable] = np.linalg.inv(root) * np.sign(np.diag(root))
    return basis, is_estimable


def estimable_from_information(information: Floats, gross: Floats) -> Bools:
    """Mark the coefficients that hold information beyond that of the coefficients before them.

    Parameters
    ----------
    information : ndarray
    gross : ndarray
        For each centred column, its sum of squares with the weights that the information uses.
    """
    scale = np.sqrt(np.where(gross > 0, gross, np.inf))
    values, vectors = np.linalg.eigh(np.nan_to_num(information / scale / scale[:, None]))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    return _search(root, np.full(len(gross), np.sqrt(_UNEXPLAINED_SHARE)))


def _root_and_floor(
    matrix: Floats, weights: Floats | None, implicit_intercept: bool
) -> tuple[Floats, Floats]:
    """A few rows with the matrix's mean cross products, and the least length that counts."""
    shares = np.ones(len(matrix)) if weights is None else weights
    shares = shares / shares.sum()
    mean = shares @ matrix
    centred = (matrix - mean) * np.sqrt(shares)[:, None]
    root = np.asarray(np.linalg.qr(centred, mode="r"))
    spread = np.hypot.reduce(root, axis=0, initial=0.0)
    floor = np.maximum(np.sqrt(_UNEXPLAINED_SHARE) * spread, _ROUNDING * np.abs(mean))
    if not implicit_intercept:
        root = np.vstack([mean, root])
    return root, floor


def _search(root: Floats, floor: Floats) -> Bools:
    """Gram-Schmidt in order: keep each column of which more than its ``floor`` is left."""
    is_estimable = np.zeros(len(floor), dtype=bool)
    basis = np.empty((len(floor), len(root)))
    rank = 0
    for j in np.flatnonzero(floor > 0):
        earlier = basis[:rank]
        rest = root[:, j] / floor[j]
        rest -= (earlier @ rest) @ earlier
        rest -= (earlier @ rest) @ earlier  # The second pass removes the rounding of the first.
        length = np.sqrt(rest @ rest)
        if length > 1:
            is_estimable[j] = True
            basis[rank] = rest / length
            rank += 1
    return is_estimable
