"""Run one Python contender on one job, and print its time, memory and answer as JSON."""

import json
import resource
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

# lifelines and statsmodels take no Surv() formula: these are the one model that they are given.
TERMS, STRATA = ["x", "x.1", "x.2"], ["risk.bef", "k1"]


def recsurv_sm(task, data):
    import recsurv_sm as rs

    fit = getattr(rs, task["call"])(task["formula"], data, **task["options"])
    return fit.params, fit.bse


def pypi_survival(task, data):
    from survival import r

    fit = r.coxph(task["formula"], data)
    return np.array(r.coef(fit))[:3], np.sqrt(np.diag(r.vcov(fit)))[:3]


def lifelines(task, data):
    from lifelines import CoxTimeVaryingFitter

    rows = data[[*TERMS, *STRATA, "nid", "start2", "stop2", "status"]]
    fit = CoxTimeVaryingFitter().fit(rows, "status", "start2", "stop2", id_col="nid", strata=STRATA)
    return fit.params_, fit.standard_errors_


def statsmodels(task, data):
    from statsmodels.duration.hazard_regression import PHReg

    strata = data.groupby(STRATA).ngroup()
    times = (data["stop2"], data[TERMS], data["status"], data["start2"])
    fit = PHReg(*times, strata=strata, ties="efron").fit()
    return fit.params, fit.bse


def peak_megabytes():
    # On Linux, getrusage starts from the peak of the process that started this one.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main():
    task = json.loads(sys.argv[1])
    columns = {path.name: np.fromfile(path) for path in sorted(Path(task["path"]).iterdir())}
    for name in ("id", "nid"):
        if name in columns:
            columns[name] = columns[name].astype(np.int64)
    data = pd.DataFrame(columns, copy=False)
    run = partial(globals()[task["tool"].lower().replace("-", "_").replace(" ", "_")], task)
    run(data.head(2000))  # imports, and compiled code
    times = []
    while len(times) < 51 and (sum(times) < 3 or (len(times) < 3 and sum(times) < 20)):
        start = time.perf_counter()
        coef, se = run(data)
        times.append(time.perf_counter() - start)
    found = {"seconds": np.median(times), "mb": peak_megabytes()}
    print(json.dumps(found | {"coef": list(coef), "se": list(se)}))


if __name__ == "__main__":
    main()
