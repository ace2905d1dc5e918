import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

TERMS = ["x1", "x2", "x3"]


@pytest.fixture(scope="session")
def rate_ratios():
    """A quick method of a user's: crude rate ratios, jittered by its seed."""

    def rate_ratios(cohort, seed, fragile=False):
        if fragile and len(cohort) % 3 == 0:
            raise ArithmeticError(f"cannot manage {len(cohort)} rows")
        if fragile and len(cohort) % 3 == 1:
            warnings.warn(f"{len(cohort)} rows are awkward", stacklevel=1)
        exposed = np.stack([cohort[TERMS], 1 - cohort[TERMS]]).transpose(0, 2, 1)
        events = exposed @ cohort["status"].to_numpy()
        rates = events / (exposed @ (cohort["stop"] - cohort["start"]).to_numpy())
        jitter = np.random.default_rng(seed).normal(0, 0.001)
        params = pd.Series(np.log(rates[0] / rates[1]) + jitter, TERMS)
        bse = pd.Series(np.sqrt((1 / events).sum(axis=0)), TERMS)

        def conf_int(alpha):
            return np.column_stack(stats.norm.interval(1 - alpha, params, bse))

        return SimpleNamespace(params=params, bse=bse, conf_int=conf_int)

    return rate_ratios


@pytest.fixture
def study(rate_ratios):
    """Run a small study, with any arguments changed."""
    from recsurv_sm import run_study

    def study(**changes):
        settings = {"population": 3, "methods": [rate_ratios], "n": 150, "share_prior": [0.1, 1]}
        return run_study(**settings | {"replicates": 3, "paired": False, "seed": 1} | changes)

    return study
