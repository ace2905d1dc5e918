"""The variance of any smooth function of a fit, by the delta method.

Let a_j be the function's derivative in the step h_j of the baseline hazard, and d that in beta.
The steps fall as any row's linear predictor rises; let R be how fast the sum of a_j h_j does so,
row by row, and v the sum of R in each frailty group. Then the variance is

    sum of a_j^2 w_j / S_j^2  +  q' V q  +  v' inv(I_ww) v,    q = d - X' R + I_bw inv(I_ww) v,

plus what the error in each estimated variance of a frailty adds. `baseline` has the same formula
as running sums, for the cumulative hazard at every time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.cox.fitted import FittedCox

# The part of v that no solve has covered is under this share of it. The error is its square.
_UNSOLVED = 0.01
Product = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Gradient:
    """The derivatives of several quantities, which run down each array but ``steps``."""

    steps: Floats
    """A few vectors over the slots. ``mix @ steps`` are the derivatives in the log of each step."""
    mix: Floats
    exog: Floats
    """The derivatives in beta, with the hazard at the fit's centre held fixed."""
    by_distribution: Floats
    """For each of the fit's neighbours (across), the change that its frailty distribution makes."""
    subjects: Ints | None = None
    """The frailty groups of each quantity, if it uses their fitted frailties."""


class DeltaMethod:
    """Variances for one fit. With ``robust``, the events of a cluster need not be independent."""

    def __init__(self, cox: FittedCox, robust: bool) -> None:
        self.cox = cox
        self.fitted = cox.likelihood
        self.robust = robust
        n_groups = self.fitted.frailties.groups.n_groups if cox.fit.has_frailty else 0
        self._directions = np.zeros((0, n_groups))
        self._solved = np.zeros((0, n_groups))

    def variance(self, gradient: Gradient) -> Floats:
        """The variance of each quantity."""
        return self._form(gradient, _row_by_row, _UNSOLVED)

    def covariance(self, gradient: Gradient) -> Floats:
        """The covariance matrix of the quantities, which must not use fitted frailties."""
        matrix = self._form(gradient, np.inner, 1e-4)
        return (matrix + matrix.T) / 2

    def _form(self, gradient: Gradient, product: Product, unsolved: float) -> Floats:
        fitted = self.fitted
        at = fitted.at
        mix = gradient.mix
        weights = gradient.steps / np.where(at.hazard > 0, at.hazard, 1)
        responses = np.array([at.hazard_response(vector) for vector in weights])
        q = gradient.exog[:, fitted.kept] / fitted.scale - mix @ (responses @ fitted.columns.T)
        if self.robust:
            total = self._from_clusters(weights, responses, mix, q, product)
        else:
            total = product(mix @ ((weights * at.squared_steps()[0]) @ weights.T), mix)
        if self.cox.fit.has_frailty:
            frailties = fitted.frailties
            by_group = np.array([frailties.groups.sums(response) for response in responses])
            q += mix @ (by_group @ frailties.response.T)
            total += self._from_frailties(by_group, mix, product, unsolved)
            if gradient.subjects is not None:
                slope = mix @ gradient.steps.sum(axis=1)
                q -= slope[:, None] * frailties.response.T[gradient.subjects].sum(axis=1)
                total += self._from_own_frailty(by_group, mix, slope, gradient.subjects)
        total += product(q @ fitted.standardised(self.cox.cov_with_theta_fixed), q)
        changes = self._changes_with_variances(gradient)
        return total + product(changes, changes)

    def _from_clusters(
        self, weights: Floats, responses: Floats, mix: Floats, q: Floats, product: Product
    ) -> Floats:
        """Sums over clusters of their influence on the steps, times itself and that on beta."""
        fitted = self.fitted
        by_row = fitted.event_influence * weights[:, fitted.sets.exit] - responses
        total: Floats = np.zeros(())
        for sign, clusters in self.cox.sandwich_terms():
            on_steps = np.array([np.bincount(clusters, row) for row in by_row])
            on_beta = np.zeros((q.shape[1], on_steps.shape[1]))
            for k, row in enumerate(fitted.influence):
                on_beta[k] = np.bincount(clusters, row)
            partner = mix @ (on_steps @ on_steps.T) + 2 * q @ (on_beta @ on_steps.T)
            total = total + sign * product(partner, mix)
        return total

    def _from_frailties(
        self, by_group: Floats, mix: Floats, product: Product, unsolved: float
    ) -> Floats:
        """v' inv(I_ww) v. The vectors v lie near a few directions, and only those are solved."""
        self._add_directions(by_group, mix, unsolved)
        along = mix @ (by_group @ self._directions.T)
        solved = mix @ (by_group @ self._solved.T)
        return product(along, 2 * solved - along @ (self._directions @ self._solved.T))

    def _add_directions(self, by_group: Floats, mix: Floats, unsolved: float) -> None:
        lengths = np.sqrt(np.maximum(_row_by_row(mix @ (by_group @ by_group.T), mix), 1e-300))
        unit_mix = mix / lengths[:, None]
        left = by_group - (by_group @ self._directions.T) @ self._directions
        while len(self._directions) < by_group.shape[1]:
            squares = _row_by_row(unit_mix @ (left @ left.T), unit_mix)
            if not squares.max() > unsolved**2:
                break
            direction = unit_mix[squares.argmax()] @ left
            direction /= np.linalg.norm(direction)
            left -= np.outer(left @ direction, direction)
            self._directions = np.vstack([self._directions, direction])
            self._solved = np.vstack([self._solved, self.fitted.frailties.solve(direction)])

    def _from_own_frailty(
        self, by_group: Floats, mix: Floats, slope: Floats, subjects: Ints
    ) -> Floats:
        """The rest of that form, when v has ``slope`` less in each quantity's own groups."""
        added = np.empty(len(mix))
        for i, groups in enumerate(subjects):
            column = self.fitted.solve_for_groups(groups)
            added[i] = slope[i] * (slope[i] * column[groups].sum() - 2 * mix[i] @ by_group @ column)
        return added

    def _changes_with_variances(self, gradient: Gradient) -> Floats:
        """How far each quantity moves with one standard error of each estimated variance."""
        changes = gradient.by_distribution.copy()
        for k, (below, above, scale) in enumerate(self.fitted.neighbours):
            moved = (above.log_hazard - above.at.shift) - (below.log_hazard - below.at.shift)
            moved[self.fitted.sets.n_tied == 0] = 0
            changes[:, k] += gradient.mix @ (gradient.steps @ moved)
            changes[:, k] += gradient.exog @ np.nan_to_num(above.fit.params - below.fit.params)
            if gradient.subjects is not None:
                own = (above.log_frailty - below.log_frailty)[gradient.subjects].sum(axis=1)
                changes[:, k] += own * (gradient.mix @ gradient.steps.sum(axis=1))
            changes[:, k] *= np.sqrt(scale)
        return changes


def _row_by_row(left: Floats, right: Floats) -> Floats:
    return np.einsum("ik,ik->i", left, right)
