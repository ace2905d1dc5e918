"""Complete cases against imputed covariates, when missingness depends on the outcome.

Run: python validation/missing_covariates.py [cohorts]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import recsurv_sm as rs

TRUTH = pd.Series({"amount": 0.4, "level[T.b]": 0.3, "level[T.c]": 0.7, "flag": 0.5})
FORMULA = "Surv(start, stop, status) ~ amount + level + flag"


def cohort(rng, n=1000, follow_up=3.0):
    """Rates that rise by 30% with each of the first two episodes. A fifth were at risk before."""
    flag = rng.integers(2, size=n)
    amount = rng.normal(0.5 * flag, 1)
    level = np.digitize(rng.normal(0.3 * amount, 1), [-0.4, 0.5])
    risk = 0.2 * np.exp(0.4 * amount + np.array([0, 0.3, 0.7])[level] + 0.5 * flag)
    prior = rng.uniform(0, 3, n) * (rng.random(n) < 0.2)
    rows = []
    for i in range(n):
        time, end, count = -prior[i], rng.uniform(1, follow_up), 0
        while time < end:
            stop = time + rng.exponential(1 / (risk[i] * 1.3 ** min(count, 2)))
            if stop > 0:
                values = (amount[i], "abc"[level[i]], flag[i], prior[i])
                rows.append((i, max(time, 0), min(stop, end), stop < end, *values))
            time, count = stop, count + 1
    names = ["id", "start", "stop", "status", "amount", "level", "flag", "prior"]
    return pd.DataFrame(rows, columns=names)


def hide(rng, data):
    """Each of two covariates is missing for 10% with an event, and for 45% without."""
    chance = np.where(data.groupby("id")["status"].any(), 0.1, 0.45)
    lost = {name: (rng.random(len(chance)) < chance)[data["id"]] for name in ("amount", "level")}
    return data.assign(**{name: data[name].mask(rows) for name, rows in lost.items()})


def one_cohort(seed):
    rng = np.random.default_rng(seed)
    whole = cohort(rng)
    partial = hide(rng, whole)
    runs = {"nothing missing": (whole, False), "complete cases": (partial, False)}
    for name, (data, impute) in (runs | {"imputed": (partial, True)}).items():
        options = {"m": 10, "seed": seed, "max_episode": 2, "impute_covariates": impute}
        fit = rs.rec_ev_fit(FORMULA, data, id="id", old_ind="prior", progress=False, **options)
        table = fit.summary_frame().loc[TRUTH.index]
        covers = (table["lower"] < TRUTH) & (table["upper"] > TRUTH)
        yield pd.DataFrame({"method": name, "bias": table["coef"] / TRUTH - 1, "covers": covers})


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*rows were dropped")
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    found = pd.concat(part for seed in range(count) for part in one_cohort(seed))
    groups = found.rename_axis("term").groupby(["method", "term"], sort=False)
    table = groups.agg(bias=("bias", "mean"), error=("bias", "sem"), coverage=("covers", "mean"))
    print((100 * table).round(1))
