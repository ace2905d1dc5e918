"""Formulas that run but mislead get one warning, and their sound neighbours get none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from recsurv_sm.base.errors import DataError, FormulaError, RecsurvWarning
from recsurv_sm.formula import DOCUMENTED_ONLY, build_design


@pytest.fixture
def data(frozen_table):
    rows = np.arange(len(frozen_table))
    return frozen_table.assign(
        start=frozen_table["time"] / 2,
        site=rows % 12 + 1,
        bed=rows // 6 + 1,
        ward=np.resize([1, 11], len(rows)),
        room=np.resize([11, 1], len(rows)),
        ill=rows % 2,
        smoker=rows % 3 == 0,
        dose=pd.Categorical(np.array([10, 20, 50])[rows % 3]),
        grade=pd.Categorical(rows % 3),
        end=np.where(frozen_table["status"], "dead", "alive"),
        censored=1 - frozen_table["status"],
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rows, "D"),
    )


COUNTING = "Surv(start, time, status) ~ "
DOUBTFUL = [
    ("x:log(time)", "time is on both sides.*split the rows"),
    ("x + status", r"status is on both sides.*right side\.$"),
    ("x + strata(time > 9)", "time is on both sides"),
    ("x + offset(log(time))", "time is on both sides"),
    ("x + cluster(status)", "status is on both sides"),
    ("Q('time')", "time is on both sides"),
    ("time.clip(0, 9)", "time is on both sides"),
    (COUNTING + "I(time - start)", "time is on both sides"),
    ("Surv(time - start, status) ~ time", "time is on both sides"),
    ("Surv(time, 1 - censored) ~ censored", "censored is on both sides"),
    ("Surv(time, end == 'dead') ~ end", "end is on both sides"),
    ("strata(k + ill)", r"k and ill are added.*write strata\(k, ill\)"),
    ("strata(g, (k * ill))", r"multiplied.*write strata\(k, ill\)"),
    ("strata(factor(k + ill + site))", r"write strata\(k, ill, site\)"),
    ("strata(k | ill)", "logical or"),
    ("strata(`my var` + k)", r"write strata\(`my var`, k\)"),
    ("cluster(site + bed)", r"write cluster\(site, bed\)"),
    ("cluster(site + day)", "site and day are added"),
    ("cluster(site^bed)", r"cluster\(interaction\(site, bed\)\)"),
    ("cluster(bed %in% site)", r"write cluster\(bed, site\)"),
    ("frailty(site / bed)", "divided.*For nested random effects"),
    ("frailty(x = site * bed, theta = 1)", "multiplied"),
    ("cluster(2 * site + bed)", "combinations of site and bed give one number"),
    ("cluster(paste0(ward, room))", "all written '111'"),
    ("interaction(k + ill)", r"write interaction\(k, ill\)"),
    ("frailty(1 | site)", "Name the groups alone"),
    ("Surv(time, status) ~ cluster(~site)", r"Write cluster\(site\)"),
    ("strata('g')", "Write g without those quotes"),
    ("x | site", r"logical or.*factor\(site\).*strata\(site\)"),
    ("x * z | site", "logical or"),
    ("age > 50 | site", "logical or"),
    ("smoker | smoker", "logical or"),
    ("x | 1", r"leave out \| 1"),
    ("x & k", "logical and"),
    ("Surv(time, k == 1 | 2) ~ x", "2 is not compared with anything"),
    ("I(k == 1 | 2 | 3)", "2 is not compared with anything"),
    ("x + x^2", r"Write I\(x\^2\)"),
    ("log(z)**2", r"Write I\(log\(z\)\*\*2\)"),
    ("(age - mean(age))^2", r"Write I\(\(age - mean\(age\)\)\^2\)"),
    ("x * x", r"Write I\(x\^2\)"),
    ("g:x:x", r"Write I\(x\^2\)"),
    ("age / z^2", r"ratio, write I\(age / z\^2\)"),
    ("x + age - z", "- z does nothing"),
    ("-z + x", "- z does nothing"),
    ("ill * age > 50", "no interaction"),
    ("x##z + age", "'##z \\+ age' is not part of the model"),
    ("factor(k) # c.z", "starts a comment"),
    ("x + id", r"id looks like an id.*factor\(id\)"),
    ("x:site", "site looks like an id"),
    ("c(k)", r"write C\(k\)"),
    ("as.numeric(dose)", r"as.numeric\(as.character\(dose\)\)"),
    ("Surv(time, end != 'Alive') ~ x", "never 'Alive', but is 'alive'"),
    ("I(g %in% c('a', 'B'))", "never 'B', but is 'b'"),
    ("Surv(time, censored) ~ x", "censored == 0 or censored == 1"),
    ("bs(z, Boundary.knots = c(3, 6))", "beyond the boundary knots, 3 and 6"),
]
SOUND = [
    COUNTING + "start + x:log(start) + k + strata(start > 5)",
    "Surv(time - start, status) ~ start",
    "Surv(difftime(day + time, day), status) ~ as.numeric(day)",
    "Surv(age, age + time, status) ~ age",
    "Surv(time / unit, status) ~ I(age / unit) + I(x / max(time)) + I(x / time.max())",
    "Surv(time, censored == 0) ~ x",
    "Surv(time, end == 'dead' | end == 'killed') ~ x",
    "I(x | site) + I(k & ill) + I(id) + I(x^2) + I(age / z) + log(age - z + 99)",
    "(age > 50 | smoker) + (is.na(xm) | k == 1) + (ill & smoker)",
    "strata(k, ill, sep = 'g') + strata(age %/% 10) + strata(k - ill) + strata(I(k + ill))",
    "strata(age > 50 & g == 'a') + strata(k %in% 1:2) + strata(age / z > 9) + strata(!smoker)",
    "cluster(interaction(site, bed))",
    "cluster(paste(site, bed))",
    "frailty(100 * site + bed, theta = 1/4 + 1/4)",
    "factor(id) + factor(k + ill) + age + cluster(age)",
    "(x + z + age)^2 - x:z - 1",
    "(x + z) * (x + z) + (x + g) * g",
    "g / x + z / h + x %in% h",
    "age / z > 9",
    "x # z is left out\n + age # + z\n + # z\n k",
    "as.numeric(grade) + as.numeric(factor(dose)) + as.numeric(as.character(dose))",
    "ns(z, Boundary.knots = c(3, 6)) + bs(x, df = 4)",
]


@pytest.mark.parametrize(("formula", "message"), DOUBTFUL)
def test_a_doubtful_formula_gets_one_warning(formula, message, cox):
    with pytest.warns(RecsurvWarning, match=message) as caught:
        design = cox(formula)
    assert tuple(str(warning.message) for warning in caught) == design.doubts
    assert len(caught) == 1


@pytest.mark.parametrize("formula", SOUND)
def test_a_sound_formula_gets_none(formula, cox):
    assert cox(formula, env={"unit": 365.25}).doubts == ()


def test_a_doubtful_formula_keeps_the_meaning_that_it_has_in_r(data, cox):
    with pytest.warns(RecsurvWarning):
        design = cox("x^2 + (k | ill) + age / z + cluster(site + bed)")
    either = (data["k"] != 0) | (data["ill"] != 0)
    assert_array_equal(design.exog, np.c_[data["x"], either, data["age"], data["age"] * data["z"]])
    assert_array_equal(design.cluster.labels[design.cluster.codes], data["site"] + data["bed"])


def test_a_dot_may_leave_a_removal_nothing_to_do(data, cox):
    table = data[["time", "status", "x", "id"]]
    assert cox(".^2 - id - time + cluster(id)", table).doubts == ()
    with pytest.warns(RecsurvWarning, match="id looks like an id"):
        cox(".", table)


@pytest.mark.parametrize(
    ("name", "is_id"),
    [
        *((name, True) for name in ["ID", "patid", "family_id", "subjectId", "pat_no", "centre"]),
        *((name, False) for name in ["lipid", "paid", "COVID", "hospital", "idle", "n_sites"]),
    ],
)
def test_ids_are_known_by_their_names(name, is_id, data, cox):
    table = data.assign(**{name: data["site"]})
    assert bool(cox(name, table, warn_of_dropped=False).doubts) == is_id
    for measurement in ("x", "ill"):
        assert cox(name, data.assign(**{name: data[measurement]})).doubts == ()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("k ~ x + log(k)", "k is on both sides"),
        ("k ~ x + offset(log(k))", "k is on both sides"),
        ("k ~ x + offset(age)", r"write offset\(log\(age\)\)"),
        ("k ~ x + offset(log(age)) + offset(x)", None),
        ("round(z * age) ~ x + offset(log(age))", None),
        ("I(k - ill) ~ ill", None),
    ],
)
def test_counts(formula, message, data):
    def build():
        return build_design(formula, data, intercept=True, response="numeric")

    if message is None:
        assert build().doubts == ()
    else:
        with pytest.warns(RecsurvWarning, match=message):
            build()


def test_a_response_that_is_a_variable_of_the_callers(data, cox):
    with pytest.warns(RecsurvWarning, match="days is on both sides"):
        cox("Surv(days, status) ~ x:days", env={"days": data["time"].to_numpy()})


@pytest.mark.parametrize(
    ("right", "advice", "wrong_advice"),
    [
        ("z + (x | site)", "Random slopes are not supported", "I("),
        ("x + (1 + x | site)", "Random slopes are not supported", "I("),
        ("x + (0 + x | site)", "Random slopes are not supported", "frailty("),
        ("x + z | site", r"write \+ factor\(site\)", "I("),
        ("x * h | g", r"write \+ factor\(g\)", "Correct"),
        ("frailty(site, bed)", "For nested random effects", "one value"),
        ("strata(g * h)", r"write strata\(g, h\)", "Correct"),
        ("strata(k:ill)", r"write strata\(k, ill\)", "range"),
        ("cluster(g / site)", r"cluster\(g, site\)", "Correct"),
        ("I(g == 'a' | 'b')", "%in%", "as.numeric"),
        ("k %in% c(1, 2)", r"write I\(k %in% c\(1, 2\)\)", "values"),
        ("i.k", r"write factor\(k\)", "Did you mean"),
        ("L.x", "lags", "Did you mean"),
    ],
)
def test_a_refusal_advises_no_other_model(right, advice, wrong_advice, cox):
    with pytest.raises((DataError, FormulaError), match=advice) as caught:
        cox(right)
    assert wrong_advice not in str(caught.value)


@pytest.mark.parametrize("special", ["strata", "cluster", "frailty"])
def test_a_colon_crosses_two_factors(special, cox):
    def groups_of(design):
        return design.strata or design.likely_subject

    crossed, expected = (
        groups_of(cox(f"x + {special}({groups})"))
        for groups in ("g:factor(k)", "interaction(g, k, lex.order = TRUE)")
    )
    assert_array_equal(crossed.codes, expected.codes)


@pytest.mark.parametrize(
    "name",
    [
        "lag",
        "sort",
        "cosh",
        "is.factor",
        "dnorm",
        "tcut",
        "s",
        "i",
        "logit",
        "cumsum",
        "np.sinh",
    ],
)
def test_a_real_function_is_not_taken_for_a_slip(name, cox):
    with pytest.raises(FormulaError, match="not supported") as caught:
        cox(f"{name}(x)", env=DOCUMENTED_ONLY)
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    ("slip", "meant"),
    [("ploy", "poly"), ("factr", "factor"), ("Strata", "strata"), ("fraility", "frailty")],
)
def test_a_slip_gets_a_suggestion(slip, meant, cox):
    with pytest.raises(FormulaError, match=f"Did you mean '{meant}'"):
        cox(f"{slip}(x)")


@pytest.mark.parametrize("levels", [[1, 0], [2, 1], [True, False], ["1", "0"]])
def test_a_status_whose_first_level_is_the_event(levels, data, cox):
    event, censored = levels
    labels = np.where(data["status"], event, censored)
    with pytest.warns(RecsurvWarning, match="first level is .*, which R would take as censored"):
        design = cox("x", data.assign(status=pd.Categorical(labels, levels)))
    assert_array_equal(design.response.status, data["status"])
    assert cox("x", data.assign(status=pd.Categorical(labels, levels[::-1]))).doubts == ()
    assert cox("x", data.assign(status=labels)).doubts == ()


@pytest.mark.parametrize(("values", "levels"), [([1], [1, 2]), ([1, 2], [0, 1, 2])])
def test_a_first_level_counts_even_if_the_other_has_no_rows(values, levels, data, cox):
    status = pd.Categorical(np.resize(values, len(data)), levels)
    with pytest.warns(RecsurvWarning, match="R would take as censored"):
        cox("x", data.assign(status=status))


def test_yes_is_not_offered_as_the_event_of_being_alive(data, cox):
    with pytest.raises(DataError, match=r'alive == "\.\.\."'):
        cox("Surv(time, alive) ~ x", data.assign(alive=np.where(data["status"], "No", "Yes")))
