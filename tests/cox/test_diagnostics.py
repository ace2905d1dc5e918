import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

R = json.loads((Path(__file__).parent / "frozen" / "results.json").read_text())
DATA = pd.DataFrame(R["data"])
RESPONSE = "Surv(start, stop, status) ~ "


def fitted(name):
    case = R["cases"][name]
    return case, rs.coxph(case["formula"], DATA, ties=case["ties"], weights=case["weights"])


@pytest.mark.parametrize("name", R["cases"])
def test_residuals_agree_with_r(name):
    case, fit = fitted(name)
    for kind in ("martingale", "deviance", "score"):
        assert_allclose(getattr(fit, f"{kind}_residuals"), case[kind], atol=1e-6, err_msg=kind)
    assert_allclose(fit.dfbeta, case["dfbeta"], atol=1e-7)
    assert_allclose(fit.dfbetas, case["dfbetas"], atol=1e-7)
    events = case["event_rows"]
    assert_allclose(fit.schoenfeld_residuals.iloc[events], case["schoenfeld"], atol=1e-6)
    assert fit.schoenfeld_residuals.drop(events).isna().all(axis=None)
    # R divides the information by the number of events, and we by their weight.
    weight = DATA[case["weights"]][events].mean() if case["weights"] else 1
    scaled = (fit.scaled_schoenfeld_residuals.iloc[events] - fit.params) / weight + fit.params
    assert_allclose(scaled, case["scaled"], atol=1e-6)


@pytest.mark.parametrize("name", R["cases"])
def test_proportional_hazards_agree_with_r(name):
    case, fit = fitted(name)
    for transform, table in case["zph"].items():
        assert_allclose(fit.test_proportional_hazards(transform), table, rtol=1e-5)
    assert_allclose(fit.test_proportional_hazards(np.log), case["zph"]["log"], rtol=1e-5)
    assert_allclose(fit.test_proportional_hazards(terms=False), case["zph_singly"], rtol=1e-5)
    assert list(fit.test_proportional_hazards().index) == ["x", "g", "v", "GLOBAL"]
    lines = fit.schoenfeld_table().query("term == 'v'")
    assert_allclose(lines["transformed_time"], case["zph_x"], atol=1e-8)
    assert_allclose(lines["residual"], fit.scaled_schoenfeld_residuals.loc[lines.index, "v"])


@pytest.mark.parametrize("name", R["cases"])
def test_concordance_agrees_with_r(name):
    case, fit = fitted(name)
    assert_allclose([fit.concordance, fit.concordance_se], case["concordance"], rtol=1e-7)


def test_frailty_diagnostics_agree_with_r():
    fit, r = rs.coxph(RESPONSE + "x + g + v + frailty(id)", DATA), R["frailty"]
    assert_allclose(fit.martingale_residuals, r["martingale"], atol=1e-4)
    assert fit.concordance == pytest.approx(r["concordance"], abs=1e-6)
    assert_allclose(fit.test_proportional_hazards()["chi2"], np.array(r["zph"])[:, 0], rtol=1e-3)


def test_dfbeta_with_frailty_is_the_derivative_in_a_weight():
    formula = RESPONSE + "x + v + frailty(id, theta=0.7)"
    nudge = 1e-4 * (DATA.index == 5)
    above, below = (rs.coxph(formula, DATA, weights=1 + s * nudge).params for s in (1, -1))
    assert_allclose(rs.coxph(formula, DATA).dfbeta.loc[5], (above - below) / 2e-4, rtol=1e-3)


def test_refitted_frailties_give_the_score_test_of_the_marginal_likelihood():
    days = DATA.loc[DATA.index.repeat(DATA["stop"] - DATA["start"])]
    t = days["start"] + days.groupby(level=0).cumcount() + 1
    days = days.assign(status=days["status"] * (t == days["stop"]), start=t - 1, stop=t)

    def llf(trend):
        formula = RESPONSE + "x + offset(shift) + frailty(id, theta=0.7)"
        return rs.coxph(formula, days.assign(shift=trend * days["x"] * days["stop"])).llf

    below, at, above = map(llf, (-1e-4, 0, 1e-4))
    fit = rs.coxph(RESPONSE + "x + frailty(id, theta=0.7)", DATA)
    found = fit.test_proportional_hazards("identity", refit_frailties=True).loc["x", "chi2"]
    assert found == pytest.approx((above - below) ** 2 / 4 / (2 * at - above - below), rel=1e-3)


def test_residuals_follow_the_callers_rows():
    data = DATA.sample(frac=1, random_state=0).rename(index="r{}".format)
    data.loc[["r3", "r9"], "x"] = np.nan
    with pytest.warns(rs.RecsurvWarning, match="dropped"):
        fit = rs.coxph(RESPONSE + "x + I(2 * x) + v + strata(k)", data)
    plain = rs.coxph(RESPONSE + "x + v + strata(k)", data.dropna().sort_index())
    for name in ("martingale_residuals", "deviance_residuals"):
        pd.testing.assert_series_equal(getattr(fit, name), getattr(plain, name).reindex(data.index))
    for name in (
        "score_residuals",
        "schoenfeld_residuals",
        "scaled_schoenfeld_residuals",
        "dfbeta",
    ):
        wanted = getattr(plain, name).reindex(index=data.index, columns=fit.params.index)
        pd.testing.assert_frame_equal(getattr(fit, name), wanted)
    tests = fit.test_proportional_hazards()
    assert tests["df"].tolist() == [1, 0, 1, 2]
    assert_allclose(tests.dropna(), plain.test_proportional_hazards())


def test_covariate_averages_are_what_schoenfeld_residuals_subtract():
    case, fit = fitted("strata")
    events = DATA.iloc[case["event_rows"]]
    keys = list(zip("k=" + events["k"].astype(str), events["stop"], strict=True))
    means = fit.weighted_covariate_averages.loc[keys, "x"].to_numpy()
    assert_allclose(events["x"] - means, np.array(case["schoenfeld"])[:, 0], atol=1e-6)


def test_what_cannot_be_tested_is_refused():
    with pytest.raises(rs.DataError, match="no coefficients"):
        rs.coxph(RESPONSE + "1", DATA).test_proportional_hazards()
    with pytest.raises(rs.DataError, match="finite"):
        rs.coxph("Surv(stop - start - 1, status) ~ x", DATA).test_proportional_hazards("log")
    with pytest.raises(rs.DataError, match="same transformed time"):
        rs.coxph("Surv(0 * stop + 1, status) ~ x", DATA).test_proportional_hazards()
