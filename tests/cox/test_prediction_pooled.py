import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import recsurv_sm as rs

R = json.loads((Path(__file__).parent / "frozen" / "results.json").read_text())
DATA = pd.DataFrame(R["data"])
RESPONSE = "Surv(start, stop, status) ~ "

NEW = pd.DataFrame(R["new"])


def pooled_over(strata, right="x + g + v + strata(k)"):
    return rs.pool([rs.coxph(RESPONSE + right, DATA.assign(k=k)) for k in strata])


@pytest.fixture(scope="module")
def pooled():
    return pooled_over(np.array(R["imputed"]).T)


def test_d2_agrees_with_mitml(pooled):
    # mitml reports a negative statistic as it is, with the same p-value of 1.
    assert_allclose(pooled.test_proportional_hazards(), np.maximum(R["d2"], 0), rtol=1e-5)


def test_predictions_follow_rubins_rules(pooled):
    each = [fit.predict_cumulative_hazard(NEW, 9) for fit in pooled.fits]
    hazard, se = (np.array([frame[name] for frame in each]) for name in ("cumulative_hazard", "se"))
    added = 4 / 3 * hazard.var(axis=0, ddof=1)
    total = (se**2).mean(axis=0) + added
    margin = stats.t.isf(0.025, 2 * (total / added) ** 2) * np.sqrt(total)
    assert_allclose(pooled.predict_survival(NEW, 9)["lower"], np.exp(-hazard.mean(axis=0) - margin))
    ratio = pooled.predict_hazard_ratio(NEW.assign(x=1), NEW.assign(x=0))
    assert_allclose(ratio["se"], rs.pool(pooled.fits).bse["x"])


def test_baseline_and_residuals_are_means(pooled):
    zero = {"x": 0, "g": "a", "v": 0, "k": 2}
    baseline = pooled.baseline_cumulative_hazard.query("stratum == 'k=2'")
    columns = ["time", "cumulative_hazard"]
    assert_allclose(baseline[columns], pooled.predict_cumulative_hazard(zero)[columns])
    assert_allclose(pooled.dfbeta, np.mean([fit.dfbeta for fit in pooled.fits], axis=0))
    lines = pooled.schoenfeld_table().query("term == 'x'")
    assert_allclose(lines["residual"], pooled.scaled_schoenfeld_residuals.loc[lines.index, "x"])
    assert pooled.frailties is None


def test_a_stratum_that_some_imputations_lack():
    pooled = pooled_over([DATA["k"], DATA["k"].clip(upper=2)])
    with pytest.warns(rs.RecsurvWarning, match="nobody in group 'k=3'"):
        baseline = pooled.baseline_cumulative_hazard
    assert baseline.groupby("stratum", observed=True)["n_imputations"].max().tolist() == [2, 2, 1]
    with pytest.raises(rs.DataError, match="In 1 of the 2 imputations"):
        pooled.predict_survival(NEW, 9)
    assert pooled.predict_survival(None, 5)["stratum"].isna().tolist() == (DATA["k"] == 3).tolist()


def test_equal_fits_pool_to_themselves():
    pooled = pooled_over([1, 1], "x + frailty(id)")
    fit = pooled.fits[0]
    assert_allclose(pooled.theta_conf_int(), fit.theta_conf_int(), rtol=1e-5)
    assert_allclose(pooled.test_theta(), fit.test_theta(), rtol=1e-5)
    assert_allclose(pooled.theta_profile(), fit.theta_profile(), atol=1e-4)
    assert_allclose(pooled.model_tests(), fit.model_tests(), rtol=1e-5)
    assert_allclose(pooled.predict_survival(NEW), fit.predict_survival(NEW), atol=1e-8)
    assert pooled.concordance_se == pytest.approx(fit.concordance_se)


def test_theta_interval_is_where_the_mean_tail_is_alpha_over_two():
    pooled = pooled_over([1, DATA["g"]], "x + strata(k) + frailty(id)")
    for limit in pooled.theta_conf_int(0.1):
        chi2 = [fit.theta_profile(limit)["chi2"][0] for fit in pooled.fits]
        assert stats.chi2.sf(chi2, 1).mean() == pytest.approx(0.1, rel=1e-4)


@pytest.mark.parametrize("time_scale", [None, "gap"])
def test_rec_ev_fit_predicts_after_pickling(time_scale):
    data = DATA.assign(old=(DATA["id"] % 2) * DATA["id"] / 4)
    options = {"id": "id", "old_ind": "old", "max_episode": 2, "time_scale": time_scale}
    pooled = rs.rec_ev_fit(RESPONSE + "x", data, m=2, seed=1, frailty=True, **options)
    pooled = pickle.loads(pickle.dumps(pooled))
    row = pd.DataFrame({"x": [5], "old": 0, "earlier_episodes": 0})
    first = 1 - pooled.predict_survival(row, 8)["survival"].iloc[0]
    assert first < pooled.predict_episodes(row, 8)["episodes"].iloc[0] < 4 * first
    assert pooled.martingale_residuals.index.equals(data.index)
    assert list(pooled.test_proportional_hazards().index) == ["x", "old", "GLOBAL"]
