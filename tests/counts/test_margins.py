"""Marginal effects, against statsmodels' Poisson model and against differences of predictions."""

import pickle
from itertools import product

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import recsurv_sm as rs


@pytest.mark.parametrize(
    ("at", "options"),
    [
        *product(["overall", "mean"], [{}, {"method": "eyex"}, {"dummy": True, "count": True}]),
        *product(["median", "zero"], [{"method": "dyex"}, {"method": "eydx"}]),
    ],
)
def test_without_a_parameter_for_nu_they_are_poissons(data, at, options):
    data = data.assign(high=(data["years"] > 1.5) * 1.0, k=np.arange(len(data)) % 4)
    formula = "y ~ x + high + k"
    ours = rs.glm_cmp(formula, data, dispersion="0", parametrization="rate")
    ours = ours.get_margeff(at, **options)
    theirs = smf.poisson(formula, data).fit(disp=0).get_margeff(at, **options)
    assert_allclose(ours.margeff, theirs.margeff, rtol=1e-6, atol=1e-10)
    assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=1e-5, atol=1e-10)


def test_effects_and_errors_follow_from_predictions(data, parametrization):
    options = {"dispersion": "x", "exposure": "years", "weights": "w", "cov_type": "HC1"}
    fit = rs.glm_cmp("y ~ x + group", data, parametrization=parametrization, **options)
    reference, *levels = sorted(data["group"].unique())

    def effects(params):
        def mean(**values):
            return np.average(fit.model.predict(params, data.assign(**values)), weights=data["w"])

        slope = (mean(x=data["x"] + 1e-4) - mean(x=data["x"] - 1e-4)) / 2e-4
        return np.array([slope, *(mean(group=level) - mean(group=reference) for level in levels)])

    found = fit.get_margeff(dummy=True)
    order = ["x", *(f"group[T.{level}]" for level in levels)]
    jacobian = approx_fprime(fit.params.to_numpy(), effects, 1e-4, centered=True)
    assert_allclose(found.params[order], effects(fit.params), rtol=1e-6)
    expected = jacobian @ fit.cov_params().to_numpy() @ jacobian.T
    assert_allclose(found.cov_params().loc[order, order], expected, rtol=1e-4, atol=1e-8)


def test_a_column_can_be_held(data):
    fit = rs.glm_cmp("y ~ x", data)
    expected = fit.params["x"] * fit.predict({"x": [2.0]})[0]
    assert fit.get_margeff(atexog={"x": 2}).params["x"] == pytest.approx(expected)
    assert fit.get_margeff("mean", atexog={1: 2}).params["x"] == pytest.approx(expected)
    with pytest.raises(rs.DataError, match="no column 'z'"):
        fit.get_margeff(atexog={"z": 2})


@pytest.mark.parametrize("right", ["x + I(x^2)", "x * group", "ns(x, 2)"])
def test_a_variable_in_several_columns_is_warned_of(data, right):
    with pytest.warns(rs.RecsurvWarning, match="moved alone"):
        effects = rs.glm_cmp(f"y ~ {right}", data).get_margeff()
    assert "moved alone" in rs.regression_table(effects).notes[-1]
    assert "moved alone" in str(effects)


def test_an_aliased_column_has_no_effect_of_its_own(data):
    effects = rs.glm_cmp("y ~ x + twice", data.assign(twice=2 * data["x"])).get_margeff()
    assert effects.params.isna().tolist() == effects.bse.isna().tolist() == [False, True]


def test_effects_are_saved(data, tmp_path):
    effects = rs.glm_cmp("y ~ x", data, cov_type="HC0").get_margeff()
    effects.save(tmp_path / "effects.zip")
    assert str(rs.load(tmp_path / "effects.zip")) == str(effects)
    assert pickle.loads(pickle.dumps(effects)).summary_frame()["dy/dx"].equals(effects.params)


def test_standardized_means_follow_from_predictions(data, parametrization):
    options = {"exposure": data["years"].to_numpy(), "weights": "w", "dispersion": "x"}
    fit = rs.glm_cmp("y ~ x * group", data, parametrization=parametrization, **options)
    first, second = sorted(data["group"].unique())[:2]

    def lines(params):
        rows = (data.assign(group=level) for level in (first, second))
        each = (fit.model.predict(params, new, exposure=data["years"]) for new in rows)
        a, b = (np.average(means, weights=data["w"]) for means in each)
        return np.array([a, b, a - b, a / b])

    table = fit.standardize("group", levels=[first, second], reference=second)
    jacobian = approx_fprime(fit.params.to_numpy(), lines, 1e-5, centered=True)
    assert table["quantity"].tolist() == ["mean", "mean", "difference", "ratio"]
    assert_allclose(table["estimate"], lines(fit.params))
    assert_allclose(table["se"] ** 2, (jacobian @ fit.cov_params().values * jacobian).sum(1), 1e-5)


def test_without_an_interaction_the_standardized_ratio_is_the_models(data):
    fit = rs.glm_cmp("y ~ x + group", data, exposure="years")
    ratios = fit.standardize("group").query("quantity == 'ratio'")
    expected = fit.summary_frame(exponentiate=True).filter(like="group", axis=0).iloc[:, -3:]
    assert_allclose(ratios[["estimate", "lower", "upper"]], expected)
    with pytest.raises(rs.DataError, match="Name those to compare"):
        fit.standardize("x")
    with pytest.raises(rs.DataError, match="column must be one of"):
        fit.standardize("w")
    saved = pickle.loads(pickle.dumps(fit))
    with pytest.raises(rs.DataError, match="Give the cohort as data="):
        saved.standardize("group")
    assert saved.standardize("group", data=data).equals(fit.standardize("group"))
