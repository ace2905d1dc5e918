"""The Cox fit when every ``tt()`` term is a(x) g(t), in time that is linear in the rows.

Row i then has the risk exp(eta_i + b_i g) at a time with g(t) = g, where b_i is a(x_i)' gamma. That
is a smooth function of g, so a sum over a risk set is interpolated, to rounding, from the same sum
at a few fixed values of g. Each of those is an ordinary running sum.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.cox.solver.fitting import CoxFit, CoxProblem
from recsurv_sm.cox.time_varying.transforms import TimeTransform
from recsurv_sm.numerics import chebyshev, newton
from recsurv_sm.numerics.aliasing import estimable_from_information
from recsurv_sm.survival.risk.risk_sets import RiskSets
from recsurv_sm.survival.risk.sweeps import sum_at_risk, sum_while_at_risk

# Over a panel of g in which b g changes by at most 4, these nodes leave a relative error of 1e-11.
_NODES = 17
_PANEL = 4.0
_MOST_STEPS = 30
_RUNNING_SUMS_HOLD = 10.0  # The range of log risks past which sums are made without subtracting.
_WIDEST_RANGE = 300.0
_BLOCK = 2**20


def factorise(
    transforms: Sequence[TimeTransform], exog: Floats, sets: RiskSets
) -> tuple[Floats, Floats] | None:
    """The covariates with a(x) for each x, and g at each slot; None if no one g serves all."""
    if not all(transform.may_be_product for transform in transforms):
        return None
    exog = exog.copy()
    has_events = sets.n_tied > 0
    times = sets.times[has_events]
    shared = None
    for transform in transforms:
        x = exog[sets.rows, transform.term.column]
        # The event whose own value is largest is where neither factor is 0.
        own_x = x[sets.event_rows]
        own_times = sets.times[sets.event_slots]
        pivot = np.abs(transform.evaluate_alone(own_x, own_times)[:, 0]).argmax()
        a = transform.evaluate_alone(x, np.full(len(x), own_times[pivot]))[:, 0]
        g = transform.evaluate_alone(np.full(len(times), own_x[pivot]), times)[:, 0]
        if (value := a[sets.event_rows[pivot]]) == 0:
            return None
        g = g / value
        if not transform.is_written_as_product and not _holds(transform, x, a, times, g, sets):
            return None
        shared = g if shared is None else shared
        multiple = g @ shared / (shared @ shared)
        if not np.allclose(g, multiple * shared, rtol=1e-12, atol=0):
            return None
        exog[sets.rows, transform.term.column] = a * multiple
    of_slots = np.zeros(len(sets.times))
    of_slots[has_events] = shared
    return exog, of_slots


def _holds(
    transform: TimeTransform, x: Floats, a: Floats, times: Floats, g: Floats, sets: RiskSets
) -> bool:
    """Whether a function is a g at every x and time, if to check is no slower than to expand."""
    x, rows = np.unique(x, return_index=True)
    times, slots = np.unique(times, return_index=True)
    if len(x) * len(times) > min(10 * int(sets.n_at_risk.sum()), 10**9):
        return False
    for part in np.array_split(np.arange(len(x)), min(len(x), 1 + len(x) * len(times) // _BLOCK)):
        found = transform.evaluate_alone(np.repeat(x[part], len(times)), np.tile(times, len(part)))
        if not np.allclose(found[:, 0], np.outer(a[rows[part]], g[slots]).ravel(), 1e-11, 0):
            return False
    return True


class ProductLikelihood:
    """The partial likelihood in which the columns at ``varying`` are multiplied by g."""

    def __init__(self, problem: CoxProblem, varying: Ints, g: Floats, efron: bool) -> None:
        self.problem = problem
        self.sets = sets = problem.sets
        self.is_varying = np.isin(np.arange(len(problem.columns)), varying)
        self.g_scale = np.abs(g).max()
        self.g = g / self.g_scale
        self.observed = problem.likelihood.observed[sets.event_rows]
        slots = sets.event_slots
        self.mean_weight = sets.sum_over_events(self.observed)[slots] / sets.n_tied[slots]
        self.fraction = np.zeros(len(slots))
        """Efron's f for each event."""
        if efron:
            self.fraction = (np.arange(len(slots)) - slots.searchsorted(slots)) / sets.n_tied[slots]
        self.of_events = problem.columns[:, sets.event_rows] * self.factors(self.g[slots])

    def factors(self, g: Floats) -> Floats:
        """What each column (down) is multiplied by, at each of these values of g."""
        return np.where(self.is_varying[:, None], g, 1.0)

    def nodes(self, spread: float) -> Iterator[tuple[float, Floats]]:
        """Values of g, and the weight of each at every slot, if b has this range."""
        slots = np.flatnonzero(self.sets.n_tied > 0)
        g = self.g[slots]
        panels = np.floor((g - g.min()) * spread / (2 * _PANEL))
        for panel in np.unique(panels):
            own = panels == panel
            nodes = np.unique(g[own])
            if len(nodes) > _NODES:
                nodes = chebyshev.nodes(nodes[0], nodes[-1], _NODES)
                weights = chebyshev.interpolation_matrix(nodes, g[own]).T
            else:
                weights = (nodes[:, None] == g[own]).astype(float)
            for node, of_own in zip(nodes, weights, strict=True):
                of_slots = np.zeros(len(self.g))
                of_slots[slots[own]] = of_own
                yield float(node), of_slots


class ProductPoint:
    """That likelihood at one value of the coefficients of the standardised columns."""

    def __init__(self, model: ProductLikelihood, beta: Floats) -> None:
        self.model = model
        self.beta = beta
        problem = model.problem
        sets = model.sets
        self.eta = (beta * ~model.is_varying) @ problem.columns
        if problem.offset is not None:
            self.eta += problem.offset
        self.slope = (beta * model.is_varying) @ problem.columns
        middle = (self.slope.max() + self.slope.min()) / 2
        self.slope -= middle  # That takes the same from every row at a time, so it cancels.
        widest = np.abs(self.eta).max() + np.abs(self.slope).max()
        self.llf = -np.inf
        if not widest < _WIDEST_RANGE:
            return

        totals = np.zeros((1 + len(beta), len(model.g)))
        for risk, weights, careful in self._at_nodes():
            totals[0] += weights * sum_at_risk(sets, risk, careful)
            for k, column in enumerate(problem.columns, 1):
                totals[k] += weights * sum_at_risk(sets, risk, careful, column)
        totals[1:] *= model.factors(model.g)
        rows, slots = sets.event_rows, sets.event_slots
        own_eta = self.eta[rows] + self.slope[rows] * model.g[slots]
        self.own_risk = model.observed * np.exp(own_eta)
        own = np.vstack([self.own_risk, self.own_risk * model.of_events])
        tied = np.array([sets.sum_over_events(values) for values in own])
        by_event = totals[:, slots] - model.fraction * tied[:, slots]
        self.denominator = by_event[0]
        self.means = by_event[1:] / self.denominator
        if self.denominator.min() > 0:
            self.llf = model.observed @ own_eta - model.mean_weight @ np.log(self.denominator)

    def _at_nodes(self) -> Iterator[tuple[Floats, Floats, bool]]:
        case_weights = self.model.problem.likelihood.weights
        for g, weights in self.model.nodes(np.ptp(self.slope)):
            eta = self.eta + self.slope * g
            risk = np.exp(eta) if case_weights is None else np.exp(eta) * case_weights
            yield risk, weights, bool(np.ptp(eta) > _RUNNING_SUMS_HOLD)

    def _exposures(self, factors: Floats) -> Floats:
        """Each row's sum over its time at risk of risk dH times a factor, given for each event."""
        model = self.model
        sets = model.sets
        terms = factors * (model.mean_weight / self.denominator)
        steps = [sets.sum_over_events(each) for each in terms]
        sums = np.zeros((len(terms), len(self.eta)))
        for risk, weights, careful in self._at_nodes():
            for k, each in enumerate(steps):
                sums[k] += sum_while_at_risk(sets, each * weights, careful, risk)
        for k, each in enumerate(terms):
            spared = sets.sum_over_events(each * model.fraction)[sets.event_slots]
            sums[k, sets.event_rows] -= self.own_risk * spared
        return sums

    @cached_property
    def _expected(self) -> Floats:
        """Each row's expected count, weighted by 1, g and g^2."""
        g = self.model.g[self.model.sets.event_slots]
        return self._exposures(np.array([np.ones_like(g), g, g * g]))

    @property
    def score(self) -> Floats:
        """The gradient."""
        return self.model.of_events @ self.model.observed - self.means @ self.model.mean_weight

    @cached_property
    def gross(self) -> Floats:
        """The information before the risk sets' means are taken out."""
        columns = self.model.problem.columns
        powers = np.add.outer(self.model.is_varying.astype(int), self.model.is_varying)
        return np.choose(powers, [(columns * each) @ columns.T for each in self._expected])

    @property
    def information(self) -> Floats:
        """Minus the second derivatives."""
        return self.gross - (self.means * self.model.mean_weight) @ self.means.T

    def score_contributions(self) -> Floats:
        """Each row's (across) weighted score residual for each column."""
        model = self.model
        sets = model.sets
        scores = self._exposures(self.means)
        scores -= model.problem.columns * self._expected[model.is_varying.astype(int)]
        slot_means = np.array([sets.sum_over_events(each) for each in self.means])
        slot_means = slot_means[:, sets.event_slots] / sets.n_tied[sets.event_slots]
        scores[:, sets.event_rows] += model.observed * (model.of_events - slot_means)
        return scores


def fit_products(
    model: ProductLikelihood, start_params: Floats | None, maxiter: int, clusters: Ints | None
) -> CoxFit | None:
    """The fit; None if a coefficient seems infinite, which the general fit is better at."""
    problem = model.problem
    scale = problem.scale * np.where(model.is_varying, model.g_scale, 1)
    point = ProductPoint(model, np.zeros(len(scale)))
    if point.llf == -np.inf:
        return None
    kept = estimable_from_information(point.information, np.diag(point.gross))
    block = np.ix_(kept, kept)
    if start_params is not None:
        point = ProductPoint(model, start_params * scale)
        if point.llf == -np.inf or not kept.all():
            return None

    def propose(point: ProductPoint) -> tuple[Floats, float]:
        step = np.zeros(len(scale))
        step[kept], gain = newton.newton_step(point.score[kept], point.information[block])
        return step, gain

    tolerance = 1e-10 * problem.likelihood.total_events
    found = newton.maximise(
        point,
        propose,
        lambda point, step: ProductPoint(model, point.beta + step),
        tolerance=tolerance,
        maxiter=min(maxiter, _MOST_STEPS),
        slack=tolerance,
    )
    point = found.point
    settled = found.converged and np.abs(propose(point)[0]).max() < 1e-4
    if not settled and found.n_iter < maxiter:
        return None

    inverse = newton.invert(point.information[block])
    naive_cov = np.full((len(scale), len(scale)), np.nan)
    naive_cov[block] = inverse
    naive_cov /= np.outer(scale, scale)
    influence = None
    if clusters is not None:
        codes = clusters[model.sets.rows]
        by_row = point.score_contributions()[kept]
        scores = np.array([np.bincount(codes, each, clusters.max() + 1) for each in by_row])
        influence = np.full((scores.shape[1], len(scale)), np.nan)
        influence[:, kept] = (inverse @ scores).T / scale[kept]
    sets = model.sets
    return CoxFit(
        params=np.where(kept, point.beta / scale, np.nan),
        naive_cov=naive_cov,
        cov=naive_cov,
        llf=float(point.llf),
        llf_without_frailty=float(point.llf),
        theta=None,
        log_frailty=None,
        infinite=np.zeros(len(scale), dtype=bool),
        converged=found.converged,
        n_iter=found.n_iter,
        lone_events=int(sets.n_tied[sets.n_at_risk == sets.n_tied].sum()),
        influence=influence,
    )
