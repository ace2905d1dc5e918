import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import recsurv_sm as rs
from recsurv_sm.formula import DOCUMENTED_ONLY
from recsurv_sm.registry.uncertainty.tallies import Tallier, Tallies

FORMULA = "Surv(time, status) ~ age + sex"
INDEX = pd.Timestamp("2020-01-01")

# The checks of the models have tests of their own, in report/test_notes.py.
pytestmark = pytest.mark.filterwarnings("ignore:Beyond follow-up", "ignore:The models predict")


def alive_on(data, date):
    return (data["entrydate"] < date) & ~((data["status"] == 1) & (data["eventdate"] <= date))


def day_by_day(result, data, first, last, ages=(0, 100)):
    """The living among those who entered between two dates, summed over every row and day."""
    dates, rates = pd.date_range(first, last, inclusive="left"), result.inc_model.rates
    days = (result.index - dates).days.to_numpy() - 0.5
    share = (1 / rates["years"] / rates["rate"].sum())[data["sex"]].to_numpy()
    fit, age = result.surv_model, data["age"].to_numpy()[:, None] + days / 365.25
    alive = fit.predict_survival(data, days).to_numpy().T.copy()
    alive *= (age >= ages[0]) & (age < ages[1])
    return share @ alive @ result.inc_model.predict(dates) / 365.25


@pytest.mark.parametrize("number", range(4))
def test_reference_cases(reference, number):
    cases = json.loads((reference / "prevalence.json").read_text())
    assert len(cases) == 4
    expected, data = cases[number].pop("expected"), pd.read_csv(reference / "data" / "prevsim.csv")
    result = rs.prevalence(data=data, population_size=1e6, n_boot=50, seed=1, **cases[number])
    assert result.counted == expected.get("counted")
    for ours, theirs in zip(result.estimates["prevalence"], expected["prevalence"], strict=True):
        assert ours == (theirs if isinstance(theirs, int) else pytest.approx(theirs, rel=0.01))


def test_a_count_has_the_exact_poisson_interval(registry, estimate):
    count = (alive_on(registry, INDEX) & (registry["entrydate"] >= "2015-01-01")).sum()
    limits = stats.chi2.ppf([0.05, 0.95], [2 * count, 2 * count + 2]) / 2
    options = {"num_years_to_estimate": 5, "level": 0.9, "population_size": 2e6, "proportion": 1e3}
    for result in estimate(**options), estimate(surv_formula=None, **options):
        row = result.estimates.loc[5]
        assert_allclose(row[["prevalence", "se", "lower", "upper"]], [count, count**0.5, *limits])
        assert_allclose(row[["rate", "rate_lower", "rate_upper"]], np.r_[count, limits] / 2000)
        assert result.counted == alive_on(registry, INDEX).sum()


def test_the_edges_of_the_count_and_29_february():
    entry = ["2015-02-27", "2015-02-28", "2015-06-01", "2015-06-01", "2016-02-28", "2016-02-29"]
    death = [None, None, "2016-02-29", "2016-03-01", None, None]
    options = {"incident_column": "entry", "death_column": "death"}
    result = rs.prevalence("2016-02-29", 1, {"entry": entry, "death": death}, **options)
    assert (result.estimates.loc[1, "prevalence"], result.counted) == (3, 4)


@pytest.mark.parametrize(
    ("survival", "incidence"),
    [({}, {}), ({"cure_time": 4000}, {"trend": True}), ({"dist": "spline"}, {"season": 2})],
)
def test_the_integral_is_the_sum_over_days(estimate, survival, incidence):
    data = rs.simulate_registry(12, trend=0.03, season=0.5, seed=4)
    models = {"surv_model": rs.survreg(FORMULA, data, **survival), "surv_formula": None}
    models |= {"inc_model": rs.fit_incidence("entrydate ~ sex", data, **incidence)}
    result = estimate(data=data, inc_formula=None, death_column=None, age_bands=[75], **models)
    whole = day_by_day(result, data, "2000-01-01", INDEX)
    assert result.estimates.loc[20, "prevalence"] == pytest.approx(whole, rel=1e-4)
    old = day_by_day(result, data, "2015-01-01", INDEX, ages=(75, 100))
    assert result.by_group.loc[(5, "75+"), "prevalence"] == pytest.approx(old, rel=1e-3)


def test_a_future_index_date(registry, estimate):
    result = estimate(index="2024-07-01", num_years_to_estimate=12)
    first, end = pd.Timestamp("2012-07-01"), registry["eventdate"].max()
    living = registry[(registry["status"] == 0) & (registry["entrydate"] >= first)]
    then, now = ((date - living["entrydate"]).dt.days for date in (result.index, end))
    survival = result.surv_model.predict_survival_probability
    chance = survival(living, then) / survival(living, now) * (living["age"] + then / 365.25 <= 100)
    closed = registry["entrydate"].max() + pd.Timedelta(days=1)
    new = day_by_day(result, registry, closed, result.index)
    parts = result.estimates.loc[12, ["counted", "projected", "simulated"]]
    assert_allclose(parts, [0, chance.sum(), new], rtol=1e-4)
    assert "projects them" in str(result)


@pytest.mark.parametrize(("status", "living_dated"), [(0, True), (1, True), (1, False)])
def test_a_late_date_does_not_extend_follow_up_in_silence(registry, estimate, status, living_dated):
    data, row = registry.copy(), registry.index[registry["status"] == status][0]
    data.loc[row, "eventdate"] = pd.Timestamp("2029-05-01")
    data["time"] = (data["eventdate"] - data["entrydate"]).dt.days
    if not living_dated:
        data["eventdate"] = data["eventdate"].where(data["status"] == 1)
        data["time"] = data["time"].where((data["status"] == 1) | (data.index % 5 == 0))
    with pytest.warns(rs.RecsurvWarning) as caught:
        estimate(data=data, index="2025-01-01", n_boot=0)
    assert any(f"later dates in row {row}." in str(each.message) for each in caught)
    if living_dated:
        estimate(data=data, n_boot=0)
        mended = estimate(data=data, index="2025-01-01", follow_up_end_date="2020-12-30", n_boot=0)
        assert mended.estimates["projected"][20] > 300


def test_deaths_after_the_end_of_follow_up_are_pointed_out(registry, estimate):
    longer = rs.simulate_registry(follow_up_end="2022-12-31", seed=1)
    options = {"index": "2023-01-01", "follow_up_end_date": "2020-12-30", "n_boot": 0}
    estimate(data=longer, **options)
    mixed = pd.concat([longer[longer["status"] == 1], registry[longer["status"] == 0]])
    with pytest.warns(rs.RecsurvWarning, match="deaths after follow_up_end_date"):
        estimate(data=mixed, **options)


def test_the_year_9999_is_no_date(registry, estimate):
    dates = registry["eventdate"].dt.strftime("%Y-%m-%d")
    data = registry.assign(eventdate=dates.where(registry["status"] == 1, "9999-12-31"))
    assert_allclose(estimate(data=data).estimates, estimate().estimates)
    data.loc[registry["status"].idxmax(), "eventdate"] = "9999-09-09"
    with pytest.raises(rs.DataError, match="no date for the deaths"):
        estimate(data=data, surv_formula=None, num_years_to_estimate=5)


@pytest.mark.parametrize("blank", [1, 200])
def test_dates_of_the_living_are_not_taken_as_deaths_in_silence(estimate, blank):
    data = rs.simulate_registry(follow_up_end="2019-12-31", seed=1)
    data.loc[data.index[data.pop("status") == 0][:blank], "eventdate"] = pd.NaT
    with pytest.warns(rs.RecsurvWarning, match="all are taken as deaths"):
        estimate(data=data, surv_formula=None, num_years_to_estimate=5)


def test_a_model_of_one_cause_of_death_is_pointed_out(registry, estimate):
    data = registry.assign(cancer=registry["status"] * (registry.index % 2))
    with pytest.warns(rs.RecsurvWarning, match="status differs from column 'status'"):
        estimate(data=data, surv_formula="Surv(time, cancer) ~ age")
    flipped = registry.assign(status=1 - registry["status"])
    estimate(data=flipped, surv_formula="Surv(time, status == 0) ~ age")


def test_projecting_the_lost_removes_their_excess(estimate):
    whole, lossy = (rs.simulate_registry(1000, loss_rate=rate, seed=5) for rate in (0, 0.08))
    truth = alive_on(whole, INDEX).sum()
    options = {"data": lossy, "num_years_to_estimate": 10, "n_boot": 0}
    as_alive, projected = estimate(**options), estimate(lost="project", **options)
    assert as_alive.estimates["prevalence"][10] > 1.05 * truth
    assert "lost to follow-up are taken as alive" in str(as_alive)
    assert projected.estimates["prevalence"][10] == pytest.approx(truth, rel=0.01)


def test_groups_add_up(registry, estimate):
    sizes = {"F": 6e5, "M": 4e5}
    plain, by_sex = estimate(population_size=1e6), estimate(by="sex", population_size=sizes)
    assert_allclose(by_sex.estimates, plain.estimates, rtol=0.02)
    men = by_sex.by_group.loc[(20, "M")]
    assert men["counted"] == (alive_on(registry, INDEX) & (registry["sex"] == "M")).sum()
    assert men["rate"] == pytest.approx(men["prevalence"] / 4)
    banded = estimate(by="sex", age_bands=[60, 75]).by_group
    assert list(banded.loc[(5, "F")].index) == ["0-59", "60-74", "75+"]
    assert_allclose(
        banded["prevalence"].groupby("years").sum(), plain.estimates["prevalence"], 1e-6
    )
    age = registry["age"] + (INDEX - registry["entrydate"]).dt.days / 365.25
    assert banded["counted"][20, :, "75+"].sum() == (alive_on(registry, INDEX) & (age >= 75)).sum()


@pytest.mark.parametrize("index", ["2020-01-01", "2026-01-01"])
def test_each_resample_is_the_estimate_from_its_own_rows(registry, estimate, index):
    period = {"registry_start_date": "2010-01-01", "registry_end_date": "2019-12-31"}
    incidence = rs.fit_incidence("entrydate ~ sex", registry, trend=True, **period)
    options = {"index": index, "inc_formula": None, "num_years_to_estimate": 25}
    result = estimate(inc_model=incidence, n_boot=8, **options)
    (date,) = result._dates
    batch, _ = next(date.models.resamples(list(date.seeds.values())))
    cells = date.models.cells
    parts = Tallies(*Tallier.of(date.plan.rows, cells, date.models).tally(batch))
    quick = (parts.counted + parts.projected).sum(axis=1)
    quick += parts.simulated[:, ~cells.timeline.registered].sum(axis=1)
    slow = []
    for weights in batch.weights:
        rows = registry.loc[registry.index.repeat(weights)]
        rows = rows.assign(id=np.arange(len(rows)))
        again = estimate(data=rows, inc_model=incidence.refit(rows), n_boot=0, **options)
        slow.append(again.estimates["prevalence"][25])
    # They differ by the product of two errors of order n^-1/2: in case mix, and in the curves.
    assert np.std(quick - slow) < 2 * np.std(slow) / np.sqrt(len(registry))
    assert np.mean(quick) == pytest.approx(np.mean(slow), rel=0.002)


def test_the_standard_error_is_the_delta_methods(registry, estimate):
    # With exponential survival, prevalence is n / span * mean * (1 - exp(-years / mean)).
    models = {"inc_formula": "entrydate ~ 1", "surv_formula": "Surv(time, status) ~ 1"}
    options = {"dist": "exponential", "death_column": None, "age_dead": None, "n_boot": 1500}
    result = estimate(**models, **options)
    time, died = registry["time"], registry["status"]
    mean, span = time.sum() / died.sum(), np.ptp(registry["entrydate"].to_numpy("M8[D]").view(int))
    x = 7305 / mean
    total = len(time) / span * mean * -np.expm1(-x)
    influence = 1 / len(time) + (1 - x / np.expm1(x)) * (time / time.sum() - died / died.sum())
    variance = total**2 * (influence**2).sum()
    assert result.estimates["prevalence"][20] == pytest.approx(total)
    assert result.estimates["se"][20] == pytest.approx(variance**0.5, rel=0.05)


def test_a_realised_number_is_uncertain_only_in_its_unseen_cases(estimate):
    result = estimate(interval="realised", n_boot=300)
    row = result.estimates.loc[5]
    assert row["lower"] == row["prevalence"] == row["upper"]
    lives = result.simulated
    unseen = (lives["prev_20yr"] & ~lives["prev_registry"]).groupby(lives["sim"]).sum()
    assert result.estimates["se"][20] == pytest.approx(unseen.std(), rel=0.1)


def test_counted_against_predicted(registry, estimate):
    registry = registry[::5]
    good = estimate(data=registry, n_boot=100)
    predicted = day_by_day(good, registry, registry["entrydate"].min(), INDEX)
    assert good.fit_test.predicted == pytest.approx(predicted, rel=1e-4)
    total = good.counted + round(predicted)
    assert good.pvalue == pytest.approx(stats.binomtest(good.counted, total).pvalue)
    assert good.fit_test.bootstrap_pvalue > 0.05
    rising = rs.simulate_registry(500, trend=0.3, seed=1)
    with pytest.warns(rs.RecsurvWarning, match="Yearly incidence is not constant"):
        bad = estimate(data=rising, inc_formula="entrydate ~ 1")
    assert max(bad.pvalue, bad.fit_test.bootstrap_pvalue) < 0.001
    assert "incidence is not constant" in str(bad.summary())


def test_simulated_lives_agree_with_the_estimates(estimate):
    result = estimate(death_column=None, n_boot=100, age_dead=85)
    assert "simulated" not in vars(result)
    lives = result.simulated
    flags = ["prev_5yr", "prev_20yr", "prev_registry"]
    assert list(lives) == ["sim", "sex", "age", "alive_at_index", "incident_date", *flags]
    assert_allclose(lives[flags[:2]].sum() / 100, result.estimates["prevalence"], rtol=0.03)
    recent = lives["incident_date"] >= "2015-01-01"
    assert lives["prev_5yr"].equals(lives["alive_at_index"] & recent)
    assert lives["incident_date"].between("2000-01-01", "2019-12-31").all()
    assert_frame_equal(result.simulate(2), lives[lives["sim"] <= 2])


def test_seeds_workers_and_pickles(registry, estimate):
    before, one = registry.copy(), estimate(n_boot=120)
    assert_frame_equal(one.estimates, estimate(n_boot=120, n_jobs=2).estimates, check_exact=True)
    other = estimate(n_boot=120, seed=2).estimates
    assert other["prevalence"].equals(one.estimates["prevalence"])
    assert other["se"][20] != one.estimates["se"][20]
    assert_frame_equal(pickle.loads(pickle.dumps(one)).simulate(1), one.simulate(1))
    assert_frame_equal(registry, before)


def test_the_same_registry_written_other_ways(registry, estimate):
    expected = estimate().estimates
    text = {name: registry[name].dt.strftime("%d/%m/%Y") for name in ("entrydate", "eventdate")}
    for change in [
        text,
        {"eventdate": registry["eventdate"].where(registry["status"] == 1)},
        {"sex": registry["sex"].astype("category"), "age": registry["age"].astype("Float64")},
        {"entrydate": registry["entrydate"].dt.tz_localize("Asia/Tokyo")},
    ]:
        data = registry.assign(**change).set_axis(["same"] * len(registry))
        assert_allclose(estimate(data=data).estimates, expected)
    with pytest.warns(rs.RecsurvWarning, match="coded 1 and 2"):
        recoded = estimate(data=registry.assign(status=registry["status"] + 1))
    assert_allclose(recoded.estimates, expected)


def test_rows_with_gaps_still_count(registry, estimate):
    gaps = registry.assign(age=registry["age"].mask(registry.index % 10 == 0))
    with pytest.warns(rs.RecsurvWarning, match="missing values in .*age.*rows 0, 10"):
        result = estimate(data=gaps, age_bands=[70])
    assert "These cases are counted" in result.notes[-1]
    whole = estimate().estimates
    assert result.estimates["counted"].equals(whole["counted"])
    assert result.estimates["simulated"][20] == pytest.approx(whole["simulated"][20], rel=0.04)
    unknown = (alive_on(gaps, INDEX) & gaps["age"].isna()).sum()
    assert result.by_group["prevalence"][20, "(missing)"] == unknown


def test_repeated_rows_are_pointed_out(registry, estimate):
    twice = pd.concat([registry, registry[100:110]], ignore_index=True)
    with pytest.warns(rs.RecsurvWarning, match="repeats an earlier row in rows 1001, .* 5 more"):
        result = estimate(data=twice.assign(codes=[["C50"]] * len(twice), gap=np.nan))
    assert result.counted == alive_on(twice, INDEX).sum()
    assert "repeats" not in str(estimate(data=twice.assign(id=twice.index)))


def test_rows_alike_by_chance_have_only_a_note(estimate):
    coarse = rs.simulate_registry(1000, seed=3).round({"age": 0})
    result = estimate(data=coarse, n_boot=0)
    assert f"and {coarse.duplicated().sum() - 5} more" in " ".join(result.notes)


def test_the_population_must_match_the_groups(registry, estimate):
    sizes = {"F": 6e5, "M": 4e5}
    with pytest.warns(rs.RecsurvWarning, match="no case in group Total of population_size"):
        estimate(by="sex", population_size=sizes | {"Total": 1e6})
    data = registry.assign(years=registry["sex"].mask(registry.index == 1000))
    result = estimate(data=data, by="years", population_size=sizes)
    assert_allclose(result.estimates["rate"], result.estimates["prevalence"] / 10)
    assert list(result.by_group["rate"].isna()) == [False, False, True] * 2
    assert "nan" not in str(result)


def test_a_term_without_a_value_is_named(estimate):
    with (
        pytest.warns(rs.RecsurvWarning, match="missing values in cut"),
        pytest.raises(rs.DataError, match=r"formula has no value.* in rows 2, 15"),
    ):
        estimate(surv_formula="Surv(time, status) ~ cut(age, c(40, 60, 80))")


def test_a_later_start_date(registry, estimate):
    registry = registry[::5]
    with pytest.warns(rs.RecsurvWarning, match="outside the registry's period"):
        result = estimate(data=registry, registry_start_date="2013-01-01")
    later = registry[registry["entrydate"] >= "2013-01-01"]
    assert result.counted == alive_on(later, INDEX).sum()
    outside = len(registry) - len(later)
    assert f"{len(later)} cases, 2013-01-01 to 2019-12-31 ({outside} more" in str(result)
    assert (result.inc_model.nobs, result.surv_model.nobs) == (len(later), len(registry))
    earlier = day_by_day(result, later, "2000-01-01", "2013-01-01")
    assert result.estimates["simulated"][20] == pytest.approx(earlier, rel=1e-4)


def test_models_of_other_rows_are_fitted_again(registry, estimate):
    with pytest.warns(rs.RecsurvWarning, match="surv_model was fitted to other rows"):
        result = estimate(surv_formula=None, surv_model=rs.survreg(FORMULA, registry[::2]))
    assert_allclose(result.estimates, estimate().estimates)


def test_failed_fits_are_counted(registry, estimate):
    rare = registry.assign(status=(registry.index == registry["status"].idxmax()).astype(int))
    with pytest.warns(rs.RecsurvWarning, match=r"\d+ of 20 bootstrap fits failed"):
        result = estimate(data=rare, surv_formula="Surv(time, status) ~ 1", dist="exponential")
    assert 0 < result.n_failed < 20
    assert f"of which {result.n_failed} failed" in str(result)
    assert result.simulated["sim"].nunique() == 20 - result.n_failed


def test_env(estimate):
    def decades(age):
        return age / 10

    formula = "Surv(time, status) ~ decades(age) + sex"
    assert_allclose(estimate(surv_formula=formula).estimates, estimate().estimates, rtol=1e-3)
    with pytest.raises(rs.FormulaError, match="decades"):
        estimate(surv_formula=formula, env=DOCUMENTED_ONLY)


def at_row_3(column, value):
    return {column: lambda data: data[column].astype(object).mask(data.index == 3, value)}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (at_row_3("eventdate", "2001-01-01"), {}, "'eventdate' is before .* entry in row 3"),
        (at_row_3("entrydate", "soon"), {}, "'entrydate' should hold dates.*soon.*row 3"),
        (at_row_3("entrydate", None), {}, "'entrydate' has no date in row 3"),
        (at_row_3("eventdate", "2031-01-01"), {}, "'time' is not the number of days.* row 3:"),
        ({"time": lambda d: d["time"] / 365.25}, {}, "'time' .* rows .* seems to be in years"),
        ({"time": lambda d: d["time"] / 30.4}, {"death_column": None}, "'time' must be in days"),
        ({"eventdate": lambda d: d["eventdate"].mask(d["status"] == 1)}, {}, "no date for the d"),
        ({"age": lambda d: d["age"] * 365}, {}, "'age' must hold age at entry in years"),
        ({}, {"index": "2009-01-01"}, "not after the registry began"),
        ({}, {"index": "2019-02-29"}, "index must be one date"),
        ({}, {"num_years_to_estimate": [5, 0]}, "num_years_to_estimate"),
        ({}, {"num_years_to_estimate": "5"}, "num_years_to_estimate"),
        ({}, {"death_column": "eventdat"}, "Did you mean .eventdate"),
        ({}, {"age_column": "years"}, "years"),
        ({}, {"status_column": "sex"}, "'sex' must be 1 for a death"),
        ({}, {"surv_formula": None}, "20 years before 2020-01-01 reach outside"),
        ({}, {"inc_formula": None}, "incident_column"),
        ({}, {"surv_model": object()}, "not both"),
        ({}, {"interval": "realised", "death_column": None}, "give death_column"),
        ({}, {"level": 95}, "level must be"),
        ({}, {"n_boot": 2.5}, "n_boot must be"),
        ({}, {"population_size": 0}, "population_size must be"),
        ({}, {"population_size": 1.5}, "more living cases than"),
        ({}, {"population_size": {"F": 1e6}, "by": "sex"}, "no entry for group M"),
        ({}, {"population_size": pd.Series(1e6, [*"FMF"]), "by": "sex"}, "F more than once"),
        ({}, {"age_bands": [70, 50]}, "age_bands must be"),
        ({}, {"by": "time"}, "Cut continuous columns"),
    ],
)
def test_bad_input(registry, estimate, change, options, message):
    with pytest.raises(rs.DataError, match=message):
        estimate(data=registry.assign(**change), **options)
