"""A made-up registry, for examples and for checking estimates against a known truth."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.compute.parallel import Seed, seed_sequence
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.options import checks_options
from recsurv_sm.registry.cases.days import Period, as_dates, day_of
from recsurv_sm.registry.incidence.intensity import Intensity, draw_arrivals
from recsurv_sm.survival.parametric.dates import YEAR


@checks_options(advice={"n": "That is not supported. Pass rate=, the mean cases a year."})
def simulate_registry(
    rate: float = 100,
    *,
    start: Any = "2010-01-01",
    end: Any = "2019-12-31",
    follow_up_end: Any = None,
    trend: float = 0.0,
    season: float = 0.0,
    shape: float = 0.7,
    cured: float = 0.0,
    loss_rate: float = 0.0,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw a disease registry with Poisson incidence and Weibull survival.

    Half the cases are male. Age at entry is normal with mean 65 and standard deviation 10, held
    within 18 to 95. The Weibull's scale is 3,500 days times exp(-0.03 (age - 65) - 0.4 male), and
    nobody lives to be over 100.

    Parameters
    ----------
    rate : float
        Mean cases a year.
    start, end : date
        The first and last days of entry.
    follow_up_end : date, optional
        The day on which the living are censored; by default a year after ``end``.
    trend : float
        The change in the log rate each year.
    season : float
        The amplitude of the log rate's yearly wave, which peaks on 1 January.
    shape : float
        The Weibull's shape. Under 1, the hazard falls with time.
    cured : float
        The fraction who never die of the disease.
    loss_rate : float
        The yearly rate of loss to follow-up.
    seed : int, optional
        The seed of the random numbers.

    Returns
    -------
    DataFrame
        ``time`` (days), ``status`` (1 for death), ``age``, ``sex`` (F or M), ``entrydate``, and
        ``eventdate``: the date of death or last follow-up.
    """
    period = Period(day_of(start, "start"), day_of(end, "end"))
    close = period.end + 365 if follow_up_end is None else day_of(follow_up_end, "follow_up_end")
    if not period.start < period.end <= close:
        raise DataError("start, end and follow_up_end must be in that order.")
    if not (rate > 0 and shape > 0 and 0 <= cured <= 1 and loss_rate >= 0):
        raise DataError("rate and shape must be over 0, loss_rate 0 or more, and cured 0 to 1.")
    rng = np.random.default_rng(seed_sequence(seed))
    intensity = Intensity(period, trend=True, season=1)
    _, arrival = draw_arrivals(
        lambda day: intensity.relative(np.array([[trend, 0, season]]), day)[0],
        np.array([rate / YEAR]),
        period.start,
        period.end - period.start + 1,
        rng,
    )
    n, entry = len(arrival), period.start + np.floor(arrival)
    age, male = np.clip(rng.normal(65, 10, n), 18, 95).round(1), rng.random(n) < 0.5
    life = 3500 * np.exp(-0.03 * (age - 65) - 0.4 * male) * rng.weibull(shape, n)
    life = np.ceil(np.minimum(np.where(rng.random(n) < cured, np.inf, life), (100 - age) * YEAR))
    lost = np.ceil(rng.exponential(YEAR / loss_rate, n)) if loss_rate else np.inf
    time = np.minimum(life, np.minimum(lost, close - entry))
    return pd.DataFrame(
        {
            "time": time.astype(int),
            "status": (time == life).astype(int),
            "age": age,
            "sex": np.where(male, "M", "F"),
            "entrydate": as_dates(entry),
            "eventdate": as_dates(entry + time),
        }
    )
