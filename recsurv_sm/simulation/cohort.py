"""Simulating a cohort, some of whose subjects were at risk before it began."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base import checks
from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute.parallel import Seed, seed_sequence
from recsurv_sm.base.errors import DataError, check_choice
from recsurv_sm.base.options import checks_options
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.simulation.hazards import Risk, time_at
from recsurv_sm.simulation.population import COHORT_COLUMNS, Population
from recsurv_sm.simulation.published import as_population
from recsurv_sm.survival.frailty.gamma import GammaFrailty

_MOST_EPISODES = 10_000
_MOST_ROWS = 20_000_000  # of one batch of candidates
_BATCH = 200_000
_DRAWS_A_SUBJECT = 2_000  # on average, beyond ten batches
# Fitters merge times that agree to about eight digits, which would leave an empty interval.
_SHORTEST_GAP = 1e-7
_WIDEST_AGEING = 30
POPULATION_ADVICE = dict.fromkeys(
    ("death", "death_effects", "since_entry", "ageing", "rate_before_entry", "episode_effects"),
    "That belongs to the population, as in populations[3].replace(ageing=0.0002).",
)


@dataclass(frozen=True)
class _Rows:
    """Intervals at risk on the study's calendar, with their subjects' traits."""

    subject: Ints
    earlier: Ints
    start: Floats
    stop: Floats
    status: Ints
    death: Ints
    traits: Floats  # the frailty, then the covariates


@checks_options(advice=POPULATION_ADVICE)
def simulate_cohort(
    population: Population | int | str = "package_paper",
    n: int = 1500,
    *,
    follow_up: float | None = None,
    max_prior: float | None = None,
    share_prior: float = 0.1,
    clock: Literal["calendar", "entry"] = "calendar",
    frailty_variance: float = 0.0,
    staggered: bool = True,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a cohort with recurrent events, and keep the true number of earlier episodes.

    A new subject enters uniformly during follow-up. A subject previously at risk began uniformly
    within ``max_prior`` before the study; its covariates, frailty and history, but not that
    starting time, are redrawn until it is still there when the study begins. Its first row is what
    remains of the gap then under way.

    Parameters
    ----------
    population : Population, "package_paper" or 1 to 6
        The process to draw from. See `populations`. A `Population` can have death, treatment
        from entry, ageing and any number of levels of risk.
    n : int, default 1500
        The number of subjects.
    follow_up : float, optional
        The length of the study. By default the population's: 1,095 days for ``"package_paper"``
        and 1,825 for 1 to 6.
    max_prior : float, optional
        The longest time at risk before the study. By default the population's: 5,475 days for
        ``"package_paper"`` and 3,650 for 1 to 6.
    share_prior : float, default 0.1
        The share of subjects, rounded to whole subjects, who were at risk before the study.
    clock : {"calendar", "entry"}, default "calendar"
        Whether time 0 is the start of the study or each subject's own entry. A seed gives the same
        subjects on either clock.
    frailty_variance : float, default 0
        The variance of a gamma frailty with mean 1 that multiplies a subject's event hazards.
    staggered : bool, default True
        If false, new subjects all enter when the study begins.
    seed : int, SeedSequence or Generator, optional
        Makes the cohort repeatable.

    Returns
    -------
    pandas.DataFrame
        A row for each interval at risk, in order of subject and time: ``id``, ``start``, ``stop``,
        ``status`` (1 for an event), ``episode`` (counted from 1 at entry), ``risk_before``,
        ``prior_time`` (from first being at risk to the start of the study, or 0), ``true_prior``
        (episodes before entry), ``true_episode`` (their sum with ``episode``), ``frailty``, and
        the covariates. If the population can die, ``death`` follows ``status``. A death during an
        episode is marked on the row that ends at its onset.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> cohort = rs.simulate_cohort(3, n=200, share_prior=0.5, seed=1)
    >>> int(cohort.groupby("id")["risk_before"].first().sum())
    100
    """
    population = as_population(population)
    n, follow_up, max_prior, share_prior, clock, frailty_variance = cohort_settings(
        population, n, follow_up, max_prior, share_prior, clock, frailty_variance
    )
    check_choice("staggered", staggered, (True, False))
    check_memory(n, len(COHORT_COLUMNS) + len(population.covariates), " Pass a smaller n.")
    rng = np.random.default_rng(seed_sequence(seed))
    n_prior = int(share_prior * n + 0.5)
    entries = follow_up * rng.random(n - n_prior) if staggered else np.zeros(n - n_prior)
    origin = np.concatenate([entries, -max_prior * (1 - rng.random(n_prior))])
    rows = _draw_until_present(population, origin, follow_up, frailty_variance, rng)
    return _as_frame(rows, population, origin, clock)


def cohort_settings(
    population: Population,
    n: Any,
    follow_up: Any,
    max_prior: Any,
    share_prior: Any,
    clock: Any,
    frailty_variance: Any,
) -> tuple[int, float, float, float, Any, float]:
    """Check the arguments of `simulate_cohort`, and fill in the population's defaults."""
    check_choice("clock", clock, ("calendar", "entry"))
    follow_up = population.follow_up if follow_up is None else follow_up
    max_prior = population.max_prior if max_prior is None else max_prior
    share_prior = checks.number("share_prior", share_prior, 0, 1)
    if checks.number("max_prior", max_prior, 0) == 0 and share_prior > 0:
        raise DataError("With max_prior=0 nobody was at risk before the study: set share_prior=0.")
    span = checks.positive("follow_up", follow_up) + max_prior * (share_prior > 0)
    if abs(population.ageing) * span > _WIDEST_AGEING:
        raise DataError(
            f"With ageing={population.ageing:g}, the log hazard changes by "
            f"{population.ageing * span:.0f} over a subject's time at risk. It is per unit of "
            "time: if that is days, divide a yearly value by 365.25."
        )
    return (
        checks.count("n", n),
        float(follow_up),
        float(max_prior),
        share_prior,
        clock,
        checks.number("frailty_variance", frailty_variance, 0),
    )


def _draw_until_present(
    population: Population,
    origin: Floats,
    follow_up: float,
    frailty_variance: float,
    rng: np.random.Generator,
) -> _Rows:
    """Give each waiting subject more and more candidates, and keep its first that is observed."""
    waiting, tries, parts = np.arange(len(origin)), 1, []
    draws_left = 10 * _BATCH + _DRAWS_A_SUBJECT * int(np.sum(origin < 0)) + len(origin)
    while len(waiting):
        if draws_left < 0:
            raise DataError(
                f"Almost nobody in population {population.name} stays for "
                f"{-origin[waiting].max():,.6g} units of time, so {len(waiting):,} subjects "
                "previously at risk could not be drawn. Shorten max_prior, slow the drop-out or "
                "raise max_episodes."
            )
        owner = np.repeat(waiting[: max(_BATCH // tries, 1)], tries)
        rows = _walk(population, origin[owner], follow_up, frailty_variance, rng)
        observed = np.unique(rows.subject)
        found, first = np.unique(owner[observed], return_index=True)
        keep = np.isin(rows.subject, observed[first])
        part = {name: column[keep] for name, column in vars(rows).items()}
        parts.append(part | {"subject": owner[part["subject"]]})
        waiting = np.setdiff1d(waiting, found, assume_unique=True)
        draws_left -= len(owner)
        tries = max(min(8 * tries, _BATCH // max(len(waiting), 1)), 1)
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(joined["subject"], kind="stable")
    return _Rows(**{name: column[order] for name, column in joined.items()})


@np.errstate(over="ignore", divide="ignore")  # an infinite time is an event that never comes
def _walk(
    population: Population,
    origin: Floats,
    follow_up: float,
    frailty_variance: float,
    rng: np.random.Generator,
) -> _Rows:
    """Take subjects through their episodes in step, and keep the intervals inside the study."""
    traits = _draw_traits(population, len(origin), frailty_variance, rng)
    risks = _episode_risks(population, traits, origin, rng)
    varies = population.ageing or population.since_entry or population.rate_before_entry != 1
    dies = _draw_deaths(population, traits, origin, follow_up, rng)
    typical_gap = time_at(population.events[0], np.log([2.0]))[0]
    shortest = _SHORTEST_GAP * min(follow_up, 1000 * typical_gap)
    subject = np.arange(len(origin))
    start = origin
    steps = []
    n_rows = 0
    for earlier in range(population.max_episodes or _MOST_EPISODES + 1):
        if n_rows > _MOST_ROWS or earlier == _MOST_EPISODES:
            raise DataError(
                f"Population {population.name} has episodes too fast to simulate: {len(subject):,} "
                f"simulated histories passed {earlier:,} episodes. Check that b0 is a log time in "
                "the units of follow_up and that the effects suit the covariates' range, or set "
                "max_episodes."
            )
        gap, risk = _of(population.events, earlier), _of(risks, earlier)
        if varies:
            event = risk.draw(gap, subject, start, follow_up, rng)
        else:
            exposure = rng.standard_exponential(len(subject)) / risk.hazard_ratio[1, subject]
            event = time_at(gap, exposure) * risk.time_ratio[1, subject]
        life = dies[subject] - start
        leave = life
        if population.drop_out:
            exposure = rng.standard_exponential(len(subject))
            leave = np.minimum(time_at(_of(population.drop_out, earlier), exposure), life)
        stop = np.nextafter(start + np.maximum(np.minimum(event, leave), shortest), np.inf)
        status = (event < leave) & (stop <= follow_up)
        resumes = stop.copy()
        if population.duration:
            resumes[status] += _draw_durations(_of(population.duration, earlier), status.sum(), rng)
        death = np.where(status, dies[subject] <= resumes, leave == life)
        death &= dies[subject] <= follow_up

        seen = stop > 0
        steps.append((subject[seen], start[seen], stop[seen], status[seen], death[seen]))
        n_rows += int(seen.sum())
        goes_on = status & ~death & (resumes < follow_up)
        subject = subject[goes_on]
        start = resumes[goes_on]
        if not len(subject):
            break
    subject, start, stop, status, death = map(np.concatenate, zip(*steps, strict=True))
    return _Rows(
        subject=subject,
        earlier=np.repeat(np.arange(len(steps)), [len(step[0]) for step in steps]),
        start=np.maximum(start, 0),
        stop=np.minimum(stop, follow_up),
        status=status.astype(np.int64),
        death=death.astype(np.int64),
        traits=traits[subject],
    )


def _of(by_episode: Any, earlier: int) -> Any:
    return by_episode[min(earlier, len(by_episode) - 1)]


def _draw_traits(
    population: Population, size: int, variance: float, rng: np.random.Generator
) -> Floats:
    covariates = [law.rvs(size, random_state=rng) for law in population.covariates.values()]
    frailty = GammaFrailty(variance).sample(rng, size)
    return np.column_stack([frailty, *covariates])


def _ratios(population: Population, traits: Floats, effects: list[float]) -> Floats:
    """Each subject's exp(x'beta), before entry and after."""
    terms = traits[:, 1:] * effects
    acts_before = [name not in population.since_entry for name in population.covariates]
    predictors = np.array([terms[:, acts_before].sum(axis=1), terms.sum(axis=1)])
    return np.exp(np.clip(predictors, -300, 300))  # never 0 or infinite, whose product is NaN


def _episode_risks(
    population: Population, traits: Floats, origin: Floats, rng: np.random.Generator
) -> list[Risk]:
    """The risk after each number of episodes, until it repeats."""
    factors = [law.rvs(len(traits), random_state=rng) for law in population.heterogeneity]
    factors = factors or [np.ones(len(traits))]
    ladder = population.episode_effects or (1.0,)
    effects = population.effects.values()
    frailty = traits[:, 0] * np.array([[population.rate_before_entry], [1.0]])
    risks = []
    for earlier in range(max(map(len, [factors, ladder, *effects]))):
        ratio = _ratios(population, traits, [_of(effect, earlier) for effect in effects])
        hazard_ratio = frailty * _of(ladder, earlier)
        time_ratio = np.tile(_of(factors, earlier), (2, 1))
        if population.effect_scale == "hazard":
            hazard_ratio = hazard_ratio * ratio
        else:
            time_ratio = time_ratio / ratio
        risks.append(Risk(hazard_ratio, np.maximum(time_ratio, 1e-300), origin, population.ageing))
    return risks


def _draw_deaths(
    population: Population, traits: Floats, origin: Floats, end: float, rng: np.random.Generator
) -> Floats:
    """When each subject dies, on the study's calendar; infinite if that is after its end."""
    if population.death is None:
        return np.full(len(origin), np.inf)
    effects = [population.death_effects.get(name, 0.0) for name in population.covariates]
    hazard_ratio = traits[:, 0] ** population.death_alpha * _ratios(population, traits, effects)
    risk = Risk(hazard_ratio, np.ones_like(hazard_ratio), origin)
    return origin + risk.draw(population.death, np.arange(len(origin)), origin, end, rng)


def _draw_durations(duration: Any, size: int, rng: np.random.Generator) -> Floats:
    if not isinstance(duration, float):
        return duration.rvs(size, random_state=rng)
    # A Poisson count given that it is not 0: the first arrival, and those in the time that is left.
    first = -np.log1p(rng.random(size) * np.expm1(-duration))
    return 1.0 + rng.poisson(np.maximum(duration - first, 0))


def _as_frame(rows: _Rows, population: Population, origin: Floats, clock: str) -> pd.DataFrame:
    subject = rows.subject
    true_prior = rows.earlier[np.searchsorted(subject, np.arange(len(origin)))][subject]
    zero = np.maximum(origin, 0)[subject] if clock == "entry" else 0.0
    columns = {
        "id": subject + 1,
        "start": rows.start - zero,
        "stop": rows.stop - zero,
        "status": rows.status,
        **({} if population.death is None else {"death": rows.death}),
        "episode": rows.earlier - true_prior + 1,
        "risk_before": origin[subject] < 0,
        "prior_time": np.where(origin < 0, -origin, 0.0)[subject],
        "true_prior": true_prior,
        "true_episode": rows.earlier + 1,
        "frailty": rows.traits[:, 0],
    }
    for (name, law), values in zip(population.covariates.items(), rows.traits.T[1:], strict=True):
        whole = hasattr(law.dist, "pmf") and np.all(values == np.round(values))
        columns[name] = values.astype(np.int64) if whole else values
    return pd.DataFrame(columns)
