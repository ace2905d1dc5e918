import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats import sandwich_covariance
from statsmodels.tools.numdiff import approx_fprime

import recsurv_sm as rs


@pytest.fixture
def fit(data, parametrization):
    options = {"dispersion": "group", "exposure": "years", "parametrization": parametrization}
    return rs.glm_cmp("y ~ scale(x) + group", data, **options)


@pytest.mark.parametrize("which", ["mean", "variance", "rate", "nu", "linear", "prob"])
def test_new_rows_are_encoded_as_the_old(fit, data, which):
    new = data.iloc[[9, 2, 2]].drop(columns="y")
    predicted = fit.predict(new, which=which)
    assert predicted.index.equals(new.index)
    assert_allclose(predicted, fit.predict(which=which).iloc[[9, 2, 2]])


def test_predictions_agree_with_each_other(fit, data):
    k = np.arange(120)
    prob, mean = fit.predict(which="prob", y_values=k).to_numpy(), fit.fittedvalues
    assert_allclose(prob @ k, mean)
    assert_allclose(prob @ k**2 - mean**2, fit.predict(which="variance"))
    assert_allclose(np.log(prob[data.index, data.y]).sum(), fit.llf)
    assert_allclose(rs.compoisson.mean(fit.predict(which="rate"), fit.nu), mean)
    assert_allclose(fit.get_distribution(data).pmf(3), prob[:, 3])
    assert_allclose(fit.resid_pearson * fit.get_distribution().std(), data.y - mean)


def test_exposure_scales_the_mean(data):
    named = rs.glm_cmp("y ~ x", data, exposure="years")
    assert_allclose(named.predict(data, exposure=1) * data.years, named.fittedvalues)
    assert named.predict(data, exposure=0).eq(0).all()
    given = rs.glm_cmp("y ~ x", data, exposure=data.years)
    assert_allclose(given.predict(data, exposure="years"), named.fittedvalues)
    with pytest.raises(rs.DataError, match="give exposure="):
        given.predict(data)


def test_awkward_new_rows(fit, data):
    new = data.head(3).assign(x=[np.nan, 0, 0], years=[1, np.nan, 1])
    assert fit.predict(new).isna().tolist() == [True, True, False]
    assert fit.get_prediction(new).se.isna().tolist() == [True, True, False]
    assert fit.predict(data.head(0)).empty
    with pytest.raises(ValueError, match="unseen"):
        fit.predict(new.assign(group="unseen"))
    with pytest.raises(rs.DataError, match="years"):
        fit.predict(new.drop(columns="years"))
    with pytest.raises(rs.DataError, match="negative"):
        fit.predict(new, exposure=-1)
    with pytest.warns(rs.RecsurvWarning, match="too large"):
        assert fit.predict(new.assign(x=1e4), which="variance").isna().all()


def test_intervals_follow_the_delta_method(fit, data):
    new = data.head(8)
    slopes = approx_fprime(
        fit.params.to_numpy(), lambda p: fit.model.predict(p, new).to_numpy(), centered=True
    )
    table = fit.get_prediction(new).summary_frame(alpha=0.1)
    assert_allclose(table.se**2, np.diag(fit.cov_params(slopes)), rtol=1e-6)
    assert_allclose(
        np.log(table.ci_upper / table.predicted), 1.6448536 * table.se / table.predicted
    )


def test_against_poisson(fit, data):
    poisson = smf.poisson("y ~ x + group", data, exposure=data.years).fit(disp=0)
    statistic = 2 * (fit.llf - poisson.llf)
    assert fit.test_poisson() == pytest.approx((statistic, stats.chi2.sf(statistic, 3), 3))


def test_quantile_residuals(fit, data):
    residuals, fitted = fit.quantile_residuals(seed=1), fit.get_distribution()
    assert_series_equal(residuals, fit.quantile_residuals(seed=1))
    share = (stats.norm.cdf(residuals) - fitted.cdf(data.y - 1)) / fitted.pmf(data.y)
    assert_allclose(share, np.random.default_rng(1).random(len(data)), atol=1e-9)


@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_sandwiches_are_statsmodels(data, parametrization, cov_type):
    data["id"] = data.index // 4
    formula = "y ~ x + cluster(id)" if cov_type == "cluster" else "y ~ x"
    fit = rs.glm_cmp(formula, data, parametrization=parametrization, cov_type=cov_type)
    parts = fit.model.score_obs(fit.params), np.linalg.inv(fit.model.hessian(fit.params))
    if cov_type == "cluster":
        expected = sandwich_covariance.cov_cluster(parts, data.id.to_numpy())
        again = rs.glm_cmp(
            "y ~ x", data, parametrization=parametrization, cov_kwds={"groups": data.id}
        )
        assert_allclose(again.bse, fit.bse)
    else:
        expected = sandwich_covariance.cov_white_simple(parts, use_correction=False)
    assert_allclose(fit.cov_params(), expected, rtol=1e-7)
    with pytest.warns(rs.RecsurvWarning, match="takes rows as independent"):
        fit.test_poisson()


def test_wald_tests_know_both_formulas(fit):
    table = fit.wald_test_terms().table
    assert table.df_constraint.to_dict() == {
        "Intercept": 1, "scale(x)": 1, "group": 2, "log_nu:Intercept": 1, "log_nu:group": 2,
    }  # fmt: skip
    assert fit.t_test("log_nu:Intercept = 0").pvalue == pytest.approx(fit.pvalues.iloc[4])


def test_saved_results_still_predict(data, parametrization, tmp_path):
    def shrink(x):
        return x / 3

    data.index = pd.date_range("2020", periods=len(data), tz="UTC", name="day")
    fit = rs.glm_cmp(
        "y ~ shrink(x) + offset(log(years))",
        data,
        dispersion="group",
        parametrization=parametrization,
    )
    fit.save(tmp_path / "fit")
    for again in rs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit):
        assert str(again.summary()) == str(fit.summary())
        assert_series_equal(
            again.predict(data, which="variance"), fit.predict(data, which="variance")
        )
        assert_series_equal(again.resid, fit.resid, check_freq=False)
        assert again.test_poisson() == fit.test_poisson()


def test_a_boundary_fit_from_arrays_is_saved(tmp_path):
    with pytest.warns(rs.RecsurvWarning, match="geometric"):
        fit = rs.COMPoisson([0, 0, 0, 0, 1, 30], np.ones(6)).fit()
    fit.save(tmp_path / "fit")
    again = rs.load(tmp_path / "fit")
    assert_frame_equal(again.summary_frame(), fit.summary_frame())
    assert again.predict([[1]])[0] == pytest.approx(31 / 6)
    assert pickle.loads(pickle.dumps(fit.model)).loglike(fit.params) == pytest.approx(fit.llf)


def test_tables(fit, data):
    poisson = smf.glm("y ~ group", data, family=sm.families.Poisson()).fit()
    estimate = fit.params["log_nu:Intercept"]
    text = str(summary_col([fit, poisson], stars=True))
    assert "log_nu:Intercept" in text
    assert f"{estimate:.4f}" in text
    for text in fit.summary().as_text(), fit.summary().as_html(), fit.summary().as_latex():
        assert f"{fit.llf:.2f}".lstrip("-") in text
    html = pytest.importorskip("stargazer.stargazer").Stargazer([fit, fit]).render_html()
    assert f"{estimate:.3f}" in html
    assert f"({fit.bse['log_nu:Intercept']:.3f})" in html


def test_labelled_inputs_of_a_prediction_are_matched_by_label(data):
    fit = rs.glm_cmp("y ~ x", data, exposure="years")
    new, expected = data[:4], fit.predict()[:4]
    assert_allclose(fit.predict(new.to_dict("series"), exposure=new.years[::-1]), expected)
    exog = sm.add_constant(data[["x"]])
    arrays = rs.COMPoisson(data.y, exog, exposure=data.years).fit()
    assert_allclose(arrays.predict(exog.iloc[0][::-1], exposure=data.years[0]), expected[0])
    alone = rs.COMPoisson(data.y, data.x, exposure=data.years).fit()
    assert_allclose(alone.predict(new.x, exposure=new.years[::-1]), alone.predict()[:4])


def test_a_duration_counts_days_however_it_is_given(data):
    days, exog = pd.to_timedelta(data.years, unit="D"), sm.add_constant(data[["x"]])
    fit = rs.glm_cmp("y ~ x", data.assign(days=days), exposure="days")
    assert_allclose(fit.predict(data.assign(days=days)), fit.predict())
    for exposure in (days, days.to_numpy(), days.to_frame()):
        arrays = rs.COMPoisson(data.y, exog, exposure=exposure).fit()
        assert_allclose(arrays.params, fit.params)
    with pytest.raises(rs.DataError, match="exposure must hold numbers"):
        rs.COMPoisson(data.y, exog, exposure=(pd.Timestamp("2020") + days).to_numpy())


@pytest.mark.parametrize("dispersion", ["1", "0 + group"])
def test_a_geometric_fit_can_start_another(data, parametrization, dispersion):
    data["y"] = np.random.default_rng(0).negative_binomial(0.3, 0.1, len(data))
    options = {"dispersion": dispersion, "parametrization": parametrization}
    with pytest.warns(rs.RecsurvWarning, match="geometric fit"):
        fit = rs.glm_cmp("y ~ x", data, **options)
        again = rs.glm_cmp("y ~ x", data, start_params=fit.params, **options)
    assert_allclose(again.params, fit.params, rtol=1e-5)
