"""A fit's cumulative hazard, and its variance.

A row with risk score r and covariates x has the cumulative hazard r H(t). Its variance is

    r^2 (sum of w / S^2 over the events up to t  +  q' V q),    q = H(t) x - Q(t),

where S is the risk set's total, V the covariance of beta, and Q the running sum of the risk set's
mean of x times the step in H. The log frailties w are coefficients too, whose x are indicators. By
the inverse of a partitioned matrix they add q_w' inv(I_ww) q_w, and x loses what they absorb.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import warn
from recsurv_sm.cox.covariance import profile_frailties, solve_frailties
from recsurv_sm.cox.fitting import CoxFit, CoxProblem
from recsurv_sm.cox.frailty import FrailtyModel, Point
from recsurv_sm.cox.influence import cluster_variance, cumulate
from recsurv_sm.cox.new_rows import NewRows
from recsurv_sm.cox.sweeps import sum_at_risk

# The frailties' share of the variance takes a solve for each time, so that a whole curve would
# take rows^2 steps. Past this many times in a stratum, that share alone is interpolated.
MOST_SOLVES = 64
_BLOCK = 2**16


class Fitted:
    """The partial likelihood at a fit's estimates, over the covariates that are not aliased."""

    def __init__(self, problem: CoxProblem, fit: CoxFit) -> None:
        self.problem, self.fit, self.sets = problem, fit, problem.sets
        self.kept = ~np.isnan(fit.params)
        self.at = problem.at(fit.params, fit.log_frailty)
        self.scale = problem.scale[self.kept]
        self.columns = problem.columns if self.kept.all() else problem.columns[self.kept]

    def standardised(self, cov: Floats) -> Floats:
        """A covariance of the coefficients, as that of the coefficients of ``columns``."""
        return cov[np.ix_(self.kept, self.kept)] * np.outer(self.scale, self.scale)

    def log_risk(self, exog: Floats, offset: Floats) -> Floats:
        """The log of the number by which rows' hazards exceed ``at.hazard``."""
        centred = exog - self.problem.centre
        return centred @ np.nan_to_num(self.fit.params) + offset - self.at.shift

    @cached_property
    def frailty(self) -> tuple[FrailtyModel, Point]:
        """The marginal likelihood, and its maximum."""
        profile = self.problem.theta_profile(self.fit)
        return profile.model, profile.fitted

    @cached_property
    def response(self) -> Floats:
        """I_bw inv(I_ww): how much of each covariate each frailty absorbs."""
        return profile_frailties(*self.frailty).response

    @cached_property
    def theta_neighbours(self) -> tuple[list[Fitted], float]:
        """The fits at a theta just below and just above, and var(theta) over their distance^2."""
        profile, fits, slopes = self.problem.theta_profile(self.fit), [], []
        theta = profile.fitted.theta
        ends = max(0.999 * theta - 1e-5, 0.0), 1.001 * theta + 1e-5
        for point in map(profile.at, ends):
            params = self.fit.params.copy()
            params[self.kept] = point.beta / self.scale
            fit = replace(self.fit, params=params, log_frailty=point.log_frailty, theta=point.theta)
            fits.append(Fitted(self.problem, fit))
            slopes.append(profile.model.marginal.derivatives(point.theta, point.expected)[0])
        return fits, 1 / abs((slopes[0] - slopes[1]) * (ends[1] - ends[0]))

    def net_column(self, k: int) -> Floats:
        """A covariate, less what the frailties absorb."""
        if not self.fit.theta:
            return self.columns[k]
        return self.columns[k] - self.frailty[0].groups.spread(self.response[k])

    def solve(self, values: Floats) -> Floats:
        """inv(I_ww) times a value for each frailty group."""
        solution = np.zeros_like(values)
        if not solve_frailties(*self.frailty, solution, values.copy()):
            warn("The variance that the frailties add did not converge, and is too small.")
        return solution

    def influence(self) -> Floats:
        """Each row's influence on the coefficients of ``columns``, with theta fixed."""
        scores = np.empty_like(self.columns)
        for k in range(len(scores)):
            scores[k] = self.at.score_contributions(self.net_column(k))
        return self.standardised(self.fit.naive_cov) @ scores


class Baseline:
    """The hazard accumulated after the time ``start``, for a risk score of 1."""

    def __init__(self, fitted: Fitted, start: float = -np.inf) -> None:
        self.fitted, self.sets = fitted, fitted.sets
        self.counted = self.sets.times > start
        self.cumulative = cumulate(self.sets, fitted.at.hazard * self.counted)
        self.squares = [sums * self.counted for sums in fitted.at.squared_steps()]

    def slots(self, strata: Ints, times: Floats) -> Ints:
        """The last slot of each stratum at or before each time."""
        first, found = self.sets.first_slot, np.empty(len(times), np.intp)
        for s, own in positions_by_value(strata).items():
            event_times = self.sets.times[first[s] + 1 : first[s + 1]]
            found[own] = first[s] + np.searchsorted(event_times, times[own], side="right")
        return found

    def variance(
        self, new: NewRows, rows: Ints, slots: Ints, cov: Floats, clusters: Ints | None
    ) -> Floats:
        """The variance, over r^2, for pairs of a new row and a slot, with theta fixed.

        Given each fitted row's cluster, the events of a cluster need not be independent.
        """
        fitted, hazard = self.fitted, self.cumulative[slots]
        x = (new.exog - fitted.problem.centre)[:, fitted.kept] / fitted.scale
        means = np.zeros((len(self.cumulative), x.shape[1]))
        for k in range(x.shape[1]):
            means[:, k] = self._running_mean(fitted.net_column(k))
        own, cross = cumulate(self.sets, self.squares[0]), None
        if clusters is not None:
            own, cross = self._robust_parts(clusters[self.sets.rows])
        variance = own[slots]
        if fitted.fit.theta:
            variance += self._from_frailties(new.strata[rows], slots)
            if new.subjects is not None:
                x -= fitted.response.T[new.subjects]
                variance += self._from_own_frailty(new.subjects[rows], slots)
        cov = fitted.standardised(cov)
        for first in range(0, len(rows), _BLOCK):
            part = slice(first, first + _BLOCK)
            q = hazard[part, None] * x[rows[part]] - means[slots[part]]
            other = q @ cov if cross is None else q @ cov + 2 * cross[slots[part]]
            variance[part] += np.einsum("ik,ik->i", q, other)
        return np.maximum(variance, 0)

    def _running_mean(self, values: Floats) -> Floats:
        """Q, for one covariate."""
        at, sets = self.fitted.at, self.sets
        steps = self.squares[0] * sum_at_risk(sets, at.risk, at.careful, values)
        if at.likelihood.efron:
            steps -= self.squares[1] * sets.sum_over_events((at.risk * values)[sets.event_rows])
        return cumulate(sets, steps)

    def _from_frailties(self, strata: Ints, slots: Ints) -> Floats:
        """Q_w' inv(I_ww) Q_w."""
        fitted, added = self.fitted, np.zeros(len(slots))
        hazard = self.cumulative[slots]
        for s, own in positions_by_value(np.where(hazard > 0, strata, -1)).items():
            knots = np.unique(slots[own])
            if len(knots) > MOST_SOLVES:
                # The share changes fastest at the two ends, where few rows are at risk.
                spread = (1 - np.cos(np.linspace(0, np.pi, MOST_SOLVES))) / 2
                knots = np.unique(knots[np.round(spread * (len(knots) - 1)).astype(int)])
            shares = []
            for knot in knots:
                within = np.zeros(len(self.cumulative))
                within[self.sets.first_slot[s] : knot + 1] = 1 / self.cumulative[knot]
                by_row = fitted.at.hazard_response(within * self.counted)
                by_group = fitted.frailty[0].groups.sums(by_row)
                shares.append(by_group @ fitted.solve(by_group))
            added[own] = np.interp(hazard[own], self.cumulative[knots], shares) * hazard[own] ** 2
        return added

    def _from_own_frailty(self, subjects: Ints, slots: Ints) -> Floats:
        """The rest of q_w' inv(I_ww) q_w, where q_w = H e - Q_w and e marks the subject."""
        model, added = self.fitted.frailty[0], np.zeros(len(slots))
        for subject, own in positions_by_value(subjects).items():
            column = self.fitted.solve((np.arange(model.n_groups) == subject).astype(float))
            hazard = self.cumulative[slots[own]]
            mean = self._running_mean(model.groups.spread(column))
            added[own] = hazard * (hazard * column[subject] - 2 * mean[slots[own]])
        return added

    def _robust_parts(self, clusters: Ints) -> tuple[Floats, Floats]:
        """Sums over clusters of their influence on H, times itself and times that on beta."""
        at, sets = self.fitted.at, self.sets
        weight = at.likelihood.event_weight
        per_event = np.divide(at.hazard, weight, out=np.zeros_like(weight), where=weight > 0)
        jumps = at.likelihood.observed * (per_event * self.counted)[sets.exit]
        if at.likelihood.efron:
            jumps += sets.is_event * at.risk * self.squares[1][sets.exit]
        cross = np.zeros((len(weight), len(self.fitted.columns)))
        for k, by_row in enumerate(self.fitted.influence()):
            on_beta = np.bincount(clusters, by_row)[clusters]
            gained = sets.sum_over_events((on_beta * jumps)[sets.event_rows])
            lost = self.squares[0] * sum_at_risk(sets, at.risk * on_beta, at.careful)
            cross[:, k] = cumulate(sets, gained - lost)
        return cluster_variance(sets, clusters, at.risk, jumps, self.squares[0]), cross


def positions_by_value(codes: Ints) -> dict[int, Ints]:
    """Where each code stands, leaving out -1."""
    found = pd.Series(codes).groupby(codes).indices
    return {int(code): positions for code, positions in found.items() if code >= 0}
