"""Bias and coverage of `prevalence`, on simulated registries whose truth is known.

    python validation/prevalence_coverage.py [--registries 500] [--n-boot 200] [--jobs 1]

Each run draws twenty years of cases, shows `prevalence` only those that a registry would have seen,
and compares its answer with the number alive and with that number's expectation.
"""

import argparse
import warnings
from dataclasses import dataclass, replace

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
]


def expected_prevalence(scenario):
    """From the distributions that `simulate_registry` documents, summed over days and ages."""
    time = (scenario.index - scenario.days).days.to_numpy()
    rate = np.exp(-scenario.trend * time / YEAR)
    age = np.clip(stats.norm.ppf((np.arange(400) + 0.5) / 400, 65, 10), 18, 95)[:, None]
    alive = sum(
        stats.weibull_min.sf(time, 0.7, scale=3500 * np.exp(-0.03 * (age - 65) - 0.4 * male)) / 2
        for male in (0, 1)
    )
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


def run(shared, seed):
    scenario, n_boot, expected = shared
    rng, days = np.random.default_rng(seed), scenario.days
    lives = {"start": days[0], "end": days[-1], "follow_up_end": "2150-01-01"}
    cases = rs.simulate_registry(scenario.rate, trend=scenario.trend, seed=rng, **lives)
    alive, data = (cases["eventdate"] > scenario.index).sum(), as_registered(cases, scenario, rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = rs.prevalence(
            scenario.index,
            YEARS,
            data,
            inc_model=rs.fit_incidence("entrydate ~ sex", data, trend=bool(scenario.trend)),
            surv_formula="Surv(time, status) ~ age + sex",
            death_column=scenario.death_column,
            lost="project",
            n_boot=n_boot,
            seed=rng,
        )
    usual = result.estimates.iloc[0]
    # What interval="realised" gives, without resampling again.
    realised = replace(result._inference, realised=True).table(grouped=False).iloc[0]
    test = result.fit_test
    return {
        "bias": usual["prevalence"] / expected - 1,
        "covers expected": usual["lower"] <= expected <= usual["upper"],
        "covers realised": realised["lower"] <= alive <= realised["upper"] if test else np.nan,
        "Poisson test rejects": test.pvalue < 0.05 if test else np.nan,
        "bootstrap test rejects": test.bootstrap_pvalue < 0.05 if test else np.nan,
        "warned": bool(caught),
        "truth check": alive / expected - 1,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in (("--registries", 500), ("--n-boot", 200), ("--jobs", 1)):
        parser.add_argument(name, type=int, default=default)
    args, rows = parser.parse_args(), {}
    for number, scenario in enumerate(SCENARIOS):
        expected = expected_prevalence(scenario)
        seeds = np.random.SeedSequence(number).spawn(args.registries)
        options = {"n_jobs": args.jobs, "label": scenario.name, "prefer": "processes"}
        runs = pd.DataFrame(run_tasks(run, (scenario, args.n_boot, expected), seeds, **options))
        rows[scenario.name] = {"expected": expected, "bias se": 100 * runs["bias"].sem()}
        rows[scenario.name] |= dict(100 * runs.astype(float).mean())
    print("Per cent, but for the expected prevalence:")
    print(pd.DataFrame(rows).T.round(1).to_string())


if __name__ == "__main__":
    main()
