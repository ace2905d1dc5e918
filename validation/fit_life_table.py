"""Fit the curves behind `LifeTable.uk()`.

    python validation/fit_life_table.py uk_survival.csv

The file has columns ``age`` (1 to 100), ``sex`` and ``surv``, survival from birth to that birthday.
"""

import sys

import numpy as np
import pandas as pd
from scipy import optimize

from recsurv_sm.survival.parametric.life_table import makeham_hazard


def misfit(params, survival):
    """Errors in survival and, since the old have little of it left, in the log hazard too."""
    hazard = makeham_hazard(params, np.arange(len(survival)))
    observed = -np.diff(np.log(survival), prepend=0)
    return np.r_[np.exp(-hazard.cumsum()) - survival, 0.02 * np.log(hazard / observed)[40:]]


def main(path):
    for sex, rows in pd.read_csv(path).sort_values("age").groupby("sex"):
        survival = rows["surv"].to_numpy()
        start, lowest = [0.005, 0.0002, -4.0, 1.0, 0, 0, 0], [0, 0] + [-np.inf] * 5
        fit = optimize.least_squares(misfit, start, bounds=(lowest, np.inf), args=(survival,))
        params = fit.x.round(5)
        errors = np.abs(misfit(params, survival))
        print(
            f"{sex}: {tuple(params.tolist())}; largest error {errors[: len(survival)].max():.4f} "
            f"in survival, {errors[len(survival) :].max() / 0.02:.0%} in a hazard from age 40"
        )


if __name__ == "__main__":
    main(sys.argv[1])
