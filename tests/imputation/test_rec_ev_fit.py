import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.imputation.mice import MICEData

import recsurv_sm as rs
from recsurv_sm.imputation import Draw
from recsurv_sm.imputation.imputers.cmp import CMPImputer

FORMULA = "Surv(start, stop, status) ~ x + group"
COLUMNS = {"id": "id", "old_ind": "old"}


def poisson_cohort(seed, n, rate=0.002):
    """Poisson processes, so that the count before entry has a known distribution."""
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(n):
        x, group = rng.normal(), "ab"[rng.integers(2)]
        old = rng.uniform(0, 1500) * (subject % 3 == 0)
        own = rate * np.exp(0.4 * x)
        start, end = rng.uniform(0, 300) * (old == 0), rng.uniform(600, 1200)
        truth, episode = rng.poisson(own * old), 1
        while start < end:
            stop = min(start + rng.exponential(1 / own), end)
            rows.append((subject, start, stop, int(stop < end), x, group, old, episode, truth, own))
            start, episode = stop, episode + 1
    names = ["id", "start", "stop", "status", "x", "group", "old", "episode", "truth", "rate"]
    return pd.DataFrame(rows, columns=names)


@pytest.fixture(scope="module")
def cohort():
    return poisson_cohort(0, 150)


@pytest.fixture
def data(cohort):
    return cohort.copy()


def run(data, formula=FORMULA, **options):
    return rs.rec_ev_fit(formula, data, **(COLUMNS | {"seed": 1, "m": 3} | options))


def assert_same(one, other, unit=1.0):
    assert_array_equal(one.prior_counts, other.prior_counts)
    assert_allclose(other.params * [1, 1, unit], one.params, rtol=1e-6)
    assert_allclose(other.bse * [1, 1, unit], one.bse, rtol=1e-6)


def test_the_papers_example(reference):
    data = pd.read_csv(reference / "data" / "paper_sample.csv")
    columns = {"id": "nid", "prev_ep": "obs.episode", "risk_bef": "risk.bef", "old_ind": "old"}
    formula = "Surv(start2, stop2, status) ~ x + x.1 + x.2"
    fit = rs.rec_ev_fit(formula, data, frailty=True, m=5, seed=1234, **columns)
    assert list(fit.params.index) == ["x", "x.1", "x.2", "old"]
    assert_allclose(fit.params[:3], [0.277, 0.434, 0.749], atol=0.03)
    assert_allclose(fit.bse[:3], [0.033, 0.034, 0.037], atol=0.002)
    variant = rs.rec_ev_fit(formula, data, imputer="mirecsurv", seed=1, **columns).prior_counts
    theirs = data.groupby("nid").first().query("`risk.bef`").filter(regex=r"^k\d")
    assert variant.loc[theirs.index].stack().mean() == pytest.approx(theirs.stack().mean(), rel=0.1)


@pytest.mark.parametrize("time_scale", ["counting", "gap"])
def test_each_fit_is_a_cox_model_of_the_completed_data(data, time_scale):
    pooled = run(data, FORMULA + " + x:group", frailty=True, max_episode=3, time_scale=time_scale)
    times = "stop - start" if time_scale == "gap" else "start, stop"
    formula = (
        f"Surv({times}, status) ~ x * group + old + strata(pmin(earlier_episodes, 3), old > 0) "
        "+ frailty(id)"
    )
    by_hand = rs.pool(rs.coxph(formula, pooled.completed_data(k)) for k in (1, 2, 3))
    names = ["x", "group[T.b]", "x:group[T.b]", "old"]
    assert list(pooled.params.index) == names
    assert_allclose(pooled.summary_frame(), by_hand.summary_frame().loc[names], rtol=1e-5)
    assert pooled.df_complete == data.status.sum() - 4
    assert (pooled.theta, pooled.aic) == pytest.approx((by_hand.theta, by_hand.aic))
    earlier = pooled.prior_counts[2][data.id].to_numpy() + data.episode - 1
    assert_array_equal(pooled.imputed_data["earlier_episodes_2"], earlier)


@pytest.mark.parametrize("imputer", ["cmp", "mirecsurv"])
@pytest.mark.parametrize("time_scale", ["counting", "gap"])
def test_a_seeded_answer_is_invariant(data, time_scale, imputer):
    options = {"frailty": True, "time_scale": time_scale, "imputer": imputer}
    fit = run(data, **options)
    pd.testing.assert_frame_equal(data, poisson_cohort(0, 150))
    assert_same(fit, run(data.sample(frac=1, random_state=0), **options))
    assert_same(fit, run(data.assign(old=-data.old.replace(0, np.nan)), **options))
    assert_same(fit, run(data, n_jobs=2, **options))
    assert_same(fit, run(data, prev_ep="episode", **options))
    assert_same(
        fit,
        run(data.assign(k=data.episode - 1, r=data.old > 0), prev_ep="k", risk_bef="r", **options),
    )
    cut = data.start + np.random.default_rng(0).random(len(data)) * (data.stop - data.start)
    halves = [data.assign(stop=cut, status=0), data.assign(start=cut)]
    assert_same(fit, run(pd.concat(halves), **options))
    for unit in (1 / 365.25, 86400):
        times = {name: data[name] * unit for name in ("start", "stop", "old")}
        assert_same(fit, run(data.assign(**times), **options), unit)
    assert not run(data, **options, seed=2).prior_counts.equals(fit.prior_counts)


def test_both_ways_to_write_gap_time(data):
    gap = run(data, time_scale="gap")
    formula = "Surv(stop - start, status) ~ x + group"
    assert_same(gap, run(data, formula))
    assert_same(gap, run(data.sample(frac=1, random_state=0), formula, prev_ep="episode"))
    with pytest.warns(rs.RecsurvWarning, match="censored row is followed"):
        run(data[::-1], formula)


def test_imputed_counts_follow_the_true_distribution():
    data = poisson_cohort(1, 3000)
    imputed = rs.EpisodeMICEData(FORMULA, data, seed=0, **COLUMNS)
    first = data.drop_duplicates("id").query("old > 0")
    counts = np.array([imputed.next_sample().prior_episodes[first.index] for _ in range(20)])
    mean = (first.rate * first.old).to_numpy()
    assert counts.mean() == pytest.approx(mean.mean(), rel=0.04)
    assert ((counts - mean) ** 2).mean() == pytest.approx(mean.mean(), rel=0.1)


def test_each_imputation_draws_its_own_parameters(data):
    """With long prior times, the parameters' error dominates the spread of the total count."""
    imputed = rs.EpisodeMICEData(FORMULA, data.assign(old=50_000), seed=0, **COLUMNS)
    totals = [imputed.next_sample().groupby("id").prior_episodes.first().sum() for _ in range(60)]
    assert np.std(np.log(totals)) == pytest.approx(data.status.sum() ** -0.5, rel=0.35)


def test_the_classes_equal_the_function(data):
    imputed = rs.EpisodeMICEData(FORMULA, data, seed=1, **COLUMNS)
    assert isinstance(imputed, MICEData)
    pooled = rs.EpisodeMICE(FORMULA, imputed).fit(n_imputations=3)
    assert_same(pooled, run(data))
    pd.testing.assert_frame_equal(imputed.data, pooled.completed_data(3))
    pd.testing.assert_frame_equal(imputed.next_sample(), run(data, m=4).completed_data(4))
    imputed.set_imputer("prior_episodes", formula="x")
    assert list(imputed.imputation_model.params.index) == ["Intercept", "x", "log_nu:Intercept"]
    imputed.set_imputer("mirecsurv")
    other = rs.EpisodeMICE("Surv(stop - start, status) ~ group", imputed).fit(2)
    assert (other.imputer, other.time_scale) == ("mirecsurv", "gap")
    with pytest.raises(NotImplementedError):
        imputed.impute_pmm("x")


def test_known_counts_are_kept(data):
    everyone = run(data, known_prior="truth")
    direct = rs.coxph(FORMULA + " + old + strata(I(truth + episode), old > 0)", data)
    assert_allclose(everyone.params, direct.params)
    assert_allclose(everyone.bse, direct.bse)
    assert everyone.imputation_model is None
    some = run(data.assign(truth=data.truth.where(data.id % 2 == 0)), known_prior="truth")
    truth = data.groupby("id").truth.first()
    assert some.prior_counts[::2].eq(truth[::2], axis=0).all(axis=None)
    assert some.prior_counts[1::2].std(axis=1).max() > 0


def test_effects_by_episode(data):
    formula = "Surv(start, stop, status) ~ x:I(earlier_episodes > 1)"
    pooled = run(data, formula)
    direct = rs.coxph(
        formula + " + old + strata(earlier_episodes, old > 0)", pooled.completed_data(2)
    )
    assert_allclose(pooled.fits[1].params, direct.params[pooled.params.index])


@pytest.mark.parametrize("fault", ["x", "start", "stop", "no length"])
def test_an_event_in_a_dropped_row_still_counts(data, fault):
    row = data.index[(data.episode == 2) & (data.status == 1)][0]
    if fault == "no length":
        data.loc[row, "start"] = data.loc[row, "stop"]
    else:
        data.loc[row, fault] = np.nan
    with pytest.warns(rs.RecsurvWarning, match="1 of .* rows was dropped"):
        fit = run(data.sample(frac=1, random_state=0))
    completed = fit.completed_data(1).sort_index()
    assert_array_equal(completed.earlier_episodes - completed.prior_episodes, data.episode - 1)
    assert fit.imputation_model.model.endog.sum() == data.status.sum()
    assert fit.nobs == len(data) - 1
    assert "was dropped" in str(fit.summary())


def test_a_constant_prior_time_is_aliased(data):
    for old in (0, 500):
        fit = run(data.assign(old=old))
        assert fit.params.isna().tolist() == [False, False, True]
        assert "aliased" in str(fit.summary())
    assert "rec_ev_ml" in " ".join(fit.notes)


def test_robust_errors_cluster_on_subjects(data):
    assert_allclose(run(data, cov_type="cluster").bse, run(data, FORMULA + " + cluster(id)").bse)
    weights = 0.5 + data.id % 2
    assert "robust, by id" in str(run(data, weights=weights).summary())


def test_prior_time_as_arithmetic_and_the_dot(data):
    fit = run(data.assign(years=data.old / 365.25), old_ind="years * 365.25")
    assert_same(run(data), fit)
    columns = ["id", "start", "stop", "status", "x", "group", "old"]
    assert_same(fit, run(data[columns], "Surv(start, stop, status) ~ ."))


def test_a_users_own_imputer(data):
    class Truth:
        def fit(self, histories):
            self.counts = data.groupby("id").truth.first()[histories.ids].to_numpy()
            return self

        def draw(self, rng):
            return Draw(self.counts)

    assert_same(run(data, known_prior="truth"), run(data, imputer=Truth()))
    data["truth"] = -1
    with pytest.raises(rs.DataError, match="whole numbers from 0 up"):
        run(data, imputer=Truth())


def change(column, row, value):
    def changed(data):
        data[column] = data[column].astype(object if isinstance(value, str) else float)
        data.loc[row, column] = value
        return data

    return changed


@pytest.mark.parametrize(
    ("alter", "options", "message"),
    [
        (change("old", 1, 7.0), {}, r"old changes within subject 0 \(rows 0, 1"),
        (change("old", 1, np.nan), {}, "old changes within subject 0"),
        (change("old", 1, np.inf), {}, "old is infinite in row 1"),
        (change("old", 1, "long"), {}, "old"),
        (change("start", 1, 0.0), {}, r"overlap within id, for subject 0 \(rows 0, 1"),
        (change("episode", 1, 0.5), {"prev_ep": "episode"}, "whole number .* row 1"),
        (change("episode", 0, 9), {"prev_ep": "episode"}, "falls as time goes on, in row 1"),
        (change("truth", 1, 99), {"known_prior": "truth"}, "truth changes within subject 0"),
        (lambda d: d.assign(k=d.episode + 4), {"prev_ep": "k"}, "starts at 5"),
        (lambda d: d.assign(r=False), {"risk_bef": "r"}, "r says there was none"),
        (lambda d: d.assign(r=2), {"risk_bef": "r"}, "true or false"),
        (lambda d: d.assign(old=d.old * 86400), {}, "same unit"),
        (lambda d: d.assign(status=0), {}, "no events"),
        (None, {"old_ind": "olde"}, "Did you mean 'old'"),
        (None, {"id": "ID"}, "Did you mean 'id'"),
        (None, {"m": 1}, "from 2 up"),
        (None, {"max_episode": 0}, "from 1 up"),
        (None, {"imputer": "pmm"}, "imputer must be one of"),
        (None, {"time_scale": "calendar"}, "time_scale must be one of"),
    ],
)
def test_errors(data, alter, options, message):
    with pytest.raises(rs.DataError, match=message):
        run(alter(data) if alter else data, **options)


def test_a_running_count_that_disagrees_is_warned_of(data):
    with pytest.warns(rs.RecsurvWarning, match="differs from the count"):
        run(data.assign(episode=data.episode.clip(upper=2)), prev_ep="episode")


def test_save_and_pickle(data, tmp_path):
    fit = run(data, frailty=True)
    fit.save(tmp_path / "fit")
    for copy in (rs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(copy.imputed_data, fit.imputed_data)


def test_compare_models(data):
    models = rs.compare_models(FORMULA, data, seed=1, m=3, **COLUMNS)
    gap = "Surv(stop - start, status) ~ x + group"
    expected = {
        "Andersen-Gill": rs.coxph(FORMULA + " + cluster(id)", data),
        "CHFM.strata": rs.coxph(FORMULA + " + old + strata(old > 0) + frailty(id)", data),
        "PWP": rs.coxph(FORMULA + " + strata(episode) + cluster(id)", data),
        "Conditional frailty": rs.coxph(gap + " + strata(episode) + frailty(id)", data),
        "SHFMI.CP": run(data, frailty=True),
        "SHFMI.GT": run(data, gap, frailty=True),
    }
    assert list(models) == [*expected, "rec_ev_ml"]
    for name, fit in expected.items():
        assert_allclose(models[name].params, fit.params, rtol=1e-6)
        assert_allclose(models[name].bse, fit.bse, rtol=1e-6)
    assert "No AIC" in str(models)


def test_compare_imputers(data):
    fits = rs.compare_imputers(FORMULA, data, imputers=["cmp"], seed=1, m=3, **COLUMNS)
    assert list(fits) == ["cmp", "cmp x 0.5", "cmp x 2"]
    assert_same(fits["cmp"], run(data))
    assert_array_equal(fits["cmp x 2"].prior_counts, 2 * fits["cmp"].prior_counts)
    assert (2 * fits["cmp x 0.5"].prior_counts - fits["cmp"].prior_counts).abs().max(axis=None) == 1


@pytest.mark.parametrize(
    "terms", ["scale(x) + group", "I(x > median(x)) + group # a remark", ". - truth - episode"]
)
def test_compared_models_read_the_formula_as_coxph_does(data, terms):
    data = data.drop(columns="rate").assign(group=data.group.where(data.id > 30))
    with pytest.warns(rs.RecsurvWarning, match="dropped") as caught:
        models = rs.compare_models(
            f"Surv(start, stop, status) ~ {terms}", data, m=2, seed=1, **COLUMNS
        )
    assert len([w for w in caught if w.category is not rs.ImputationBiasWarning]) == 1
    terms = "x + group" if terms[0] == "." else terms
    with pytest.warns(rs.RecsurvWarning, match="dropped"):
        pwp = rs.coxph(f"Surv(start, stop, status) ~ strata(episode) + cluster(id) + {terms}", data)
    assert_allclose(models["PWP"].params, pwp.params, rtol=1e-6)
    assert_allclose(models["PWP"].bse, pwp.bse, rtol=1e-6)


def test_the_common_hazard_model_predicts_from_prior_time_of_either_sign(data):
    signed = data.assign(old=-data.old)
    fit = rs.compare_models(FORMULA, signed, seed=1, m=2, **COLUMNS)["CHFM.strata"]
    direct = rs.coxph(FORMULA + " + old + strata(old > 0) + frailty(id)", data)
    assert_allclose(fit.predict(signed, "surv"), direct.predict(data, "surv"), rtol=1e-5)


@pytest.mark.parametrize(
    "term",
    ["strata({cut})", "{cut}", "offset(ifelse(earlier_episodes > {top}, NA, 0))", "x:factor({k})"],
)
def test_a_term_that_imputed_counts_leave_undefined_is_refused(data, term):
    top, k = data.episode.max(), "earlier_episodes"
    term = term.format(cut=f"cut({k}, c(-1, 0, {top}))", top=top, k=k)
    with pytest.raises(rs.DataError, match=r"After imputation.*pmin\(earlier_episodes, 3\)"):
        run(data.assign(old=5 * data.old), f"{FORMULA} + {term}")


def test_the_imputed_count_cannot_group_rows(data):
    with pytest.raises(rs.FormulaError, match="cannot be a frailty or a cluster"):
        run(data, FORMULA + " + cluster(earlier_episodes)")


def test_an_indicator_given_as_prior_time_is_warned_of(data):
    with pytest.warns(rs.RecsurvWarning, match="belongs in risk_bef"):
        run(data.assign(old=data.old > 0))


def test_a_missing_status_before_other_rows_is_warned_of(data):
    data["status"] = data.status.mask(data.index == 0)
    with pytest.warns(rs.RecsurvWarning) as caught:
        run(data)
    assert any("status is missing in row 0" in str(each.message) for each in caught)


def test_a_scaled_imputer_keeps_its_warnings(data):
    class Doubtful:
        warnings = ("It did not converge.",)

        def fit(self, histories):
            self.size = len(histories.ids)
            return self

        def draw(self, rng):
            return Draw(np.ones(self.size, int))

    with pytest.warns(rs.RecsurvWarning, match="It did not converge"):
        rs.compare_imputers(FORMULA, data, imputers=[], imputer=Doubtful, scales=2, **COLUMNS)


def test_imputed_data_can_be_pickled(data):
    imputed = rs.EpisodeMICEData(FORMULA, data, seed=1, **COLUMNS)
    imputed.next_sample()
    copy = pickle.loads(pickle.dumps(imputed))
    pd.testing.assert_frame_equal(copy.next_sample(), imputed.next_sample())


@pytest.mark.filterwarnings("ignore:In the imputation model.*cannot tell frailty")
def test_a_saved_working_model_keeps_its_summary(data, tmp_path):
    fit = run(data, imputer="history", max_episode=1)
    fit.save(tmp_path / "fit")
    model, copy = fit.imputation_model, pickle.loads(pickle.dumps(rs.load(tmp_path / "fit")))
    assert str(copy.imputation_model.summary()) == str(model.summary())
    assert copy.imputation_model.theta_se == model.theta_se
    pd.testing.assert_frame_equal(copy.imputation_model.baseline, model.baseline)


@pytest.mark.parametrize("imputer", ["cmp", "history"])
@pytest.mark.filterwarnings("ignore:In the imputation model.*cannot tell frailty")
def test_an_event_that_only_the_running_count_shows_restarts_the_clock(data, imputer):
    data["status"] = data["status"].mask((data["status"] == 1) & (data.index % 4 == 0))
    options = {"prev_ep": "episode", "imputer": imputer}
    with pytest.warns(rs.RecsurvWarning, match="dropped") as caught:
        restarted = run(data, time_scale="gap", **options)
        lengths = run(data, "Surv(stop - start, status) ~ x + group", **options)
    assert_same(restarted, lengths)
    said = [str(w.message) for w in caught if w.category is rs.RecsurvWarning]
    assert all("dropped" in text or "imputation model" in text for text in said)


def test_a_missing_status_that_the_running_count_leaves_open_is_warned_of(data):
    row = data.index[data["episode"] == 2][0]
    data["status"] = data["status"].mask(data.index == row - 1)
    data["episode"] = data["episode"].mask(data.index == row)
    with pytest.warns(rs.RecsurvWarning) as caught:
        run(data, prev_ep="episode", time_scale="gap")
    assert any("The status is missing" in str(warning.message) for warning in caught)


def test_episodes_of_one_day_follow_the_running_count(data):
    twice = data[data["status"] == 1].iloc[[3, 3]].assign(start=lambda rows: rows["stop"])
    data = pd.concat([data, twice], ignore_index=True).sort_values(["id", "start", "stop"])
    data["episode"] = data.groupby("id").cumcount()
    with pytest.warns(rs.RecsurvWarning, match="start equal to stop"):
        assert_same(run(data, prev_ep="episode"), run(data[::-1], prev_ep="episode"))


@pytest.mark.parametrize("old_ind", ["entry - min(entry)", "years * days"])
def test_new_rows_get_their_prior_time_as_the_fitted_ones_did(data, old_ind, tmp_path):
    data = data.assign(entry=data["old"] + 1000, years=data["old"] / 365)
    fit = run(data, old_ind=old_ind, env={"days": 365}, max_episode=1)
    fit.save(tmp_path / "fit")
    new = fit.completed_data(1).query("old > 0")
    for result in (fit, rs.load(tmp_path / "fit")):
        assert_allclose(result.predict(new), fit.predict()[new.index])


def test_new_rows_are_at_risk_before_as_the_fitted_ones_were(data):
    fit = run(data, risk_bef="id %% 3 < 2", max_episode=1)
    new = fit.completed_data(1).query("old == 0")
    first = fit.fits[0]
    own = first.predict(pred_type="cumhaz", endog=500)
    assert_allclose(first.predict(new, "cumhaz", endog=500), own[new.index])


def test_a_missing_prior_time_that_may_mean_unknown_is_noted(data):
    def noted(data, **options):
        return [note for note in run(data, **options).notes if "taken as not at risk" in note]

    assert not noted(data.assign(old=data["old"].replace(0, np.nan)))
    assert "subjects 0, 3" in noted(data.assign(old=data["old"].mask(data["id"].isin([0, 3]))))[0]
    assert noted(data.assign(age=(data["id"] + 1).mask(data["id"] == 3)), old_ind="age * 10")


def test_one_imputer_to_compare_needs_no_list(data):
    fits = rs.compare_imputers(
        FORMULA, data, imputers=CMPImputer(), scales=2, m=2, seed=1, **COLUMNS
    )
    assert list(fits) == ["cmp", "cmp x 2"]
