import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from recsurv_sm.base.errors import DataError


def test_each_spelling_of_a_subset_gives_the_design_of_those_rows(cox, data):
    chosen = data["g"] != "a"
    weights = np.arange(1.0, len(data) + 1)
    expected = cox("x + g", data[chosen], extras={"weights": weights[chosen]})
    for subset in ["g != 'a'", chosen, list(chosen), data.index[chosen]]:
        design = cox("x + g", subset=subset, extras={"weights": weights})
        assert design.index.equals(expected.index)
        assert not design.dropped
        assert_array_equal(design.exog, expected.exog)
        assert_array_equal(design.extras["weights"], expected.extras["weights"])


def test_knots_come_from_the_whole_table_as_in_r(cox, data):
    right = "ns(x, 3) + scale(z)"
    assert_allclose(cox(right, subset="x > 0").exog, cox(right).exog[data["x"] > 0])


def test_rows_outside_the_subset_may_be_faulty(cox, data):
    data.loc[0, "time"] = -1
    assert len(cox("x", subset="time >= 0").rows) == len(data) - 1


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("x", "must be a condition"),
        ("x > 1e9", "No rows"),
        ([True, False], "has 2 values"),
        ([0, 1, 1, 0], "more than once"),
        ([-5], "do not have"),
    ],
)
def test_a_faulty_subset_is_explained(cox, subset, message):
    with pytest.raises(DataError, match=message):
        cox("x", subset=subset)
