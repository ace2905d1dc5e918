import pickle

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import OLS

from recsurv_sm.base.errors import FormulaError
from recsurv_sm.formula import DesignData, DesignSpec, build_design, named_matrix

RNG = np.random.default_rng(3)
TABLE = pd.DataFrame(
    {
        "y": RNG.normal(size=60),
        "x": RNG.uniform(0, 12, 60),
        "z": RNG.normal(size=60),
        "g": RNG.choice(list("abc"), 60),
    },
    index=np.arange(100, 160),
)
NEW = pd.DataFrame({"x": [0.5, 7, 14], "z": [0.0, 1, -1], "g": list("cca")})
MATRIX = np.array([[1, 0.5], [0, -1], [-1, 0.5]])


class Trend:
    def __init__(self, step=1):
        self.step = step

    def code_without_intercept(self, levels):
        return patsy.ContrastMatrix(self.step * np.arange(len(levels))[:, None], ["[trend]"])


class FromLeast:
    def memorize_chunk(self, x):
        self.least = np.min(x)

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.least


@stateful_transform
def from_most(x, _state=None):
    return x - _state.setdefault("most", np.max(x))


ENV = {
    "MATRIX": MATRIX,
    "named": patsy.ContrastMatrix(MATRIX, ["[lin]", "[bend]"]),
    "by_name": {"lin": [1, 0, -1], "bend": [1, -2, 1]},
    "Trend": Trend,
    "from_least": patsy.stateful_transform(FromLeast),
    "from_most": from_most,
}


def build(right, table=TABLE, **options):
    return build_design(
        f"y ~ {right}", table, intercept=True, response="numeric", env=ENV, **options
    )


def assert_same(right, engine, names, fitted, new):
    design = build(right, engine=engine)
    assert list(design.spec.column_names) == list(names)
    assert_allclose(design.exog, fitted, atol=1e-10)
    assert_allclose(design.spec.encode(NEW).exog, new, atol=1e-10)
    env = {name: item for name, item in ENV.items() if name.startswith("from_")}
    loaded = DesignSpec.from_dict(design.spec.to_dict())
    assert_allclose(loaded.encode(NEW, env=env).exog, new, atol=1e-10)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize(
    "right",
    [
        "C(g, MATRIX)",
        "C(g, named) * x",
        "C(g, [[1, 0], [0, 1], [-1, -2]])",
        "C(g, Trend)",
        "C(g, Trend(step=2))",
        "C(g, Poly([1, 2, 5]))",
        "cc(x, df=4)",
        "cc(x, df=3, constraints='center', lower_bound=0, upper_bound=12)",
        "te(cr(x, df=3), cc(z, df=3))",
        "te(cr(x, df=3), cr(z, df=3), constraints='center')",
        "from_least(x)",
    ],
)
def test_what_patsy_accepts_gives_patsys_columns(right, engine):
    expected = patsy.dmatrix(right, TABLE, eval_env=patsy.EvalEnvironment([ENV]))
    info = expected.design_info
    assert_same(right, engine, info.column_names, expected, patsy.dmatrix(info, NEW))


@pytest.mark.parametrize(
    "right",
    [
        "C(g, contr.SAS)",
        "C(g, contr.helmert(reverse=False, scale=True))",
        "C(g, contr.custom(MATRIX))",
        "C(g, by_name)",
        "from_most(x)",
    ],
)
def test_what_formulaic_accepts_gives_formulaics_columns(right):
    expected = formulaic.model_matrix(right, TABLE, context=ENV)
    new = expected.model_spec.get_model_matrix(NEW, context=ENV)
    assert_same(right, "patsy", expected.columns, expected, new)


def test_a_contrast_of_the_wrong_size_names_the_levels():
    with pytest.raises(FormulaError, match=r"has 2 rows.*'a', 'b', 'c'"):
        build("C(g, [[1], [2]])")


@pytest.fixture(params=["patsy", "formulaic"])
def statsmodels_engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)


@pytest.mark.usefixtures("statsmodels_engine")
@pytest.mark.parametrize("right", ["g + x + g:x", "C(g, Sum) + x"])
def test_statsmodels_tests_terms_from_our_data_as_from_its_own(right):
    expected = smf.ols(f"y ~ {right}", TABLE).fit()
    design = build(right)
    model = OLS(design.response, design.exog)
    model.data = pickle.loads(pickle.dumps(DesignData.of(design, TABLE)))
    fit = model.fit()
    found_terms, expected_terms = (f.wald_test_terms(scalar=True).table for f in (fit, expected))
    pd.testing.assert_frame_equal(found_terms.loc[expected_terms.index], expected_terms)
    term = right.split(" +")[0]
    pd.testing.assert_frame_equal(
        fit.t_test_pairwise(term).result_frame, expected.t_test_pairwise(term).result_frame
    )
    model.formula = model.data.formula
    assert_allclose(fit.predict(NEW), expected.predict(NEW))


def test_the_data_share_the_designs_arrays_and_label_its_rows():
    table = TABLE.assign(x=TABLE["x"].mask(TABLE.index == 101))
    design = build("I(x^2) * g", table, warn_of_dropped=False)
    data = DesignData.of(design, table)
    assert data.exog is design.exog
    assert np.shares_memory(data.orig_exog.to_numpy(), design.exog)
    assert list(data.row_labels[:2]) == [100, 102]
    assert data.missing_row_idx == [1]
    assert dict(data.design_info.term_name_slices) == design.spec.terms
    assert_allclose(patsy.dmatrix(data.design_info, NEW), design.spec.encode(NEW).exog)


def test_an_engines_matrix_keeps_its_names():
    names = ["Intercept", "g[T.b]", "g[T.c]"]
    assert list(named_matrix(patsy.dmatrix("g", TABLE))) == names
    assert list(named_matrix(formulaic.model_matrix("g", TABLE, output="numpy"))) == names


def test_patsy_and_the_model_data_do_not_swap_the_warning_filters(monkeypatch):
    table = TABLE.assign(g=TABLE["g"].astype("category"))
    DesignData.of(build("x * g", table, engine="patsy"))  # An import may swap them.
    with monkeypatch.context() as patch:
        patch.setattr("warnings.catch_warnings", None)
        data = DesignData.of(build("x * g", table, engine="patsy"))
    assert data.exog.shape == (60, 6)
