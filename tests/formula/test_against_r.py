import json
import pickle
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from recsurv_sm.base.errors import RecsurvWarning
from recsurv_sm.formula import DOCUMENTED_ONLY, DesignSpec, build_design

pytestmark = pytest.mark.filterwarnings("ignore:.*rows w(as|ere) dropped")
CASES = json.loads((Path(__file__).parent / "frozen" / "matrices.json").read_text())["cases"]


def build(formula, data, **options):
    is_cox = formula.startswith("Surv")
    response = "surv" if is_cox else "numeric"
    return build_design(
        formula, data, intercept=not is_cox, response=response, env=DOCUMENTED_ONLY, **options
    )


def in_r_style(name):
    """A name's parts, less the differences of spelling between statsmodels and R."""
    name = re.sub(r"\[(?:T\.)?(.*?)\](?=:|$)", r"\1", name)
    name = name.replace("True", "TRUE").replace("False", "FALSE")
    return sorted(re.sub(r"[ `()]", "", name).split(":"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"])
def test_matrix_is_that_of_r(case, data, frozen):
    formula = case["formula"]
    if "~ ." in formula:
        data = data[["time", "status", "x", "g", "z", "h"]]
    design = build(formula, data, engine="patsy")
    x = design.exog
    digest = np.vstack([x[:2], np.sin(np.arange(1, len(x) + 1)) @ x])
    assert_allclose(digest, case["digest"], rtol=1e-9, atol=1e-10)
    assert_array_equal(np.setdiff1d(data.index, design.rows), case["dropped"])
    if not re.search(r"strata|ns\(|bs\(|poly\(|ordered|C\(|\*\*|1e3", formula):
        assert list(map(in_r_style, design.spec.column_names)) == [
            in_r_style(name) for name in case["names"]
        ]
    assert (design.offset is None) == ("offset" not in case)
    if "offset" in case:
        assert_allclose(design.offset, case["offset"], rtol=1e-9)
    assert (design.strata is None) == ("strata" not in case)
    if "strata" in case:
        assert_array_equal(pd.factorize(design.strata.codes)[0], case["strata"])
    if "new" in case:
        expected = np.array(case["new"], dtype=float)
        expected[np.isnan(expected).any(axis=1)] = np.nan
        # The new rows reach past the fitted ones, of which R warns for bs() alone.
        beyond = pytest.warns(RecsurvWarning, match="beyond the boundary knots")
        with beyond if "~ bs(" in formula else nullcontext():
            encoded = design.spec.encode(pd.DataFrame(frozen["new"]))
        assert_allclose(encoded.exog, expected, rtol=1e-9, atol=1e-10)

    other = build(formula, data, engine="formulaic")
    assert other.spec.column_names == design.spec.column_names
    assert_allclose(other.exog, x, atol=1e-14)

    stored = json.loads(json.dumps(design.spec.to_dict(), allow_nan=False))
    for spec in (DesignSpec.from_dict(stored), pickle.loads(pickle.dumps(design.spec))):
        assert spec.column_names == design.spec.column_names
        one_row = spec.encode(data.iloc[design.rows[[5]]].to_dict("list"))
        assert_allclose(one_row.exog, x[[5]], atol=1e-13)
        if design.strata is not None:
            assert one_row.strata == design.strata.codes[5]


def test_reference_formulas_have_the_columns_of_r(reference):
    for case in json.loads((reference / "cox.json").read_text()):
        design = build(case["formula"], pd.read_csv(reference / "data" / f"{case['data']}.csv"))
        names = [name.replace("enum=", "") for name in case["expected"]["names"]]
        assert list(map(in_r_style, design.spec.column_names)) == list(map(in_r_style, names))
        assert len(design.rows) == case["expected"]["n"]
    for case in json.loads((reference / "compoisson.json").read_text()):
        design = build(case["formula"], pd.read_csv(reference / "data" / f"{case['data']}.csv"))
        expected = case["expected"].get("coef", ["Intercept", "EDUCATION", "ANXIETY"])
        assert design.exog.shape[1] == len(expected)
    registry = pd.read_csv(reference / "data" / "prevsim.csv")
    for case in json.loads((reference / "prevalence.json").read_text()):
        assert build(case["surv_formula"], registry).spec.column_names == ("age", "sex[T.M]")
        incidence = build_design(case["inc_formula"], registry, intercept=True, response="none")
        assert incidence.spec.column_names[0] == "Intercept"
