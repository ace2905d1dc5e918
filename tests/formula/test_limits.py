import json
import pickle
import random
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from recsurv_sm.base.errors import DataError, FormulaError
from recsurv_sm.formula import DOCUMENTED_ONLY, DesignSpec
from recsurv_sm.formula.functions.catalogue import FUNCTIONS

ROOT = Path(__file__).parents[2]
CAPPED = """
import resource
import numpy as np, pandas as pd
from recsurv_sm.base.errors import DataError, FormulaError
from recsurv_sm.formula import build_design

resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
rows = np.arange(200_000)
data = pd.DataFrame({"y": rows, "x": np.sqrt(rows), "id": rows // 4, "site": rows % 900})
many = [f"I(x + {k})" for k in range(4_000)]
for right, message in [
    ("factor(id)", "An id belongs in"),
    ("x:strata(id)", "An id belongs in"),
    ("factor(site)", "memory"),
    ("factor(site):factor(id %% 900)", "the limit is 5,000"),
    ("*".join(many[:40]), "too many terms"),
    (f"({'+'.join(many[:100])})^1000000000", "too many terms"),
    ("+".join(many), "memory"),
    (f"pmin({','.join(many)})", "memory"),
    ("poly(x, 1e9)", "from 1 to 25"),
    ("ns(x, df = 1e9)", "from 1 to 200"),
    ("cut(x, 1e9)", "from 2 to 5,000"),
    ("I(x %in% 1:1e12)", "100,000 values"),
    ("paste('a', 'b', 'c', sep = " * 45 + "'d'" + ")" * 45, "1,000 characters"),
    ("(" * 10_000 + "x" + ")" * 10_000, "nested more than 50"),
    ("log(" * 10_000 + "x" + ")" * 10_000, "nested more than 50"),
    ("-" * 10_000 + "x", "nested more than 50"),
    ("(" * 24 + "x" + (")" + ".abs()" * 24) * 24, "nested more than 50"),
    ("x" + "^2" * 10_000, "nested more than 50"),
    ("x + " * 100_000 + "x", "longer than 100,000"),
]:
    try:
        build_design(f"y ~ {right}", data, intercept=True, response="numeric", engine="patsy")
    except (DataError, FormulaError) as error:
        assert message in str(error), (right[:50], str(error)[-300:])
    else:
        raise AssertionError(right[:50])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_oversized_formulas_are_refused_under_caps_on_memory_and_time(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    run = subprocess.run([sys.executable, "-c", CAPPED], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_bases_are_counted_as_they_are_made(data, cox, monkeypatch):
    monkeypatch.setattr("recsurv_sm.formula.language.limits.memory_limit", lambda: 2**20)
    right = " + ".join(f"poly(x + {k}, 20)" for k in range(50))
    with pytest.raises(DataError, match=r"14,400 rows and 300 columns needs"):
        cox(right, data.loc[np.tile(data.index, 200)])


def test_long_formulas_within_the_limits_work(data, cox):
    assert cox(" + ".join(f"I(x + {k})" for k in range(1_100))).exog.shape == (72, 1_100)
    assert np.array_equal(cox(f"I({' + '.join(['k'] * 3_000)})").exog[:, 0], 3_000 * data["k"])
    assert cox("abs(" * 45 + "x" + ")" * 45).exog.shape == (72, 1)


@pytest.mark.parametrize("wrap", ["({}).abs()", "abs(0 + 1 * {})", "x.clip({})", "-({} ^ 1)"])
def test_the_deepest_formula_is_fitted_and_restored(wrap, data, cox):
    right = "x"
    with pytest.raises(FormulaError, match="nested more than 50"):
        while True:
            design = cox(f"I({right})")
            right = wrap.format(right)
    stored = json.loads(json.dumps(design.spec.to_dict()))
    for spec in (DesignSpec.from_dict(stored), pickle.loads(pickle.dumps(design)).spec):
        assert np.array_equal(spec.encode(data).exog, design.exog)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_a_term_may_have_many_factors(engine, data, cox):
    constant = ":".join(f"strata(x > {k + 10})" for k in range(1_100))
    assert np.array_equal(cox(f"x:{constant}", engine=engine).exog[:, 0], data["x"])
    bits = np.random.default_rng(0).integers(2, size=(len(data), 9))
    table = data.assign(**{f"b{k}": bits[:, k] == 1 for k in range(9)})
    design = cox(":".join(f"b{k}" for k in range(9)), table, engine=engine)
    assert np.array_equal(design.exog, np.eye(512)[bits @ 2 ** np.arange(9)])


@pytest.mark.parametrize(
    "right",
    [
        "print(x)",
        "len(x)",
        "mine(x)",
        "np.sinh(x)",
        "np.loadtxt('table.txt')",
        "x.abs()",
        "(x + 1).abs()",
        "I(x.__class__)",
        "I(x > cutoff)",
        "I([v for v in x])",
        "utils::head(x)",
    ],
)
def test_documented_only_reaches_nothing_else(right, cox):
    mine, cutoff = abs, 0  # noqa: F841
    with pytest.raises((DataError, FormulaError)):
        cox(right, env=DOCUMENTED_ONLY)


def test_the_restriction_is_saved_with_the_specification(data, cox):
    stored = cox("x + log(z)", env=DOCUMENTED_ONLY).spec.to_dict()
    stored["formula"] += " + offset(mine(x))"
    with pytest.raises(FormulaError, match="Only the documented functions"):
        DesignSpec.from_dict(stored).encode(data, env={"mine": abs})


def test_every_documented_function_is_in_the_manual():
    manual = (ROOT / "docs" / "formulas.md").read_text()
    assert set(FUNCTIONS) <= set(re.findall(r"`([\w.]+)[`(]", manual))


ATOMS = "x z g h k b xm gm entry id `my var` . 0 1 2 3 0.5 -1 1e308 Inf NA NULL TRUE F 'a' '' Sum"
ATOMS = [*re.findall(r"`.*`|\S+", ATOMS), "c(1, 4)", "c()", "c('a', 'b')", "as.Date(entry)"]
OPERATORS = ["+", "-", "*", "/", ":", "^", "%in%", "%%", "%/%", "==", "<", ">=", "&", "|"]
CALLS = [*FUNCTIONS, *["strata", "frailty", "cluster", "offset", "Surv", "Q", "I", "C", ""] * 4]
CALLS += ["terminal", "frailty.gaussian"]
KEYWORDS = ["df", "levels", "labels", "ref", "knots", "theta", "na.rm", "sep", "x", "base"]


def random_expression(rng, depth):
    draw = rng.random()
    if depth == 0 or draw < 0.25:
        return rng.choice(ATOMS)
    parts = [random_expression(rng, depth - 1) for _ in range(rng.choice([1, 1, 1, 2, 2, 3]))]
    if draw < 0.5:
        return rng.choice(["", "", "", "-", "!"]) + f" {rng.choice(OPERATORS)} ".join(parts)
    if rng.random() < 0.2:
        parts[-1] = f"{rng.choice(KEYWORDS)} = {parts[-1]}"
    return f"{rng.choice(CALLS)}({', '.join(parts)})"


def random_formula(rng):
    left = rng.choice(["Surv(time, status)"] * 9 + [f"Surv({random_expression(rng, 1)}, b)"])
    characters = list(f"{left} ~ {random_expression(rng, rng.randint(1, 3))}")
    for _ in range(rng.choice([0, 0, 0, 1, 3])):
        characters[rng.randrange(len(characters))] = rng.choice(["", *"()[]{}`'\"\\~,.=$#\n\0é9e:"])
    return "".join(characters)


@pytest.mark.filterwarnings("ignore::recsurv_sm.base.errors.RecsurvWarning")
def test_random_formulas_are_built_or_refused(data, cox):
    rng, n_built = random.Random(0), 0
    for _ in range(1_000):
        formula = random_formula(rng)
        try:
            design = cox(formula, env=rng.choice([DOCUMENTED_ONLY, {}]))
        except (DataError, FormulaError):
            continue
        n_built += 1
        assert design.exog.shape == (len(design.rows), len(design.spec.column_names)), formula
        assert np.isfinite(design.exog).all(), formula
        again = DesignSpec.from_dict(design.spec.to_dict()).encode(data.iloc[design.rows])
        assert np.allclose(again.exog, design.exog, rtol=1e-9), formula
    assert n_built > 100
