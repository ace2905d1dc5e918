import numpy as np
import pytest
from numpy.testing import assert_array_equal

from recsurv_sm.numerics.times import sort_times

RNG = np.random.default_rng(5)
TIMES = {
    "one": np.array([3.0]),
    "all equal": np.full(8, 2.5),
    "whole days": RNG.integers(-50, 50, 1024).astype(float),
    "continuous": RNG.exponential(size=1023),
    "apart by rounding": np.append(1 + RNG.integers(9, size=500) * 2.0**-52, 1e6),
    "an outlier that hides the rest": np.append(RNG.normal(size=500), 1e200),
    "a range that overflows": np.append(RNG.normal(size=50), [1.7e308, -1.7e308, 1e308]),
    "a range that underflows": RNG.integers(4, size=50) * 5e-324,
}


@pytest.mark.parametrize("name", TIMES)
def test_times_are_sorted_as_numpy_sorts_them(name):
    given = TIMES[name].copy()
    order, times = sort_times(given)
    assert_array_equal(order, np.argsort(TIMES[name], kind="stable"))
    assert_array_equal(times, np.sort(TIMES[name]))
    assert_array_equal(given, TIMES[name])
