import numpy as np
import pytest

from recsurv_sm.numerics.aliasing import (
    estimable_columns,
    estimable_from_information,
    orthonormal_basis,
)

X, NOISE, OTHER = np.random.default_rng(0).normal(size=(3, 200))
ONES = np.ones(200)


@pytest.mark.parametrize(("gap", "expected"), [(0, False), (1e-7, False), (1e-4, True)])
@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (1e6, 1), (0, 1e-12), (5, 1e12)])
def test_every_route_treats_a_nearly_collinear_pair_alike(gap, expected, shift, unit):
    matrix = np.column_stack([X, (X + gap * NOISE + shift) * unit, OTHER])
    centred = matrix - matrix.mean(axis=0)
    gram = centred.T @ centred
    answer = [True, expected, True]
    assert estimable_columns(matrix, implicit_intercept=True).tolist() == answer
    assert estimable_columns(np.column_stack([ONES, matrix])).tolist() == [True, *answer]
    assert estimable_from_information(gram, np.diag(gram)).tolist() == answer


def test_constants_zeros_and_more_columns_than_rows():
    matrix = np.column_stack([0 * X, X > 0, X <= 0, 0.1 * ONES, X])
    assert estimable_columns(matrix).tolist() == [False, True, True, False, True]
    assert estimable_columns(np.column_stack([X, NOISE, OTHER])[:2]).tolist() == [True, True, False]


def test_the_basis_is_orthonormal_in_the_weights():
    weights = np.exp(NOISE)
    matrix = np.column_stack([ONES, X + 100, 2 * X, OTHER])
    basis, is_estimable = orthonormal_basis(matrix, weights)
    columns = matrix @ basis
    assert is_estimable.tolist() == [True, True, False, True] and not basis[2].any()
    np.testing.assert_allclose(columns.T * weights @ columns / weights.sum(), np.eye(3), atol=1e-12)
