"""What a script written for statsmodels' own count models expects."""

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.imputation.mice import MICEData

import recsurv_sm as rs

FORMULA = "y ~ group + x"


@pytest.fixture
def pair(data):
    """The same Poisson model, as ours and as statsmodels'."""
    return rs.glm_cmp(FORMULA, data, dispersion="0"), smf.poisson(FORMULA, data).fit(disp=0)


def test_the_model_has_its_data(data):
    data.loc[3, "x"] = np.nan
    with pytest.warns(rs.RecsurvWarning, match="was dropped"):
        model = rs.COMPoisson.from_formula(FORMULA, data, data.index < 100, exposure=data["years"])
    assert model.data.frame.equals(data[:100])
    assert model.data.row_labels.equals(data.index[:100].drop(3))
    assert model.exog_names == model.data.design_info.column_names
    assert_allclose(patsy.dmatrix(model.data.design_info, data[:3]), model.exog[:3])


def test_a_patsy_matrix_keeps_its_names(data, pair):
    fit = rs.COMPoisson(*patsy.dmatrices(FORMULA, data)).fit(method="bfgs", disp=0)
    assert list(fit.params.index[:-1]) == list(pair[1].params.index)
    with pytest.raises(rs.DataError, match="method must be one of"):
        fit.model.fit(method="efron")


def test_pairwise_tests(pair):
    ours, theirs = (fit.t_test_pairwise("group", ["hs", "fdr_bh"]).result_frame for fit in pair)
    assert ours.index.equals(theirs.index)
    assert ours.columns.equals(theirs.columns)
    assert_allclose(ours.astype(float), theirs.astype(float), rtol=1e-5)


def test_another_covariance_in_tests(pair):
    cov = 3 * pair[1].cov_params()
    for name in ("t_test", "f_test"):
        ours, theirs = (getattr(fit, name)("x = 0.1", cov_p=cov) for fit in pair)
        assert_allclose(np.ravel(ours.statistic), np.ravel(theirs.statistic), rtol=1e-6)
    reordered = pair[0].wald_test("x = 0", cov.iloc[::-1, ::-1])
    assert reordered.statistic == pytest.approx(pair[0].tvalues["x"] ** 2 / 3)
    with pytest.raises(rs.DataError, match="cov_p must have"):
        pair[0].t_test("x = 0", np.eye(2))


def test_summaries_take_labels(pair):
    labels = [f"b{k}" for k in range(len(pair[0].params))]
    ours, theirs = (fit.summary2(xname=labels, alpha=0.1).tables[1] for fit in pair)
    assert ours.columns.equals(theirs.columns)
    assert_allclose(ours.loc[labels], theirs.loc[labels], rtol=1e-5, atol=1e-12)
    assert "b2" in pair[0].summary2(xname=labels).as_text()
    text = str(pair[0].summary(title="Visits", xname=labels, yname="Count"))
    assert text.startswith("Visits")
    assert "b2" in text
    assert "Count" in text
    with pytest.raises(rs.DataError, match="xname must be a list of"):
        pair[0].summary(xname=["a"])


@pytest.mark.parametrize("options", [{"which": "linear"}, {"average": True}, {}])
def test_predictions(pair, data, options):
    ours, theirs = (fit.get_prediction(data[:9], **options) for fit in pair)
    assert_allclose(ours.predicted, theirs.predicted, rtol=1e-6)
    assert_allclose(ours.se, theirs.se, rtol=1e-5)


def test_two_way_clusters(data):
    data = data.assign(a=np.arange(120) % 30, b=np.arange(120) // 4)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data[["a", "b"]].to_numpy()}}
    theirs = smf.poisson("y ~ x", data).fit(disp=0, **options)
    ours = rs.glm_cmp("y ~ x + cluster(a, b)", data, dispersion="0")
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-6)
    assert ours.description.clusters == {"a": 30, "b": 30}


def test_statsmodels_mice(data):
    data = data[["y", "x", "years"]].assign(x=data["x"].mask(data.index % 9 == 0))
    np.random.seed(1)  # noqa: NPY002 (statsmodels 0.14 draws from this)
    imputer = MICEData(data)
    imputer.rng = np.random.default_rng(1)
    mice = sm.MICE("y ~ x", rs.COMPoisson, imputer, n_skip=0, fit_kwds={"disp": 0})
    pooled = mice.fit(1, 3)
    assert_allclose(pooled.bse, rs.pool(mice.results_list).bse)
    assert "log_nu:Intercept" in str(pooled.summary())
