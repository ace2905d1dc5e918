"""Run one Python contender on one job, and print its time, memory and answer as JSON.

Each contender prepares what is not to be timed, and returns the work that is. The work returns
estimates and their standard errors.
"""

import json
import resource
import sys
import time
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

# lifelines and statsmodels take no Surv() formula: these are the one model that they are given.
TERMS, STRATA = ["x", "x.1", "x.2"], ["risk.bef", "k1"]
NO_ANSWER = [], []
WARM_UP_ROWS = 10_000


def our_call(name, task, data):
    import recsurv_sm as rs

    return getattr(rs, name)(task["formula"], data, **task["options"])


def our_fit(task, data):
    def work():
        fit = our_call(task["call"], task, data)
        return fit.params, fit.bse

    return work


def mean(task, data):
    def work():
        last = our_call("mean_cumulative_function", task, data).tail(1)
        return last["mcf"], last["se"]

    return work


def unchecked(call, *arguments):
    def work():
        call(*arguments)
        return NO_ANSWER

    return work


def summary(task, data):
    fit = our_call("coxph", task, data)
    return unchecked(lambda: str(fit.summary()))


def predict_episodes(task, data):
    fit = our_call("rec_ev_fit", task, data)
    rng = np.random.default_rng(0)
    new = pd.DataFrame(rng.integers(2, size=(100, 3)), columns=TERMS)
    has_past = np.arange(100) % 2
    new["risk.bef"] = has_past
    new["old"] = has_past * rng.uniform(0, 1500, 100)
    new["earlier_episodes"] = 2 * has_past
    return unchecked(fit.predict_episodes, new, [100, 365, 1000])


def read_table(task, data):
    import recsurv_sm as rs

    return unchecked(rs.read_table, task["path"])


def read_csv(task, data):
    return unchecked(pd.read_csv, task["path"])


def pypi_survival(task, data):
    from survival import r

    def work():
        fit = r.coxph(task["formula"], data)
        return np.array(r.coef(fit))[:3], np.sqrt(np.diag(r.vcov(fit)))[:3]

    return work


def lifelines(task, data):
    from lifelines import CoxTimeVaryingFitter

    def work():
        rows = data[[*TERMS, *STRATA, "nid", "start2", "stop2", "status"]]
        fit = CoxTimeVaryingFitter()
        fit.fit(rows, "status", "start2", "stop2", id_col="nid", strata=STRATA)
        return fit.params_, fit.standard_errors_

    return work


def statsmodels(task, data):
    from statsmodels.duration.hazard_regression import PHReg

    def work():
        strata = data.groupby(STRATA).ngroup()
        times = (data["stop2"], data[TERMS], data["status"], data["start2"])
        fit = PHReg(*times, strata=strata, ties="efron").fit()
        return fit.params, fit.bse

    return work


def read_columns(folder):
    columns = {path.name: np.fromfile(path) for path in sorted(folder.iterdir())}
    for name in columns:
        if name in ("id", "nid"):
            columns[name] = columns[name].astype(np.int64)
        elif name.startswith("centre"):
            columns[name] = pd.Series(columns[name]).map("c{:.0f}".format, na_action="ignore")
    return pd.DataFrame(columns, copy=False)


def peak_megabytes():
    # On Linux, getrusage starts from the peak of the process that started this one.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main():
    task = json.loads(sys.argv[1])
    path = Path(task["path"])
    data = read_columns(path) if path.is_dir() else pd.DataFrame()
    prepare = partial(globals().get(task["call"], our_fit), task)
    prepare(data.head(WARM_UP_ROWS))()  # imports, and compiled code
    at_rest = peak_megabytes()
    times = []
    began = time.perf_counter()
    while len(times) < 51 and time.perf_counter() - began < (8 if len(times) < 3 else 2):
        work = prepare(data)
        start = time.perf_counter()
        coef, se = work()
        times.append(time.perf_counter() - start)
    package = "recsurv_sm" if task["tool"] in ("recsurv-sm", "earlier") else task["tool"]
    found = {
        "seconds": np.median(times),
        "runs": len(times),
        "mb": peak_megabytes(),
        "mb_per_row": (peak_megabytes() - at_rest) / max(len(data) - WARM_UP_ROWS, 1),
        "version": getattr(import_module(package), "__version__", "unknown"),
        "coef": list(coef),
        "se": list(se),
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main()
