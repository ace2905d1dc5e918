import json
import pickle
from math import log  # noqa: F401 (it must not hide the documented log)

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from recsurv_sm.base.errors import DataError, FormulaError
from recsurv_sm.formula import DesignSpec, build_design


def power(x, exponent=2):
    return x**exponent


def linear(right, data, **options):
    return build_design(f"time ~ {right}", data, intercept=True, response="numeric", **options)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize(
    "right",
    [
        "C(k) + x",
        "g * h + b",
        "g + g:x",
        "C(g, Treatment('b')) * x",
        "C(g, Treatment(reference=2))",
        "C(k, Treatment(10))",
        "C(b, Treatment(True))",
        "C(g, patsy.Treatment('c'))",
        "C(g, levels=['c', 'a', 'b'])",
        "C(k, Sum) + C(g, Sum('a'))",
        "C(k, Helmert) + C(g, Diff)",
        "C(g, Poly)",
        "np.log(z) + np.sqrt(age) + np.sinh(x) + np.power(z, 3)",
        "np.where(x > 0, x, 0) + np.clip(z, 2, 5) + np.minimum(k, 3)",
        "Q('my var') + Q('x.1') + Q('lambda')",
        "I(x ** 2) + I(age // 10) + I(age % 7)",
        "I((x > 0) & (z < 5)) + I( ~b & (x > 0))",
        "I(z - z.mean()) + I(z > np.percentile(z, 30))",
        "g.isin(['a']) + b.astype(int) + I((x > 0).astype(int))",
        "center(x) + standardize(z)",
        "bs(z, df=5) + bs(x, knots=[0], degree=2)",
        "cr(z, df=4)",
        "cr(z, df=3, constraints='center')",
        "power(x) + power(z + 1, exponent=3) + stats.zscore(age)",
    ],
)
def test_columns_and_names_are_those_of_patsy(right, engine, data):
    expected = patsy.dmatrix(right, data.drop(columns="C"), return_type="dataframe")
    design = linear(right, data, engine=engine)
    assert sorted(design.spec.column_names) == sorted(expected.columns)
    assert_allclose(design.exog, expected[list(design.spec.column_names)], atol=1e-12)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("x.1 + g + lambda", ["x.1", "g[T.b]", "g[T.c]", "lambda"]),
        ("age:h + h + age", ["h[T.yes]", "age", "age:h[T.yes]"]),
        ("`my var` + in + class", ["my var", "in", "class[T.u]", "class[T.w]"]),
        ("I(x^2) + log( z )", ["I(x^2)", "log( z )"]),
        ("C(C > 2) + C", ["C(C > 2)[T.True]", "C"]),
        ("as.factor(x.1)", ["as.factor(x.1)[T.1]"]),
        ("ns(x, 2)", ["ns(x, 2)[0]", "ns(x, 2)[1]"]),
        ("strata(h):x", ["strata(h)[no]:x", "strata(h)[yes]:x"]),
        ("x * strata(h)", ["x", "x:strata(h)[T.yes]"]),
        ("I(x^2) + I(x ^ 2) + `z` + Q('z')", ["I(x^2)", "z"]),
    ],
)
def test_names_keep_the_users_spelling(right, names, cox):
    assert list(cox(right).spec.column_names) == names


@pytest.mark.parametrize("name", ["True", "None", "not", "I", "Q", "T", "log", "strata", "año"])
def test_a_column_may_have_any_name(name, data, cox):
    design = cox(f"{name} + log({name})", data.assign(**{name: data["z"]}))
    assert_allclose(design.exog, np.c_[data["z"], np.log(data["z"])])


def test_dot_leaves_out_columns_with_another_job(data, cox):
    table = data[["time", "status", "id", "k", "x", "z", "age", "my var"]]
    design = cox(". - Q('my var') + strata(k) + cluster(id)", table, extras={"weights": "age"})
    assert design.spec.column_names == ("x", "z")
    with pytest.raises(DataError, match=r"no column 'agee'.*Did you mean 'age'"):
        cox(". - agee", table)


def test_the_callers_variables_are_kept_with_the_model(data):
    cutoff, knots = 50, np.array([3.0, 6.0])
    design = build_design(
        "time ~ I(age > cutoff) + ns(z, knots = knots)", data, intercept=False, response="numeric"
    )
    assert_array_equal(design.exog[:, 0], data["age"] > cutoff)
    knots += 1
    spec = DesignSpec.from_dict(json.loads(json.dumps(design.spec.to_dict())))
    assert_allclose(spec.encode(data).exog, design.exog)


def test_a_column_comes_before_a_variable(data):
    assert_array_equal(linear("x", data, env={"x": np.zeros(len(data))}).exog[:, 1], data["x"])


def test_own_functions_are_pickled_or_asked_for(data):
    design = linear("power(x)", data, env={"power": np.square})
    assert_allclose(pickle.loads(pickle.dumps(design.spec)).encode(data).exog, design.exog)
    env = {"twice": lambda x: 2 * x}
    design = linear("twice(x)", data, env=env)
    assert_allclose(design.spec.encode(data[:1]).exog, design.exog[:1])
    for spec in (
        pickle.loads(pickle.dumps(design.spec)),
        DesignSpec.from_dict(design.spec.to_dict()),
    ):
        with pytest.raises(FormulaError, match="your own twice"):
            spec.encode(data)
        assert_allclose(spec.encode(data, env=env).exog, design.exog)


@pytest.mark.parametrize("right", ["stats.zscore(z)", "share(z)", "pd.qcut(z, 3)"])
def test_a_function_of_the_whole_column_does_not_encode_new_rows(right, data):
    design = linear(right, data, env={"stats": stats, "pd": pd, "share": lambda x: x / x.max()})
    assert_allclose(design.spec.encode(data).exog, design.exog)
    with pytest.raises(FormulaError, match="depends on the other rows"):
        design.spec.encode(data[:20])


def test_common_library_functions_survive_saving(data):
    design = linear("pd.cut(age, [0, 40, 99]) + np.digitize(z, [3, 6]) + np.sinh(x)", data, env={})
    expected = np.c_[data["age"] > 40, np.digitize(data["z"], [3, 6]), np.sinh(data["x"])]
    encoded = DesignSpec.from_dict(design.spec.to_dict()).encode(data[:3])
    assert_allclose(encoded.exog[:, 1:], expected[:3])


def test_a_saved_formula_does_not_reach_into_modules(data):
    spec = DesignSpec.from_dict(linear("stats.zscore(z)", data).spec.to_dict())
    with pytest.raises(FormulaError, match="value as a column"):
        spec.encode(data, env={"stats": stats})


def test_own_functions_cannot_change_the_data(data):
    def spoil(x):
        x.iloc[:] = 1.0
        return x

    before = data.copy()
    assert_array_equal(linear("spoil(z) + z", data, env={"spoil": spoil}).exog[:, 2], before["z"])
    pd.testing.assert_frame_equal(data, before)


def test_a_failing_function_is_named(data):
    with pytest.raises(FormulaError, match=r"broken\(x\) failed: KeyError"):
        linear("broken(x)", data, env={"broken": lambda x: x["nothing"]})
