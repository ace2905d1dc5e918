"""Write the two simulated spreadsheets that the sick-leave page analyses."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import recsurv_sm as rs

BEGINS = pd.Timestamp("2020-01-01")
DAYS = 1460

workers = rs.Population(
    [("weibull", 7.8, 1.0), ("weibull", 6.9, 1.0), ("weibull", 6.3, 1.0)],
    drop_out=[("weibull", 8.8, 1.0)],
    effects={"nights": np.log(1.5), "manual": np.log(1.25)},
    covariates={"nights": stats.bernoulli(0.3)},
    effect_scale="hazard",
    duration=5,
)
cohort = rs.simulate_cohort(
    workers, 2000, follow_up=DAYS, max_prior=2900, share_prior=0.6, frailty_variance=0.4, seed=1
)


def date(days):
    return BEGINS + pd.to_timedelta(np.ceil(days), unit="D")


first, last = cohort.groupby("id").first(), cohort.groupby("id").last()
staff = pd.DataFrame(
    {
        "hired": date(first["start"] - first["prior_time"] - 1),
        "left": date(last["stop"]).where((last["stop"] < DAYS - 1) & (last["status"] == 0)),
        "shift": first["nights"].map({0: "day", 1: "night"}),
        "job": first["manual"].map({0: "clerical", 1: "manual"}),
    }
)
back = cohort.groupby("id")["start"].shift(-1).fillna(cohort["stop"] + 5)
leaves = pd.DataFrame({"worker": cohort["id"], "from": date(cohort["stop"]), "to": date(back - 1)})
here = Path(__file__).parent
staff.rename_axis("worker").to_excel(here / "staff.xlsx")
leaves[cohort["status"] == 1].to_excel(here / "leaves.xlsx", index=False)
