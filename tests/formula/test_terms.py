import numpy as np
import pytest
from numpy.testing import assert_array_equal

from recsurv_sm.base.errors import DataError, FormulaError
from recsurv_sm.formula import DesignSpec


@pytest.mark.parametrize(
    ("term", "theta"),
    [
        ("frailty(id)", None),
        ("frailty(id, theta = 0.5)", 0.5),
        ("frailty(id, theta=0)", 0),
        ("frailty.gamma(id, theta = 1/4)", 0.25),
        ("frailty(id, distribution = 'gamma', sparse = FALSE)", None),
        ("frailty(id, dist = 'gamma', method = 'em')", None),
        ("frailty(factor(id), 'gamma')", None),
    ],
)
def test_frailty(term, theta, data, cox):
    design = cox(f"x + {term}")
    assert design.spec.column_names == ("x",)
    (frailty,) = design.penalised
    assert frailty.theta == theta
    assert_array_equal(frailty.groups.codes, data["id"] - 1)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("frailty.t(id)", 'must be "gamma" or "gaussian"'),
        ("frailty(id, theta = -1)", "not negative"),
        ("frailty(id) + frailty(g)", "one gamma frailty"),
        ("x:frailty(id)", "cannot be part of an interaction"),
        ("I(offset(x))", "a term of its own"),
        ("lg(z)", "no function lg.*Did you mean 'log'"),
        ("log(z, bsae = 2)", "no argument 'bsae'"),
        ("max(x, 0)", "use pmin or pmax"),
        ("I(xm - mean(xm))", "na.rm = TRUE"),
        ("I(g == c('a', 'b'))", "use %in%"),
        ("2 * x", r"inside I\(\)"),
        ("x + age > 50", r"inside I\(\)"),
        ("I(0 < x < 1)", "a < x & x < b"),
        ("I(x > 0 and b)", "Write & for and"),
        ("my var", "backticks"),
        ("data$x", "name alone"),
        ("log(z", r"A \) is missing"),
        ("x +", "ends too soon"),
        ("relevel(g, 'd')", "'d' is not a level"),
        ("relevel(factor(g, levels = c('a', 'b', 'c', 'd')), 'd')", "no row has the level 'd'"),
        ("C(`in`, contr.treatment(3))", "number of levels to R, and the reference level to"),
        ("C(g, contr.treatment(base = 2))", "'2' is not a level"),
        ("I(!ns(x, 2))", "several columns"),
        ("C(g, contr.sum(4))", "for 4 levels, but there are 3"),
        ("C(g, contr.sum, base = 2)", "base belongs to treatment"),
        ("as.Date(entry)", "Subtract two dates"),
    ],
)
def test_mistakes_in_a_formula_are_explained(right, message, cox):
    with pytest.raises(FormulaError, match=message):
        cox(right)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("Age", "no column 'Age'.*Did you mean 'age'"),
        ("x + strata(clas)", "no column 'clas'.*Did you mean 'class'"),
        ("x + factor(age > 0)", "has the one level 'True'"),
        ("I(1e200 * x):I(1e200 * z)", "is infinite in rows 0, 1"),
    ],
)
def test_mistakes_about_the_data_are_explained(right, message, cox):
    with pytest.raises(DataError, match=message):
        cox(right)


def test_strata_of_one_name_are_all_used(cox):
    assert len(cox("x + strata(s = g) + strata(s = h)").strata.labels) == 6


def test_escapes_are_read_in_text_and_not_in_names(data, cox):
    table = data.assign(g=data["g"].replace("a", "é\t"), **{r"\theta": data["x"]})
    design = cox(r"I(g == '\u00e9\t') + `\theta`", table)
    assert_array_equal(design.exog, np.c_[data["g"] == "a", data["x"]])


def test_a_model_may_refuse_a_special(cox):
    with pytest.raises(FormulaError, match=r"it takes no strata\(\)"):
        cox("x + strata(g)", specials=["offset"])


def test_strata_are_labelled_and_terms_located(cox):
    design = cox("g * x + strata(h, x.1)")
    assert list(design.strata.labels)[:3] == ["h=no, x.1=0", "h=no, x.1=1", "h=yes, x.1=0"]
    assert design.spec.terms == {"g": slice(0, 2), "x": slice(2, 3), "g:x": slice(3, 5)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": "d"}, "g has 'd' in row 0, which the model has not seen. It knows 'a', 'b', 'c'"),
        ({"k": 4}, r"factor\(k\) has '4' in row 0"),
        ({"h": "maybe"}, r"strata\(h\) has 'h=maybe' in row 0"),
        ({"x": np.inf}, "x is infinite in row 0"),
        ({"x": "high"}, "x needs numbers"),
    ],
)
def test_new_rows_must_be_like_the_fitted_ones(change, message, cox):
    spec = cox("x + g + factor(k) + strata(h)").spec
    row = {"x": 0.5, "g": "c", "k": 2.0, "h": "yes"}
    encoded = spec.encode(row)
    assert_array_equal(encoded.exog, [[0.5, 0, 1, 1, 0, 0]])
    assert encoded.strata == 1
    with pytest.raises(DataError, match=message):
        spec.encode(row | change)


def test_a_new_row_with_a_missing_value_is_nan(cox):
    spec = cox("x + g + strata(h)").spec
    encoded = spec.encode({"x": [1, 2], "g": [None, "b"], "h": ["no", None]})
    assert_array_equal(encoded.exog, [[np.nan] * 3, [2, 1, 0]])
    assert_array_equal(encoded.strata, [0, -1])
    with pytest.raises(DataError, match="no column 'g'"):
        spec.encode({"x": 1, "h": "no"}, env={"g": "a"})


@pytest.mark.parametrize(
    "change", [{"format": 99}, {"fitted": {}}, {"formula": "~ ("}, {"state": 3}]
)
def test_a_damaged_specification_is_refused(change, cox):
    with pytest.raises(DataError, match="cannot be restored"):
        DesignSpec.from_dict(cox("x + g").spec.to_dict() | change)
