from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import recsurv_sm as rs
from recsurv_sm.base.compute import recycling

SIZE = 100_000


def test_memory_is_given_out_again_once_it_is_dropped():
    with recycling.recycling():
        recycling.empty(SIZE).fill(7.0)
        decoy = np.full(SIZE, 1.0)  # It would take the place of a block that had been freed.
        assert (recycling.empty(SIZE) == 7).all()
        assert (decoy == 1).all()


@pytest.mark.parametrize(
    "view",
    [np.asarray, lambda a: a[5:][::2], lambda a: a.reshape(2, -1).T, memoryview, np.frombuffer],
)
def test_memory_that_any_view_still_uses_is_not(view):
    with recycling.recycling():
        held = view(recycling.empty(SIZE))
        assert not np.shares_memory(np.asarray(held), recycling.empty(SIZE))


def test_nothing_is_kept_afterwards_or_for_another_thread():
    with recycling.recycling(), ThreadPoolExecutor(1) as thread:
        assert not recycling.empty(SIZE).flags.owndata
        assert thread.submit(recycling.empty, SIZE).result().flags.owndata
    assert recycling.empty(SIZE).flags.owndata


@pytest.mark.parametrize("extra", ["frailty(id)", "frailty(id) + cluster(id)", "cluster(id)"])
def test_a_fit_is_the_same_when_every_array_is_recycled(monkeypatch, extra):
    cohort = rs.simulate_cohort(n=200, frailty_variance=0.5, seed=3)
    cohort = cohort.assign(start=np.floor(cohort["start"]), stop=np.floor(cohort["stop"]) + 1)
    formula = f"Surv(start, stop, status) ~ x1 + x2 + {extra}"
    usual = rs.coxph(formula, cohort)
    monkeypatch.setattr(recycling, "_WORTH_KEEPING", 1)
    recycled = rs.coxph(formula, cohort)
    assert_array_equal(recycled.params, usual.params)
    assert_array_equal(recycled.cov_params(), usual.cov_params())
