"""Saves one result of each kind, with what it predicts, for later releases to read.

Run it once for each new format version, with the new folder's name. Never overwrite a folder.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import recsurv_sm as rs

NEW = pd.DataFrame(
    {"x1": [0, 1], "x2": [1, 0], "group": ["a", "b"], "age": [35.0, 50.0], "id": [3, 8]}
).assign(k=[0, 1], earlier_episodes=[0, 2], prior_time=[0.0, 900.0], time=[300.0, 500.0])


def results():
    cohort = rs.simulate_cohort(n=60, share_prior=0.5, frailty_variance=1, seed=1)
    cohort = cohort.assign(
        group=pd.Categorical(np.where(cohort["x3"], "b", "a")),
        age=30.0 + cohort["id"] % 25,
        k=(cohort["episode"] - 1).clip(upper=1),
        time=cohort["stop"] - cohort["start"],
    )
    formula = "Surv(start, stop, status) ~ x1 + group + ns(age, 2)"
    options = {"id": "id", "old_ind": "prior_time", "max_episode": 2, "m": 2, "seed": 1}
    gaps = cohort.assign(x1=cohort["x1"].mask(cohort["id"] % 9 == 0))
    return {
        "cox": rs.coxph(formula + " + strata(k) + frailty(id)", cohort),
        "compoisson": rs.glm_cmp("episode ~ x1 + group + offset(log(time))", cohort),
        "cmp": rs.rec_ev_fit(formula, gaps, frailty=True, impute_covariates=True, **options),
        "history": rs.rec_ev_fit(formula, cohort, imputer="history", time_scale="gap", **options),
        "joint": rs.rec_ev_fit(formula, cohort, imputer="joint", frailty=True, **options),
    }


def answers(result):
    found = {"params": result.params, "bse": result.bse, "predict": result.predict(NEW)}
    if hasattr(result, "predict_survival"):
        found["survival"] = result.predict_survival(NEW, times=[200]).select_dtypes("number")
        found["residuals"] = result.martingale_residuals[:5]
    if hasattr(result, "prior_counts"):
        found["counts"] = result.imputed_data["earlier_episodes_2"][-20:]
        found["imputation_model"] = result.imputation_model.params
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}


if __name__ == "__main__":
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir()
    made = results()
    for name, result in made.items():
        result.save(folder / f"{name}.zip")
    expected = {name: answers(result) for name, result in made.items()}
    (folder / "answers.json").write_text(json.dumps(expected) + "\n")
