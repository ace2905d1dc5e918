import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.hazard_regression import PHRegResults

import recsurv_sm as rs

R = json.loads((Path(__file__).parent / "frozen" / "results.json").read_text())
DATA = pd.DataFrame(R["data"])
RESPONSE = "Surv(start, stop, status) ~ "


def fitted(name):
    case = R["cases"][name]
    return case, rs.coxph(case["formula"], DATA, ties=case["ties"], weights=case["weights"])


@pytest.fixture(scope="module")
def frail():
    return rs.coxph(RESPONSE + "x + g + v + frailty(id)", DATA)


@pytest.mark.parametrize("name", R["cases"])
def test_model_tests_agree_with_r(name):
    case, fit = fitted(name)
    tests = fit.model_tests()
    assert_allclose(tests["chi2"], case["tests"], rtol=1e-6)
    assert_allclose(tests["pvalue"], stats.chi2.sf(case["tests"], 4), rtol=1e-5)
    assert f"{case['tests'][0]:.2f}" in fit.summary().as_text()


def test_theta_agrees_with_rs_profile(frail):
    r = R["frailty"]
    assert_allclose(frail.theta_conf_int(), r["limits"], rtol=1e-4)
    assert_allclose(frail.theta_profile(r["thetas"])["llf"], r["profile"], atol=1e-4)
    assert frail.kendall_tau == pytest.approx(r["theta"] / (r["theta"] + 2), rel=1e-4)
    statistic = 2 * (r["llf"] - r["without"])
    assert_allclose(frail.test_theta(), (statistic, stats.chi2.sf(statistic, 1) / 2, 1), rtol=1e-4)
    assert frail.llnull == pytest.approx(r["null"], abs=1e-4)
    wider = frail.model.fit(cov_type="estimated_theta")
    assert_allclose(wider.bse - frail.bse, r["se_estimated_theta"] - frail.bse, rtol=0.01)


def test_default_profile_spans_the_interval(frail):
    profile = frail.theta_profile()
    assert profile["theta"].is_monotonic_increasing
    assert profile.loc[profile["chi2"].idxmin(), "theta"] == frail.theta
    assert profile["chi2"].iloc[[0, -1]].min() > stats.chi2.isf(0.05, 1)


def test_frailty_score_test_is_the_slope_of_the_marginal_likelihood():
    def llf(beta):
        formula = RESPONSE + "offset(shift) + frailty(id, theta=0.5)"
        return rs.coxph(formula, DATA.assign(shift=beta * DATA["x"])).llf

    below, at, above = map(llf, (-1e-3, 0, 1e-3))
    wanted = (above - below) ** 2 / 4 / (2 * at - above - below)
    fit = rs.coxph(RESPONSE + "x + frailty(id, theta=0.5)", DATA)
    assert fit.model_tests().loc["Score", "chi2"] == pytest.approx(wanted, rel=1e-4)


def test_theta_of_zero_has_pvalue_one():
    data = pd.DataFrame({"t": np.arange(1.0, 21), "id": [*range(10), *range(9, -1, -1)]})
    fit = rs.coxph("Surv(t) ~ frailty(id)", data)
    assert fit.theta == 0
    assert fit.test_theta() == (0, 1, 1)
    assert fit.compare_lr_test(rs.coxph("Surv(t) ~ 1", data)) == (0, 1, 1)
    assert fit.theta_profile()["theta"].iloc[0] == 0


def test_nested_fits(frail):
    r = R["frailty"]
    statistic = 2 * (r["llf"] - r["x_only"])
    found = frail.compare_lr_test(rs.coxph(RESPONSE + "I(2 * x + 1) + frailty(id)", DATA))
    assert_allclose(found, (statistic, stats.chi2.sf(statistic, 3), 3), rtol=1e-4)
    found = frail.compare_lr_test(rs.coxph(RESPONSE + "x + g + offset(v)", DATA))
    assert found.df == 2
    assert found.pvalue == pytest.approx(stats.chi2.sf(found.statistic, [1, 2]).mean(), abs=0)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("v", {}, "lacks its v"),
        ("x + offset(v)", {}, "lacks its offset"),
        ("x + strata(k)", {}, "different strata"),
        ("x + frailty(id)", {}, "different frailties"),
        ("x", {"ties": "breslow"}, "ties"),
        ("x", {"weights": "n"}, "weights"),
        ("x", {"data": DATA[1:]}, "different rows"),
        ("g + x", {}, "same model"),
    ],
)
def test_fits_that_are_not_nested_are_refused(right, options, message):
    other = rs.coxph(RESPONSE + right, **{"data": DATA} | options)
    with pytest.raises(rs.DataError, match=message):
        rs.coxph(RESPONSE + "x + g", DATA).compare_lr_test(other)


def test_likelihood_ratio_of_a_robust_fit_warns():
    with pytest.warns(rs.RecsurvWarning, match="robust"):
        rs.coxph(RESPONSE + "x + cluster(id)", DATA).compare_lr_test(rs.coxph(RESPONSE + "1", DATA))


def test_theta_must_be_estimated():
    with pytest.raises(rs.DataError, match="no frailty"):
        rs.coxph(RESPONSE + "x", DATA).test_theta()
    with pytest.raises(rs.DataError, match="fixed"):
        rs.coxph(RESPONSE + "x + frailty(id, theta=1)", DATA).theta_profile()


def test_nothing_is_left_to_statsmodels_arithmetic(frail):
    inherited = [name for name in dir(PHRegResults) if not name.startswith("_")]
    for name in inherited:
        owner = next(cls for cls in type(frail).__mro__ if name in vars(cls))
        assert owner.__module__.startswith("recsurv_sm"), name
    for name in ("get_distribution", "initialize", "remove_data"):
        with pytest.raises(NotImplementedError, match=name):
            getattr(frail, name)()
    assert frail.normalized_cov_params.equals(frail.cov_params())


def test_the_profile_refits_what_is_finite_when_the_reference_level_has_no_events(make_cohort):
    data = make_cohort(1, theta=1.5)
    data["level"] = np.where(data["id"] < 4, "a", np.where(data["x"] > 0, "b", "c"))
    data["event"] *= data["level"] != "a"
    formula = "Surv(start, stop, event) ~ level + frailty(id)"
    with pytest.warns(rs.RecsurvWarning, match="may be infinite"):
        fit = rs.coxph(formula, data)
    limit = rs.coxph(formula, data[data["level"] != "a"])
    assert_allclose(fit.theta_conf_int(), limit.theta_conf_int(), rtol=1e-5)


def test_the_summary_says_what_weights_mean_with_a_frailty(make_cohort):
    data = make_cohort(1, theta=1.5)
    formula = "Surv(start, stop, event) ~ x + frailty(id)"
    weighted = rs.coxph(formula, data, weights="w", ties="breslow")
    repeated = rs.coxph(formula, data.loc[data.index.repeat(data["w"])], ties="breslow")
    assert_allclose(weighted.theta, repeated.theta, rtol=1e-6)
    assert "within its own frailty group" in weighted.notes[0]
    assert not rs.coxph(formula, data, weights=np.ones(len(data))).notes
