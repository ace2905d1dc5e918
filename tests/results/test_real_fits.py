import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col

import recsurv_sm as rs
from recsurv_sm.imputation.pooled.pooling import pool


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": np.repeat(range(40), 3), "k": [0, 1, 2] * 40, "d": [1, 1, 0] * 40})
    data["a_b"], data["level"] = rng.normal(size=120), rng.choice(["0", "50%", "<b>"], 120)
    data["t"] = rng.exponential(np.exp(-data["a_b"]) / rng.gamma(1, size=40)[data["id"]])
    data["n"] = rng.binomial(8, 0.4, 120)
    formula = "Surv(t, d) ~ a_b + level + strata(k) + frailty(id)"
    completed = [data.assign(k=rng.integers(0, n, 120)) for n in (2, 4)]
    return {
        "Plain": rs.coxph("Surv(t, d) ~ a_b + level", data),
        "Frailty": rs.coxph(formula, data),
        "Counts": rs.glm_cmp("n ~ a_b + level", data),
        "Pooled": pool(rs.coxph(formula, each) for each in completed),
    }


def words(table):
    return " ".join(table.as_text().split())


def test_foot_of_the_table(fits):
    thetas = f"{fits['Frailty'].theta:.3f} {fits['Pooled'].theta:.3f}"
    assert (
        f"Groups 40 40 Observations 120 120 120 120 Events 80 80 80 Frailty variance {thetas} "
        "Strata 1 3 2 to 4 Imputations 2"
    ) in words(rs.regression_table(fits))
    assert "Strata" not in words(rs.regression_table(fits["Plain"]))


def test_levels_stay_text(fits):
    for shown in (rs.regression_table(fits), *(fit.summary() for fit in fits.values())):
        assert "level[T.&lt;b&gt;]" in shown.as_html()
        assert r"level[T.50\%]" in shown.as_latex()


def test_summary_col(fits):
    table = summary_col(list(fits.values()), model_names=list(fits)).tables[0]
    assert table.loc["a_b"].to_dict() == {k: f"{fit.params['a_b']:.4f}" for k, fit in fits.items()}


def test_stargazer(fits):
    stargazer = pytest.importorskip("stargazer.stargazer")
    latex = stargazer.Stargazer(list(fits.values())).render_latex()
    assert " & ".join(f"({fit.bse['a_b']:.3f})" for fit in fits.values()) in latex
    assert "Observations & 120 & 120 & 120 & 120" in latex
    assert "Residual" not in latex


def test_saved_fits_give_the_same_table(fits, tmp_path):
    for name, fit in fits.items():
        fit.save(tmp_path / name)
    loaded = {name: rs.load(tmp_path / name) for name in fits}
    assert rs.regression_table(loaded).as_csv() == rs.regression_table(fits).as_csv()


def test_an_infinite_coefficient_gets_a_note_and_no_stars():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"t": rng.exponential(size=60), "d": [1, 1, 0] * 20, "safe": [0, 0, 1] * 20}
    )
    with pytest.warns(rs.RecsurvWarning, match="may be infinite"):
        fit = rs.coxph("Surv(t, d) ~ safe", data, cov_type="HC0")
    assert fit.pvalues["safe"] < 1e-6
    for result in (fit, pool([fit, fit])):
        table = rs.regression_table(result, rename={"safe": "Safe"})
        assert "*" not in table.as_text().split("Log hazard")[0]
        assert "In model (1), the coefficient of Safe may be infinite" in words(table)
    assert "infinite" not in words(rs.regression_table(fit, drop="safe"))
