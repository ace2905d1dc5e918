import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from recsurv_sm.base.errors import DataError, FormulaError
from recsurv_sm.formula import DesignSpec


def saved(design):
    return DesignSpec.from_dict(json.loads(json.dumps(design.spec.to_dict(), allow_nan=False)))


@pytest.fixture
def dated(data):
    return data.assign(entry=pd.to_datetime(data["entry"]), span=pd.to_timedelta(data["time"], "D"))


@pytest.mark.parametrize(
    ("right", "types"),
    [
        ("as.numeric(k)", {"k": "category"}),
        ("I(k > 2)", {"k": str}),
        ("I(g > 'a')", {"g": pd.CategoricalDtype(["c", "b", "a"], ordered=True)}),
        ("I(b == 1) + as.numeric(b)", {"b": "category"}),
        ("b + I(as.character(b) == 'TRUE')", {"b": int}),
        ("I(entry - min(entry))", {"entry": str}),
    ],
)
def test_a_column_of_another_type_means_what_it_meant(right, types, dated, cox):
    design = cox(right, dated)
    assert_array_equal(saved(design).encode(dated[:9].astype(types)).exog, design.exog[:9])


@pytest.mark.parametrize(
    ("right", "row", "message"),
    [
        ("I(x.1 == 1)", {"x.1": "F"}, "x.1 needs numbers, but has 'F' in row 0"),
        ("I(h == 'yes')", {"h": 1}, "can never equal"),
        ("I(entry > '2020-02-01')", {"entry": "03/01/2020"}, "entry needs dates"),
        ("as.numeric(entry)", {"entry": 20200301}, "a date is needed"),
        ("as.numeric(age)", {"age": pd.Timestamp("2020-03-01")}, "fitted to numbers"),
    ],
)
def test_a_column_that_cannot_be_converted_is_refused(right, row, message, dated, cox):
    with pytest.raises((DataError, FormulaError), match=message):
        saved(cox(right, dated)).encode(row)


def test_a_column_of_none_is_missing_whatever_was_fitted(dated, cox):
    spec = cox("I(entry - min(entry)) + b + g", dated).spec
    assert np.isnan(spec.encode(dict.fromkeys(["entry", "b", "g"])).exog).all()


@pytest.mark.parametrize(
    "right", ["I(entry - entry.min())", "I(span - span.mean())", "I(g == first(g))"]
)
def test_summaries_of_every_type_are_remembered(right, dated, cox):
    design = cox(right, dated, env={"first": lambda x: x[:1].to_numpy(dtype=object)})
    new = dated[dated["g"] != dated["g"][0]].nlargest(3, "entry")
    spec = saved(design)
    assert_allclose(spec.encode(new, env={"first": max}).exog, design.exog[new.index])


@pytest.mark.parametrize(
    ("right", "variable"),
    [
        ("g.map(v)", pd.Series({"a": 1.0, "b": 5.0, "c": 2.0})),
        ("doubled(x, v)", np.array([3.0, 4.0])),
        ("factor(g, levels = v)", pd.Series(["c", "a", "b"]).unique()),
    ],
)
def test_a_variable_keeps_its_type(right, variable, data, cox):
    env = {"doubled": lambda x, v: x * (2 * v)[0]}
    design = cox(right, env=env | {"v": variable})
    assert_array_equal(saved(design).encode(data[:5], env=env).exog, design.exog[:5])


def test_a_later_change_to_a_dict_does_not_reach_the_model(data, cox):
    doses = {"a": 1, "b": 5, "c": 2}
    design = cox("g.map(doses)", env={"doses": doses})
    doses["b"] = 50
    assert_array_equal(design.spec.encode(data).exog, design.exog)


@pytest.mark.parametrize(
    "function", [lambda x: x - x.min(), lambda x: x / x.max(), lambda x: x.fillna(x.median())]
)
def test_ties_do_not_hide_that_a_function_needs_the_other_rows(function, data, cox):
    data["v"] = [2, np.nan, 1, 3, 3, 2, 2, 1, 1, 3, 3, 1] * 6
    design = cox("own(v)", env={"own": function}, warn_of_dropped=False)
    with pytest.raises(FormulaError, match="depends on the other rows"):
        design.spec.encode({"v": [2, 2, np.nan]})


def test_an_unseen_level_or_stratum_can_count_as_missing(cox, data):
    spec = cox("g + strata(h)").spec
    new = data.iloc[:3].assign(g=["a", "new", "a"], h=[data["h"][0], data["h"][0], "new"])
    exog, _, strata = spec.encode(new, unseen="missing")
    assert list(np.isnan(exog).all(axis=1)) == [False, True, False]
    assert list(strata < 0) == [False, False, True]


def test_a_specification_knows_which_columns_each_part_reads(cox):
    spec = cox("C(g, Sum) + g:x.clip(0, 1) + strata(h) + offset(log(z))").spec
    assert spec.term_variables == {"C(g, Sum)": ("g",), "g:x.clip(0, 1)": ("g", "x")}
    assert (spec.strata_variables, spec.offset_variables) == (("h",), ("z",))
    assert list(spec.factor_coding("C(g, Sum)").loc["c"]) == [-1, -1]


def test_new_values_rank_among_the_fitted_ones(cox):
    table = {"time": [1, 2, 3, 4], "status": [1, 1, 0, 1], "x": [5, 1, 5, 9]}
    design = cox("rank(x) + rep(1:2, each = 2) + rep(c(3, 7), c(1, 3))", table)
    assert design.exog.T.tolist() == [[2.5, 1, 2.5, 4], [1, 1, 2, 2], [3, 7, 7, 7]]
    assert cox("rank(x)", table).spec.encode({"x": [5, 7]}).exog.tolist() == [[2.5], [3.5]]


@pytest.mark.parametrize(
    ("arguments", "third_row"),  # from R's survival 3.5-3
    [
        ("df = 3", [0.7383968, -0.09706113, 0.01637738]),
        ("knots = c(1.1, 5, 9)", [0.9241418, -0.1004129, 0.005091932]),
        ("knots = c(3, 5, 9), Boundary.knots = FALSE", [0.59375, -0.03125]),
        (
            "knots = c(3, 5, 9), Boundary.knots = TRUE",
            [0.6105623, 0.4994301, -0.03030879, 0.001243437],
        ),
        ("df = 3, intercept = TRUE", [0.5860003, 0.467864, -0.05386434]),
        ("knots = c(5, 9, 25), Boundary.knots = c(2, 19)", [0.815768, -0.06893382, 0.001531863]),
    ],
)
def test_nsk_is_that_of_r(cox, arguments, third_row):
    table = {"time": range(8), "status": [1] * 8, "x": [1, 2, 4, 7, 11, 15, 16, 20]}
    assert list(cox(f"nsk(x, {arguments})", table).exog[2]) == pytest.approx(third_row, rel=1e-6)
