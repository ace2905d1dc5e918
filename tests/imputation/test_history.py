"""The history and joint imputers, as users call them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import recsurv_sm as rs
from recsurv_sm.imputation.history import HistoryImputer, JointImputer, fitting
from recsurv_sm.imputation.history.notes import model_notes

FORMULA = "Surv(start, stop, status) ~ x1 + x2 + x3"
COLUMNS = {"id": "id", "old_ind": "prior_time"}


@pytest.fixture(scope="module")
def cohort():
    return rs.simulate_cohort(3, 200, share_prior=0.6, frailty_variance=0.3, seed=1)


def fitted(data, formula=FORMULA, imputer=JointImputer, **options):
    return imputer().fit(rs.EpisodeMICEData(formula, data, **COLUMNS, **options).histories)


def drawn(data, *arguments, **options):
    return fitted(data, *arguments, **options).draw(np.random.default_rng(1))


@pytest.fixture(scope="module")
def plain(cohort):
    return drawn(cohort)


def assert_same(draw, other):
    assert_array_equal(draw.prior_counts, other.prior_counts)
    assert_allclose(draw.log_frailty, other.log_frailty, atol=1e-5)


def split(data):
    cut = data["start"] + (data["stop"] - data["start"]) / 3
    return pd.concat([data.assign(stop=cut, status=0), data.assign(start=cut)], ignore_index=True)


def rescaled(data, factor):
    return data.assign(**{name: data[name] * factor for name in ("start", "stop", "prior_time")})


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.sample(frac=1, random_state=1),
        split,
        lambda data: rescaled(data, 1 / 365.25),
        lambda data: rescaled(data, 86400),
        lambda data: data.assign(x1=1e6 + 1e3 * data["x1"]),
    ],
    ids=["order", "split", "years", "seconds", "covariate's unit"],
)
def test_the_layout_of_the_data_does_not_matter(cohort, plain, change):
    assert_same(drawn(change(cohort)), plain)


def test_the_time_scale_does_not_matter(cohort, plain):
    assert_same(drawn(split(cohort), time_scale="gap"), plain)
    assert_same(drawn(cohort, "Surv(stop - start, status) ~ x1 + x2 + x3"), plain)


def test_aliased_columns_are_left_out(cohort, plain):
    data = cohort.assign(both=cohort["x1"] + cohort["x2"], one=1.0)
    imputer = fitted(data, f"{FORMULA} + both + one")
    assert imputer.model.params.isna().tolist() == [False, False, False, True, True]
    assert_same(imputer.draw(np.random.default_rng(1)), plain)


def test_known_counts_are_kept_and_inform_the_model(cohort):
    data = cohort.assign(known=cohort["true_prior"].where(cohort["id"] % 2 == 0))
    imputer, known = fitted(data, known_prior="known"), data.groupby("id")["known"].first()
    counts = imputer.draw(np.random.default_rng(1)).prior_counts
    assert_array_equal(counts[known.notna()], known.dropna())
    assert not counts[data.groupby("id")["prior_time"].first() == 0].any()
    assert imputer.model.theta_se < fitted(cohort).model.theta_se


def test_history_removes_the_bias_of_strong_event_dependence():
    data = rs.simulate_cohort(3, 1500, share_prior=1, seed=2)
    options = {**COLUMNS, "max_episode": 3, "seed": 1}
    known = rs.rec_ev_fit(FORMULA, data, known_prior="true_prior", **options)
    history = rs.rec_ev_fit(FORMULA, data, imputer="history", **options)
    assert "Nearly every count is imputed" in " ".join(history.notes)
    assert_allclose(history.params[:3], known.params[:3], atol=0.05)
    assert_allclose(history.prior_counts.mean().mean(), known.prior_counts[1].mean(), rtol=0.15)


def test_joint_recovers_the_frailty_variance_and_the_effects():
    data = rs.simulate_cohort(3, 1200, share_prior=1, frailty_variance=0.3, seed=3)
    fit = rs.rec_ev_fit(FORMULA, data, **COLUMNS, imputer="joint", frailty=True, seed=1)
    assert abs(fit.theta - 0.3) < 2 * fit.imputation_model.theta_se < 0.25
    assert (abs(fit.params - [0.25, 0.5, 0.75]) < 2.5 * fit.bse).all()
    histories = rs.EpisodeMICEData(FORMULA, data, **COLUMNS).histories
    assert 'imputer="joint"' in model_notes(fit.imputation_model, histories, with_frailty=False)[0]


def test_strong_selection_of_the_least_frail():
    """With a few Gauss nodes the search climbs their error, to a theta near 10."""
    data = rs.simulate_cohort("package_paper", 300, share_prior=0.7, frailty_variance=1, seed=1)
    model = fitted(data).model
    assert model.converged
    assert abs(model.theta - 1) < 2 * model.theta_se < 0.5


def test_a_falling_hazard_is_not_taken_for_frailty():
    data = rs.simulate_cohort(rs.populations[3].with_shape(0.7), 1000, share_prior=1, seed=4)
    imputer = fitted(data)
    model, (warning,) = imputer.model, imputer.warnings
    assert "times the gap under way at entry from entry" in warning
    assert model.theta < 0.08
    assert_allclose(model.baseline.loc["3+", ["early shape", "late shape"]], 0.7, atol=0.08)


def test_parameters_are_drawn_with_their_standard_errors(cohort):
    imputer, rng = fitted(cohort), np.random.default_rng(5)
    fit = imputer._fit
    gammas = np.array([fit.cohort.rotation @ fit.draw(rng).gamma for _ in range(80)])
    assert_allclose(gammas.std(axis=0), imputer.model.bse, rtol=0.25)


HARD = {
    "nobody at risk before": lambda data: data.assign(prior_time=0.0),
    "one at risk before": lambda data: data.assign(prior_time=500.0 * (data["id"] == 1)),
    "equal prior times": lambda data: data.assign(prior_time=500.0),
    "tiny and vast prior times": lambda data: data.assign(prior_time=10.0 ** (data["id"] % 9 - 3)),
    "five subjects": lambda data: data[data["id"] % 40 == 0],
    "one event": lambda data: data.assign(status=data.index == data["status"].idxmax()),
    "one row each": lambda data: data[data["episode"] == 1],
    "no censoring": lambda data: data[data["status"] == 1],
    "whole years": lambda data: data.assign(
        start=np.ceil(data["start"] / 365), stop=np.ceil(data["stop"] / 365), prior_time=3.0
    ).query("stop > start"),
    "separation": lambda data: data.assign(x1=data.groupby("id")["status"].transform("max")),
}


@pytest.mark.parametrize("case", HARD)
def test_hard_cohorts_converge(cohort, case):
    imputer = fitted(HARD[case](cohort))
    draw = imputer.draw(np.random.default_rng(1))
    assert imputer.model.converged
    assert draw.prior_counts.min() >= 0
    assert np.isfinite(draw.log_frailty).all()


@pytest.mark.parametrize(("limit", "levels"), [(1, 4), (5, 6), (50, 7)])
def test_the_levels_follow_max_episode(cohort, limit, levels):
    assert (
        len(fitted(cohort, "Surv(start, stop, status) ~ 1", max_episode=limit).model.baseline)
        == levels
    )


def test_no_events_is_an_error(cohort):
    with pytest.raises(rs.DataError, match="event"):
        fitted(cohort.assign(status=0))


def test_failing_to_converge_is_warned_of(cohort, monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_STEPS", 2)
    with pytest.warns(rs.RecsurvWarning, match="did not converge"):
        fit = rs.rec_ev_fit(FORMULA, cohort, **COLUMNS, imputer=HistoryImputer(), seed=1)
    assert "did not converge" in " ".join(fit.notes)


def test_results_print_and_pickle(cohort):
    fit = rs.rec_ev_fit(FORMULA, cohort, **COLUMNS, imputer="joint", frailty=True, seed=1)
    assert "drop-out shape" in str(fit.imputation_model.summary())
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.theta == fit.imputation_model.theta
    assert copy.imputation_model.params.equals(fit.imputation_model.params)


def test_plain_cohorts_get_no_warning(cohort):
    assert fitted(cohort).warnings == ()


def test_coarse_times_are_warned_of(cohort):
    assert "of one length" in fitted(HARD["whole years"](cohort)).warnings[0]


def test_a_steep_fall_that_could_be_frailty_is_warned_of():
    population = rs.populations[1].with_shape(0.5)
    data = rs.simulate_cohort(population, 100, share_prior=1, frailty_variance=0.5, seed=1)
    (warning,) = fitted(data, imputer=HistoryImputer).warnings
    assert "can hardly tell that from frailty" in warning
