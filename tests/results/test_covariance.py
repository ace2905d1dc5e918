"""The shared sandwich, against statsmodels' and against sums over pairs of rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from recsurv_sm import DataError
from recsurv_sm.formula.inputs.frames import make_groups
from recsurv_sm.results.covariance import read_covariance_options, robust_covariance

rng = np.random.default_rng(1)
DATA = pd.DataFrame(
    {name: rng.integers(size, size=400) for name, size in [("a", 40), ("b", 31), ("c", 35)]}
)
X = sm.add_constant(rng.normal(size=(400, 2)))
OLS = sm.OLS(rng.normal(size=400) + DATA["a"] / 9 + DATA["b"] / 9, X)
INFLUENCE = (X * OLS.fit().resid.to_numpy()[:, None]) @ np.linalg.inv(X.T @ X)


def read(cov_type=None, cov_kwds=None, groups=None, data=DATA, **model):
    where = {"frame": data, "index": data.index, "rows": np.arange(len(data))}
    return read_covariance_options(cov_type, cov_kwds, groups, **where, **model)


def estimate(*options, **model):
    return robust_covariance(read(*options, **model), INFLUENCE, list("xyz"))


@pytest.mark.parametrize("cov_type", ["HC0", "HC1"])
def test_by_row(cov_type):
    assert_allclose(estimate(cov_type.lower()).matrix, OLS.fit(cov_type=cov_type).cov_params())


@pytest.mark.parametrize("correction", [False, True])
@pytest.mark.parametrize("columns", ["a", ["a", "b"]])
def test_clusters_agree_with_statsmodels(columns, correction):
    options = {"groups": DATA[columns].to_numpy(), "use_correction": correction}
    expected = OLS.fit(cov_type="cluster", cov_kwds=options).cov_params()
    assert_allclose(estimate("cluster", options).matrix, expected)


def test_three_ways_sum_the_pairs_that_share_any_cluster():
    codes = DATA.to_numpy()
    share = (codes[:, None] == codes).any(axis=2)
    expected = INFLUENCE.T @ share @ INFLUENCE
    assert_allclose(estimate(None, None, ["a", "b", "c"]).matrix, expected)
    corrected = estimate(None, {"use_correction": "fewest", "use_t": True}, DATA)
    assert_allclose(corrected.matrix, expected * 31 / 30)
    assert (corrected.t_df, corrected.label) == (30, "robust, by a and b and c")


@pytest.mark.parametrize(
    "groups",
    [
        DATA[["a", "b"]],
        DATA[["a", "b"]].to_numpy().tolist(),
        (DATA["a"], DATA["b"].to_numpy()),
        ["a", DATA["b"].astype(str).tolist()],
    ],
)
def test_every_way_to_give_two_columns(groups):
    assert_allclose(estimate(None, None, groups).matrix, estimate(None, None, ["a", "b"]).matrix)


def test_a_list_of_labels_is_one_way():
    assert estimate(None, None, DATA["a"].astype(str).tolist()).clusters == {"groups": 40}


def test_a_negative_variance_is_reported_or_fixed():
    grid = pd.DataFrame({"a": np.repeat(range(12), 12), "b": np.tile(range(12), 12)})
    chequered = (-1.0) ** (grid["a"] + grid["b"]).to_numpy()
    influence = np.column_stack([chequered, grid["a"] - 5.5, chequered * np.nan])
    found = robust_covariance(read(groups=["a", "b"], data=grid), influence, list("xyz"))
    assert found.matrix[0, 0] == -144
    assert "negative variance to coefficient x," in found.warnings[0]
    options = read(None, {"fix": True}, ["a", "b"], grid)
    fixed = robust_covariance(options, influence, list("xyz"))
    assert_allclose(np.diag(fixed.matrix), [0, found.matrix[1, 1], np.nan], atol=1e-9)
    assert not fixed.warnings
    assert "set to 0" in fixed.notes[-1]


def test_many_fixed_effects_are_no_alarm():
    influence = rng.normal(size=(400, 45))
    found = robust_covariance(read(groups="a"), influence, list(map(str, range(45))))
    assert not found.warnings
    assert "at most 39 coefficients" in found.notes[0]


def test_robust_means_by_subject_where_there_are_subjects():
    assert read("robust").cov_type == "HC0"
    assert estimate("robust", subjects=make_groups("a", DATA["a"])).clusters == {"a": 40}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HC3"}, "linear models"),
        ({"cov_type": "cluster"}, "needs cluster"),
        ({"cov_type": "HC0", "cov_kwds": {"fix": True}}, 'for cov_type="cluster"'),
        ({"groups": "a", "cov_kwds": {"groups": "b"}}, "given twice"),
        ({"groups": ["a", "a"]}, "same name"),
        ({"groups": ["a", "d"]}, "'d'"),
        ({"groups": []}, "empty"),
        ({"groups": "a", "cov_kwds": {"use_correction": "stata"}}, "use_correction"),
        ({"groups": "a", "subjects": make_groups("b", DATA["b"])}, "a changes within b"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        read(**options)


def test_groups_are_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="play no part"):
        assert not estimate("HC0", None, "a").clusters


def test_one_cluster_is_refused():
    with pytest.raises(DataError, match="several clusters"):
        estimate(None, None, np.zeros(400))
