"""Populations with death, ageing, a ladder of risk, or a risk that changes at entry."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import recsurv_sm as rs

RATE = 0.01
POISSON = rs.Population(("weibull", -np.log(RATE), 1), effects={"x": 0.7}, follow_up=100)
VERSION_1 = Path(__file__).parent / "frozen" / "study_version_1.jsonl"


def subjects(population, **options):
    options = {"n": 6000, "share_prior": 1, "max_prior": 200, "seed": 1} | options
    cohort = rs.simulate_cohort(population, **options)
    return cohort.groupby("id").last().assign(events=cohort.groupby("id")["status"].sum())


def assert_mean_zero(values):
    assert abs(np.mean(values)) < 3.5 * stats.sem(values)


@pytest.mark.parametrize("scale", ["time", "hazard"])
@pytest.mark.parametrize("ageing", [0, 0.006, -0.01])
def test_counts_before_and_after_entry_have_their_poisson_means(scale, ageing):
    changes = {"since_entry": "x", "rate_before_entry": 0.4, "ageing": ageing}
    people = subjects(POISSON.replace(effect_scale=scale, **changes))

    def clock(age):
        return np.expm1(ageing * age) / ageing if ageing else age

    before = 0.4 * RATE * clock(people.prior_time)
    after = clock(people.prior_time + 100) - clock(people.prior_time)
    for _, rows in people.groupby("x").groups.items():
        assert_mean_zero((people.true_prior - before)[rows])
        assert_mean_zero((people.events - RATE * np.exp(0.7 * people.x) * after)[rows])


@pytest.mark.parametrize(
    ("gap", "law"),
    [
        (("weibull", 4, 0.7), stats.weibull_min(0.7, scale=np.exp(4))),
        (("lognormal", 4, 1.2), stats.lognorm(1.2, scale=np.exp(4))),
        (("loglogistic", 4, 0.8), stats.fisk(1.25, scale=np.exp(4))),
        (stats.gamma(2, scale=40), stats.gamma(2, scale=40)),
    ],
)
def test_ageing_multiplies_any_hazard(gap, law):
    population = rs.Population(gap, ageing=0.02, max_episodes=1, follow_up=100)
    people = subjects(population, share_prior=0, staggered=False)
    for t in (10, 40, 90):
        hazard = integrate.quad(lambda u: law.pdf(u) / law.sf(u) * np.exp(0.02 * u), 0, t)[0]
        assert_mean_zero((people.stop > t) - np.exp(-hazard))


def test_episode_effects_multiply_the_hazard():
    ladder = np.array([1, 2, 3, 5.0])
    cohort = rs.simulate_cohort(POISSON.replace(episode_effects=ladder), 2000, seed=1)
    level = np.minimum(cohort.true_episode - 1, 3)
    expected = RATE * ladder[level] * np.exp(0.7 * cohort.x) * (cohort.stop - cohort.start)
    for _, residuals in (cohort.status - expected).groupby(level):
        assert_mean_zero(residuals)


def test_death_has_its_hazard_and_selects_who_enters():
    mortal = POISSON.replace(death=("weibull", np.log(150), 1), death_effects={"x": 0.5})
    people = subjects(mortal.replace(death_alpha=2), frailty_variance=0.5)
    assert_mean_zero(people.death - people.frailty**2 * np.exp(0.5 * people.x) * people.stop / 150)
    people = subjects(mortal)
    odds = np.exp(-people.prior_time / 150 * np.expm1(0.5))
    assert_mean_zero(people.x - odds / (1 + odds))


def test_a_death_is_in_the_last_row_even_during_an_episode():
    mortal = POISSON.replace(death=("weibull", np.log(150), 1), duration=30)
    cohort = rs.simulate_cohort(mortal, 4000, share_prior=0, staggered=False, seed=1)
    last = cohort.groupby("id").tail(1)
    assert last.death.sum() == cohort.death.sum()
    assert (last.death & last.status).any()
    assert_mean_zero(last.death + np.expm1(-100 / 150))


def test_a_population_is_saved_with_its_distributions(tmp_path):
    population = POISSON.replace(
        covariates={"x": stats.norm(0, scale=2)}, death=stats.gamma(2, scale=90), since_entry="x"
    )
    population.save(tmp_path / "p.zip")
    for copy in (rs.load(tmp_path / "p.zip"), pickle.loads(pickle.dumps(population))):
        assert copy.to_dict() == population.to_dict()
        pd.testing.assert_frame_equal(subjects(copy, n=20), subjects(population, n=20))
    own = stats.rv_histogram(([1, 2], [0, 1, 2.0]), density=False)()
    population = POISSON.replace(covariates={"x": own})
    assert pickle.loads(pickle.dumps(population)).to_dict() == population.to_dict()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"since_entry": "xx"}, "since_entry names 'xx'.*Did you mean 'x'"),
        ({"death_effects": {"x": 1}}, "needs death"),
        ({"episode_effects": [1, 0]}, "episode_effects must be above 0"),
        ({"ageing": 0.07}, "divide a yearly value by 365.25"),
    ],
)
def test_bad_populations(changes, message):
    with pytest.raises(rs.DataError, match=message):
        rs.simulate_cohort(POISSON.replace(**changes))


def test_a_study_tells_the_methods_what_an_analyst_knows(monkeypatch, rate_ratios, tmp_path):
    calls = []

    def record(formula, cohort, **options):
        calls.append((formula, options))
        return rate_ratios(cohort, 1)

    monkeypatch.setattr("recsurv_sm.simulation.methods.rec_ev_ml", record)
    trial = rs.populations[3].replace(death=("weibull", 8.5, 1), since_entry="x1").with_shape(0.5)
    study = rs.run_study(trial, ["ml"], n=200, share_prior=0.5, replicates=1, seed=1)
    assert study.fits["method"].tolist() == ["ml", "ml:true_counts"]
    assert study.estimates["truth"].tolist() == [0.125, 0.25, 0.375] * 2
    (formula, hidden), (_, told) = calls
    assert formula.endswith("x3 + terminal(death)") and hidden["since_entry"] == ["x1"]
    assert "time_scale" not in hidden and told == hidden | {"known_prior": "true_prior"}
    study.save(tmp_path / "study.zip")
    assert rs.load(tmp_path / "study.zip").summary().as_text() == study.summary().as_text()


def test_the_caution_of_bias_is_not_counted_as_a_warning():
    study = rs.run_study(3, ["cmp:no_frailty:m=2"], n=300, share_prior=1, replicates=1, seed=1)
    assert not any("rec_ev_ml" in text for texts in study.fits["warnings"] for text in texts)
    assert not study.fits["failed"].any()


def test_old_fits_of_a_revised_imputer_open_and_are_not_added_to(tmp_path):
    path = tmp_path / "old.jsonl"
    path.write_text(VERSION_1.read_text().replace('"cmp"', '"history"'))
    first, *rest = path.read_text().splitlines(keepends=True)
    settings = json.loads(first) | {"versions": {"recsurv-sm": rs.__version__}}
    path.write_text("".join([json.dumps(settings) + "\n", *rest]))
    before = path.read_text()
    assert "another version of that imputer" in rs.load_study(path).summary().as_text()
    options = {"n": 200, "share_prior": 0.5, "path": path, "paired": False}
    with pytest.warns(rs.RecsurvWarning, match="Today's would give other numbers"):
        assert len(rs.run_study(3, ["history"], replicates=3, **options).fits) == 3
    with pytest.raises(rs.DataError, match="new fits cannot be added"):
        rs.run_study(3, ["history"], replicates=4, **options)
    assert path.read_text() == before


def test_a_file_notices_that_a_feature_was_taken_away(study, tmp_path):
    study(population=rs.populations[3].replace(ageing=1e-4), path=tmp_path / "s", replicates=1)
    with pytest.raises(rs.DataError, match=r"has ageing 0\.0001, not None"):
        study(path=tmp_path / "s")
