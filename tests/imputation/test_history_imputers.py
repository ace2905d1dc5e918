"""The history and joint imputers, as users call them."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import recsurv_sm as rs
from recsurv_sm.base.errors import collect_warnings
from recsurv_sm.imputation.imputers import history
from recsurv_sm.imputation.imputers.history import HistoryImputer, JointImputer
from recsurv_sm.multistate.fitting.fit import fit_sample
from recsurv_sm.multistate.inference.posterior import SubjectPosteriors

FORMULA = "Surv(start, stop, status) ~ x1 + x2 + x3"
COLUMNS = {"id": "id", "old_ind": "prior_time"}


@pytest.fixture(scope="module")
def cohort():
    return rs.simulate_cohort(3, 200, share_prior=0.6, frailty_variance=0.3, clock="entry", seed=1)


def fitted(data, formula=FORMULA, imputer=JointImputer, **options):
    return imputer().fit(rs.EpisodeMICEData(formula, data, **COLUMNS, **options).histories)


def drawn(data, *arguments, **options):
    return fitted(data, *arguments, **options).draw(np.random.default_rng(1))


@pytest.fixture(scope="module")
def plain(cohort):
    return drawn(cohort)


def assert_same(draw, other):
    assert_array_equal(draw.prior_counts, other.prior_counts)
    assert_allclose(draw.log_frailty, other.log_frailty, atol=1e-4)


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
    imputed = rs.rec_ev_fit(FORMULA, data, imputer="history", **options)
    assert "Nearly every count is imputed" in " ".join(imputed.notes)
    assert_allclose(imputed.params[:3], known.params[:3], atol=0.05)
    ratio = imputed.prior_counts.mean().mean() / known.prior_counts[1].mean()
    assert 2 / 3 < ratio < 1.5  # The rate before entry is estimated too, and only roughly.


def test_joint_recovers_the_frailty_variance_and_the_effects():
    data = rs.simulate_cohort(3, 1200, share_prior=1, frailty_variance=0.3, seed=3)
    fit = rs.rec_ev_fit(FORMULA, data, **COLUMNS, imputer="joint", frailty=True, seed=1)
    assert abs(fit.theta - 0.3) < 2 * fit.imputation_model.theta_se < 0.3
    model = fit.imputation_model
    assert (abs(model.params - [0.25, 0.5, 0.75]) < 2 * model.bse).all()
    assert (abs(fit.params - model.params) < model.bse).all()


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
    assert model.theta < 2 * model.theta_se < 0.15
    assert_allclose(model.baseline.loc["3+", ["early shape", "late shape"]], 0.7, atol=0.1)


def test_draws_have_the_models_mean_and_keep_to_the_record(cohort, monkeypatch):
    data = cohort.assign(least=(cohort["true_prior"] > 1) * 2)
    imputer, rng = fitted(data, min_prior="least"), np.random.default_rng(5)
    counts = np.array([imputer.draw(rng).prior_counts for _ in range(20)])
    assert (counts >= data.groupby("id")["least"].first().to_numpy()).all()
    with collect_warnings():
        ml = rs.rec_ev_ml(FORMULA, data, **COLUMNS, min_prior="least")
    assert_allclose(imputer.model.params, ml.params)
    monkeypatch.setattr(SubjectPosteriors, "_draw_parameters", lambda self, rng: self._fit.vector)
    at_the_fit = np.array([imputer.draw(rng).prior_counts for _ in range(20)])
    assert_allclose(at_the_fit.mean(), ml.prior_counts.mean(), rtol=0.05)
    assert counts.mean(axis=1).std() > 2 * at_the_fit.mean(axis=1).std()


def test_a_ladder_that_outgrows_the_strata_is_warned_of():
    rising = rs.Population(
        [("weibull", 6.5, 1)], effects={"x": 0.4}, episode_effects=1.2 ** np.arange(10)
    )
    data = rs.simulate_cohort(rising, 400, share_prior=0.3, max_prior=1500, seed=1)
    imputer = fitted(data, "Surv(start, stop, status) ~ x", HistoryImputer, max_episode=3)
    assert "goes on rising after 3 episodes" in " ".join(imputer.warnings)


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
    monkeypatch.setattr(history, "fit_sample", partial(fit_sample, maxiter=2))
    with pytest.warns(rs.RecsurvWarning, match="did not converge"):
        fit = rs.rec_ev_fit(FORMULA, cohort, **COLUMNS, imputer=HistoryImputer(), seed=1)
    assert "did not converge" in " ".join(fit.notes)
    assert "did not converge" in " ".join(fit.cautions)


def test_results_print_and_pickle(cohort):
    fit = rs.rec_ev_fit(FORMULA, cohort, **COLUMNS, imputer="joint", frailty=True, seed=1)
    assert "drop-out shape" in str(fit.imputation_model.summary())
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.theta == pytest.approx(fit.imputation_model.theta, rel=1e-12)
    assert copy.imputation_model.params.equals(fit.imputation_model.params)


def test_plain_cohorts_get_no_warning(cohort):
    assert fitted(cohort).warnings == ()
