from functools import partial

import pytest

import recsurv_sm as rs


@pytest.fixture(scope="session")
def registry():
    return rs.simulate_registry(seed=1)


@pytest.fixture(scope="session")
def estimate(registry):
    """`prevalence` at the end of the registry, with the usual models and few resamples."""
    usual = {
        "index": "2020-01-01",
        "num_years_to_estimate": [5, 20],
        "data": registry,
        "inc_formula": "entrydate ~ sex",
        "surv_formula": "Surv(time, status) ~ age + sex",
        "death_column": "eventdate",
    }
    return partial(rs.prevalence, **usual, n_boot=20, seed=1)


@pytest.fixture(scope="session")
def relative(estimate):
    """`estimate` with a life table, and intervals from influence values."""
    return partial(estimate, dist="piecewise", life_table=rs.LifeTable.uk(), method="influence")
