"""What a result offers, warns of and refuses."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

DEATH = "x1 + x2 + terminal(death)"
NEW = pd.DataFrame({"x1": [0, 1], "x2": [0, 0]})


def said(fit):
    return " ".join(fit.cautions)


def test_it_saves_and_pickles_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.zip")
    for copy in (rs.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        pd.testing.assert_series_equal(copy.prior_counts, fit.prior_counts)
        pd.testing.assert_frame_equal(
            copy.predict_episodes(NEW, 500), fit.predict_episodes(NEW, 500)
        )


def test_it_goes_in_tables_and_pools(cohort, fit, fit_ml):
    assert f"{fit.death_params['x1']:.3f}" in str(rs.regression_table([fit, fit.death_results]))
    other = fit_ml(cohort.assign(x2=np.where(cohort["id"] < 30, 0, cohort["x2"])), DEATH)
    pooled = rs.pool([fit, other])
    assert_allclose(pooled.params, (fit.params + other.params) / 2)
    assert pooled.theta == pytest.approx((fit.theta + other.theta) / 2)


def test_likelihood_ratios_are_near_walds_tests(cohort, fit_ml):
    full = fit_ml(cohort, DEATH, death_formula="~ x1")
    smaller = fit_ml(cohort, "x1 + terminal(death)")
    test = full.compare_lr_test(smaller)
    assert test.df == 1
    assert np.sqrt(test.statistic) == pytest.approx(abs(full.tvalues["x2"]), rel=0.25)
    with pytest.raises(rs.DataError, match="term of its own"):
        smaller.compare_lr_test(full)
    with pytest.raises(rs.DataError, match="same rows"):
        full.compare_lr_test(fit_ml(cohort[cohort["id"] > 5], DEATH))


def test_frailty_and_event_dependence_are_found_only_where_they_are(simulate, fit_ml):
    frail = fit_ml(simulate(600, theta=0.6, events=[("weibull", 6.5, 1.0)]))
    assert frail.test_theta().pvalue < 0.01 < frail.test_event_dependence().pvalue
    low, high = frail.theta_conf_int()
    assert low < 0.6 < high
    data = simulate(600, theta=0)
    rising = fit_ml(data)
    assert rising.test_event_dependence().pvalue < 0.01 < rising.test_theta().pvalue
    assert rising.compare_lr_test(fit_ml(data, frailty=False)).pvalue > 0.01


def test_predictions_are_the_means_of_a_simulated_cohort(simulate, fit_ml):
    data = simulate(3000, share=0, drop_out=None, death=("weibull", 7.8, 1.0))
    fit, times = fit_ml(data, DEATH), np.array([0, 200, 700, 1400])
    table = fit.standardize("x1", times).query("quantity == 'episodes'")
    for level, rows in data.groupby("x1"):
        n = rows["id"].nunique()
        seen = np.array([rows.query(f"stop <= {time}")["status"].sum() / n for time in times])
        assert_allclose(table.query(f"level == {level}")["estimate"], seen, rtol=0.1)
    alive = [1 - data.query(f"stop <= {time}")["death"].sum() / 3000 for time in times]
    assert_allclose(fit.predict_survival(NEW[:1], times)["survival"], alive, atol=0.03)
    subjects = data.groupby("id").first().assign(x1=1)
    one_by_one = fit.predict_episodes(subjects, 700, alpha=None)["episodes"].mean()
    assert table.query("level == 1 and time == 700")["estimate"].item() == pytest.approx(
        one_by_one, rel=2e-3
    )
    with pytest.warns(rs.RecsurvWarning, match="extrapolated"):
        fit.predict_episodes(NEW, 5000, alpha=None)


def test_the_check_passes_a_true_model_and_adds_up(cohort, fit):
    check = fit.check_fit()
    assert not check.fails
    totals = check.table.groupby("by")[["observed", "expected"]].sum()
    assert_allclose(totals, cohort["status"].sum(), rtol=0.02)


def test_the_check_fails_when_an_effect_reverses_after_the_first_episode(simulate, fit_ml):
    fit = fit_ml(simulate(800, effects={"x1": [0.8, -0.4], "x2": 0.0}))
    assert "does not fit" in said(fit)


def test_the_clock_that_was_left_out_is_missed(simulate, fit_ml):
    data = simulate(500, events=[("weibull", 6.5, 0.6)])
    assert "Leave time_scale out" in said(fit_ml(data, time_scale="counting"))
    assert "Leave time_scale out" not in said(fit_ml(data, time_scale="gap"))


def test_a_long_unseen_past_is_warned_of(simulate, fit_ml):
    data = simulate(300, follow_up=100.0, max_prior=5000.0)
    assert "times as long before entry" in said(fit_ml(data))


def test_frailty_that_could_be_event_dependence_is_warned_of(simulate, fit_ml):
    data = simulate(80, share=1, follow_up=500.0)
    assert "cannot tell frailty from event dependence" in said(fit_ml(data))


def test_a_quiet_past_and_an_endless_ladder_are_noted(simulate, fit_ml):
    assert "much lower before entry" in " ".join(fit_ml(simulate(800, rate_before_entry=0.2)).notes)
    rising = simulate(
        300, theta=0.1, events=[("weibull", 6.3, 1.0)], episode_effects=1.12 ** np.arange(16)
    )
    assert "not levelled off" in " ".join(fit_ml(rising).notes)


def test_coarse_times_are_warned_of(cohort, fit_ml):
    data = cohort.assign(start=np.ceil(cohort["start"] / 365), stop=np.ceil(cohort["stop"] / 365))
    assert "of one length" in said(fit_ml(data.query("stop > start"), old_ind=None))


def test_aliased_and_infinite_terms_are_named(cohort, fit_ml):
    never = (cohort.groupby("id")["status"].transform("max") == 0) & (cohort["id"] % 5 == 0)
    fit = fit_ml(cohort.assign(twice=2 * cohort["x1"], never=never * 1), "x1 + twice + never")
    assert "No estimate is possible for term twice" in said(fit)
    assert "may be infinite for term never," in said(fit)
    with pytest.raises(rs.DataError, match="could not be estimated"):
        fit.predict_episodes({"x1": [1], "twice": [0], "never": [0]}, 100)


def test_failing_to_converge_is_a_warning(cohort):
    data = cohort.drop(columns="prior_time")
    with pytest.warns(rs.RecsurvWarning, match="did not converge"):
        fit = rs.rec_ev_ml("Surv(start, stop, status) ~ x1", data, id="id", maxiter=1)
    assert not fit.converged


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("x1 + frailty(x2)", {}, "cluster"),
        ("x1 + frailty(id)", {"frailty": False}, "Drop one"),
        ("x1 + earlier_episodes", {}, "episode_effects"),
        ("x1", {"death_formula": "~ x1"}, "needs terminal"),
        (DEATH, {"death_formula": "death ~ x1"}, "no left side"),
        ("x1", {"baseline": "weibul"}, "weibull"),
        ("x1", {"max_episode": -1}, "max_episode"),
        ("x1", {"since_entry": "x2"}, "not a covariate"),
        ("x1 + terminal(0 * death)", {}, "Nobody"),
    ],
)
def test_bad_input_names_its_cause(cohort, fit_ml, terms, options, message):
    with pytest.raises((rs.DataError, rs.FormulaError), match=message):
        fit_ml(cohort, terms, **options)


def test_the_plots_show_the_tables(fit):
    effects, check = fit.plot_episode_effects(), fit.plot_check()
    assert_allclose(effects.axes[0].lines[-1].get_ydata(), fit.episode_effects["HR"])
    assert_allclose(check.axes[0].lines[-1].get_ydata(), fit.check_fit().table["ratio"])
    plt.close("all")
