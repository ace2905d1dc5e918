import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import recsurv_sm as rs


def test_arrays_and_formulas_agree(data):
    before = data.copy()
    formula = rs.glm_cmp("y ~ x", data, dispersion="~ w", exposure="years")
    x, z = sm.add_constant(data.x), sm.add_constant(data.w)
    labelled = rs.COMPoisson(data.y, x[::-1], exposure=data.years, dispersion=z).fit()
    plain = rs.COMPoisson(
        list(data.y), x.values, np.log(data.years.values), dispersion=z.values
    ).fit()
    assert list(labelled.params.index) == ["const", "x", "log_nu:const", "log_nu:w"]
    assert list(plain.params.index) == ["const", "x1", "log_nu:const", "log_nu:z1"]
    for fit in labelled, plain:
        assert_allclose(fit.summary_frame(), formula.summary_frame(), atol=1e-9)
    predicted = labelled.predict(x[["x", "const"]], exposure=data.years, dispersion=z)
    assert_allclose(predicted, formula.fittedvalues)
    with pytest.raises(rs.DataError, match="give dispersion="):
        labelled.predict(x, exposure=1)
    assert_frame_equal(data, before)


def test_both_engines(data):
    pytest.importorskip("formulaic")
    fits = [
        rs.glm_cmp("y ~ x * group", data, dispersion="group", engine=engine).summary_frame()
        for engine in ("patsy", "formulaic")
    ]
    assert_frame_equal(*fits)


def test_rows_missing_in_either_formula_are_dropped_once(data):
    data.loc[3, "x"], data.loc[5, "w"], data.loc[7, "years"] = np.nan, np.nan, np.nan
    data.loc[[3, 5], "group"] = "rare"
    options = {"dispersion": "w + group", "exposure": "years"}
    with pytest.warns(rs.RecsurvWarning, match="3 of 120 rows were dropped") as caught:
        fit = rs.glm_cmp("y ~ x + group", data, **options)
    assert len(caught) == 1
    assert_frame_equal(
        fit.summary_frame(), rs.glm_cmp("y ~ x + group", data.dropna(), **options).summary_frame()
    )
    assert fit.nobs == 117
    assert "missing values in w" in fit.notes[0]
    for values in fit.fittedvalues, fit.resid_pearson, fit.quantile_residuals(0), fit.nu:
        assert list(values.index[values.isna()]) == [3, 5, 7]
    with pytest.raises(rs.DataError, match="missing values in w"):
        rs.glm_cmp("y ~ 1", data, dispersion="w", missing="raise")


def test_missing_values_in_arrays(data):
    x = sm.add_constant(data.x).astype("Float64")
    x.loc[4, "x"] = pd.NA
    with pytest.warns(rs.RecsurvWarning, match=r"missing values in x \(row 4\)"):
        assert rs.COMPoisson(data.y, x).fit().nobs == 119


def test_a_dot_leaves_out_the_response_and_the_exposure(data):
    fit = rs.glm_cmp("y ~ .", data[["y", "x", "years"]], dispersion=".", exposure="years")
    assert list(fit.params.index) == ["Intercept", "x", "log_nu:Intercept", "log_nu:x"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(y - 1) ~ x", {}, "negative in rows"),
        ("years ~ x", {}, "'years' is not a whole number in rows 0"),
        ("I(0 * y) ~ x", {}, "0 in every row"),
        ("I(1 / y) ~ x", {}, "infinite"),
        ("group ~ x", {}, "group"),
        ("~ x", {}, "needs a response"),
        ("y ~ yeers", {}, "Did you mean 'years'"),
        ("y ~ x + frailty(w)", {}, "frailty"),
        ("y ~ x + offset(log(w - 1))", {}, "infinite in rows"),
        ("y ~ x", {"exposure": "x"}, "'x' is 0 or negative in rows"),
        ("y ~ x", {"exposure": np.inf}, "infinite"),
        ("y ~ x", {"exposure": [1, 2]}, "2 values"),
        ("y ~ x", {"weights": "x"}, "negative"),
        ("y ~ x", {"weights": 0}, "all 0"),
        ("y ~ x", {"dispersion": "y ~ x"}, "right side"),
        ("y ~ x", {"dispersion": 2}, "right side"),
        ("y ~ x", {"dispersion": "offset(x)"}, "offset"),
        ("y ~ x", {"parametrization": "mode"}, "parametrization must be"),
        ("y ~ x", {"maxiter": 0}, "maxiter"),
        ("y ~ x", {"start_params": [1]}, "one value for each parameter"),
        ("y ~ x", {"start_params": [900, 0, 0]}, "starting values"),
        ("y ~ x", {"cov_type": "HAC"}, "cov_type must be"),
        ("y ~ x", {"cov_type": "cluster"}, r"needs cluster\(id\)"),
        ("y ~ x", {"cov_kwds": {"groups": np.ones(120)}}, "several clusters"),
    ],
)
def test_bad_input(data, formula, options, message):
    with pytest.raises((rs.DataError, rs.FormulaError), match=message):
        rs.glm_cmp(formula, data, **options)


@pytest.mark.parametrize(
    ("endog", "exog", "message"),
    [
        ([1, 2, 3], [1, 1], "3 rows"),
        ([1, 2, 3], ["a", "b", "c"], "must hold numbers"),
        ([1, 2, np.inf], [1, 1, 1], "infinite in row 2"),
        ([1, 2, 3], None, "must be a matrix"),
        ([], [], "no complete rows"),
        ("y ~ x", None, "from_formula"),
        (pd.Series([1, 2]), pd.Series([1, 1], index=[5, 6]), "index of exog"),
    ],
)
def test_bad_arrays(endog, exog, message):
    with pytest.raises(rs.DataError, match=message):
        rs.COMPoisson(endog, exog)


def test_clusters_are_given_as_for_a_cox_model(data):
    data["id"] = data.index // 4
    expected = rs.glm_cmp("y ~ x + cluster(id)", data).bse
    for options in ({"groups": "id"}, {"groups": data.id}, {"cov_kwds": {"groups": "id"}}):
        assert_allclose(rs.glm_cmp("y ~ x", data, **options).bse, expected)
    with pytest.raises(rs.DataError, match="given twice"):
        rs.glm_cmp("y ~ x + cluster(id)", data, cov_kwds={"groups": data.group})


def test_named_parameters_are_read_by_name(data):
    fit = rs.glm_cmp("y ~ I(x / unit)", data, env={"unit": 2})
    assert fit.model.loglike(fit.params[::-1]) == pytest.approx(fit.llf)
    with pytest.raises(rs.DataError, match="The parameters are"):
        fit.model.loglike(fit.params.rename({"Intercept": "const"}))


def test_a_masked_covariate_is_missing(data):
    exog = np.ma.masked_greater(data[["x"]].to_numpy(), 1)
    with pytest.warns(rs.RecsurvWarning, match="missing values"):
        assert len(rs.COMPoisson(data.y.to_numpy(), exog).endog) == exog.count() < len(data)


def test_a_misspelt_option_is_named(data):
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        rs.glm_cmp("y ~ x", data, wieghts="w")
