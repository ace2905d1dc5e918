"""Bias, coverage and warnings of rec_ev_ml on cohorts whose hazard ratios are known.

    python validation/episode_ml.py papers RESULTS.csv
    python validation/episode_ml.py broken RESULTS.csv
    python validation/episode_ml.py worlds RESULTS.csv --simulator worlds.py

``papers`` is populations 1 to 3 at each share with prior time. ``broken`` has populations that the
model cannot describe. ``worlds`` takes a simulator that is independent of the package: a file with
``WORLDS``, ``FORMULA`` and ``cohort(world, seed)``. A run adds what RESULTS.csv lacks, and prints
the table.
"""

import argparse
import runpy
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import recsurv_sm as rs

FORMULA = "Surv(start, stop, status) ~ x1 + x2 + x3"
OWN = {"formula": FORMULA, "id": "id", "old_ind": "prior_time"}
METHODS = {
    "ml": lambda seed, **arguments: rs.rec_ev_ml(**arguments),
    **{
        name: partial(rs.rec_ev_fit, imputer=name, frailty=True, progress=False)
        for name in ("cmp", "history", "joint")
    },
}


def own_cohort(population, share, theta, seed):
    options = {"share_prior": share, "frailty_variance": theta, "clock": "entry", "seed": seed}
    return rs.simulate_cohort(population, 1000, **options)


def papers(_):
    """Each setting's cohorts by seed, the arguments of its fits, and its true effects."""
    return {
        f"{number}, {share}": (partial(own_cohort, number, share, 0.0), OWN, (0.25, 0.5, 0.75))
        for number in (1, 2, 3)
        for share in (0.1, 0.3, 0.5, 1.0)
    }


def broken(_):
    plain = rs.populations[3].replace(effect_scale="hazard")
    effects = {"x1": 0.25, "x2": 0.5}
    populations = {
        "an effect reverses after an episode": plain.replace(
            effects=effects | {"x3": [0.75, -0.3]}
        ),
        "a treatment from entry is not declared": plain.replace(
            effects=effects | {"x3": -1.5}, since_entry="x3", follow_up=3650
        ),
    }
    return {
        name: (partial(own_cohort, population, 0.7, 0.3), OWN, (0.25, 0.5, np.nan))
        for name, population in populations.items()
    }


def worlds(path):
    simulator, settings = runpy.run_path(path), {}
    for name, world in simulator["WORLDS"].items():
        formula = simulator["FORMULA"] + " + terminal(death)" * bool(world.death)
        arguments = {"formula": formula, "id": "id", "old_ind": "old"}
        arguments["since_entry"] = ["x1"] * world.since_entry
        settings[name] = (partial(simulator["cohort"], world), arguments, world.beta)
    return settings


def one_fit(method, setting, seed):
    draw, arguments, truth = setting
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.RecsurvWarning)
        fit = METHODS[method](data=draw(seed), seed=seed, **arguments)
    rows = fit.summary_frame().loc[["x1", "x2", "x3"], ["coef", "lower", "upper"]].reset_index()
    return rows.assign(truth=truth, theta=fit.theta, said=" ".join(fit.cautions))


def report(results):
    """Bias in per cent (for a true 0, the estimate times 100), coverage, and mean length."""
    truth, said = results["truth"], results["said"].astype(object).fillna("")
    results = results.assign(
        bias=100 * (results["coef"] - truth) / truth.replace(0, 1),
        covers=100 * truth.between(results["lower"], results["upper"]),
        length=results["upper"] - results["lower"],
        misfit=100 * said.str.contains("does not fit"),
        warned=100 * (said != ""),
    )
    terms = results.groupby(["method", "setting", "term"], sort=False).agg(
        bias=("bias", "mean"),
        error=("bias", "sem"),
        coverage=("covers", "mean"),
        length=("length", "mean"),
    )
    terms = terms.round({"bias": 1, "error": 1, "coverage": 1, "length": 3}).map(str)
    fits = results.groupby(["method", "setting"], sort=False)
    others = fits[["theta", "misfit", "warned"]].mean().round(2).assign(n=fits["seed"].nunique())
    return terms.groupby(["method", "setting"], sort=False).agg(", ".join).join(others)


def main():
    studies = {"papers": papers, "broken": broken, "worlds": worlds}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("results", type=Path)
    parser.add_argument("--simulator")
    parser.add_argument("--cohorts", type=int, default=200)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["ml"])
    parser.add_argument("--only", nargs="+", help="the names of some settings")
    arguments = parser.parse_args()
    path, keys = arguments.results, ["method", "setting", "seed"]
    done = set(pd.read_csv(path)[keys].itertuples(index=False, name=None)) if path.exists() else ()
    settings = studies[arguments.study](arguments.simulator)
    for seed in range(arguments.cohorts):
        for name in arguments.only or settings:
            for method in arguments.methods:
                if (method, name, seed) not in done:
                    rows = one_fit(method, settings[name], seed)
                    rows = rows.assign(method=method, setting=name, seed=seed)
                    rows.to_csv(path, mode="a", header=not path.exists(), index=False)
    print(report(pd.read_csv(path)).to_string())


if __name__ == "__main__":
    main()
