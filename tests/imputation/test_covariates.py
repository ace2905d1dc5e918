import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import recsurv_sm as rs
from recsurv_sm.imputation.covariates.logit import fit_logit
from validation.missing_covariates import FORMULA, TRUTH, cohort, hide

OPTIONS = {"id": "id", "old_ind": "prior", "seed": 1, "m": 2, "impute_covariates": True}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    return hide(rng, cohort(rng, n=200))


def run(data, formula=FORMULA, **options):
    return rs.rec_ev_fit(formula, data, **(OPTIONS | options))


def test_the_bias_of_complete_cases_is_removed():
    rng = np.random.default_rng(1)
    whole = cohort(rng, n=6000)
    partial = hide(rng, whole)
    full = run(whole).params[TRUTH.index]
    with pytest.warns(rs.RecsurvWarning, match="dropped"):
        complete = run(partial, impute_covariates=False).params[TRUTH.index]
    imputed = run(partial, m=3).params[TRUTH.index]
    assert (complete / full).mean() < 0.85
    assert (imputed / full).mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("kind", [object, "category", "string"])
def test_each_fit_is_of_its_completed_data(data, kind, tmp_path):
    data = data.astype({"level": kind, "amount": "Float64", "flag": "boolean"})
    data.loc[data.id < 9, "flag"] = pd.NA
    before = data.copy()
    formula = "Surv(start, stop, status) ~ exp(amount / 2) * flag + strata(level)"
    pooled = run(data, formula, max_episode=1)
    pd.testing.assert_frame_equal(data, before)
    completed = pooled.completed_data(2)
    assert completed.notna().all(axis=None)
    assert completed.dtypes[data.columns].equals(data.dtypes)
    assert completed.groupby("id")[["amount", "level", "flag"]].nunique().max(axis=None) == 1
    pd.testing.assert_series_equal(completed.amount.mask(data.amount.isna()), data.amount)
    assert not completed.amount.equals(pooled.completed_data(1).amount)
    direct = rs.coxph(formula + " + prior + strata(earlier_episodes > 0, prior > 0)", completed)
    assert_allclose(pooled.fits[1].params, direct.params[pooled.params.index], rtol=1e-6)
    assert "flag was imputed for 9 of 200 subjects" in " ".join(pooled.notes)
    pooled.save(tmp_path / "fit")
    assert rs.load(tmp_path / "fit").imputed_data["level_2"].tolist() == completed.level.tolist()


def test_row_order_and_workers_change_nothing(data):
    shuffled = run(data.sample(frac=1, random_state=0).iloc[:, ::-1], n_jobs=2)
    assert_allclose(shuffled.params, run(data).params, rtol=1e-8)


def test_a_value_in_one_row_serves_the_whole_subject(data):
    once = data.assign(amount=data.amount.mask(data.id.duplicated()))
    assert_allclose(run(once).params, run(data).params)


def test_a_covariate_that_changes_is_not_imputed(data):
    data["amount"] += data.start
    with pytest.warns(rs.RecsurvWarning, match="missing values in amount"):
        assert run(data).nobs == data.amount.notna().sum()
    with pytest.raises(rs.DataError, match="amount changes within subjects"):
        run(data, impute_covariates=["amount"])
    with pytest.raises(rs.DataError, match="not a covariate of the formula"):
        run(data, impute_covariates=["stop"])


def test_the_logit_agrees_with_statsmodels():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(2000, 2)))
    y = (x @ rng.normal(size=(3, 3)) + rng.gumbel(size=(2000, 3))).argmax(axis=1)
    fit = fit_logit(x, y, 3)
    expected = sm.MNLogit(y, x).fit(disp=False)
    assert_allclose(fit.mode, expected.params.T, atol=1e-3)
    assert_allclose(np.linalg.inv(fit.root.T @ fit.root), expected.cov_params(), atol=1e-5)


def test_a_nearby_fit_does_not_change_the_logit():
    rng = np.random.default_rng(0)
    x, y = sm.add_constant(rng.normal(size=(1500, 9))), rng.integers(15, size=1500)
    cold = fit_logit(x, y, 15)
    warm = fit_logit(x, y, 15, nearby=fit_logit(x[:1200], y[:1200], 15))
    assert_allclose(warm.mode, cold.mode, atol=1e-4)  # a thousandth of a standard error
    assert_allclose(warm.root, cold.root, atol=1e-3)


def test_an_index_with_repeated_labels(data):
    expected, fit = run(data), run(data.set_axis(data.id % 7))
    assert fit.imputed_data["level_2"].tolist() == expected.imputed_data["level_2"].tolist()
    assert fit.completed_data(1).amount.tolist() == expected.completed_data(1).amount.tolist()


@pytest.fixture
def coded():
    """The middle one of three codes has the highest hazard, and the highest x."""
    rng, n = np.random.default_rng(1), 2000
    code = rng.integers(1, 4, n)
    time = rng.exponential(np.exp(-1.2 * (code == 2)))
    columns = {"stop": np.minimum(time, 1), "status": time < 1, "code": code}
    columns |= {"x": rng.normal(2.0 * (code == 2)), "hidden": rng.random(n) < 0.4}
    return pd.DataFrame({"id": np.arange(n), "start": 0.0, "prior": 0.0} | columns)


@pytest.mark.parametrize(
    "term",
    ["factor(code)", "C(code)", "relevel(as.factor(`code`), 1)", "I(code == 2) + I(code %in% 3)"],
)
def test_numbers_that_stand_for_levels_are_imputed_as_levels(coded, term):
    formula = f"Surv(start, stop, status) ~ {term}"
    partial = run(coded.assign(code=coded.code.mask(coded.hidden)), formula, m=5)
    assert partial.params.iloc[0] == pytest.approx(run(coded, formula).params.iloc[0], abs=0.1)
    assert partial.bse.iloc[0] < 0.1


@pytest.mark.parametrize("term", ["factor(code)", "strata(code)"])
@pytest.mark.parametrize("lacking", [["x"], ["x", "code"]])
def test_numbers_that_stand_for_levels_predict_as_levels(coded, term, lacking):
    for name in lacking:
        coded[name] = coded[name].mask(np.roll(coded.hidden, len(name)))
    formula = f"Surv(start, stop, status) ~ x + {term}"
    assert_allclose(
        run(coded, formula).params, run(coded.astype({"code": "category"}), formula).params
    )


@pytest.mark.parametrize("kind", ["object", "duration"])
def test_amounts_of_any_type_are_matched(data, kind):
    data["amount"] = (data.amount * 1000).round()
    other = data.amount.astype(object) if kind == "object" else pd.to_timedelta(data.amount, "D")
    formula = "Surv(start, stop, status) ~ amount + level"
    assert_allclose(run(data.assign(amount=other), formula).params, run(data, formula).params)


def test_imputing_a_covariate_does_not_hide_a_missing_prior_time(data):
    data = data.assign(age=data.amount + 50, onset=data.amount.fillna(0) + 50 - data.prior)
    with pytest.warns(rs.RecsurvWarning, match="missing values in age, which old_ind needs"):
        fit = run(data, "Surv(start, stop, status) ~ age", old_ind="round(age - onset, 6)")
    assert fit.n_subjects == data.dropna(subset="age").id.nunique()
