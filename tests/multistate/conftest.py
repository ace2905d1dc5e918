import pytest

import recsurv_sm as rs
from recsurv_sm.base.errors import collect_warnings

YEAR = 365.0
RISING = rs.Population(
    [("weibull", 7.3, 1.0), ("weibull", 6.7, 1.0), ("weibull", 6.3, 1.0)],
    drop_out=[("weibull", 8.8, 1.0)],
    effects={"x1": 0.5, "x2": -0.4},
    effect_scale="hazard",
    follow_up=4 * YEAR,
    max_prior=6 * YEAR,
)


def draw(n=400, seed=1, theta=0.4, share=0.6, **changes):
    population = RISING.replace(**changes)
    options = {"share_prior": share, "frailty_variance": theta, "clock": "entry"}
    return rs.simulate_cohort(population, n, **options, staggered=False, seed=seed)


def quiet_fit(data, terms="x1 + x2", **options):
    """A fit whose warnings are left in its `cautions`."""
    with collect_warnings():
        options = {"id": "id", "old_ind": "prior_time"} | options
        return rs.rec_ev_ml(f"Surv(start, stop, status) ~ {terms}", data, **options)


@pytest.fixture(scope="session")
def simulate():
    return draw


@pytest.fixture(scope="session")
def fit_ml():
    return quiet_fit


@pytest.fixture(scope="session")
def cohort():
    return draw(death=("weibull", 8.3, 1.0), death_effects={"x1": 0.6})


@pytest.fixture(scope="session")
def fit(cohort):
    return quiet_fit(cohort, "x1 + x2 + terminal(death)")
