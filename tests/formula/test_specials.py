import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from recsurv_sm.base import storage
from recsurv_sm.base.errors import DataError, FormulaError
from recsurv_sm.formula import ALL_SPECIALS, UnseenLevelError, build_design

TABLE = pd.DataFrame(
    {
        "time": [1.0, 2, 3, 4, 5, 6],
        "status": [1, 0, 1, 1, 2, 1],
        "death": [0, 1, 0, 0, 1, 0],
        "x": [1.0, 2, 4, 7, 11, 11],
        "z": [0.0, 1, 0, 3, 1, 2],
        "site": list("bbbaaa"),
        "bed": [1, 1, 2, 1, 2, 2],
    }
)


def build(right, table=TABLE, specials=ALL_SPECIALS, **options):
    formula = f"Surv(time, status == 1) ~ {right}"
    return build_design(
        formula, table, intercept=False, response="surv", specials=specials, **options
    )


@pytest.mark.parametrize(
    "term",
    [
        "terminal(death)",
        "(1 | bed)",
        "frailty.gaussian(bed)",
        "frailty(x, df = 2)",
        "pspline(x)",
        "ridge(x)",
        "tt(x)",
        "cluster(site, bed)",
        "cluster(site) + cluster(bed)",
    ],
)
def test_a_model_must_opt_in(term):
    build(f"z + {term}")
    with pytest.raises(FormulaError, match="cannot be used in this formula"):
        build(f"z + {term}", specials=("strata", "frailty", "cluster", "offset"))


@pytest.mark.parametrize("term", ["terminal(death)", "terminal(status == 2)"])
def test_a_terminal_event_is_kept_for_dropped_rows_too(term):
    table = TABLE.assign(z=TABLE["z"].mask(TABLE.index == 4), death=TABLE["status"] == 2)
    design = build(f"z + {term}", table, warn_of_dropped=False)
    assert_array_equal(design.terminal, [0, 0, 0, 0, 0])
    assert_array_equal(design.whole_terminal, [0, 0, 0, 0, 1, 0])
    assert design.doubts == ()
    assert design.spec.column_names == ("z",)


def test_a_terminal_column_of_1_and_2_is_refused_with_its_subjects():
    with pytest.raises(DataError, match=r"must be 0/1.*has 2 in rows 2, 4, 5 \(subjects b, a\)"):
        build("terminal(bed)", subject="site")


def test_nested_terms_come_from_the_inside_out():
    design = build("x + (1 | site/bed)")
    inner, outer = design.random_terms
    assert (inner.name, outer.name) == ("site/bed", "site")
    assert list(inner.groups.labels) == ["a/1", "a/2", "b/1", "b/2"]
    assert_array_equal(inner.groups.codes, [2, 2, 3, 0, 1, 1])
    assert design.likely_subject is inner.groups
    new = design.spec.encode_random({"site": ["a"], "bed": [2.0]})
    assert {name: list(ids) for name, ids in new.items()} == {"site/bed": ["a/2"], "site": ["a"]}


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("frailty(x)", ("gamma", None, None)),
        ("frailty(x, dist = 'gauss', theta = 0.5, sparse = FALSE)", ("gaussian", 0.5, None)),
        ("frailty(x, 'gaussian')", ("gaussian", None, None)),
        ("frailty.gaussian(x, df = 2)", ("gaussian", None, 2)),
        ("(1|x)", ("gaussian", None, None)),
    ],
)
def test_spellings_of_a_frailty(term, expected):
    (found,) = build(term).penalised
    assert (found.distribution, found.theta, found.df) == expected


def test_the_basis_of_a_pspline_continues_as_a_line():
    design = build("z + pspline(x, df = 2)")
    (term,) = design.penalised
    assert design.spec.column_names[term.columns] == tuple(f"ps(x){k}" for k in range(3, 10))
    # A uniform cubic B-spline is 1/6, 2/3 and 1/6 at the knots, with slopes 1/2, 0 and -1/2.
    basis = design.spec.encode({"x": [-1, 7, 14], "z": [0, 0, 0]}).exog[:, 1:]
    expected = [[8, -4, 0, 0, 0, 0, 0], [0, 0, 2, 8, 2, 0, 0], [0, 0, 0, 0, -7, 8, 11]]
    assert_allclose(12 * basis, expected, atol=1e-12)
    line = term.spline.centres - (term.spline.centres[0] - 2)
    assert_allclose(term.matrix @ line, 0, atol=1e-12)
    assert_allclose(np.diff(basis @ line), [8, 7])


def test_a_ridge_is_scaled_by_the_variances():
    design = build("ridge(x, z) + tt(bed)")
    (term,) = design.penalised
    assert design.spec.column_names == ("ridge(x)", "ridge(z)", "tt(bed)")
    assert_allclose(term.matrix, np.diag(TABLE[["x", "z"]].var()))
    assert (term.theta, term.df) == (None, 1)
    assert_array_equal(design.exog[:, design.time_terms[0].column], TABLE["bed"])


def test_a_function_written_for_tt_does_not_hide_the_term():
    assert build("tt(x)", env={"tt": lambda x, t: x * t}).time_terms
    assert not build("tt(x)", env={"tt": lambda x: 2 * x}).time_terms


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(pspline(x))", "a term of its own"),
        ("z:pspline(x)", "part of an interaction"),
        ("z * tt(x)", "part of an interaction"),
        ("z:(1 | site)", "part of an interaction"),
        ("(x | site)", "Random slopes"),
        ("(1 | site + bed)", "for crossed ones"),
        ("1 | site", "in parentheses"),
        ("(1 | site) + frailty(site)", "same groups"),
        ("pspline(x, theta = 1)", "between 0 and 1"),
        ("pspline(x, df = 1)", "above 1"),
        ("ridge(x, theta = 1, df = 1)", "not both"),
        ("frailty(site, df = 1)", "one less than the number of groups"),
        ("terminal(death) + terminal(z)", "one terminal"),
    ],
)
def test_a_term_without_meaning_is_refused(right, message):
    with pytest.raises((DataError, FormulaError), match=message):
        build(right)


@pytest.mark.parametrize("left", ["Surv(time, status)", "Surv(time, death, type = 'mstate')"])
def test_multi_state_models_are_refused_by_name(left):
    with pytest.raises((DataError, FormulaError), match="Multi-state"):
        build_design(f"{left} ~ x", TABLE, intercept=False, response="surv")


def test_many_way_clusters_are_the_combinations_and_each_way():
    design = build("cluster(site, bed)")
    assert_array_equal(design.cluster.codes, [2, 2, 3, 0, 1, 1])
    assert [(way.name, list(way.labels)) for way in design.clusters] == [
        ("site", ["a", "b"]),
        ("bed", [1, 2]),
    ]


def test_every_special_is_saved(tmp_path):
    right = "pspline(x) + tt(z) + (1|site/bed) + cluster(site, bed) + terminal(death)"
    design = build(right, subject="bed")
    storage.save(design, tmp_path / "design")
    for loaded in (storage.load(tmp_path / "design"), pickle.loads(pickle.dumps(design))):
        assert repr(replace(loaded, extras={})) == repr(design)
        assert_array_equal(loaded.spec.encode(TABLE).exog, design.exog)


def test_an_unseen_level_has_a_class_of_its_own():
    with pytest.raises(UnseenLevelError):
        build("site").spec.encode({"site": ["c"]})
