"""The benchmark's jobs and their data.

A job's first contender is the yardstick. ``within`` is how far another's answer may be from it.
"""

import numpy as np
import pandas as pd

import recsurv_sm as rs

PAPER = "Surv(start2, stop2, status) ~ x + x.1 + x.2"
STRATIFIED = PAPER + " + strata(risk.bef, k1)"
FRAILTY = STRATIFIED + " + frailty(nid)"
COUNTS = "events ~ x + x.1 + x.2 + offset(log(exposure))"
LARGE = "Surv(start, stop, status) ~ x1 + x2 + x3"
BY_EPISODE = LARGE + " + strata(k)"
LARGE_FRAILTY = BY_EPISODE + " + frailty(id)"
MAIN_JOB = {"id": "nid", "old_ind": "old", "risk_bef": "risk.bef", "frailty": True, "seed": 1234}
LARGE_JOB = {"id": "id", "old_ind": "prior_time", "frailty": True, "seed": 1, "max_episode": 5}


def ours(formula, call="coxph", label="recsurv-sm", **options):
    return {
        "tool": "recsurv-sm",
        "call": call,
        "formula": formula,
        "label": label,
        "options": options,
    }


def peer(tool, formula, **more):
    return {"tool": tool, "formula": formula, **more}


def against_r(title, data, formula):
    contenders = [ours(formula), peer("R coxph", formula, within=1e-4)]
    return {"title": title, "data": data, "contenders": contenders}


JOBS = {
    "frailty": {
        "title": "one frailty fit of the paper's cohort",
        "data": "paper_sample",
        # The peers stop their search for theta early, and approximate the standard errors.
        "contenders": [
            ours(FRAILTY),
            peer("R coxph", FRAILTY, within=0.2),
            peer("PyPI survival", FRAILTY, within=0.2),
        ],
    },
    "main": {
        "title": "the main job on it, with frailty and m=5",
        "data": "paper_sample",
        "contenders": [
            ours(PAPER, "rec_ev_fit", m=5, **MAIN_JOB),
            peer("R coxph", FRAILTY, label="R coxph, five fits", times=5),
        ],
    },
    "plain": {
        "title": "the same model without frailty",
        "data": "paper_sample",
        "contenders": [
            ours(STRATIFIED),
            peer("R coxph", STRATIFIED, within=1e-4),
            peer("PyPI survival", STRATIFIED, within=1e-4),
            peer("lifelines", STRATIFIED, within=1e-4),
            peer("statsmodels", STRATIFIED, within=1e-4),
        ],
    },
    "counts": {
        "title": "COM-Poisson regression of its counts",
        "data": "paper_counts",
        "contenders": [ours(COUNTS, "glm_cmp"), peer("R glmmTMB", COUNTS, within=0.01)],
    },
    "million": {
        "title": "a million rows",
        "data": "rows-1000000",
        "contenders": [
            ours(LARGE_FRAILTY, label="recsurv-sm, with frailty"),
            ours(BY_EPISODE, label="recsurv-sm, without"),
            peer("R coxph", BY_EPISODE, label="R coxph, without"),
        ],
    },
    "scaling": {
        "title": "a frailty fit, at ten times the rows each time",
        "data": None,
        "contenders": [
            ours(LARGE_FRAILTY, label=f"{10**k:,} rows") | {"data": f"rows-{10**k}"}
            for k in range(4, 8)
        ],
    },
    "covariates": against_r(
        "100 covariates, 100,000 rows",
        "wide-100000",
        BY_EPISODE + "".join(f" + z{j}" for j in range(97)),
    ),
    "strata": against_r("10,000 strata, a million rows", "rows-1000000", LARGE + " + strata(site)"),
    "ties": against_r("36 distinct times, a million rows", "tied-1000000", BY_EPISODE),
    "robust": against_r(
        "cluster-robust errors, 5 million rows",
        "rows-5000000",
        LARGE + " + strata(site) + cluster(id)",
    ),
    "imputations": {
        "title": "imputations of 100,000 rows, with frailty",
        "data": "rows-100000",
        "contenders": [
            ours(LARGE, "rec_ev_fit", "m=100, two workers", m=100, n_jobs=2, **LARGE_JOB),
            ours(LARGE, "rec_ev_fit", "m=100, one worker", m=100, **LARGE_JOB) | {"within": 0},
            ours(LARGE, "rec_ev_fit", "m=2, one worker", m=2, **LARGE_JOB),
        ],
    },
}


def paper_sample(source):
    if source is not None:
        return pd.read_csv(source / "paper_sample.csv")
    cohort = rs.simulate_cohort(seed=1234)
    names = {"id": "nid", "start": "start2", "stop": "stop2", "prior_time": "old"}
    names |= {"risk_before": "risk.bef", "x1": "x", "x2": "x.1", "x3": "x.2"}
    return cohort.rename(columns=names).assign(k1=cohort["true_episode"] - 1)


def large_cohort(n_rows):
    """The paper's population with a frailty variance of 0.2, cut to a number of rows."""
    cohort = rs.simulate_cohort(n=n_rows // 4, frailty_variance=0.2, seed=1)
    cohort["id"] = np.random.default_rng(1).permutation(n_rows // 4 + 1)[cohort["id"]]
    cohort = cohort.sort_values(["id", "start"]).head(n_rows)
    assert len(cohort) == n_rows
    cohort = cohort.assign(k=np.minimum(cohort["true_episode"], 10), site=cohort["id"] % 10_000)
    return cohort[["id", "start", "stop", "status", "x1", "x2", "x3", "k", "site", "prior_time"]]


def make_data(name, source):
    if name == "paper_sample":
        return paper_sample(source)
    if name == "paper_counts":
        rows = paper_sample(source).eval("exposure = stop2 - start2").groupby("nid")
        totals = rows[["status", "exposure"]].sum().rename(columns={"status": "events"})
        return rows[["x", "x.1", "x.2"]].first().join(totals)
    kind, n_rows = name.split("-")
    cohort = large_cohort(int(n_rows))
    if kind == "wide":
        noise = np.random.default_rng(2).normal(size=(len(cohort), 97))
        return cohort.join(pd.DataFrame(noise, index=cohort.index).add_prefix("z"))
    if kind == "tied":
        start, stop = cohort["start"] // 30.5, cohort["stop"] // 30.5 + 1
        return cohort.assign(start=start, stop=stop)
    return cohort


def write_data(name, folder, source):
    """A folder with a file of doubles for each column, which R and Python read alike."""
    path = folder / name
    if not path.exists():
        path.mkdir()
        for column, values in make_data(name, source).items():
            values.to_numpy(float).tofile(path / column)
    return path
