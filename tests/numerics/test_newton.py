from collections import namedtuple

import numpy as np
import pytest

from recsurv_sm.numerics.newton import maximise, maximise_batch, newton_step

Point = namedtuple("Point", "x llf")


def hump(x):
    """-sqrt(1 + (x - 2)^2), on which full Newton steps diverge from further away than 1."""
    return Point(x, -float(np.sqrt(1 + (x[0] - 2) ** 2)))


def propose(point):
    return newton_step((point.x - 2) / point.llf, np.array([[-(point.llf**-3)]]))


def search(start, maxiter):
    def move(point, step):
        return hump(point.x + step)

    return maximise(hump(np.array([start])), propose, move, tolerance=1e-12, maxiter=maxiter)


def test_steps_that_overshoot_are_halved():
    found = search(30.0, 50)
    assert found.converged and found.point.x[0] == pytest.approx(2, abs=1e-9)


def test_running_out_of_steps_is_not_convergence():
    assert [(f.converged, f.n_iter) for f in (search(30.0, 0), search(30.0, 1))] == [
        (False, 0),
        (False, 1),
    ]


def test_a_batch_of_poisson_rates_with_one_at_infinity_and_one_broken():
    counts = np.array([1.0, 50.0, 4000.0, 0.0, np.nan])

    def evaluate(params, which):
        log_rate = np.broadcast_to(params, (len(which), 1))
        y, rate = counts[which, None], np.exp(log_rate)
        return (y * log_rate - rate)[:, 0], y - rate, rate[:, :, None]

    found = maximise_batch(evaluate, np.zeros((1, 1)), len(counts), 1e-10)
    np.testing.assert_allclose(found.params[:3, 0], np.log(counts[:3]), atol=1e-9)
    assert found.converged.tolist() == [True, True, True, True, False]
    assert found.step[3, 0] == pytest.approx(-1)
