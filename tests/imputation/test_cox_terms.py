"""Each imputation's fit is the one that coxph makes of that completed data set."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

FORMULA = "Surv(start, stop, status) ~ x1 + x2 + "
ADDED = " + I(abs(prior_time)) + strata(prior_time != 0, pmin(earlier_episodes, 2))"
OPTIONS = {"id": "id", "old_ind": "prior_time", "seed": 1, "m": 2, "max_episode": 2}


@pytest.fixture(scope="module")
def cohort():
    cohort = rs.simulate_cohort(3, n=200, share_prior=0.2, frailty_variance=0.5, seed=1)
    age = np.random.default_rng(0).normal(50, 10, 201)
    return cohort.assign(center=cohort.id % 25, doctor=cohort.id // 8, age=age[cohort.id])


@pytest.mark.parametrize(
    ("terms", "options", "frailty"),
    [
        ("(1 | center)", {}, True),
        ("(1 | center/id)", {}, False),
        ("pspline(age, theta=0.8)", {}, False),
        ("ridge(age, x3, theta=1)", {"method": "breslow"}, False),
        ("tt(x1)", {"tt": "x * log(t)"}, False),
        ("x3", {"ties": "exact"}, False),
        ("x3 + cluster(center, doctor)", {}, False),
    ],
)
def test_the_pooled_fit_is_that_of_coxphs_fits(cohort, terms, options, frailty, tmp_path):
    fit = rs.rec_ev_fit(FORMULA + terms, cohort, frailty=frailty, **options, **OPTIONS)
    own = FORMULA + terms + ADDED + (" + frailty(id)" if frailty else "")
    expected = rs.pool([rs.coxph(own, table, **options) for table in fit.fitted_tables()])
    assert_allclose(fit.params, expected.params, rtol=1e-4, atol=1e-7)
    assert_allclose(fit.bse, expected.bse, rtol=1e-4)
    new = cohort[:2].assign(earlier_episodes=1)
    fit.save(tmp_path / "fit.zip")
    assert_allclose(
        rs.load(tmp_path / "fit.zip").predict_survival(new, 300)[["survival", "se"]],
        expected.predict_survival(new, 300)[["survival", "se"]],
        rtol=1e-3,
    )


def test_a_standardised_curve_is_the_mean_of_the_subjects_own(cohort):
    fit = rs.rec_ev_fit(FORMULA + "x3", cohort, **OPTIONS | {"max_episode": 1})
    found = fit.standardize("x1", [400]).query("quantity == 'survival' and level == 1")
    each = [
        one.predict_survival(table.groupby("id").head(1).assign(x1=1), 400)["survival"].mean()
        for one, table in zip(fit.fits, fit.fitted_tables(), strict=True)
    ]
    assert found["estimate"].item() == pytest.approx(np.mean(each))


def test_an_imputer_gets_a_spline_as_a_few_columns(cohort):
    gaps = cohort.assign(age=cohort.age.mask(cohort.id % 10 == 0))
    fit = rs.rec_ev_fit(FORMULA + "pspline(age)", gaps, impute_covariates=True, **OPTIONS)
    assert fit.imputation_model.params.index.str.startswith("pspline").sum() == 3
    assert "NaN" not in str(fit.summary()).split("nonlinear")[1].splitlines()[0]


def test_equal_fits_pool_to_their_own_tables(cohort):
    fit = rs.coxph(FORMULA + "pspline(age) + (1 | id)", cohort)
    pooled = rs.pool([fit, fit], df_complete=np.inf)
    columns = ["coef", "se", "chi2", "df", "pvalue"]
    assert_allclose(pooled.term_table(), fit.term_table()[columns], rtol=1e-4, atol=1e-8)
    assert_allclose(pooled.variance_table(None), fit.variance_table(None), rtol=1e-4)
    assert_allclose(pooled.model_tests()["chi2"], fit.model_tests()["chi2"])
    assert pooled.kendall_tau == pytest.approx(fit.kendall_tau)


def test_subjects_get_one_frailty(cohort):
    with pytest.raises(rs.FormulaError, match="a second one"):
        rs.rec_ev_fit(FORMULA + "(1 | center/id)", cohort, frailty=True, **OPTIONS)


def test_the_pooled_model_has_statsmodels_data(cohort):
    data = rs.rec_ev_fit(FORMULA + "x3", cohort, **OPTIONS).model.data
    assert data.frame.equals(cohort)
    assert data.design_info.column_names == ["x1", "x2", "x3", "prior_time"]
