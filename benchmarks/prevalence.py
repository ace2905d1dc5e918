"""The speed and memory of `prevalence`.

    python benchmarks/prevalence.py [--million] [--n-boot 1000]

The peer is the method as usually written: lifelines refits a Weibull model to each resample, and
each life is drawn. It runs 10 resamples, and its time is scaled up. Times are CPU seconds.
"""

import argparse
import resource
import sys
import time

import numpy as np
import pandas as pd

import recsurv_sm as rs

INDEX, YEAR = "2020-01-01", 365.25
OPTIONS = {
    "inc_formula": "entrydate ~ sex",
    "surv_formula": "Surv(time, status) ~ age + sex",
    "death_column": "eventdate",
    "population_size": 1e9,
    "seed": 1,
    "progress": False,
}


def seconds(work, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return float(np.median(times))


def peer(registry, n_boot):
    from lifelines import WeibullAFTFitter

    rng, alive = np.random.default_rng(1), []
    cases = registry[["time", "status", "age"]].assign(male=registry["sex"] == "M").astype(float)
    for _ in range(n_boot):
        resample = cases.sample(frac=1, replace=True, random_state=rng, ignore_index=True)
        fit = WeibullAFTFitter().fit(resample, "time", "status")
        drawn = resample.sample(rng.poisson(len(cases)), replace=True, random_state=rng)
        scale = np.exp(
            drawn.assign(Intercept=1)[["age", "male", "Intercept"]] @ fit.params_["lambda_"]
        )
        life = scale * rng.weibull(np.exp(fit.params_["rho_"].iloc[0]), len(drawn))
        days = rng.uniform(10 * YEAR, 20 * YEAR, len(drawn))
        alive.append(np.sum((life > days) & (drawn["age"] + days / YEAR < 100)))
    return np.mean(alive)


def guide(n_boot):
    registry = rs.simulate_registry(seed=1)

    def timed(years, **more):
        options = {**OPTIONS, **more, "n_boot": n_boot}
        return seconds(lambda: rs.prevalence(INDEX, years, registry, **options), repeats=5)

    times = pd.Series({"main": timed([3, 5, 10, 20]), "fixed cure": timed(20, cure_time=5 * YEAR)})
    peer(registry, 1)
    theirs = seconds(lambda: peer(registry, 10)) * n_boot / 10
    print(times.round(2).to_string())
    print(f"peer {theirs:.0f}: {theirs / times['main']:.0f} times the main example's")


def million(n_boot):
    registry = rs.simulate_registry(100_000, seed=1)
    # Unrounded ages, so that no two cases share their covariates.
    registry["age"] += np.random.default_rng(1).uniform(0, 0.1, len(registry))
    taken = seconds(
        lambda: rs.prevalence(INDEX, [3, 5, 10, 20], registry, n_boot=n_boot, **OPTIONS)
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    print(f"{len(registry):,} cases, {n_boot} resamples: {taken:.0f} s, peak {megabytes:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--million", action="store_true")
    parser.add_argument("--n-boot", type=int, default=1000)
    args = parser.parse_args()
    (million if args.million else guide)(args.n_boot)
