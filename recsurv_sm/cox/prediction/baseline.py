"""A fit's cumulative hazard, and its variance.

A row with risk score r and covariates x has the cumulative hazard r H(t). Its variance is

    r^2 (sum of w / S^2 over the events up to t  +  q' V q),    q = H(t) x - Q(t),

where S is the risk set's total, V the covariance of beta, and Q the running sum of the risk set's
mean of x times the step in H. The log frailties w are coefficients too, whose x are indicators. By
the inverse of a partitioned matrix they add q_w' inv(I_ww) q_w, and x loses what they absorb.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import warn
from recsurv_sm.cox.fitted import FittedLikelihood, SandwichTerms
from recsurv_sm.cox.prediction.new_rows import NewRows, positions_by_value
from recsurv_sm.numerics import chebyshev
from recsurv_sm.survival.risk.influence import cluster_variance, cumulate, slot_strata

# The frailties' share of the variance takes a solve for each time, so that a whole curve would
# take rows^2 steps. Past this many times in a stratum, that share alone is interpolated.
MOST_SOLVES = 64
_BLOCK = 2**16
# Running sums of squared risks lose ten digits to a row this many times as risky as is usual.
_OUTSIZE_RISK = 1e5
_MOST_ROWS_SWEPT = 10**7


class Baseline:
    """The hazard accumulated after the time ``start``, for a risk score of exp(``level``).

    The level is 0 unless the fit is rescaled. Then it falls from slot to slot, to keep the sums in
    range.
    """

    def __init__(self, fitted: FittedLikelihood, start: float = -np.inf) -> None:
        self.fitted, self.sets = fitted, fitted.sets
        self.counted = self.sets.times > start
        self.rescaling = fitted.at.rescaling
        if self.rescaling is None:
            self.level = np.zeros(len(self.counted))
        else:
            self.level = self.rescaling.lowest_so_far(self.counted)
        self.cumulative = self._cumulate(fitted.at.hazard * self.counted)
        self.squares = [sums * self.counted for sums in fitted.at.squared_steps()]

    def _cumulate(self, steps: Floats, power: int = 1) -> Floats:
        """Running sums of something that is proportional to a power of the hazard."""
        if self.rescaling is None:
            return cumulate(self.sets, steps)
        return self.rescaling.cumulate(steps, self.level, power)

    def slots(self, strata: Ints, times: Floats) -> Ints:
        """The last slot of each stratum at or before each time."""
        first, found = self.sets.first_slot, np.empty(len(times), np.intp)
        for s, own in positions_by_value(strata).items():
            event_times = self.sets.times[first[s] + 1 : first[s + 1]]
            found[own] = first[s] + np.searchsorted(event_times, times[own], side="right")
        return found

    def variance(
        self, new: NewRows, rows: Ints, slots: Ints, cov: Floats, clusters: SandwichTerms | None
    ) -> Floats:
        """The variance, over r^2, for pairs of a new row and a slot, with theta fixed.

        Given clusters, the events of a cluster need not be independent.
        """
        fitted, hazard = self.fitted, self.cumulative[slots]
        x = (new.exog - fitted.problem.centre)[:, fitted.kept] / fitted.scale
        means = np.zeros((len(self.cumulative), x.shape[1]))
        for k in range(x.shape[1]):
            means[:, k] = self._running_mean(fitted.net_column(k))
        if clusters is None:
            variance, cross = self._cumulate(self.squares[0], 2)[slots], None
        else:
            variance, cross = np.zeros(len(slots)), np.zeros_like(means)
            for sign, codes in clusters:
                squares, products = self._robust_parts(codes, new.strata[rows], slots)
                variance += sign * squares
                cross += sign * products
        if fitted.fit.has_frailty:
            variance += self._slot_by_slot(
                self._frailty_share, new.strata[rows], slots, MOST_SOLVES
            )
            if new.subjects is not None:
                x -= fitted.frailties.response.T[new.subjects].sum(axis=1)
                variance += self._from_own_frailty(new.subjects[rows], slots)
        cov = fitted.standardised(cov)
        for first in range(0, len(rows), _BLOCK):
            part = slice(first, first + _BLOCK)
            q = hazard[part, None] * x[rows[part]] - means[slots[part]]
            other = q @ cov if cross is None else q @ cov + 2 * cross[slots[part]]
            variance[part] += np.einsum("ik,ik->i", q, other)
        # Clustering in several ways can give a negative variance, which is no rounding error.
        return variance if clusters and len(clusters) > 1 else np.maximum(variance, 0)

    def _running_mean(self, values: Floats) -> Floats:
        """Q, for one covariate."""
        return self._cumulate(self.fitted.mean_steps(values) * self.counted)

    def _frailty_share(self, weights: Floats) -> float:
        """Q_w' inv(I_ww) Q_w, for a weighted sum of the hazard's steps."""
        by_group = self.fitted.frailties.groups.sums(self.fitted.at.hazard_response(weights))
        return float(by_group @ self.fitted.frailties.solve(by_group))

    def _slot_by_slot(
        self, share: Callable[[Floats], float], strata: Ints, slots: Ints, most: int
    ) -> Floats:
        """A variance that takes a pass over the rows for each slot; past ``most``, interpolated.

        ``share`` is given the weights on the hazard's steps that make H(t) equal to 1.
        """
        added, hazard = np.zeros(len(slots)), self.cumulative[slots]
        position = self.cumulative
        if self.rescaling is not None:
            position = np.arange(len(position), dtype=float)  # H has no one unit.
        for s, own in positions_by_value(np.where(hazard > 0, strata, -1)).items():
            knots = spread_out(np.unique(slots[own]), most)
            shares = [share(self._unit_weights(s, knot)) for knot in knots]
            added[own] = np.interp(position[slots[own]], position[knots], shares) * hazard[own] ** 2
        return added

    def _unit_weights(self, stratum: int, slot: int) -> Floats:
        within = np.arange(self.sets.first_slot[stratum], slot + 1)
        within = within[self.counted[within]]
        weights = np.zeros(len(self.cumulative))
        weights[within] = 1 / self.cumulative[slot]
        if self.rescaling is not None:
            weights[within] *= np.exp(self.level[slot] - self.rescaling.levels[within])
        return weights

    def _from_own_frailty(self, subjects: Ints, slots: Ints) -> Floats:
        """The rest of q_w' inv(I_ww) q_w, where q_w = H e - Q_w and e marks the subject."""
        added = np.zeros(len(slots))
        distinct, kinds = np.unique(subjects, axis=0, return_inverse=True)
        for kind, own in positions_by_value(kinds.ravel()).items():
            column = self.fitted.solve_for_groups(distinct[kind])
            hazard = self.cumulative[slots[own]]
            mean = self._running_mean(self.fitted.frailties.groups.spread(column))
            added[own] = hazard * (hazard * column[distinct[kind]].sum() - 2 * mean[slots[own]])
        return added

    def _robust_parts(self, clusters: Ints, strata: Ints, slots: Ints) -> tuple[Floats, Floats]:
        """Sums over clusters of their influence on H, times itself and times that on beta.

        The first is for the given slots, and the second for all.
        """
        at, sets = self.fitted.at, self.sets
        of_events = jumps = self.fitted.event_influence * self.counted[sets.exit]
        if at.likelihood.efron:
            jumps = of_events + sets.is_event * at.risk * self.squares[1][sets.exit]
        cross = np.zeros((len(sets.times), len(self.fitted.columns)))
        for k, by_row in enumerate(self.fitted.influence):
            on_beta = np.bincount(clusters, by_row).astype(float)[clusters]
            gained = sets.sum_over_events((on_beta * jumps)[sets.event_rows])
            lost = self.squares[0] * at.risk_set_sum(on_beta)
            cross[:, k] = self._cumulate(gained - lost)
        if not at.careful and at.risk.max() < _OUTSIZE_RISK * np.median(at.risk):
            return cluster_variance(sets, clusters, at.risk, jumps, self.squares[0])[slots], cross

        def share(weights: Floats) -> float:
            by_row = of_events * weights[sets.exit] - at.hazard_response(weights)
            by_cluster = np.bincount(clusters, by_row)
            return float(by_cluster @ by_cluster)

        most = max(MOST_SOLVES, _MOST_ROWS_SWEPT // len(clusters))
        if np.bincount(slot_strata(sets)[np.unique(slots)]).max(initial=0) > most:
            warn(
                "Some rows' risk scores are so extreme that the robust band is exact at only "
                f"{most:,} times, and interpolated between them. Pass fewer times=."
            )
        return self._slot_by_slot(share, strata, slots, most), cross


def spread_out(positions: Ints, most: int) -> Ints:
    """At most so many of them. They crowd at the two ends, where few rows are at risk."""
    if len(positions) <= most:
        return positions
    return np.unique(positions[np.round(chebyshev.nodes(0, len(positions) - 1, most)).astype(int)])
