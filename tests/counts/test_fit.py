import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_fprime

import recsurv_sm as rs
from recsurv_sm.counts.solver.fit import fit_compoisson


@pytest.mark.filterwarnings("ignore:nu tends to 0")
def test_reference_answers(reference):
    cases = json.loads((reference / "compoisson.json").read_text())
    assert cases
    for case in cases:
        frame, expected = pd.read_csv(reference / "data" / f"{case['data']}.csv"), case["expected"]
        fit = rs.glm_cmp(case["formula"], frame, parametrization=case["parametrization"])
        assert fit.converged
        assert fit.llf == pytest.approx(expected["llf"], abs=1e-3)
        assert fit.boundary == ("zero" if expected.get("boundary") else None)
        if fit.boundary is None:
            gap = fit.params - [*expected["coef"], expected["log_nu"]]
            assert np.abs(gap / fit.bse).max() < 0.01
            assert_allclose(fit.bse[:-1], expected["se"], rtol=2e-3)


@pytest.mark.parametrize("number", range(3))
def test_glmmtmb(glmmtmb, data, number):
    case = glmmtmb["cases"][number]
    fit = rs.glm_cmp(case["formula"], data, dispersion=case["dispersion"], weights=case["weights"])
    assert_allclose(fit.params, case["params"], atol=1e-4)
    assert_allclose(fit.bse, case["se"], rtol=1e-4)
    assert_allclose(
        [fit.llf, fit.aic, fit.bic], [case[k] for k in ("llf", "aic", "bic")], atol=1e-5
    )
    predicted = fit.get_prediction(data.head(6))
    assert_allclose(np.log(predicted.predicted), case["linear"], atol=1e-4)
    assert_allclose(predicted.se / predicted.predicted, case["linear_se"], rtol=1e-4)


@pytest.mark.parametrize("log_nu", [-2.0, 0.0, 1.5])
def test_derivatives(data, parametrization, log_nu):
    model = rs.COMPoisson.from_formula(
        "y ~ x",
        data,
        dispersion="x",
        weights="w",
        exposure="years",
        parametrization=parametrization,
    )
    at = np.array([-0.4, 0.2, log_nu, 0.1])
    numeric = approx_fprime(at, model.loglikeobs, centered=True)
    assert_allclose(model.score_obs(at), numeric, rtol=1e-5, atol=1e-6)
    assert_allclose(model.hessian(at), approx_fprime(at, model.score, centered=True), rtol=1e-6)


def test_information_is_the_variance_of_the_score(parametrization):
    y, ones, at = np.arange(80), np.ones((80, 1)), np.array([0.8, -0.3])
    model = rs.COMPoisson(y, ones, parametrization=parametrization)
    scores, pmf = model.score_obs(at), np.exp(model.loglikeobs(at))
    assert_allclose(model.information(at) / 80, scores.T * pmf @ scores, atol=1e-10)


def brute_loglike(params, y, x, z, offset, by_mean):
    """By direct sums, with lambda found by bisection."""
    k = np.arange(400 if y.max() > 8 else 120)
    eta, nu = x @ params[: x.shape[1]] + offset, np.exp(z @ params[x.shape[1] :])
    penalty = nu[:, None] * special.gammaln(k + 1)
    log_lam = eta
    if by_mean:
        low, high = np.full(len(y), -50.0), 6 * nu + 1
        for _ in range(48):
            log_lam = (low + high) / 2
            below = special.softmax(log_lam[:, None] * k - penalty, axis=1) @ k < np.exp(eta)
            low, high = np.where(below, log_lam, low), np.where(below, high, log_lam)
    return special.log_softmax(log_lam[:, None] * k - penalty, axis=1)[np.arange(len(y)), y].sum()


def awkward(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([12, 25])
    x = np.c_[np.ones(n), rng.standard_t(3, n).clip(-3, 3), np.arange(n) % 3 == 0]
    offset = rng.normal(size=n) * rng.choice([0, 0.4])
    mean = np.exp(rng.uniform(-0.5, 1.2) + 0.2 * x[:, 1] + offset)
    y = [
        rng.poisson(mean * rng.gamma(0.7, 1, n)),
        rng.poisson(mean) * (rng.random(n) < 0.6),
        rng.poisson(mean) + 15 * (np.arange(n) == 1),
        rng.binomial(4, mean / (1 + mean)),
        rng.poisson(mean) * (x[:, 2] == 0),
    ][seed % 5]
    return y, x, x[:, [0, 2]] if seed % 3 == 0 else x[:, :1], offset


@pytest.mark.parametrize(
    ("parametrization", "seed"),
    [*(("rate", s) for s in range(15)), *(("mean", s) for s in range(5))],
)
def test_no_general_optimiser_does_better(parametrization, seed):
    y, x, z, offset = awkward(seed)
    fit = fit_compoisson(y, x, dispersion=z, offset=offset, parametrization=parametrization)
    args = y, x, z, offset, parametrization == "mean"
    assert fit.converged
    ours = np.nan_to_num(fit.params, neginf=-40)
    assert brute_loglike(ours, *args) == pytest.approx(fit.llf, abs=1e-5)
    start = np.zeros(len(ours)) if parametrization == "rate" else ours.clip(-8, 8) + 0.05
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"maxiter": 40 if parametrization == "rate" else 5}
        best = optimize.minimize(lambda p: -brute_loglike(p, *args), start, options=options)
    assert fit.llf >= -best.fun - 1e-5


def test_units_and_row_order_do_not_matter(data, parametrization):
    options = {"dispersion": "x", "parametrization": parametrization}
    plain = rs.glm_cmp("y ~ x", data, exposure="years", **options)
    changed = data.assign(x=1e9 + 1e6 * data.x, years=1e8 * data.years)[::-1]
    fit = rs.glm_cmp("y ~ x", changed, offset=np.log(changed.years), **options)
    assert fit.llf == pytest.approx(plain.llf, abs=1e-8)
    assert_allclose(fit.tvalues.iloc[[1, 3]], plain.tvalues.iloc[[1, 3]], rtol=1e-6)


def test_weights_are_frequencies(data, parametrization):
    data["w"] -= 1
    fit = rs.glm_cmp("y ~ x", data, weights="w", parametrization=parametrization)
    copies = rs.glm_cmp(
        "y ~ x", data.loc[data.index.repeat(data.w)], parametrization=parametrization
    )
    assert_allclose([*fit.params, *fit.bse, fit.llf], [*copies.params, *copies.bse, copies.llf])
    assert fit.nobs == (data.w > 0).sum()


def test_large_counts(parametrization):
    rng = np.random.default_rng(6)
    x = sm.add_constant(rng.normal(size=200))
    y = rs.compoisson.from_mean(np.exp(x @ [11, 0.2]), 0.1).rvs(random_state=rng)
    fit = rs.COMPoisson(y, x, parametrization=parametrization).fit()
    assert abs(fit.params.iloc[-1] - np.log(0.1)) < 3 * fit.bse.iloc[-1] < 0.4


@pytest.mark.parametrize("dispersion", ["1", "group"])
def test_the_geometric_limit(data, dispersion):
    data["y"] = np.random.default_rng(7).negative_binomial(0.3, 0.1, len(data))
    with pytest.warns(rs.RecsurvWarning, match="This is the geometric fit"):
        fit = rs.glm_cmp("y ~ x", data, dispersion=dispersion)
    family = sm.families.NegativeBinomial(alpha=1.0)
    limit = smf.glm("y ~ x", data, family=family).fit(method="newton")
    assert (fit.boundary, fit.converged, np.max(fit.nu)) == ("zero", True, 0)
    assert_allclose([*fit.params[:2], *fit.bse[:2]], [*limit.params, *limit.bse], rtol=1e-6)
    assert_allclose([fit.llf, fit.model.loglike(fit.params)], limit.llf)
    assert fit.bse[2:].isna().all()
    assert "geometric" in str(fit.summary())
    assert fit.get_prediction().se.gt(0).all()


def test_nu_tends_to_0_in_one_group(data):
    wild = np.random.default_rng(8).negative_binomial(0.3, 0.1, len(data))
    data["y"] = np.where(data.group == "b", wild, data.y)
    with pytest.warns(rs.RecsurvWarning, match=r"in some rows.*of log_nu:group\[T.b\]:"):
        fit = rs.glm_cmp("y ~ group", data, dispersion="group")
    assert list(fit.bse.index[fit.bse.isna()]) == ["log_nu:group[T.b]"]


def test_binary_counts_give_logistic_regression(data):
    data["y"] = (data.y > 3).astype(int)
    with pytest.warns(rs.RecsurvWarning, match="nu tends to infinity"):
        fit = rs.glm_cmp("y ~ x", data, parametrization="rate")
    logit = smf.logit("y ~ x", data).fit(disp=0)
    assert_allclose([*fit.params[:2], *fit.bse[:2]], [*logit.params, *logit.bse], rtol=1e-6)
    with pytest.warns(rs.RecsurvWarning, match="nu tends to infinity"):
        assert rs.glm_cmp("y ~ group", data).bse.isna().tolist() == [False] * 3 + [True]


def test_counts_that_do_not_vary():
    with pytest.warns(rs.RecsurvWarning) as caught:
        fit = rs.COMPoisson(np.full(20, 3), np.ones(20)).fit()
    assert any("nu tends to infinity" in str(warning.message) for warning in caught)
    assert_allclose(fit.fittedvalues, 3)


def test_an_outlier_in_the_rate_form():
    rng = np.random.default_rng(9)
    x = sm.add_constant(rng.normal(size=40))
    y = rng.poisson(1, 40) + 200 * (np.arange(40) == 0)
    with pytest.warns(rs.RecsurvWarning, match="geometric fit"):
        fit = rs.COMPoisson(y, x, parametrization="rate").fit()
    assert np.abs(fit.model.score(fit.params)).max() < 1e-6
    assert np.isfinite(fit.quantile_residuals(0)).all()


def test_a_group_of_zeros(data, parametrization):
    data.loc[data.group == "b", "y"] = 0
    with pytest.warns(rs.RecsurvWarning, match=r"infinite or undefined for group\[T.b\],"):
        fit = rs.glm_cmp("y ~ x + group", data, parametrization=parametrization)
    rest = rs.glm_cmp("y ~ x + group", data[data.group != "b"], parametrization=parametrization)
    assert_allclose(fit.summary_frame().loc[rest.params.index], rest.summary_frame(), atol=1e-6)
    assert np.isnan(fit.pvalues["group[T.b]"])
    assert fit.get_prediction().se.isna().equals(data.group == "b")


def test_aliased_terms(data):
    data["twice"] = 2 * data.x + 1
    fit = rs.glm_cmp("y ~ x + twice + w", data, dispersion="x + twice")
    plain = rs.glm_cmp("y ~ x + w", data, dispersion="x")
    assert_allclose(fit.summary_frame().dropna(), plain.summary_frame(), atol=1e-7)
    assert (fit.aic, fit.df_model) == pytest.approx((plain.aic, 2))
    assert "aliased with earlier terms: twice, log_nu:twice" in fit.notes[0]
    assert_allclose(fit.get_prediction(data).se, plain.get_prediction().se)
    with pytest.warns(rs.RecsurvWarning, match="rows 0, 1 depends on an aliased term"):
        fit.predict(data.head(2).assign(twice=9))


def test_non_convergence_is_said(data):
    with pytest.warns(rs.RecsurvWarning, match="did not converge"):
        fit = rs.glm_cmp("y ~ x", data, maxiter=1)
    assert not fit.converged
    assert "did not converge" in str(fit.summary())
    with pytest.raises(rs.DataError, match="converge"):
        fit.test_poisson()


@pytest.mark.parametrize("log_nu", [-30, 4])
def test_a_poor_start(data, parametrization, log_nu):
    model = rs.COMPoisson.from_formula("y ~ x", data, parametrization=parametrization)
    assert_allclose(model.fit([-2, 0, log_nu]).params, model.fit().params, atol=1e-7)


def test_no_coefficients(data):
    fit = rs.glm_cmp("y ~ 0 + offset(log(2 * years))", data)
    assert list(fit.params.index) == ["log_nu:Intercept"]
    assert_allclose(fit.predict(data), 2 * data.years)
    assert abs(fit.model.score(fit.params)[0]) < 1e-8


def test_many_rows_give_the_fit_of_their_weighted_distinct_rows(data):
    exog = np.column_stack([np.ones(len(data)), data["x"]])
    counts = data["y"].to_numpy(float)
    many = fit_compoisson(np.repeat(counts, 290), np.repeat(exog, 290, axis=0))
    weighted = fit_compoisson(counts, exog, weights=np.full(len(data), 290.0))
    assert_allclose(many.params, weighted.params, rtol=1e-7)
    assert_allclose(many.cov, weighted.cov, rtol=1e-6, atol=1e-12)
