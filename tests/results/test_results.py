import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHRegResults
from statsmodels.iolib.summary2 import summary_col

from recsurv_sm.base.errors import DataError, RecsurvWarning
from recsurv_sm.results.base import LabelledResults, ModelStandIn


@pytest.fixture(scope="module", params=["t", "normal"])
def twins(request):
    """A statsmodels fit, and ours with the same estimates."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=30), "g": list("abc") * 10, "y": rng.poisson(3, 30)})
    if request.param == "t":
        theirs = smf.ols("y ~ g + x", data).fit()
    else:
        theirs = smf.glm("y ~ g + x", data, family=sm.families.Poisson()).fit()
    ours = LabelledResults(None, theirs.params, theirs.cov_params(), terms={"g": slice(1, 3)})
    if request.param == "t":
        ours._inference_df = pd.Series(theirs.df_resid, index=theirs.params.index)
    return ours, theirs


class Cox(LabelledResults, PHRegResults):
    _ratio_name = "HR"
    nobs = 120


def cox(params, variances, cls=Cox, **options):
    return cls(ModelStandIn("time", list(params)), pd.Series(params), np.diag(variances), **options)


@pytest.fixture
def aliased():
    params = {"x.1": 0.3, "g[T.b]": np.nan, "g[T.c]": -1.0, "prior": 2.6e-5}
    return cox(params, [0.01, np.nan, 0.25, 1e-10], terms={"g": slice(1, 3)})


def test_inference_is_statsmodels(twins):
    ours, theirs = twins
    for name in ("bse", "tvalues", "pvalues"):
        pd.testing.assert_series_equal(getattr(ours, name), getattr(theirs, name))
    pd.testing.assert_frame_equal(ours.conf_int(0.1), theirs.conf_int(0.1))
    weights = np.array([[1, 2, 0, 1]])
    assert_allclose(ours.cov_params(weights), weights @ theirs.cov_params().to_numpy() @ weights.T)
    assert_allclose(ours.cov_params(column=[1, 3]), theirs.cov_params().iloc[[1, 3], [1, 3]])
    assert ours.cov_params(column="x") == theirs.cov_params().loc["x", "x"]


@pytest.mark.parametrize(
    "constraints",
    ["x", "2 * g[T.b] - x = 0.1, Intercept = 1", [0, 1, -1, 0], (np.eye(4)[1:3], [0.1, 0.2])],
)
def test_tests_are_statsmodels(twins, constraints):
    ours, theirs = twins
    assert_allclose(
        ours.t_test(constraints).summary_frame(), theirs.t_test(constraints).summary_frame()
    )
    a, b = ours.wald_test(constraints), theirs.wald_test(constraints, scalar=True)
    assert_allclose([a.statistic, a.pvalue, a.df_denom], [b.statistic, b.pvalue, b.df_denom])


def test_term_tests_are_statsmodels(twins):
    options = {"combine_terms": ["g"], "extra_constraints": [("both", np.eye(4)[2:])]}
    for skip_single in (False, True):
        a, b = (fit.wald_test_terms(skip_single, scalar=True, **options).table for fit in twins)
        pd.testing.assert_frame_equal(a.astype(float), b.astype(float))


@pytest.mark.parametrize(
    "name", ["treat[T.rIFN-g]", "=1+1", "(a, b]", "I(x^2)", "a b", "x.1:x", "e"]
)
def test_any_name_can_be_constrained(name):
    fit = cox({"x": 9.0, "x.1": 1.0, name: 3.0}, [1, 1, 3])
    assert_allclose(fit.t_test(f"x.1 = {name} + 1e0").tvalue, -1.5)


def test_labelled_constraints_are_matched_by_name(aliased):
    assert_allclose(aliased.t_test(pd.Series({"g[T.c]": 1, "x.1": 2})).effect, -0.4)


def test_aliased_coefficient_leaves_the_others_alone(aliased):
    assert_allclose(aliased.t_test("x.1, g[T.b]").tvalue, [3, np.nan])
    table = aliased.wald_test_terms().table
    assert_allclose(table["statistic"], [9, 4, 2.6**2])
    assert list(table["df_constraint"]) == [1, 1, 1]
    with pytest.raises(DataError, match=r"coefficient g\[T.b\], which could not be estimated"):
        aliased.wald_test("x.1, g[T.b]")


def test_joint_test_does_not_depend_on_units():
    test = cox({"a": 1e6, "b": 2e-9}, [1e12, 1e-18]).f_test("a, b")
    assert_allclose([test.fvalue, test.df_num, test.pvalue], [2.5, 2, np.exp(-2.5)], rtol=1e-6)


def test_repeated_constraints_count_once(aliased):
    with pytest.warns(RecsurvWarning, match="rank 2"):
        test = aliased.wald_test("x.1, g[T.c], x.1 = g[T.c]")
    assert_allclose([test.statistic, test.df_denom], [13, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.t_test("x.2 = 0"), "Their names are: x.1, "),
        (lambda fit: fit.t_test([1, 0]), "on the 4 coefficients"),
        (lambda fit: fit.wald_test("x.1 = 0, x.1 = 1"), "contradict"),
        (lambda fit: fit.wald_test_terms(combine_terms=["prier"]), "Did you mean 'prior'"),
        (lambda fit: fit.summary(95), "alpha must be between 0 and 1"),
    ],
)
def test_bad_requests(aliased, call, message):
    with pytest.raises(DataError, match=message):
        call(aliased)


def test_summary_frame(aliased):
    assert list(aliased.summary_frame()) == ["coef", "se", "z", "pvalue", "lower", "upper"]
    row = aliased.summary_frame(0.1, exponentiate=True).loc["x.1", ["HR", "HR lower", "HR upper"]]
    assert_allclose(row, np.exp([0.3, 0.3 - 0.1644854, 0.3 + 0.1644854]), rtol=1e-6)


def test_summary_keeps_small_effects_visible(aliased):
    line = next(line for line in repr(aliased).splitlines() if line.startswith("prior"))
    assert (
        " ".join(line.split()) == "prior 2.60e-05 1.00e-05 2.60 0.0093 1.000026 1.000006 1.000046"
    )
    assert "90% lower" in aliased.summary(0.1).as_text()
    assert "<table" in aliased._repr_html_()


def test_limits_of_a_coefficient_share_its_decimals():
    fit = LabelledResults(None, pd.Series({"age": -0.0301}), [[0.0163**2]])
    assert "age -0.0301 0.0163 -1.85 0.0648 -0.0620 0.0018" in " ".join(repr(fit).split())


def test_huge_and_absent_coefficients():
    assert "inf" in cox({"a": 25.0}, [1e9]).summary().as_text()
    empty = LabelledResults(None, pd.Series(dtype=float), np.empty((0, 0)))
    assert empty.summary().as_text() == "Regression results"
    assert empty.wald_test_terms().table.empty


def test_copies(aliased):
    for back in (copy.deepcopy(aliased), pickle.loads(pickle.dumps(aliased))):
        assert back.summary_frame().equals(aliased.summary_frame())
    assert "bse" in dir(aliased)
    assert not hasattr(aliased, "rsquared")


def test_summary_col(aliased):
    table = summary_col([aliased], stars=True).tables[0]
    assert list(table.columns) == ["time"]
    assert list(table.iloc[:2, 0]) == ["0.3000***", "(0.1000)"]
    assert not any("R-squared" in label for label in table.index)


def test_stargazer_prints_nothing_meaningless():
    stargazer = pytest.importorskip("stargazer.stargazer")

    class WithResiduals(Cox):
        resid = np.ones(3)
        df_resid = 2

    fits = [cox({"a": 0.3, "b": np.nan}, [0.01, np.nan]), cox({"b": 1.0}, [1], WithResiduals)]
    latex = stargazer.Stargazer(fits).render_latex()
    assert "0.300$^{***}$" in latex
    assert "Observations & 120 & 120" in latex
    assert "nan" not in latex
    assert "Residual" not in latex


def test_labelled_constraints_are_read_by_name():
    result = cox({"a": 1.0, "b": 10.0}, [1, 1])
    row = pd.Series({"b": 1.0, "a": 0.0})
    for form in (row, [row], (row, 0), (row.to_frame().T, [0]), [pd.Series({"b": 1})]):
        assert result.t_test(form).effect.tolist() == [10]
    assert result.t_test(pd.Series([0, 1])).effect.tolist() == [10]
    with pytest.raises(DataError, match="no coefficient 'aa'"):
        result.t_test(pd.Series({"b": 1, "aa": 0}))


@pytest.mark.parametrize(
    ("constraints", "cause"),
    [
        (" + ".join(["a"] * 2000), "too many terms"),
        ("(" * 3000 + "-" * 3000 + "a" + ")" * 3000, "too many terms"),
        ("a / 0 = 1", "not finite"),
        ([np.nan, 1], "not finite"),
    ],
    ids=["long", "deep", "infinite", "missing"],
)
def test_unusable_constraints_name_their_cause(constraints, cause):
    with pytest.raises(DataError, match=cause) as caught:
        cox({"a": 1.0, "b": 10.0}, [1, 1]).t_test(constraints)
    assert len(str(caught.value)) < 500


def test_one_name_in_combine_terms_is_not_taken_letter_by_letter():
    table = cox({"age": 1.0, "age:g": 2.0}, [1, 1]).wald_test_terms(True, combine_terms="age").table
    assert table["statistic"].to_dict() == {"age": 5}
