import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import recsurv_sm as rs

LEFT = "Surv(start, stop, status) ~ "
FORMULA = LEFT + "x + z + terminal(death)"
# Death depends on no covariate, so the mean is 2 (1 - exp(-t / 2)) exp(0.5 x - 0.3 z).
MORTAL = rs.Population(
    ("weibull", 0, 1),
    effects={"x": 0.5, "z": -0.3},
    covariates={"z": stats.norm()},
    death=("weibull", np.log(2), 1),
    death_alpha=0,
)
NEW = pd.DataFrame({"x": [1, 0], "z": [0.5, 0], "site": [0, 1]})


def draw(n, seed, late=False):
    """A cohort with independent censoring and, if ``late``, delayed entry and gaps."""
    options = {"share_prior": 0, "staggered": False, "frailty_variance": 0.5}
    data = rs.simulate_cohort(MORTAL, n, follow_up=4, seed=seed, **options)
    rng = np.random.default_rng(seed)
    leaves = rng.uniform(1, 4, n + 1)[data.id]
    data.loc[data.stop > leaves, ["status", "death"]] = 0
    data = data.assign(stop=np.minimum(data.stop, leaves), site=data.id % 3)
    if late:
        data["start"] = np.maximum(data.start, rng.uniform(-1, 1, n + 1)[data.id])
        data["start"] += 0.05 * (data.start > 0) * (data.id % 4 == 0)
    return data[data.stop > data.start]


@pytest.fixture(scope="module")
def data():
    return draw(200, 1)


@pytest.fixture(scope="module")
def fit(data):
    return rs.ghosh_lin(FORMULA, data, id="id")


def test_the_reference_cases(reference):
    cases = json.loads((reference / "death.json").read_text())
    cases = [case for case in cases if case["kind"] == "ghosh_lin"]
    assert len(cases) == 4
    for case in cases:
        data, expected = pd.read_csv(reference / "data" / f"{case['data']}.csv"), case["expected"]
        times = case["options"].pop("times")
        fit = rs.ghosh_lin(case["formula"], data, **case["options"])
        assert_allclose([fit.params, fit.bse], [expected["coef"], expected["se"]], rtol=1e-6)
        baseline = fit.baseline_mean
        found = baseline["episodes"].iloc[np.searchsorted(baseline["time"], times, "right") - 1]
        assert_allclose(found, expected["baseline_mean"], rtol=1e-6)


def test_without_censoring_it_is_the_ratio_of_the_mean_counts():
    data = rs.simulate_cohort(MORTAL, 100, follow_up=2, share_prior=0, staggered=False, seed=1)
    counts = data.groupby(["x", "id"])["status"].sum().groupby("x")
    means, variances = counts.mean(), counts.var(ddof=0) / counts.size()
    fit = rs.ghosh_lin(LEFT + "x + terminal(death)", data, id="id")
    assert fit.params["x"] == pytest.approx(np.log(means[1] / means[0]))
    assert fit.bse["x"] == pytest.approx(np.sqrt((variances / means**2).sum()))
    predicted = fit.predict_episodes({"x": [0, 1]}, 2)
    assert_allclose(predicted[["episodes", "se"]].T, [means, np.sqrt(variances)])


def test_without_terminal_it_is_the_andersen_gill_model(data):
    ours = rs.ghosh_lin(LEFT + "x + offset(z / 2) + strata(site)", data, id="id")
    cox = rs.coxph(LEFT + "x + offset(z / 2) + strata(site) + cluster(id)", data, ties="breslow")
    assert_allclose([ours.params, ours.bse], [cox.params, cox.bse], rtol=1e-7)
    columns = ["episodes", "se", "lower"]
    expected = cox.predict_episodes(NEW, [1, 2], time_scale="counting")[columns]
    assert_allclose(ours.predict_episodes(NEW, [1, 2])[columns], expected, rtol=1e-6)
    assert "no terminal()" in ours.notes[0]


@pytest.mark.parametrize("late", [False, True])
def test_without_covariates_the_baseline_is_the_mean_function(late):
    data = draw(300, 2, late)
    formula = LEFT + "strata(site) + terminal(death)"
    fit = rs.ghosh_lin(formula, data, id="id", censoring_strata="site")
    curves = rs.mean_cumulative_function(formula, data, id="id")
    assert_allclose(fit.baseline_mean["episodes"], curves["mcf"][curves.n_events > 0])
    expected = curves[curves.time <= 2].groupby("stratum", observed=True).last()["se"]
    assert_allclose(fit.predict_episodes({"site": [0, 1, 2]}, 2)["se"], expected, rtol=0.02)


def by_brute_force(data, strata, censoring):
    """The score at some coefficients, from a weight for each subject and time."""
    times = np.unique(data.stop)
    people = data.groupby("id").last()
    at_risk = people.stop.to_numpy()[:, None] >= times
    ends = people.stop.to_numpy()[:, None] == times
    weights = at_risk.astype(float)
    for _, rows in people.reset_index().groupby(censoring):
        censored = ends[rows.index[rows.death == 0]].sum(axis=0)
        kept = np.cumprod(1 - censored / np.maximum(at_risk[rows.index].sum(axis=0), 1))
        kept = np.append(1, kept[:-1])
        for i in rows.index[rows.death == 1]:
            weights[i, ~at_risk[i]] = kept[~at_risk[i]] / kept[ends[i]]
    x = people[["x", "z"]].to_numpy()

    def score(beta):
        total = 0
        for row in data[data.status == 1].itertuples():
            risk = weights[:, times == row.stop][:, 0] * np.exp(x @ beta)
            risk *= people[strata].to_numpy() == getattr(row, strata)
            total += np.array([row.x, row.z]) - risk @ x / risk.sum()
        return total

    return score


@pytest.mark.parametrize(("strata", "censoring"), [("site", "x"), ("one", "site"), ("many", "one")])
def test_strata_of_both_kinds_on_tied_times(data, strata, censoring):
    tied = data.assign(start=np.ceil(data.start * 20), stop=np.ceil(data.stop * 20))
    tied = tied[tied.stop > tied.start].assign(one=1, many=lambda d: d.id % 25)
    formula, options = f"{FORMULA} + strata({strata})", {"id": "id", "censoring_strata": censoring}
    fit = rs.ghosh_lin(formula, tied, **options)
    assert_allclose(by_brute_force(tied, strata, censoring)(fit.params.to_numpy()), 0, atol=1e-8)
    relabelled = tied.assign(id=-tied.id).sample(frac=1, random_state=1)
    again = rs.ghosh_lin(formula, relabelled, **options)
    assert_allclose([again.params, again.bse], [fit.params, fit.bse], rtol=1e-10)


def estimates(fit):
    return np.r_[fit.params, fit.predict_episodes(NEW, 2, alpha=None)["episodes"]]


def errors(fit):
    return np.r_[fit.bse, fit.predict_episodes(NEW, 2)["se"]]


@pytest.mark.parametrize("late", [False, True])
def test_errors_agree_with_the_derivative_in_each_clusters_weight(late):
    data = draw(600, 3, late).assign(clinic=lambda d: d.id % 20)
    options = {"id": "id", "censoring_strata": "x"}
    fit = rs.ghosh_lin(FORMULA + " + strata(site) + cluster(clinic)", data, **options)
    slopes = []
    for clinic in range(20):
        weights = 1 + 1e-5 * (data.clinic == clinic)
        moved = rs.ghosh_lin(FORMULA + " + strata(site)", data, weights=weights, **options)
        slopes.append((estimates(moved) - estimates(fit)) / 1e-5)
    # The usual term for censoring divides by Y, and the exact derivative by Y less the censored.
    assert_allclose(errors(fit), np.linalg.norm(slopes, axis=0), rtol=5e-3)


def test_errors_agree_with_a_jackknife():
    data = draw(600, 4).assign(clinic=lambda d: d.id % 60)
    fit = rs.ghosh_lin(FORMULA + " + cluster(clinic)", data, id="id")
    left_out = [
        estimates(rs.ghosh_lin(FORMULA, data[data.clinic != k], id="id")) for k in range(60)
    ]
    assert_allclose(errors(fit), np.sqrt(59 * np.var(left_out, axis=0)), rtol=0.07)


def test_intervals_cover():
    truth = np.r_[0.5, -0.3, 2 * (1 - np.exp(-1)) * np.exp([0.35, 0])]
    covered = []
    everyone = draw(150 * 250, 5)
    for _, data in everyone.groupby(everyone.id % 150):
        fit = rs.ghosh_lin(FORMULA, data, id="id")
        limits = np.vstack([fit.conf_int(), fit.predict_episodes(NEW, 2)[["lower", "upper"]]])
        covered.append((limits[:, 0] < truth) & (truth < limits[:, 1]))
    assert 0.915 < np.mean(covered) < 0.975


def test_two_way_clusters(data):
    data = data.assign(a=data.id % 31, b=data.id % 37)

    def cov(term, **options):
        return rs.ghosh_lin(FORMULA + term, data, id="id", **options).cov_params()

    expected = cov("+ cluster(a)") + cov("+ cluster(b)") - cov("+ cluster(a * 100 + b)")
    assert_allclose(cov("+ cluster(a, b)"), expected)
    assert_allclose(cov("", groups=["a", "b"]), expected)


def test_the_result_is_saved_pooled_and_tabulated(fit, data, tmp_path):
    fit.save(tmp_path / "fit.zip")
    for copy in (rs.load(tmp_path / "fit.zip"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit)
        pd.testing.assert_frame_equal(copy.predict_episodes(NEW, 1), fit.predict_episodes(NEW, 1))
    other = rs.ghosh_lin(FORMULA, data.assign(z=data.z + data.site / 9), id="id")
    assert_allclose(rs.pool([fit, other]).params, (fit.params + other.params) / 2)
    assert f"{np.exp(fit.params['x']):.3f}" in str(rs.regression_table([fit], exponentiate=True))
    assert fit.description.ratio == "mean"
    sites = rs.ghosh_lin(FORMULA + " + factor(site)", data, id="id")
    pairs = sites.t_test_pairwise("factor(site)").result_frame
    assert pairs["coef"].iloc[-1] == pytest.approx(sites.params.iloc[-1] - sites.params.iloc[-2])


def test_a_second_episode_on_one_day_counts(data):
    again = data[data.status == 1].assign(start=lambda d: d.stop)
    once = rs.ghosh_lin(FORMULA, data, id="id")
    twice = rs.ghosh_lin(FORMULA, pd.concat([data, again], ignore_index=True), id="id")
    assert_allclose(estimates(twice), estimates(once) * [1, 1, 2, 2])
    assert_allclose(errors(twice), errors(once) * [1, 1, 2, 2])


def test_an_aliased_term_is_nan(data, fit):
    aliased = rs.ghosh_lin(FORMULA + " + w", data.assign(w=2 * data.x + 1), id="id")
    assert_allclose(aliased.bse, [*fit.bse, np.nan])
    found = aliased.predict_episodes(NEW.assign(w=[3, 1]), 2)
    assert_allclose(found, fit.predict_episodes(NEW, 2))
    with pytest.warns(rs.RecsurvWarning, match="row 1 needs a coefficient"):
        aliased.predict_episodes(NEW.assign(w=3), 2)


def test_doubtful_fits_say_so(data, fit):
    quiet = data.groupby("id")["status"].transform("sum") == 0
    for term, options, message in [
        ("+ quiet", {}, "quiet.* may be infinite"),
        ("+ episode", {}, "values change in term episode"),
        ("", {"maxiter": 1}, "not solved"),
        ("", {"censoring_strata": "z"}, "censoring strata of fewer than 10"),
    ]:
        with pytest.warns(rs.RecsurvWarning, match=message):
            doubtful = rs.ghosh_lin(FORMULA + term, data.assign(quiet=quiet), id="id", **options)
        assert len(doubtful.cautions) == 1
    with pytest.warns(rs.RecsurvWarning, match="past the end of follow-up"):
        fit.predict_episodes(NEW, 9)
    assert fit.predict_episodes(NEW.assign(z=[np.nan, 0]), 1)["se"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA + " + frailty(id)", {}, "frailty"),
        (FORMULA + " + cluster(episode)", {}, "episode changes within id"),
        (FORMULA, {"cov_type": "nonrobust"}, "robust by subject"),
        (FORMULA, {"censoring_strata": "episode"}, "changes within subjects"),
        ("Surv(stop - start, status) ~ x", {}, "at risk twice at once"),
        ("Surv(start, stop, status * 0) ~ x", {}, "no e"),
    ],
)
def test_bad_input(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        rs.ghosh_lin(formula, data, id="id", **options)


def test_standardized_means_and_their_errors():
    data = draw(600, 3).assign(clinic=lambda d: d.id % 20)
    cohort = data.groupby("id").first()
    formula = LEFT + "x * z + strata(site) + terminal(death)"
    fit = rs.ghosh_lin(formula + " + cluster(clinic)", data, id="id")

    def by_hand(fit):
        means = [fit.predict_episodes(cohort.assign(x=x), 2, alpha=None) for x in (0, 1)]
        low, high = (each["episodes"].mean() for each in means)
        return np.array([low, high, high - low, high / low])

    table = fit.standardize("x", 2)
    assert table["quantity"].tolist() == ["episodes", "episodes", "difference", "ratio"]
    assert_allclose(table["estimate"], by_hand(fit))
    moved = [
        by_hand(rs.ghosh_lin(formula, data, id="id", weights=1 + 1e-5 * (data.clinic == clinic)))
        for clinic in range(20)
    ]
    slopes = (moved - by_hand(fit)) / 1e-5
    assert_allclose(table["se"], np.linalg.norm(slopes, axis=0), rtol=5e-3)
    with pytest.raises(rs.DataError, match="do not read 'death'"):
        fit.standardize("death", 2)
    with pytest.raises(rs.DataError, match="no rows to average"):
        fit.standardize("x", 2, levels=[0, 1], data=data.iloc[:0])


@pytest.mark.parametrize(("name", "times"), [("right", "time"), ("late", "entry, time")])
def test_with_competing_risks_it_is_fine_and_grays_model(name, times):
    frozen = json.loads((Path(__file__).parent / "frozen" / "finegray.json").read_text())
    formula = f"Surv({times}, cause == 1) ~ x + z + terminal(cause == 2)"
    fit = rs.ghosh_lin(formula, frozen["data"], id="id")
    assert_allclose(fit.params, frozen[name], rtol=1e-6)
    assert "Fine and Gray" in fit.notes[0]


def test_predict_points_to_the_predictions():
    fit = rs.ghosh_lin(FORMULA, draw(100, 1), id="id")
    with pytest.raises(NotImplementedError, match=r"predict_episodes\(new_data, times\)"):
        fit.predict(NEW)
