import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import recsurv_sm as rs

R = json.loads((Path(__file__).parents[1] / "frozen" / "results.json").read_text())
DATA = pd.DataFrame(R["data"])
RESPONSE = "Surv(start, stop, status) ~ "
NEW, TIMES = pd.DataFrame(R["new"]), R["times"]


def fitted(name):
    case = R["cases"][name]
    return case, rs.coxph(case["formula"], DATA, ties=case["ties"], weights=case["weights"])


@pytest.fixture(scope="module")
def frail():
    return rs.coxph(RESPONSE + f"x + g + v + frailty(id, theta={R['frailty']['theta']})", DATA)


@pytest.mark.filterwarnings("ignore:The time .* is past the end")
@pytest.mark.parametrize("name", R["cases"])
def test_curves_agree_with_r(name):
    case, fit = fitted(name)
    columns = ["survival", "se", "lower", "upper"]
    wanted = np.array(case["curves"])
    assert_allclose(fit.predict_survival(NEW, TIMES)[columns], wanted[:, 1:], rtol=1e-6)
    hazard = fit.predict_cumulative_hazard(NEW, TIMES, alpha=None)
    assert_allclose(hazard["cumulative_hazard"], wanted[:, 0], rtol=1e-6)
    found = fit.predict_survival(NEW, TIMES, conf_type="log-log")
    assert_allclose(found[columns[2:]], case["log_log"], rtol=1e-5)
    found = fit.predict_survival(NEW, TIMES, start=5.5)
    assert_allclose(found[columns], np.array(case["from_5"])[:, 1:], rtol=1e-6)


@pytest.mark.parametrize("name", R["cases"])
def test_predictors_and_baseline_agree_with_r(name):
    case, fit = fitted(name)
    assert_allclose(
        fit.baseline_cumulative_hazard["cumulative_hazard"], case["baseline"], rtol=1e-6
    )
    assert_allclose(fit.predict(NEW.drop(columns="k")), case["lp"], rtol=1e-6)
    assert_allclose(fit.predict(NEW, "hr"), np.exp(case["lp"]), rtol=1e-6)
    assert_allclose(fit.predict_hazard_ratio(NEW)["se"], case["lp_se"], rtol=1e-6)


def test_expected_events_agree_with_r():
    case, fit = fitted("breslow")
    assert_allclose(fit.predict(pred_type="expected"), case["expected"], atol=1e-7)
    assert_allclose(fit.predict(DATA, "expected"), case["expected"], atol=1e-7)


def test_hazard_ratio_against_a_reference():
    _, fit = fitted("strata")
    found = fit.predict_hazard_ratio(NEW.assign(g="b"), NEW.assign(g="a"))
    assert_allclose(found[["lower", "upper"]], [np.exp(fit.conf_int().loc["g[T.b]"])] * 3)


def test_frailty_bands_agree_with_rs_full_information(frail):
    row, r = NEW[:1].assign(id=7), R["frailty"]
    for frailty, wanted in ((1, r["at_1"]), ("subject", r["subject_7"])):
        found = frail.predict_cumulative_hazard(row, TIMES, frailty=frailty)
        assert_allclose(found[["cumulative_hazard", "se"]], wanted, rtol=1e-4)


def test_marginal_survival_is_the_mean_over_the_frailty(frail):
    hazard, se = np.array(R["frailty"]["at_1"]).T
    gamma = stats.gamma(1 / frail.theta, scale=frail.theta)
    survival = [gamma.expect(lambda z, h=h: np.exp(-z * h)) for h in hazard]
    slope = [gamma.expect(lambda z, h=h: z * np.exp(-z * h)) for h in hazard]
    found = frail.predict_survival(NEW[:1], TIMES)
    assert_allclose(found["survival"], survival, rtol=1e-4)
    assert_allclose(found["se"], slope * se, rtol=1e-4)


@pytest.mark.parametrize("frailty", ["marginal", "subject", 2])
def test_bands_allow_for_an_estimated_theta(frailty):
    formula = RESPONSE + "x + frailty(id{})"
    fit, row = rs.coxph(formula.format(""), DATA), NEW[:1].assign(id=7)
    fixed = [rs.coxph(formula.format(f", theta={fit.theta + h}"), DATA) for h in (-5e-3, 0, 5e-3)]
    below, at, above = (f.predict_cumulative_hazard(row, TIMES, frailty=frailty) for f in fixed)
    curvature = 2 * fixed[1].llf - fixed[0].llf - fixed[2].llf
    added = (above - below)["cumulative_hazard"] ** 2 / 4 / curvature
    for result in (fit, fit.model.fit(cov_type="estimated_theta")):
        se = result.predict_cumulative_hazard(row, TIMES, frailty=frailty)["se"]
        assert_allclose(se**2 - at["se"] ** 2, added, rtol=0.01)


def test_interpolated_frailty_variance_is_close_to_the_exact_one():
    rng = np.random.default_rng(0)
    ids = np.arange(900) // 6
    data = pd.DataFrame({"id": ids, "t": rng.exponential(1 / rng.gamma(1, 1, 150)[ids])})
    fit = rs.coxph("Surv(t) ~ x + frailty(id)", data.assign(x=rng.normal(size=900)))
    whole = fit.predict_cumulative_hazard({"x": 0.5}).iloc[3::17]
    exact = fit.predict_cumulative_hazard({"x": 0.5}, whole["time"])
    assert_allclose(whole["se"], exact["se"], rtol=2e-3)


def test_one_prediction_for_each_row_in_its_order():
    case, fit = fitted("strata")
    rows = NEW.iloc[[2, 0, 0, 1]].set_axis(["d", "a", "a", "b"])
    rows.iloc[1, 0] = np.nan
    found = fit.predict_survival(rows, 7)
    assert list(found.index) == ["d", "a", "a", "b"]
    assert list(found["stratum"]) == ["k=3", "k=2", "k=2", "k=1"]
    wanted = np.array(case["curves"])[[6, 0, 0, 3], 1] * [1, np.nan, 1, 1]
    assert_allclose(found["survival"], wanted, rtol=1e-6)
    assert_allclose(fit.predict(rows, "surv", endog=7), wanted, rtol=1e-6)
    whole = fit.predict_cumulative_hazard(rows).loc["b"]
    baseline = fit.baseline_cumulative_hazard_function[0](whole["time"])
    assert_allclose(whole["cumulative_hazard"], baseline * np.exp(case["lp"][1]), rtol=1e-6)
    assert fit.predict_survival(NEW, 0)[["survival", "lower", "upper"]].eq(1).all(axis=None)


def test_what_the_fit_has_not_seen(frail):
    _, fit = fitted("strata")
    for change in ({"g": "z"}, {"k": 9}):
        with pytest.raises(rs.DataError, match="not seen"):
            fit.predict_survival(NEW.assign(**change))
    with pytest.raises(rs.DataError, match="no such subject"):
        frail.predict(NEW.assign(id=99), frailty="subject")
    with pytest.raises(rs.DataError, match="needs a model with frailty"):
        fit.predict(NEW, frailty="subject")
    with pytest.raises(rs.DataError, match="made from arrays"):
        fit.predict(NEW, strata=1)
    with pytest.warns(rs.RecsurvWarning, match="past the end of follow-up"):
        fit.predict_survival(NEW, 1000)


def test_a_model_from_arrays_predicts_from_arrays():
    options = {"entry": DATA["start"], "strata": DATA["k"], "offset": DATA["w"]}
    formula = rs.coxph(RESPONSE + "x + v + strata(k) + offset(w)", DATA)
    wanted = formula.predict_survival(NEW.assign(w=2), TIMES)["survival"]
    for convert in (pd.DataFrame, np.asarray):
        fit = rs.RecurrentPHReg(DATA["stop"], convert(DATA[["x", "v"]]), DATA["status"], **options)
        for new in (convert(NEW[["x", "v"]]), NEW[["x", "v"]].to_numpy()):
            found = fit.fit().predict_survival(new, TIMES, strata=NEW["k"], offset=2)
            assert_allclose(found["survival"], wanted)


def test_an_offset_is_a_known_coefficient():
    fit = rs.coxph(RESPONSE + "x", DATA)
    fixed = rs.coxph(RESPONSE + f"offset({fit.params['x']:.17g} * x)", DATA)
    assert_allclose(*(f.predict(NEW, "cumhaz", endog=9) for f in (fit, fixed)))


def test_a_saved_result_predicts_with_the_callers_function(tmp_path):
    def squared(x):
        return x**2

    fit = rs.coxph(RESPONSE + "squared(x) + strata(k) + frailty(id)", DATA)
    wanted = fit.predict_survival(NEW, TIMES)
    fit.save(tmp_path / "fit.zip")
    for copy in (rs.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.predict_survival(NEW, TIMES), wanted)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.filterwarnings("ignore:Most strata have fewer than five clusters")
def test_robust_band_of_the_mean_count_is_the_jackknife_over_subjects(ties):
    data = DATA[DATA["id"] <= 15]

    def count(weights):
        fit = rs.coxph(RESPONSE + "x + strata(g) + cluster(id)", data, weights=weights, ties=ties)
        return fit.predict_episodes(NEW, [7, 12])

    base = count(data["w"])
    moved = [count(data["w"] * (1 + 1e-6 * (data["id"] == i)))["episodes"] for i in range(1, 16)]
    influence = (np.array(moved) - base["episodes"].to_numpy()) / 1e-6
    assert_allclose(base["se"], np.linalg.norm(influence, axis=0), rtol=1e-3)
    fit = rs.coxph(RESPONSE + "x + strata(g) + cluster(id)", data, weights="w", ties=ties)
    assert_allclose(fit.predict_cumulative_hazard(NEW, [7, 12], robust=True)["se"], base["se"])


def simulated_counts(fit, gap, horizon, n=50_000):
    """Subjects stepped through whole days, by the fitted hazards."""
    rng, days = np.random.default_rng(1), np.arange(horizon + 1)
    steps = np.diff([f(days) for f in fit.baseline_cumulative_hazard_function.values()], prepend=0)
    risk = np.exp(5 * fit.params["x"]) * rng.gamma(1 / fit.theta, fit.theta, n)
    count, last = np.zeros((2, n), int)
    for day in days[1:]:
        event = rng.exponential(size=n) < risk * steps[np.minimum(count, 2), day - last * gap]
        count += event
        last[event] = day
    return count


@pytest.mark.parametrize("gap", [False, True])
def test_episodes_with_strata_agree_with_a_simulation(gap):
    left = "Surv(stop - start, status) ~ " if gap else RESPONSE
    fit = rs.coxph(left + "x + strata(pmin(enum, 3)) + frailty(id, theta=1.5)", DATA)
    options = {"episode": "enum", "time_scale": "gap" if gap else None}
    found = fit.predict_episodes({"x": 5, "enum": 1}, [0, 18], **options)["episodes"]
    counts = simulated_counts(fit, gap, 18)
    assert found.iloc[0] == pytest.approx(0, abs=1e-12)
    assert found.iloc[1] == pytest.approx(counts.mean(), abs=3 * stats.sem(counts))
    capped = rs.coxph(left + "x + strata(k) + frailty(id, theta=1.5)", DATA)
    again = capped.predict_episodes({"x": 5, "k": 1}, [0, 18], **options | {"episode": "k"})
    assert_allclose(again["episodes"], found, atol=1e-12)


def test_gap_time_count_does_not_depend_on_the_unit():
    def count(unit):
        fit = rs.coxph(f"Surv((stop - start) * {unit}, status) ~ x", DATA)
        times = np.array([7, 12.5, 18]) * unit
        return fit.predict_episodes({"x": 5}, times, time_scale="gap")["episodes"]

    assert_allclose(count(0.137), count(1), rtol=1e-9)


def test_gap_time_count_in_continuous_time_agrees_with_a_simulation():
    rng = np.random.default_rng(2)
    fit = rs.coxph("Surv(t) ~ 1", {"t": rng.weibull(1.5, 300)})
    curve = fit.predict_survival({"any": 0}, alpha=None)
    passed = np.searchsorted(-curve["survival"], -rng.uniform(size=(100_000, 14)))
    counts = (np.append(curve["time"], np.inf)[passed].cumsum(axis=1) <= 2).sum(axis=1)
    found = fit.predict_episodes({"any": 0}, 2, time_scale="gap")["episodes"].iloc[0]
    assert found == pytest.approx(counts.mean(), abs=3 * stats.sem(counts))


def test_counts_without_a_meaning_are_refused():
    for formula, message in {
        RESPONSE + "x + strata(k)": "k may change",
        RESPONSE + "x + v + cluster(id)": "v may change",
        "Surv(stop - start, status) ~ x": "which clock",
        "Surv(0 * start, stop - start, status) ~ x": "which clock",
        "Surv(0 * start, stop - start, status) ~ x + frailty(id)": "which clock",
    }.items():
        with pytest.raises(rs.DataError, match=message):
            rs.coxph(formula, DATA).predict_episodes(NEW, 5)
    fit = rs.coxph(RESPONSE + "x + strata(k) + cluster(id)", DATA)
    with pytest.raises(rs.DataError, match="does not use enum"):
        fit.predict_episodes(NEW.assign(enum=1), 5, episode="enum")
    with pytest.raises(rs.DataError, match="not in gap time"):
        fit.predict_episodes(NEW, 5, episode="k", time_scale="gap")


@pytest.mark.parametrize("right", ["x + other + strata(other)", "x + twice", "x + same"])
def test_a_hazard_ratio_that_needs_an_aliased_coefficient_is_nan(right):
    data = DATA.assign(other=DATA["id"] % 2, twice=2 * DATA["x"] + 1, same=5)
    fit = rs.coxph(RESPONSE + right, data)
    reference = pd.DataFrame({"x": [0], "other": 0, "twice": 1, "same": 5})
    new = pd.DataFrame({"x": [1, 0], "other": [0, 1], "twice": [3, 3], "same": [5, 6]})
    with pytest.warns(rs.RecsurvWarning, match="row 1 .* could not be estimated"):
        found = fit.predict_hazard_ratio(new, reference)
    assert_allclose(found.loc[0, ["log_hr", "se"]], [fit.params["x"], fit.bse["x"]])
    assert found.loc[1].isna().all()


@pytest.mark.parametrize("right", ["x + twice", "x + other + strata(site)"])
def test_a_prediction_that_needs_an_aliased_coefficient_warns(right):
    data = DATA.assign(other=DATA["id"] % 2, site=DATA["id"] % 2, twice=2 * DATA["x"] + 1)
    fit = rs.coxph(RESPONSE + right + " + cluster(id)", data)
    usual = pd.DataFrame({"x": [30], "twice": 61, "other": 1, "site": 1})
    for predict in (fit.predict_survival, fit.predict_episodes):
        predict(usual, 3)
        with pytest.warns(rs.RecsurvWarning, match="could not be estimated"):
            predict(usual.assign(twice=0, other=0), 3)
    fit.predict(data)
    with pytest.warns(rs.RecsurvWarning, match="could not be estimated"):
        fit.predict(usual.assign(twice=0, other=2), "hr")


def test_no_column_of_an_array_is_passed_over():
    fit = rs.coxph(RESPONSE + "x * v", DATA)
    assert_allclose(fit.predict(fit.model.exog), fit.predict())
    with pytest.raises(rs.DataError, match="x:v is not what the formula makes"):
        fit.predict([[0, 0, 1]])


@pytest.mark.parametrize("right", ["x", "exp(x)", "I(x > 0)"])
def test_a_series_is_a_row_or_the_only_column(right):
    fit = rs.coxph(RESPONSE + right, DATA)
    assert_allclose(fit.predict(DATA.iloc[0]), fit.predict()[:1])
    assert_allclose(fit.predict(DATA["x"]), fit.predict())


def test_episode_must_be_a_column_that_the_formula_reads():
    data = DATA.assign(**{"k.1": DATA["k"]})
    fit = rs.coxph(RESPONSE + "x + strata(k.1) + cluster(id)", data)
    with pytest.raises(rs.DataError, match="does not use k"):
        fit.predict_episodes(data[:1], 3, episode="k")
    data = DATA[["start", "stop", "status", "id", "k"]]
    dot, named = (rs.coxph(f"{RESPONSE}{right} + cluster(id)", data) for right in (". - id", "k"))
    assert_allclose(*(f.predict_episodes(data[:1], 1, episode="k") for f in (dot, named)))
