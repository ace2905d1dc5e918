import numpy as np
import pandas as pd
import pytest


def random_cohort(seed, n=40, theta=0.5, tied=True):
    """(start, stop] rows with late entry, holes, strata, weights, an offset and perhaps ties."""
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(n):
        frailty = rng.gamma(1 / theta, theta) if theta else 1.0
        x, site = rng.normal(), rng.integers(2)
        weight, time = rng.integers(1, 4), rng.uniform(0, 3)
        for episode in range(rng.integers(1, 6)):
            z = rng.integers(2)
            gap = min(rng.exponential(3 / (frailty * np.exp(0.5 * x - 0.4 * z))), 12)
            start, stop = (np.floor(time), np.floor(time + gap) + 1) if tied else (time, time + gap)
            event = int(gap < 12 and rng.random() < 0.85)
            rows.append(
                (subject, start, stop, event, x, z, site, episode, weight, rng.normal(0, 0.2))
            )
            time = stop + rng.integers(2)
    names = ["id", "start", "stop", "event", "x", "z", "site", "episode", "w", "shift"]
    return pd.DataFrame(rows, columns=names)


@pytest.fixture
def make_cohort():
    return random_cohort
