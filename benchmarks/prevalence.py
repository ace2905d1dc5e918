"""The speed and memory of `prevalence`.

    python benchmarks/prevalence.py [--million | --methods] [--n-boot 1000]

The peer is the method as usually written: lifelines refits a Weibull model to each resample, and
each life is drawn. It runs 10 resamples, and its time is scaled up. Times are CPU seconds.

--million compares influence values with the bootstrap on a million cases. A smaller --n-boot is
scaled up to 1,000 resamples. --methods times each public method at 10,000 and 100,000 cases.
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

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


def unrounded_registry(n):
    """No two cases share their covariates."""
    registry = rs.simulate_registry(n / 10, seed=1)
    registry["age"] += np.random.default_rng(1).uniform(0, 0.1, len(registry))
    return registry


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def million(n_boot):
    registry = unrounded_registry(1_000_000)

    def estimate(data=registry, **options):
        return rs.prevalence(INDEX, [3, 5, 10, 20], data, **OPTIONS, **options, n_jobs=1)

    estimate(registry[::1000], n_boot=0)  # For the imports.
    influence = seconds(estimate)
    print(f"{len(registry):,} cases, influence: {influence:.1f} s, peak {peak_megabytes():.0f} MB")
    with_range = seconds(lambda: estimate().summary())
    print(f"with the summary's range: {with_range:.1f} s, peak {peak_megabytes():.0f} MB")
    fixed = seconds(lambda: estimate(method="bootstrap", n_boot=0))
    resampling = seconds(lambda: estimate(method="bootstrap", n_boot=n_boot)) - fixed
    whole = fixed + resampling * 1000 / n_boot
    print(f"1,000 resamples, from {n_boot}: {whole:.0f} s, {whole / influence:.0f} times as long")


def methods_on(n, folder):
    """The seconds of each public call."""
    import matplotlib.pyplot as plt

    registry, formula, times = unrounded_registry(n), OPTIONS["surv_formula"], [365, 1826, 3652]
    registry["year"] = registry["entrydate"].dt.year
    registry["person"] = np.arange(len(registry))
    relative = {"dist": "piecewise", "life_table": rs.LifeTable.uk()}
    people = {(sex, age): 1e8 for sex in "FM" for age in range(0, 100, 5)}
    reported = {"by": "sex", "standard_population": "europe", "population_size": people}
    reported |= {"since_diagnosis": [1, 5, 10], "id": "person", **relative}

    def estimate(index=INDEX, years=(5, 20), **options):
        return rs.prevalence(index, years, registry, **OPTIONS | options, method="influence")

    survival, result = rs.survreg(formula, registry, **relative), estimate(**relative)
    incidence = rs.fit_incidence("entrydate ~ sex", registry, trend=True, season=1)
    calls = {
        f"survreg, {dist}": lambda dist=dist: rs.survreg(formula, registry, dist)
        for dist in ("weibull", "lognormal", "gompertz", "gengamma", "spline", "piecewise")
    }
    calls |= {
        "survreg, life table": lambda: rs.survreg(formula, registry, **relative),
        "survreg, mixture cure": lambda: rs.survreg(formula, registry, cure="mixture"),
        "survreg, clusters": lambda: rs.survreg(f"{formula} + cluster(person)", registry),
        "predict_survival": lambda: survival.predict_survival(registry, times),
        "standardize": lambda: survival.standardize("sex", times),
        "fit_incidence": lambda: incidence.refit(registry),
        "incidence predict": lambda: incidence.predict(registry["entrydate"]),
        "prevalence": estimate,
        "prevalence, life table": lambda: estimate(**relative),
        "prevalence, year in formula": lambda: estimate(surv_formula=f"{formula} + year"),
        "prevalence, three dates": lambda: estimate(["2018-01-01", INDEX, "2025-01-01"]),
        "prevalence, every table": lambda: estimate(years=[5, "complete"], **reported),
        "sensitivity": lambda: result.sensitivity,
        "simulate(1)": lambda: result.simulate(1),
        "plot_survival": result.plot_survival,
    }
    for name, fit in {"survreg": survival, "incidence": incidence, "prevalence": result}.items():
        calls[f"{name} summary"] = fit.summary
        calls[f"{name} plot"] = fit.plot
        calls[f"{name} save"] = lambda fit=fit: fit.save(folder / "fit.zip")
        calls[f"{name} load"] = lambda: rs.load(folder / "fit.zip")
    taken = {name: seconds(call) for name, call in calls.items()}
    plt.close("all")
    return taken


def methods():
    with tempfile.TemporaryDirectory() as folder:
        methods_on(1000, Path(folder))  # For the imports.
        table = pd.DataFrame({n: methods_on(n, Path(folder)) for n in (10_000, 100_000)})
    print(table.assign(ratio=table[100_000] / table[10_000]).round(2).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--million", action="store_true")
    parser.add_argument("--methods", action="store_true")
    parser.add_argument("--n-boot", type=int, default=1000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", rs.RecsurvWarning)
    if args.methods:
        methods()
    else:
        (million if args.million else guide)(args.n_boot)
