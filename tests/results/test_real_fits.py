import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col

import recsurv_sm as rs
from recsurv_sm.base.errors import collect_warnings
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


@pytest.fixture(scope="module")
def cohort():
    data = rs.simulate_cohort(n=150, share_prior=0, frailty_variance=0.5, seed=2)
    is_last = data["stop"] == data.groupby("id")["stop"].transform("max")
    return data.assign(died=is_last & (data["id"] % 3 == 0), age=data["id"] * 7 % 50)


def test_a_spline_is_shown_by_its_tests(cohort, tmp_path):
    fit = rs.coxph("Surv(start, stop, status) ~ x1 + pspline(age)", cohort)
    for each in (fit, pool([fit, fit])):
        table = rs.regression_table(each)
        assert table.to_frame()["term"].tolist() == ["x1"]
        pvalue = each.term_table().loc["pspline(age), nonlinear", "pvalue"]
        assert f"pspline(age), nonlinear p={pvalue:.3f}" in words(table)
        assert "not its coefficients" in words(table)
    whole = rs.regression_table(fit, keep=["x1", "pspline(age)"])
    assert whole.to_frame()["term"].tolist() == list(fit.params.index)
    assert "not its coefficients" not in words(whole)
    alone = rs.regression_table(rs.coxph("Surv(start, stop, status) ~ pspline(age)", cohort))
    assert "pspline(age), linear p" in words(alone)
    for ending in ("docx", "xlsx", "tex", "md", "html", "csv"):
        alone.save(tmp_path / f"table.{ending}")


def test_terms_for_death_are_shown_or_pointed_to(cohort):
    formula = "Surv(start, stop, status) ~ x1 + terminal(died)"
    with collect_warnings():
        fit = rs.rec_ev_ml(formula, cohort, id="id", max_episode=0, baseline="weibull")
    assert "death_results" in words(rs.regression_table(fit))
    both = rs.regression_table([fit, fit.death_results])
    assert "death_results" not in words(both)
    assert both.to_frame()["coef"].tolist() == [fit.params["x1"], fit.death_params["x1"]]


def test_a_data_frame_is_pointed_to_its_own_methods(fits):
    with pytest.raises(rs.DataError, match="to_excel"):
        rs.regression_table(fits["Plain"].summary_frame())
