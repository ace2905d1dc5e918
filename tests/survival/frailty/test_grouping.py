import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from recsurv_sm.survival.frailty.grouping import Grouping


def test_callers_see_only_their_own_codes():
    rng = np.random.default_rng(8)
    codes, values, of_groups = rng.integers(2, 60, 100), rng.normal(size=100), rng.normal(size=64)
    groups = Grouping(codes, 64)  # Some have no rows.
    assert_allclose(groups.sums(values), np.bincount(codes, values, 64))
    assert_array_equal(groups.spread(of_groups), of_groups[codes])
    expected = values + of_groups[codes]
    groups.add(of_groups, values)
    assert_array_equal(values, expected)
