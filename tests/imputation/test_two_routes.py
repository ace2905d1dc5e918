"""Wherever two methods give the same quantity, they agree: for one fit, and under every imputer."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

FORMULA = "Surv(start, stop, status) ~ x1 + x2 + offset(x3 / 4)"
COLUMNS = {"id": "id", "old_ind": "prior_time", "max_episode": 2, "seed": 1}
BY_EPISODE = " + strata(pmin(earlier_episodes, 2))"
MODELS = {
    "robust": lambda d: rs.coxph(FORMULA + BY_EPISODE + " + cluster(id)", d, weights=1 + d["x2"]),
    "breslow": lambda d: rs.coxph(FORMULA + BY_EPISODE, d, ties="breslow"),
    "frailty": lambda d: rs.coxph(FORMULA + BY_EPISODE + " + frailty(id)", d),
    "cmp": lambda d: imputed(d, imputer="cmp", frailty=True, m=3),
    "mirecsurv": lambda d: imputed(d, imputer="mirecsurv", time_scale="gap", m=2),
    "history": lambda d: imputed(d, imputer="history", cov_type="cluster", m=2),
    "joint": lambda d: imputed(d, imputer="joint", frailty=True, m=3),
}


def imputed(data, **options):
    return rs.rec_ev_fit(FORMULA, data.drop(columns="earlier_episodes"), **COLUMNS, **options)


def cohort(seed):
    """Times are in whole weeks, so that many are tied."""
    data = rs.simulate_cohort(3, n=120, share_prior=0.5, frailty_variance=0.6, seed=seed)
    data[["start", "stop"]] = np.ceil(data[["start", "stop"]] / 7)
    data = data[data["start"] < data["stop"]]
    return data.assign(earlier_episodes=data.groupby("id").cumcount())


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    data = cohort(list(MODELS).index(request.param))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.RecsurvWarning)  # Small cohorts trouble the imputers.
        return MODELS[request.param](data), data


def new_rows(data):
    return data[data["prior_time"] == 0].head(3).assign(earlier_episodes=[0, 1, 2])


def members(fit):
    return getattr(fit, "fits", [fit])


def frailties(fit):
    return ["marginal", 1.7] + ["subject"] * (fit.theta is not None)


def test_a_ratio_has_one_interval(case):
    fit, _ = case
    zero = pd.DataFrame({"x1": [0], "x2": 0, "x3": 0, "prior_time": 0})
    weights = np.r_[np.random.default_rng(1).normal(size=2), np.zeros(len(fit.params) - 2)]
    rows = pd.concat([zero.assign(x1=1), zero.assign(x1=weights[0], x2=weights[1]), zero])
    ratios = fit.predict_hazard_ratio(rows, zero, alpha=0.1)[["lower", "upper"]].to_numpy()
    table = rs.regression_table(fit, exponentiate=True, alpha=0.1).to_frame()
    for limits in (
        np.exp(fit.conf_int(0.1).loc["x1"]),
        np.exp(fit.t_test("x1 = 0").conf_int(0.1)[0]),
        fit.summary_frame(0.1, exponentiate=True).loc["x1", ["HR lower", "HR upper"]],
        table.loc[0, ["ratio lower", "ratio upper"]].astype(float),
        np.exp(rs.pool(fit.fits).conf_int(0.1).loc["x1"]) if hasattr(fit, "fits") else ratios[0],
    ):
        assert_allclose(limits, ratios[0])
    assert_allclose(np.exp(fit.t_test(weights).conf_int(0.1)[0]), ratios[1])
    assert_allclose(ratios[2], 1)
    assert_allclose(
        [fit.t_test("x1 = 0").pvalue, fit.wald_test("x1 = 0").pvalue], fit.pvalues["x1"]
    )


def test_expected_events_are_those_of_the_residuals(case):
    fit, data = case
    expected = fit.predict(None, "expected", frailty=1 if fit.theta is None else "subject")
    assert_allclose(expected, data["status"] - fit.martingale_residuals, atol=1e-10)
    weights = members(fit)[0].model.weights
    assert np.average(expected - data["status"], weights=weights) == pytest.approx(0, abs=1e-9)


def test_fitted_rows_are_predicted_like_new_ones(case):
    fit, data = case
    # Where nothing is imputed and the row is censored, so that no tied event is its own.
    rows = data.query("prior_time == 0 and status == 0 and earlier_episodes == 0")
    kinds = ["lhr"] if getattr(fit, "time_scale", "") == "gap" else ["lhr", "surv", "expected"]
    for frailty in frailties(fit):
        for kind in kinds:
            own = fit.predict(None, kind, frailty=frailty)[rows.index]
            assert_allclose(own, fit.predict(rows, kind, frailty=frailty), atol=1e-12)
    assert len(rows)


def test_a_curve_is_the_same_by_every_method(case):
    fit, data = case
    rows = new_rows(data)
    for frailty in frailties(fit):
        hazard = fit.predict_cumulative_hazard(rows, 30, frailty=frailty)
        survival = fit.predict_survival(rows, 30, frailty=frailty)
        assert_allclose(
            np.exp(-hazard[["cumulative_hazard", "upper"]]), survival[["survival", "lower"]]
        )
        assert_allclose(fit.predict(rows, "surv", endog=30, frailty=frailty), survival["survival"])
        assert_allclose(
            fit.predict(rows, "cumhaz", endog=30, frailty=frailty), hazard["cumulative_hazard"]
        )
    at_zero = fit.predict_cumulative_hazard(rows[:1].assign(x1=0, x2=0, x3=0), frailty=1)
    baseline = fit.baseline_cumulative_hazard.query("stratum == @at_zero.stratum.iloc[0]")
    assert_allclose(baseline[["time", "cumulative_hazard"]], at_zero[["time", "cumulative_hazard"]])
    ratio = fit.predict_hazard_ratio(rows)["HR"]
    assert_allclose(fit.predict(rows, "hr"), ratio)


def test_a_subjects_episodes_are_those_at_its_frailty(case):
    fit, data = case
    row, options = new_rows(data)[:1], {"episode": "earlier_episodes", "times": [60]}
    options["time_scale"] = getattr(fit, "time_scale", "counting")
    subject = row["id"].iloc[0]
    if fit.theta is None:
        values = [1.0] * len(members(fit))
    elif fit.frailties is None:
        draws = [cox.data.drawn for cox in fit.cox_fits]
        values = [np.exp(one.log_frailty[one.groups.labels.get_loc(subject)]) for one in draws]
    else:
        values = [one.frailties[subject] for one in members(fit)]
    each = [
        one.predict_episodes(row, frailty=z, **options)["episodes"].iloc[0]
        for one, z in zip(members(fit), values, strict=True)
    ]
    found = fit.predict_episodes(row, frailty=1 if fit.theta is None else "subject", **options)
    assert found["episodes"].iloc[0] == pytest.approx(np.mean(each))


@pytest.mark.parametrize("parametrization", ["mean", "rate"])
def test_a_count_model_has_one_mean_and_one_interval(parametrization):
    data = cohort(1)
    fit = rs.glm_cmp("episode ~ x1", data, dispersion="x2", parametrization=parametrization)
    rows, counts = data[:4], np.arange(200)
    mean = fit.predict(rows)
    assert_allclose(fit.fittedvalues[:4], mean)
    assert_allclose(fit.get_prediction(rows).predicted, mean)
    assert_allclose(fit.get_distribution(rows).mean(), mean)
    assert_allclose(fit.predict(rows, which="prob", y_values=counts) @ counts, mean)
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf)
    if parametrization == "mean":
        limits = fit.get_prediction(rows.assign(x1=1)).conf_int().iloc[0]
        assert_allclose(limits, np.exp(fit.t_test("Intercept + x1 = 0").conf_int()[0]))


def test_an_unrelated_error_at_a_later_episode_is_not_hidden():
    data = cohort(1).query("episode < 4")
    fit = rs.coxph("Surv(start, stop, status) ~ log(4 - episode) + cluster(id)", data)
    with pytest.raises(rs.DataError, match=r"When episode reaches 4: log\(4 - episode\)"):
        fit.predict_episodes(data[:1], 60, episode="episode")


@pytest.mark.parametrize("term", ["strata(k)", "factor(k)"])
def test_an_episode_that_the_model_skips_is_warned_of(term):
    data = cohort(1).assign(k=lambda d: d["earlier_episodes"].clip(upper=1))
    formula = f"Surv(start, stop, status) ~ {term} + cluster(id)"
    rs.coxph(formula, data).predict_episodes(data[:1], 60, episode="k")
    fit = rs.coxph(formula, data.assign(k=2 * data["k"]))
    with pytest.warns(rs.RecsurvWarning, match="episodes that the model has not seen"):
        fit.predict_episodes(data[:1], 60, episode="k")


def test_threads_give_the_answers_of_one():
    data = cohort(2)
    shared = MODELS["frailty"](data)
    imputer = rs.EpisodeMICEData(FORMULA, data, **COLUMNS)

    def answers(fit):
        return [*fit.theta_conf_int(), *fit.predict_survival(data[:1], 30, frailty="subject")["se"]]

    def work(task):
        fit = shared if task % 2 else MODELS["frailty"](data)
        return answers(fit), tuple(imputer.next_sample()["prior_episodes"])

    with warnings.catch_warnings(), ThreadPoolExecutor(4) as workers:
        found, draws = zip(*workers.map(work, range(6)), strict=True)
    assert_allclose(found, [answers(MODELS["frailty"](data))] * 6, rtol=1e-5)
    alone = rs.EpisodeMICEData(FORMULA, data, **COLUMNS)
    assert set(draws) == {tuple(alone.next_sample()["prior_episodes"]) for _ in range(6)}
