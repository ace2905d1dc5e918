"""The estimates against frailtypack and known truths, and under changes that must not matter."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import recsurv_sm as rs
from recsurv_sm.base.errors import collect_warnings
from recsurv_sm.episodes.cohort import read_cohort
from recsurv_sm.multistate.fitting.censoring import find_censoring
from recsurv_sm.multistate.fitting.sample import prepare_sample

TRUTH = np.array([0.5, -0.4])
DEATH = "x1 + x2 + terminal(death)"
WEIBULL = {"max_episode": 0, "baseline": "weibull", "time_scale": "counting", "old_ind": None}


@pytest.mark.parametrize("number", range(3))
def test_the_joint_frailty_model_is_frailtypacks(reference, number):
    case = json.loads((reference / "joint.json").read_text())[number]
    data, wanted = pd.read_csv(reference / "data" / f"{case['data']}.csv"), case["expected"]
    with collect_warnings():
        fit = rs.rec_ev_ml(case["formula"], data, **case["options"])
    found = [*fit.params, *fit.death_params, fit.theta, fit.alpha]
    estimates = [*wanted["coef"], *wanted["coef_death"], wanted["theta"], wanted["alpha"]]
    errors = np.array([*wanted["se"], *wanted["se_death"], wanted["theta_se"], wanted["alpha_se"]])
    assert fit.converged
    assert_allclose(found / errors, estimates / errors, atol=0.02)
    assert_allclose([*fit.bse, *fit.death_bse, fit.theta_se, fit.alpha_se], errors, rtol=0.02)
    assert fit.llf == pytest.approx(wanted["llf"], abs=0.01)


def test_with_equal_follow_up_it_is_negative_binomial_regression(simulate, fit_ml):
    data = simulate(share=0, drop_out=None, events=[("weibull", 6.5, 1.0)])
    fit = fit_ml(data, **WEIBULL)
    subjects = data.groupby("id").agg({"status": "sum", "x1": "first", "x2": "first"})
    peer = sm.NegativeBinomial.from_formula("status ~ x1 + x2", subjects).fit(
        gtol=1e-9, maxiter=200, disp=0
    )
    assert_allclose([*fit.params, fit.theta], peer.params.iloc[1:], atol=5e-4)
    assert_allclose([*fit.bse, fit.theta_se], peer.bse.iloc[1:], rtol=0.01)
    new = pd.DataFrame({"x1": [0, 1], "x2": [1, 0]})
    predicted = fit.predict_episodes(new, data["stop"].max())
    assert_allclose(predicted["episodes"], peer.predict(new), rtol=0.01)
    exog = np.column_stack([np.ones(2), new])
    se = np.sqrt(np.diag(exog @ peer.cov_params().iloc[:3, :3].to_numpy() @ exog.T))
    assert_allclose(predicted["se"] / predicted["episodes"], se, rtol=0.03)


@pytest.mark.parametrize(
    ("changes", "terms", "options"),
    [
        ({"since_entry": "x1", "rate_before_entry": 0.6}, "x1 + x2", {"since_entry": "x1"}),
        ({"death": ("weibull", 8.0, 1.0), "death_effects": {"x2": 0.8}}, DEATH, {}),
    ],
    ids=["trial", "death"],
)
def test_a_large_cohort_gives_the_truth(simulate, fit_ml, changes, terms, options):
    data = simulate(4000, seed=2, **changes)
    fit = fit_ml(data, terms, **options)
    assert fit.cautions == ()
    assert (abs(fit.params - TRUTH) < 2.5 * fit.bse).all()
    assert fit.bse.max() < 0.06
    assert abs(fit.theta - 0.4) < 2.5 * fit.theta_se
    effects = fit.episode_effects.loc[[1, 2]]
    assert (abs(np.log(effects["HR"]) - [0.6, 1.0]) < 3 * effects["se"]).all()
    assert abs(fit.past_ratio - changes.get("rate_before_entry", 1)) < 2.5 * fit.past_ratio_se
    true_counts = data.groupby("id")["true_prior"].first()
    assert fit.prior_counts.corr(true_counts) > 0.5
    at_true_past = fit.prior_counts.mean() * changes.get("rate_before_entry", 1) / fit.past_ratio
    assert at_true_past == pytest.approx(true_counts.mean(), rel=0.15)
    assert fit.frailties.corr(data.groupby("id")["frailty"].first()) > 0.5
    if fit.alpha is not None:
        assert abs(fit.alpha - 1) < 2.5 * fit.alpha_se
        assert (abs(fit.death_params - [0, 0.8]) < 2.5 * fit.death_bse).all()


def test_the_joint_models_intervals_cover(simulate, fit_ml):
    changes = {"events": [("weibull", 6.5, 1.0)], "death": ("weibull", 7.8, 1.2), "share": 0}
    distances = []
    for seed in range(30):
        fit = fit_ml(simulate(200, seed, **changes), DEATH, **WEIBULL)
        distances += [*((fit.params - TRUTH) / fit.bse), *(fit.death_params / fit.death_bse)]
    assert 0.9 <= np.mean(np.abs(distances) < 1.96) < 1
    assert 0.85 < np.std(distances) < 1.15


def split(data):
    cut = data["start"] + (data["stop"] - data["start"]) / 3
    return pd.concat([data.assign(stop=cut, status=0, death=0), data.assign(start=cut)])


@pytest.mark.parametrize(
    "change",
    [
        lambda data: split(data).sample(frac=1, random_state=1),
        lambda data: data.assign(id=(data["id"] * 7919 % 1009).astype(str)),
        lambda data: data.assign(**{c: data[c] / 365 for c in ("start", "stop", "prior_time")}),
        lambda data: data.assign(x1=data["x1"] + 1e4),
    ],
    ids=["split and shuffled", "relabelled", "in years", "shifted"],
)
def test_the_layout_of_the_data_does_not_matter(cohort, fit, fit_ml, change):
    data = change(cohort)
    before = data.copy()
    other = fit_ml(data, DEATH)
    assert_allclose(other.params, fit.params, atol=1e-5)
    assert_allclose(other.bse, fit.bse, rtol=1e-3)
    pd.testing.assert_frame_equal(data, before)


def test_an_offset_moves_its_coefficient(cohort, fit_ml):
    plain, moved = (fit_ml(cohort, terms) for terms in ("x1 + x2", "x1 + x2 + offset(0.3 * x1)"))
    assert_allclose(moved.params + np.array([0.3, 0]), plain.params, atol=2e-3)


def test_whole_weights_are_copies_and_others_are_robust(cohort, fit_ml):
    weights = 1 + cohort["id"] % 2
    copies = pd.concat([cohort, cohort[weights == 2].assign(id=lambda d: -d["id"])])
    copied, weighted = (
        fit_ml(copies, DEATH, **WEIBULL),
        fit_ml(cohort, DEATH, weights=weights, **WEIBULL),
    )
    assert_allclose(weighted.params, copied.params, atol=5e-4)
    assert_allclose(weighted.bse, copied.bse, rtol=5e-3)
    assert weighted.llf == pytest.approx(copied.llf, abs=1e-3)
    sampled = fit_ml(cohort, DEATH, weights=weights * 0.37, **WEIBULL)
    assert_allclose(sampled.params, weighted.params, atol=1e-3)
    assert sampled.description.errors == "robust, by id"
    with pytest.raises(rs.DataError, match="weights vary within subject"):
        fit_ml(cohort, weights=cohort["episode"])


def test_copies_in_one_cluster_add_nothing(cohort, fit_ml):
    cohort = cohort.assign(pair=cohort["id"])
    once = fit_ml(cohort, cov_type="robust", **WEIBULL)
    twice = fit_ml(
        pd.concat([cohort, cohort.assign(id=-cohort["id"])]), "x1 + x2 + cluster(pair)", **WEIBULL
    )
    assert_allclose(twice.bse, once.bse, rtol=5e-3)


def test_strata_have_their_own_weibulls(cohort, fit_ml):
    options = {**WEIBULL, "frailty": False}
    slow = cohort.assign(id=-cohort["id"], start=cohort["start"] ** 1.5, stop=cohort["stop"] ** 1.5)
    both = pd.concat([cohort.assign(site="a"), slow.assign(site="b")])
    alone, stratified = fit_ml(cohort, **options), fit_ml(both, "x1 + x2 + strata(site)", **options)
    assert_allclose(stratified.params, alone.params, atol=1e-3)
    assert_allclose(stratified.bse * np.sqrt(2), alone.bse, rtol=5e-3)


def test_a_covariate_that_changes_is_read_row_by_row(cohort, fit_ml):
    data = cohort.assign(now=np.random.default_rng(1).normal(size=len(cohort)))
    fit = fit_ml(
        data, "x1 + now", old_ind=None, frailty=False, max_episode=0, time_scale="counting"
    )
    peer = rs.coxph("Surv(start, stop, status) ~ x1 + now", data)
    assert_allclose(fit.params, peer.params, atol=0.003)
    assert_allclose(fit.bse, peer.bse, rtol=0.01)


def test_known_counts_are_kept_and_sharpen_the_fit(cohort, fit, fit_ml):
    known = fit_ml(cohort, DEATH, known_prior="true_prior")
    assert_allclose(known.prior_counts, cohort.groupby("id")["true_prior"].first())
    assert known.n_unknown == 0
    assert known.past_ratio_se < fit.past_ratio_se / 2


def test_a_least_count_that_all_share_is_a_condition_of_entry(simulate, fit_ml):
    data = simulate(2500, seed=3).query("prior_time == 0 or true_prior > 0")
    data = data.assign(least=np.minimum(data["true_prior"], 1))
    told, not_told = fit_ml(data, min_prior="least"), fit_ml(data)
    assert (told.prior_counts >= data.groupby("id")["least"].first()).all()
    assert (abs(told.params - TRUTH) < 2.5 * told.bse).all()
    assert told.llf > not_told.llf + 3


def test_death_may_have_its_own_terms(cohort, fit, fit_ml):
    same = fit_ml(cohort, DEATH, death_formula="~ x1 + x2")
    assert_allclose(same.death_params, fit.death_params, atol=1e-4)
    data = cohort.assign(age=np.where(cohort["id"] == 1, np.nan, cohort["id"] % 7))
    with pytest.warns(rs.RecsurvWarning, match="missing values in age"):
        formula = "Surv(start, stop, status) ~ x1 + terminal(death)"
        own = rs.rec_ev_ml(
            formula,
            data,
            id="id",
            known_prior="true_prior",
            old_ind="prior_time",
            death_formula="age + x2",
            since_entry="x2",
        )
    assert list(own.death_params.index) == ["age", "x2"]
    assert own.n_subjects == fit.n_subjects - 1


def test_a_subset_is_the_fit_of_those_subjects(cohort, fit_ml):
    chosen, groups = cohort["id"] % 3 > 0, (cohort["id"] // 4).to_numpy()
    part = fit_ml(cohort, subset=chosen, groups=groups, **WEIBULL)
    whole = fit_ml(cohort[chosen], groups=groups[chosen], **WEIBULL)
    assert_allclose(part.bse, whole.bse)
    pd.testing.assert_frame_equal(part.standardize("x1", 300), whole.standardize("x1", 300))


HARD = {
    "one at risk before": lambda data: data.assign(prior_time=500.0 * (data["id"] == 1)),
    "equal prior times": lambda data: data.assign(prior_time=500.0),
    "tiny and vast prior times": lambda data: data.assign(prior_time=10.0 ** (data["id"] % 8 - 3)),
    "five subjects": lambda data: data[data["id"] % 76 == 0],
    "one event": lambda data: data.assign(status=data.index == data["status"].idxmax()),
    "one row each": lambda data: data[data["episode"] == 1],
    "no censoring": lambda data: data[data["status"] == 1],
}


@pytest.mark.parametrize("case", HARD)
def test_hard_cohorts_converge(cohort, fit_ml, case):
    fit = fit_ml(HARD[case](cohort[(cohort["id"] % 2 == 0) | (cohort["id"] == 1)]))
    assert fit.converged
    assert np.isfinite(fit.bse).all()
    with collect_warnings():
        assert fit.prior_counts.min() >= 0
    assert "Check of fit" in str(fit.summary())


def test_time_off_risk_is_not_taken_for_early_drop_out(simulate):
    data = simulate(drop_out=None, duration=20)
    for changed in (data, data.assign(stop=data["stop"].mask(data.index == data.index[-1], 2000))):
        cohort = read_cohort(
            "Surv(start, stop, status) ~ x1", changed, id="id", old_ind="prior_time"
        )
        censoring = find_censoring(prepare_sample(cohort.histories()))
        assert censoring is None or censoring.leaves.sum() < 5
