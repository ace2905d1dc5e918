"""Bias and coverage of `prevalence`, on simulated registries whose truth is known.

    python validation/prevalence_coverage.py [--registries 500] [--method influence] [--jobs 1]

Each run draws twenty years of cases, shows `prevalence` only those that a registry would have seen,
and compares its answer with the number alive and with that number's expectation. For the first
few registries, the standard error is also compared with that of a long bootstrap.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import recsurv_sm as rs
from recsurv_sm.base.compute.parallel import run_tasks

YEARS, YEAR, DAY = 20, 365.25, pd.Timedelta(days=1)
LAST_ENTRY, LAST_FOLLOW_UP = pd.Timestamp("2019-12-31"), pd.Timestamp("2020-12-31")


@dataclass(frozen=True)
class Scenario:
    name: str
    rate: float = 100
    opens: str = "2010-01-01"
    index: pd.Timestamp = LAST_ENTRY + DAY
    trend: float = 0
    loss_rate: float = 0
    death_column: str | None = "eventdate"
    has_life_table: bool = False
    has_earlier_counts: bool = False

    @property
    def shape(self):
        """A piecewise excess hazard is of the true form only if that is constant."""
        return 1 if self.has_life_table else 0.7

    @property
    def days(self):
        return pd.date_range(self.index - pd.DateOffset(years=YEARS), self.index, inclusive="left")


SCENARIOS = [
    Scenario("1,000 cases in 10 years"),
    Scenario("200 cases in 5 years", rate=40, opens="2015-01-01"),
    Scenario("No death column", death_column=None),
    Scenario("Incidence rising 3% a year", trend=0.03),
    Scenario("Index date 5 years ahead", index=pd.Timestamp("2025-01-01")),
    Scenario("5% a year lost, projected", loss_rate=0.05),
    Scenario("Piecewise excess hazard", rate=300, has_life_table=True),
    Scenario("Known earlier counts", trend=0.03, has_earlier_counts=True),
]
COMPARED, LONG_BOOTSTRAP = 4, 4000
LIFE_TABLE = rs.LifeTable.uk()


def expected_prevalence(scenario):
    """From the distributions that `simulate_registry` documents, summed over days and ages."""
    time = (scenario.index - scenario.days).days.to_numpy()
    rate = np.exp(-scenario.trend * time / YEAR)
    age = np.clip(stats.norm.ppf((np.arange(400) + 0.5) / 400, 65, 10), 18, 95)[:, None]
    alive = 0
    for male, sex in enumerate("FM"):
        scale = 3500 * np.exp(-0.03 * (age - 65) - 0.4 * male)
        survival = stats.weibull_min.sf(time, scenario.shape, scale=scale)
        if scenario.has_life_table:
            later = LIFE_TABLE.survival((age + time / YEAR).ravel(), sex).reshape(survival.shape)
            survival *= later / LIFE_TABLE.survival(age.ravel(), sex)[:, None]
        alive += survival / 2
    alive = (alive * (age + time / YEAR < 100)).mean(axis=0)
    return scenario.rate / YEAR * (rate / rate.mean()) @ alive


def as_registered(cases, scenario, rng):
    seen = cases[cases["entrydate"].between(scenario.opens, LAST_ENTRY)]
    limit = (LAST_FOLLOW_UP - seen["entrydate"]).dt.days
    if scenario.loss_rate:
        limit = np.minimum(limit, np.ceil(rng.exponential(YEAR / scenario.loss_rate, len(seen))))
    time = np.minimum(seen["time"], limit)
    eventdate = seen["entrydate"] + pd.to_timedelta(time, unit="D")
    return seen.assign(time=time, status=(seen["time"] <= limit) * 1, eventdate=eventdate)


def with_other_deaths(cases, rng):
    """The lives, cut short by the life table's deaths."""
    ages, time = np.arange(0, 130.0), cases["time"].to_numpy().copy()
    for sex in "FM":
        rows = (cases["sex"] == sex).to_numpy()
        hazard, age = -np.log(LIFE_TABLE.survival(ages, sex)), cases["age"].to_numpy()[rows]
        at_death = np.interp(age, ages, hazard) + rng.exponential(size=len(age))
        time[rows] = np.minimum(
            time[rows], np.ceil((np.interp(at_death, hazard, ages) - age) * YEAR)
        )
    return cases.assign(time=time, eventdate=cases["entrydate"] + pd.to_timedelta(time, unit="D"))


def estimate(cases, data, scenario, **options):
    incidence = {"trend": bool(scenario.trend)}
    if scenario.has_earlier_counts:
        earlier = cases["entrydate"][cases["entrydate"] < scenario.opens]
        incidence = {"earlier_counts": earlier.dt.year.value_counts()}
    if scenario.has_life_table:
        options |= {"dist": "piecewise", "life_table": LIFE_TABLE}
    return rs.prevalence(
        scenario.index,
        YEARS,
        data,
        inc_model=rs.fit_incidence("entrydate ~ sex", data, **incidence),
        surv_formula="Surv(time, status) ~ age + sex",
        death_column=scenario.death_column,
        lost="project",
        **options,
    )


def run(shared, seed):
    scenario, method, expected = shared
    rng, days = np.random.default_rng(seed), scenario.days
    lives = {"start": days[0], "end": days[-1], "follow_up_end": "2150-01-01"}
    drawn = {"trend": scenario.trend, "shape": scenario.shape, "seed": rng}
    cases = rs.simulate_registry(scenario.rate, **drawn, **lives)
    if scenario.has_life_table:
        cases = with_other_deaths(cases, rng)
    alive, data = (cases["eventdate"] > scenario.index).sum(), as_registered(cases, scenario, rng)
    warnings.simplefilter("ignore", rs.RecsurvWarning)
    options = {"method": method, "n_boot": 200, "seed": rng}
    result = estimate(cases, data, scenario, **options)
    usual = result.estimates.iloc[0]
    found = {
        "bias": usual["prevalence"] / expected - 1,
        "covers expected": usual["lower"] <= expected <= usual["upper"],
        "bootstrapped": result.method == "bootstrap",
    }
    if result.fit_test is not None:
        realised = estimate(cases, data, scenario, interval="realised", **options).estimates.iloc[0]
        found["covers realised"] = realised["lower"] <= alive <= realised["upper"]
        found["test rejects"] = result.fit_test.bootstrap_pvalue < 0.05
    if seed.spawn_key[-1] < COMPARED:
        long = estimate(cases, data, scenario, method="bootstrap", n_boot=LONG_BOOTSTRAP, seed=rng)
        found["se over bootstrap's"] = usual["se"] / long.estimates["se"].iloc[0] - 1
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--registries", type=int, default=500)
    parser.add_argument("--method", choices=["influence", "bootstrap"], default="influence")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    print("Per cent:")
    for number, scenario in enumerate(SCENARIOS):
        shared = scenario, args.method, expected_prevalence(scenario)
        seeds = np.random.SeedSequence(number).spawn(args.registries)
        options = {"n_jobs": args.jobs, "label": scenario.name, "prefer": "processes"}
        runs = 100 * pd.DataFrame(run_tasks(run, shared, seeds, **options)).astype(float)
        row = runs.mean()
        row["bias se"] = runs["bias"].sem()
        row["largest se gap"] = runs["se over bootstrap's"].abs().max()
        print(scenario.name, row.round(1).to_dict(), flush=True)


if __name__ == "__main__":
    main()
