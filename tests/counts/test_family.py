import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate
from statsmodels.tools.numdiff import approx_fprime

import recsurv_sm as rs


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"x": rng.normal(size=200), "t": rng.uniform(0.5, 2, 200)})
    mean = frame.t * np.exp(1 + 0.3 * frame.x)
    y = rs.compoisson.from_mean(mean, 0.6).rvs(random_state=rng)
    return frame.assign(y=y, id=np.arange(200) // 4, w=rng.integers(1, 4, 200))


@pytest.mark.parametrize("method", ["IRLS", "newton"])
@pytest.mark.parametrize(
    ("nu", "family"), [(1, sm.families.Poisson()), (0, sm.families.NegativeBinomial(alpha=1.0))]
)
def test_glm_is_poisson_at_1_and_geometric_at_0(data, nu, family, method):
    ours, theirs = (
        smf.glm("y ~ x", data, family=f, exposure=data.t, freq_weights=data.w).fit(method=method)
        for f in (rs.CMPGLM(nu), family)
    )
    assert ours.scale == 1
    for name in [
        "params",
        "bse",
        "llf",
        "llnull",
        "aic",
        "deviance",
        "pearson_chi2",
        "resid_deviance",
    ]:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7, err_msg=name)
    assert_allclose(ours.resid_anscombe_scaled, theirs.resid_anscombe_scaled, rtol=1e-7)
    assert_allclose(*(fit.get_influence().cooks_distance[0] for fit in (ours, theirs)), rtol=1e-6)
    assert_allclose(*(fit.get_prediction().summary_frame() for fit in (ours, theirs)), rtol=1e-7)


def test_glm_at_the_estimated_nu_is_the_full_fit(data):
    full = rs.glm_cmp("y ~ x", data, exposure="t")
    family = rs.CMPGLM(full.nu)
    glm = sm.GLM(data.y, sm.add_constant(data.x), family, exposure=data.t.values).fit(tol=1e-12)
    assert glm.scale == 1
    assert_allclose(glm.params, full.params[:2], rtol=1e-7)
    assert_allclose(glm.llf, full.llf, rtol=1e-12)
    assert_allclose(glm.resid_pearson, full.resid_pearson, atol=1e-6)
    assert_allclose(glm.get_distribution().var(), full.predict(which="variance"), rtol=1e-6)
    assert pickle.loads(pickle.dumps(glm)).llf == glm.llf
    assert "CMPGLM" in str(glm.summary())


@pytest.mark.filterwarnings("ignore:.*does not respect the domain")
@pytest.mark.parametrize("link", ["Log", "Identity", "Sqrt"])
def test_glm_derivatives(data, link):
    model = smf.glm("y ~ x", data, family=rs.CMPGLM(2.5, getattr(sm.families.links, link)()))
    at = np.array([2.0, 0.2])
    assert_allclose(model.score(at), approx_fprime(at, model.loglike, centered=True), rtol=1e-6)
    numeric = approx_fprime(at, model.score, centered=True)
    assert_allclose(model.hessian(at, observed=True), numeric, rtol=1e-6)


def test_gee_is_poisson_at_1(data):
    ours, theirs = (
        smf.gee("y ~ x", "id", data, family=f, cov_struct=sm.cov_struct.Exchangeable()).fit()
        for f in (rs.CMPGLM(1), sm.families.Poisson())
    )
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-9)


def test_gee_with_independence_is_the_glm(data):
    exog, family = sm.add_constant(data.x), rs.CMPGLM(0.5)
    gee = sm.GEE(data.y, exog, data.id, family=family).fit(cov_type="naive")
    glm = sm.GLM(data.y, exog, family).fit(tol=1e-12)
    assert gee.scale == 1
    assert_allclose([gee.params, gee.bse], [glm.params, glm.bse], rtol=1e-6)
    assert "CMPGLM" in str(gee.summary())


@pytest.mark.parametrize("nu", [0.3, 4])
def test_deviance_is_the_integral_of_the_quasi_score(nu):
    family = rs.CMPGLM(nu)
    expected = 2 * integrate.quad(lambda m: (6 - m) / family.variance(m), 2.5, 6)[0]
    assert family.deviance(np.array([6.0]), np.array([2.5])) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("nu", [-1, np.nan, np.inf, "1", [1, 2], None])
def test_bad_nu(nu):
    with pytest.raises(rs.DataError, match="nu must be"):
        rs.CMPGLM(nu)


def test_negative_counts(data):
    with pytest.raises(rs.DataError, match="negative"):
        smf.glm("I(y - 1) ~ x", data, family=rs.CMPGLM(2)).fit()
