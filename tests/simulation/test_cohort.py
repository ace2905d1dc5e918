import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

from recsurv_sm import DataError, Population, populations, simulate_cohort

EXPONENTIAL = ("weibull", np.log(100), 1)
FAMILIES = {
    "weibull": lambda b0, a: stats.weibull_min(a, scale=np.exp(b0)),
    "loglogistic": lambda b0, a: stats.fisk(1 / a, scale=np.exp(b0)),
    "lognormal": lambda b0, a: stats.lognorm(a, scale=np.exp(b0)),
}


def first_gaps(population, n=20_000, **options):
    population = population.replace(max_episodes=population.max_episodes or 1)
    options = {"follow_up": 1e12, "share_prior": 0, "staggered": False, "seed": 1} | options
    cohort = simulate_cohort(population, n, **options)
    return cohort.assign(gap=cohort["stop"] - cohort["start"])


def assert_drawn_from(values, cdf):
    assert stats.kstest(values, cdf).pvalue > 0.001


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) < 3.5 * stats.sem(values)


@pytest.mark.parametrize("clock", ["calendar", "entry"])
@pytest.mark.parametrize("name", populations)
def test_rows_make_whole_histories(name, clock):
    cohort = simulate_cohort(name, 301, share_prior=0.3, clock=clock, seed=2)
    by_id = cohort.groupby("id")
    first, last, later = by_id.head(1), by_id.tail(1), cohort["episode"] > 1
    assert first["id"].tolist() == list(range(1, 302))
    assert first["risk_before"].sum() == 90
    assert (cohort["stop"] > cohort["start"]).all()
    assert cohort["stop"].max() <= populations[name].follow_up
    assert (cohort["start"] == by_id["stop"].shift())[later].all()
    assert (last["status"] == 0).all() and cohort["status"].sum() == len(cohort) - 301
    assert (cohort["episode"] == by_id.cumcount() + 1).all()
    assert (cohort["true_episode"] == cohort["true_prior"] + cohort["episode"]).all()
    assert ((cohort["prior_time"] > 0) == cohort["risk_before"]).all()
    assert (cohort["true_prior"][~cohort["risk_before"]] == 0).all()
    assert ((first["start"] == 0) == (first["risk_before"] | (clock == "entry"))).all()
    assert (by_id[["x1", "x2", "x3", "prior_time", "true_prior"]].nunique() == 1).all().all()


@pytest.mark.parametrize("family", FAMILIES)
def test_effects_on_time_divide_the_gap(family):
    rows = first_gaps(Population((family, 5, 0.7), effects={"x": 0.5}))
    assert_drawn_from(rows["gap"] * np.exp(0.5 * rows["x"]), FAMILIES[family](5, 0.7).cdf)


@pytest.mark.parametrize("family", FAMILIES)
def test_effects_on_the_hazard_and_frailty_multiply_it(family):
    population = Population((family, 5, 0.7), effects={"x": 0.5}, effect_scale="hazard")
    rows = first_gaps(population, frailty_variance=0.2, follow_up=1e300)
    hazard = -FAMILIES[family](5, 0.7).logsf(rows["gap"])
    assert_drawn_from(hazard * rows["frailty"] * np.exp(0.5 * rows["x"]), "expon")
    assert_drawn_from(rows["frailty"], stats.gamma(5, scale=0.2).cdf)


def test_each_episode_has_its_own_distribution_and_effect_and_the_last_repeats():
    laws = [stats.lognorm(1.2, scale=np.exp(4)), stats.gamma(3, scale=10)]
    population = Population(
        [("lognormal", 4, 1.2), laws[1]],
        effects={"age": [0.1, 0.2, -0.1]},
        covariates={"age": stats.norm(1, 3)},
        max_episodes=4,
    )
    rows = first_gaps(population, 4000)
    assert len(rows) == 16_000
    assert_drawn_from(rows["age"][::4], stats.norm(1, 3).cdf)
    for episode, law, effect in [(1, 0, 0.1), (2, 1, 0.2), (3, 1, -0.1), (4, 1, -0.1)]:
        one = rows[rows["episode"] == episode]
        assert_drawn_from(one["gap"] * np.exp(effect * one["age"]), laws[law].cdf)


def test_the_drop_out_clock_restarts_so_counts_are_geometric():
    event, leave = stats.expon(scale=100), stats.weibull_min(3, scale=200)
    goes_on = integrate.quad(lambda t: event.pdf(t) * leave.sf(t), 0, np.inf)[0]
    rows = first_gaps(Population(EXPONENTIAL, ("weibull", np.log(200), 3), max_episodes=999))
    assert_mean(rows.groupby("id")["status"].sum(), goes_on / (1 - goes_on))


def test_a_gamma_frailty_makes_counts_negative_binomial():
    options = {"follow_up": 300, "share_prior": 0, "staggered": False, "frailty_variance": 0.5}
    cohort = simulate_cohort(Population(EXPONENTIAL), 20_000, seed=3, **options)
    counts = cohort.groupby("id")["status"].sum()
    assert_mean(counts, 3)
    assert_mean((counts - 3) ** 2, 3 + 0.5 * 3**2)


def test_heterogeneity_is_a_factor_on_time_that_a_subject_keeps():
    population = Population(("lognormal", 3, 0.4), heterogeneity=stats.lognorm(0.3), max_episodes=2)
    logs = np.log(first_gaps(population)["gap"].to_numpy()).reshape(-1, 2) - 3
    assert_drawn_from(logs[:, 0], stats.norm(0, 0.5).cdf)
    assert_mean(logs[:, 0] * logs[:, 1], 0.3**2)


def test_nobody_is_at_risk_during_an_episode():
    population = Population(EXPONENTIAL, duration=[1.5, stats.uniform(10, 5)], max_episodes=3)
    rows = first_gaps(population)
    pauses = (rows["start"].shift(-1) - rows["stop"]).to_numpy().reshape(-1, 3)
    for days in (1, 2, 3):
        expected = stats.poisson.pmf(days, 1.5) / stats.poisson.sf(0, 1.5)
        assert_mean(np.isclose(pauses[:, 0], days), expected)
    assert_drawn_from(pauses[:, 1], stats.uniform(10, 5).cdf)


def test_the_limit_on_episodes_counts_those_before_entry():
    population = Population(EXPONENTIAL, max_episodes=3)
    cohort = simulate_cohort(population, 500, max_prior=400, share_prior=1, seed=1)
    assert set(cohort["true_prior"]) == {0, 1, 2}
    assert (cohort.groupby("id")["true_episode"].last() == 3).all()


def test_those_present_at_entry_follow_the_birth_chain_given_survival():
    population = populations[3].replace(effects={"x": 0.75})
    first = simulate_cohort(population, 20_000, share_prior=1, seed=4).groupby("id").first()
    assert_drawn_from(first["prior_time"], stats.uniform(0, 3650).cdf)
    births, exits = np.exp([[-8.109, -7.193, -6.276], [-8.909, -7.693, -6.526]])
    times, chances = (np.arange(200) + 0.5) * 3650 / 200, []
    for ratio in (1, np.exp(0.75)):
        up = ratio * births * [1, 1, 0]
        rates = np.diag(up[:2], 1) - np.diag(up + exits)
        chances.append([linalg.expm(rates * time)[0] for time in times])
    expected = np.mean(chances / np.sum(chances, axis=(0, 2), keepdims=True), axis=1)
    observed = pd.crosstab(first["x"], first["true_prior"].clip(upper=2)).to_numpy()
    assert stats.chisquare(observed.ravel(), 20_000 * expected.ravel()).pvalue > 0.001


def test_the_first_row_is_what_remains_of_the_gap_under_way():
    law = stats.weibull_min(0.5, scale=np.exp(6))
    rows = first_gaps(Population(("weibull", 6, 0.5)), share_prior=1, max_prior=2000)
    assert_drawn_from(
        law.sf(rows["prior_time"] + rows["gap"]) / law.sf(rows["prior_time"]), "uniform"
    )


def test_the_clocks_differ_only_by_each_subjects_entry():
    calendar, entry = (simulate_cohort(4, 2000, clock=c, seed=5) for c in ("calendar", "entry"))
    entered = calendar.groupby("id")["start"].transform("first")
    shifted = calendar.assign(start=calendar["start"] - entered, stop=calendar["stop"] - entered)
    pd.testing.assert_frame_equal(entry, shifted)
    assert_drawn_from(entered[entered > 0].unique(), stats.uniform(0, 1825).cdf)


def test_no_interval_is_short_enough_to_be_taken_for_rounding():
    cohort = simulate_cohort(Population(("weibull", 6, 0.2)), 500, share_prior=0, seed=1)
    assert (cohort["stop"] - cohort["start"]).min() > 1.5e-8 * 1825


def test_a_seed_repeats_the_cohort_even_after_pickling():
    copy = pickle.loads(pickle.dumps(populations[5]))
    cohort = simulate_cohort(5, 100, seed=7)
    pd.testing.assert_frame_equal(cohort, simulate_cohort(copy, 100, seed=7))
    pd.testing.assert_frame_equal(cohort, simulate_cohort("5", 100, seed=7))
    assert not cohort.equals(simulate_cohort(5, 100, seed=8))


def features(cohort):
    # survsim ends a subject's own clock at the longest prior time.
    end = 5475 - cohort["prior_time"]
    cohort = cohort.assign(
        status=cohort["status"] * (cohort["stop"] < end),
        time=np.minimum(cohort["stop"], end) - cohort["start"],
    )[cohort["start"] < end]
    by_id = cohort.groupby("id")
    return by_id.first().assign(
        events=by_id["status"].sum(), follow_up=by_id["time"].sum(), last=by_id["time"].last()
    )


@pytest.mark.parametrize("risk_before", [False, True])
def test_the_package_papers_cohort_is_like_survsims(reference, risk_before):
    theirs = pd.read_csv(reference / "data" / "paper_sample.csv")
    theirs = theirs.assign(
        id=theirs["nid"],
        start=theirs["start2"],
        stop=theirs["stop2"],
        prior_time=-theirs["old"].fillna(0),
        true_prior=theirs["real.episode"] - theirs["obs.episode"],
        x3=theirs["x.2"],
    )
    theirs = features(theirs[theirs["risk.bef"] == risk_before])
    ours = features(simulate_cohort(n=6000, share_prior=float(risk_before), seed=6))
    for name in ["start", "time", "events", "follow_up", "last", "prior_time", "true_prior", "x3"]:
        assert stats.ks_2samp(ours[name], theirs[name], method="asymp").pvalue > 0.002, name


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": 7}, "population must be"),
        ({"n": 0}, "n must be from 1"),
        ({"n": 10.5}, "whole number"),
        ({"share_prior": 50}, "share_prior must be from 0 to 1"),
        ({"follow_up": np.inf}, "follow_up must be a finite"),
        ({"follow_up": 0}, "follow_up must be above 0"),
        ({"max_prior": 0}, "share_prior=0"),
        ({"clock": "gap"}, "clock must be"),
        ({"frailty_variance": -1}, "frailty_variance"),
        ({"seed": -1}, "seed"),
        ({"population": Population(("weibull", -5, 1)), "n": 3}, "too fast"),
        (
            {"population": Population(("weibull", 9, 1), ("weibull", -9, 1)), "n": 10},
            "Almost nobody",
        ),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(DataError, match=message):
        simulate_cohort(**{"seed": 1} | options)


def test_extreme_frailty_gives_no_missing_time():
    cohort = simulate_cohort(6, 500, frailty_variance=1000, share_prior=0, follow_up=30, seed=1)
    assert (cohort["frailty"] == 0).any() and (cohort["stop"] > cohort["start"]).all()
