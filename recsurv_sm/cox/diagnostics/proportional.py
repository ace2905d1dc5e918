"""The score test of proportional hazards: does adding x g(t) improve on x?"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, check_choice, first_rows, warn
from recsurv_sm.cox.fitted import FittedCox, FittedLikelihood
from recsurv_sm.numerics.newton import invert
from recsurv_sm.survival.risk.risk_sets import RiskSets, Timeline

Transform = str | Callable[[Floats], Any]


def transformed_times(cox: FittedCox, transform: Transform) -> Floats:
    """g(t) for each of the risk sets' events. Like R's, it ignores strata and weights."""
    data = cox.data
    sets = cox.likelihood.sets
    times = sets.times[sets.event_slots]
    if callable(transform):
        values = np.asarray(transform(times.copy()), dtype=float)
    else:
        check_choice("transform", transform, ("km", "rank", "identity", "log"))
        if transform == "km":
            whole = RiskSets.build(data.timeline(), data.response.status, None)
            survival = np.cumprod(1 - whole.n_tied / np.maximum(whole.n_at_risk, 1))
            values = 1 - survival[np.searchsorted(whole.times[1:], times)]
        elif transform == "rank":
            everyone = np.ones(data.n_rows)
            response = data.response
            timeline = Timeline.build(response.start, response.stop, everyone, data.tolerance)
            stops = RiskSets.build(timeline, everyone, None)
            ranks = np.cumsum(stops.n_tied) - (stops.n_tied - 1) / 2
            values = ranks[1 + np.searchsorted(stops.times[1:], times)]
        else:
            with np.errstate(all="ignore"):
                values = np.log(times) if transform == "log" else times
    if values.shape != times.shape or not np.isfinite(values).all():
        raise DataError('transform must give a finite number for each event time; try "km".')
    return values


def schoenfeld(fitted: FittedLikelihood) -> Floats:
    """For each covariate (down) and event (across), its value less the risk set's mean."""
    sets = fitted.sets
    residuals = np.empty((len(fitted.columns), len(sets.event_rows)))
    for k, column in enumerate(fitted.columns):
        residuals[k] = column[sets.event_rows] - fitted.at.risk_set_mean(column)[sets.event_slots]
    return residuals


def scaled_schoenfeld(cox: FittedCox) -> Floats:
    """`schoenfeld`, scaled so that its mean near a time is the coefficient then."""
    fitted = cox.likelihood
    # The mean information of one event. Frailties are held fixed here, as in the residuals.
    information = fitted.at.information(fitted.columns) + cox.problem.column_penalty(cox.fit)
    information /= fitted.at.likelihood.total_events
    change = invert(information) @ schoenfeld(fitted)
    return cox.fit.params[fitted.kept, None] + change / fitted.scale[:, None]


def schoenfeld_table(cox: FittedCox, transform: Transform) -> pd.DataFrame:
    """A line for each coefficient and event, in order of time."""
    fitted = cox.likelihood
    sets = fitted.sets
    names = cox.names[fitted.kept]
    times = sets.times[sets.event_slots]
    rows = cox.source[sets.event_rows]
    order = np.lexsort((rows, times))
    lines = np.tile(order, len(names))
    columns = {
        "term": pd.Categorical(names.repeat(len(order)), names),
        "time": times[lines],
        "transformed_time": transformed_times(cox, transform)[lines],
        "residual": scaled_schoenfeld(cox)[:, order].ravel(),
        "weight": fitted.at.likelihood.observed[sets.event_rows][lines],
    }
    return pd.DataFrame(columns, index=cox.design.index[cox.design.rows[rows[lines]]])


def test_terms(
    cox: FittedCox, transform: Transform, by_term: bool, refit_frailties: bool
) -> pd.DataFrame:
    """A test for each term or each coefficient, and one for all of them."""
    kept = cox.is_estimable
    if not kept.any():
        raise DataError("The model has no coefficients whose hazards could be tested.")
    singly = {name: slice(j, j + 1) for j, name in enumerate(cox.names)}
    slices = cox.data.terms if by_term else singly
    if "GLOBAL" in slices:
        raise DataError("A term is named GLOBAL, as the test of all terms is. Rename it.")
    directions = {name: np.eye(len(kept))[own][kept[own]] for name, own in slices.items()}
    for term in cox.data.layout.penalised_columns:
        if term.spline is not None:
            # A spline is tested as one covariate: its fitted curve.
            curve = np.zeros((1, len(kept)))
            curve[0, term.columns] = (cox.fit.params * cox.problem.scale)[term.columns]
            of_spline = cox.names[term.columns]
            directions = {name: rows for name, rows in directions.items() if name not in of_spline}
            directions[term.name] = curve
    directions["GLOBAL"] = np.vstack(list(directions.values()))
    estimable = {name: rows[:, kept] for name, rows in directions.items()}
    g = transformed_times(cox, transform)
    return score_tests(cox.likelihood, g, estimable, refit_frailties)


def score_tests(
    fitted: FittedLikelihood, g: Floats, terms: Mapping[str, Floats], refit_frailties: bool
) -> pd.DataFrame:
    """A test for each term, given as combinations (down) of the covariates that are not aliased."""
    if np.ptp(g) == 0:
        raise DataError("All events have the same transformed time, so there is no trend to test.")
    g = (g - g.mean()) / g.std()
    at, columns = fitted.at, fitted.columns
    score = schoenfeld(fitted) @ (g * at.likelihood.observed[fitted.sets.event_rows])
    of_slots = np.zeros(len(fitted.sets.times))
    of_slots[fitted.sets.event_slots] = g
    by_g = at.reweighted(of_slots)
    plain, cross, gross = (e.information(columns) for e in (at, by_g, at.reweighted(of_slots**2)))
    information = gross
    plain = plain + fitted.problem.column_penalty(fitted.fit)
    if refit_frailties and fitted.fit.has_frailty:
        frailties = fitted.frailties
        trend_group = frailties.cross(by_g)
        solved = np.array([frailties.solve(row) for row in trend_group])
        plain = plain - frailties.response @ frailties.cross(at).T
        cross = cross - frailties.response @ trend_group.T
        information = information - solved @ trend_group.T
    information = information - cross.T @ invert(plain) @ cross

    tests = []
    for rows in terms.values():
        sizes = np.sqrt(np.maximum(np.einsum("ik,ik->i", rows @ gross, rows), 1e-300))
        scaled = rows / sizes[:, None]
        tests.append(_test(scaled @ score, scaled @ information @ scaled.T))
    table = chi2_table(dict(zip(terms, tests, strict=True))).rename_axis("term")
    if len(short := table.index[table["df"] < [len(own) for own in terms.values()]]):
        warn(
            f"The events cannot show a trend in some coefficient of {first_rows(short, 'term')}, "
            "as when they fall at one time. Those tests have fewer degrees of freedom."
        )
    return table


def chi2_table(tests: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    """Statistics and their degrees of freedom, with p-values."""
    chi2 = np.array([statistic for statistic, _ in tests.values()], dtype=float)
    df = np.array([df for _, df in tests.values()])
    columns = {"chi2": chi2, "df": df, "pvalue": stats.chi2.sf(chi2, df)}
    return pd.DataFrame(columns, index=list(tests))


def _test(score: Floats, information: Floats) -> tuple[float, int]:
    values, vectors = np.linalg.eigh(information)
    informative = values > 1e-10
    if not informative.any():
        return np.nan, 0
    parts = (score @ vectors)[informative] ** 2 / values[informative]
    return float(parts.sum()), int(informative.sum())
