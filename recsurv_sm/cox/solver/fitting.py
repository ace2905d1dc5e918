"""From arrays to a frozen Cox fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.compute import recycling
from recsurv_sm.base.errors import DataError
from recsurv_sm.cox.solver import newton
from recsurv_sm.cox.solver.engine import Engine, EngineFit, Estimate
from recsurv_sm.cox.solver.estimates import CoxFit as CoxFit
from recsurv_sm.cox.solver.estimates import FittedPenalties
from recsurv_sm.cox.solver.exact.likelihood import ExactLikelihood
from recsurv_sm.cox.solver.frailties import ROUGH, Frailties
from recsurv_sm.cox.solver.gamma.em import MAXITER as MAXITER
from recsurv_sm.cox.solver.gamma.em import FrailtyModel
from recsurv_sm.cox.solver.gamma.engine import GammaEngine
from recsurv_sm.cox.solver.likelihood import Evaluation, PartialLikelihood, linear_predictor
from recsurv_sm.cox.solver.mixed.engine import MixedEngine
from recsurv_sm.cox.solver.mixed.model import MixedModel
from recsurv_sm.cox.solver.mixed.tuning import Tuner, block_df
from recsurv_sm.cox.solver.profile import VarianceProfile
from recsurv_sm.cox.solver.terms import SolverTerms
from recsurv_sm.formula.parts import PenalisedColumns, PenalisedTerm, RandomTerm
from recsurv_sm.numerics.newton import invert, invert_scaled
from recsurv_sm.numerics.pieces import map_if_long, map_pieces, take
from recsurv_sm.survival.frailty.families import FAMILIES
from recsurv_sm.survival.frailty.grouping import Groupings
from recsurv_sm.survival.frailty.penalty import QuadraticPenalty
from recsurv_sm.survival.risk.risk_sets import RiskSets, Timeline


@dataclass(frozen=True)
class NullModel:
    """The model with every coefficient at 0, whose random terms are fitted anew."""

    llf: float
    score: Floats
    """For the estimable standardised columns, as are the next two."""
    information: Floats
    cluster_scores: Floats | None
    converged: bool


class CoxProblem:
    """The rows of a Cox model, sorted into risk sets, with their covariates standardised.

    Attributes with a value for each row follow ``sets.rows``. ``columns`` has one covariate to a
    row, as (x - ``centre``) / ``scale``. ``terms`` are the design's penalised terms.
    """

    def __init__(
        self,
        timeline: Timeline,
        status: Floats,
        exog: Floats,
        *,
        strata: Ints | None = None,
        offset: Floats | None = None,
        weights: Floats | None = None,
        terms: Sequence[PenalisedTerm] = (),
        ties: str = "efron",
    ) -> None:
        if ties == "exact":
            _check_exact(weights, terms)
        self.sets = RiskSets.build(timeline, status, strata)
        rows = self.sets.rows
        self.likelihood: PartialLikelihood
        if ties == "exact" and self.sets.n_tied.max() > 1:
            self.likelihood = ExactLikelihood(self.sets)
        else:
            sorted_weights = None if weights is None else take(weights, rows)
            self.likelihood = PartialLikelihood(self.sets, sorted_weights, ties)
        self.offset = None if offset is None else take(offset, rows)
        self.columns, self.centre, self.scale = _standardise(exog, rows)
        for term in terms:
            if isinstance(term, PenalisedColumns) and term.spline is not None:
                _share_scale(self.columns[term.columns], self.scale[term.columns])
        self.terms = SolverTerms(terms, self.scale)

    @cached_property
    def groups(self) -> Groupings:
        """The groups of the random terms."""
        groups = [term.groups for term in self.terms.random]
        codes = [take(own.codes.astype(np.uint32), self.sets.rows) for own in groups]
        return Groupings(codes, [len(own.labels) for own in groups], len(self.sets.rows))

    def linear_predictor(self, params: Floats, log_frailty: Floats | None = None) -> Floats:
        """The centred linear predictor, for coefficients in their own units; NaN counts as 0."""
        eta = linear_predictor(np.nan_to_num(params) * self.scale, self.columns, self.offset)
        if log_frailty is not None:
            self.groups.add(log_frailty, eta)
        return eta

    def at(self, params: Floats, log_frailty: Floats | None = None) -> Evaluation:
        """The partial likelihood at `linear_predictor`."""
        return self.likelihood.at(self.linear_predictor(params, log_frailty))

    @recycling.recycling()
    def fit(
        self,
        *,
        clusters: Ints | None = None,
        allow_for_theta: bool = False,
        start_params: Floats | None = None,
        maxiter: int = MAXITER,
    ) -> CoxFit:
        """Fit, with a robust covariance if each row's cluster is given.

        With ``allow_for_theta``, the covariance includes what the error in the variances adds.
        """
        start = np.zeros_like(self.scale) if start_params is None else start_params * self.scale
        strengths = self.terms.first_strengths(self.likelihood.total_events)
        penalty = QuadraticPenalty(self.terms.penalty(np.ones(len(start), dtype=bool), strengths))
        first = newton.maximise(self.likelihood, self.columns, self.offset, start, maxiter, penalty)
        is_estimable = first.is_estimable
        engine = self._engine(is_estimable, first.finite_directions, maxiter)
        if engine is None:
            found = self._without_terms(first)
            naive_cov = invert(first.information)
        else:
            found = engine.maximise(first, strengths)
            found, naive_cov = self._penalised_covariance(found, is_estimable, clusters is None)

        cov = naive_cov
        influence = None
        if clusters is not None:
            by_cluster = naive_cov @ self._cluster_scores(found.frailties, clusters)
            cov = by_cluster @ by_cluster.T
            influence = self._params(by_cluster.T, is_estimable)
        elif allow_for_theta and engine is not None:
            for below, above, scale in engine.neighbours(found.estimate):
                change = above.beta - below.beta
                cov = cov + scale * np.outer(change, change)

        infinite = np.zeros_like(is_estimable)
        infinite[is_estimable] = first.infinite
        fit = CoxFit(
            params=self._params(found.estimate.beta, is_estimable),
            naive_cov=self._in_own_units(naive_cov, is_estimable),
            cov=self._in_own_units(cov, is_estimable),
            llf=found.llf,
            llf_without_frailty=found.llf_without_frailty,
            theta=_lone_variance(found.estimate),
            log_frailty=found.estimate.effects if self.terms.random else None,
            infinite=infinite,
            converged=first.converged and found.converged,
            n_iter=found.n_iter,
            lone_events=self.sets.count_lone_events(),
            influence=influence,
        )
        return self._with_penalties(fit, found)

    def _penalised_covariance(
        self, found: EngineFit, is_estimable: Bools, is_model_based: bool
    ) -> tuple[EngineFit, Floats]:
        """The fit, which has converged only if this has too, and the inverse of its information."""
        frailties = found.frailties
        if is_model_based and found.random_df is None:
            frailties = replace(frailties, tolerance=ROUGH)
        converged = found.converged and frailties.profiled.converged
        found = replace(found, frailties=frailties, converged=converged)
        if not self.terms.penalised:
            return found, invert(frailties.profiled.information)
        penalty = self.terms.penalty(is_estimable, found.estimate.strengths)
        return found, invert_scaled(frailties.profiled.information + penalty)

    def _without_terms(self, fit: newton.NewtonFit) -> EngineFit:
        nothing = np.zeros(0)
        columns = self._columns(fit.is_estimable)
        return EngineFit(
            estimate=Estimate(fit.beta, nothing, nothing, nothing),
            frailties=Frailties(fit.evaluation, columns, self.groups, nothing, None),
            llf=fit.evaluation.llf,
            llf_without_frailty=fit.evaluation.llf,
            converged=fit.converged,
            n_iter=fit.n_iter,
        )

    def _with_penalties(self, fit: CoxFit, found: EngineFit) -> CoxFit:
        if found.random_df is None:
            return fit
        is_estimable = ~np.isnan(fit.params)
        penalty = self.terms.penalty(is_estimable, found.estimate.strengths)
        frailties = found.frailties
        information = frailties.profiled.information
        cov = invert_scaled(information + penalty)
        absorbed = (frailties.response * frailties.penalty_curvature) @ frailties.response.T
        sampling_cov = cov @ (information - absorbed) @ cov
        blocks = self.terms.blocks(is_estimable)
        column_df = np.array([block_df(information, penalty, own) for own in blocks])
        penalties = FittedPenalties(
            families=tuple(term.distribution for term in self.terms.random),
            n_groups=tuple(len(term.groups.labels) for term in self.terms.random),
            variances=found.estimate.variances,
            random_df=found.random_df,
            strengths=found.estimate.strengths,
            column_df=column_df,
            sampling_cov=self._in_own_units(sampling_cov, is_estimable),
            is_approximate=found.is_approximate,
        )
        df_shrunk = sum(map(len, blocks)) - float(column_df.sum())
        return replace(fit, penalties=penalties, df_shrunk=df_shrunk)

    def column_penalty(self, fit: CoxFit) -> Floats:
        """What splines and ridges add to the information of the estimable standardised columns."""
        return self.terms.penalty(~np.isnan(fit.params), self._estimate(fit).strengths)

    def frailties(self, fit: CoxFit, evaluation: Evaluation | None = None) -> Frailties:
        """The random terms at a fit. ``evaluation`` is `at` the fit, if that is to hand."""
        if evaluation is None:
            evaluation = self.at(fit.params, fit.log_frailty)
        is_estimable = ~np.isnan(fit.params)
        engine = self._engine(is_estimable, np.eye(is_estimable.sum()))
        if engine is None:
            return Frailties(
                evaluation, self._columns(is_estimable), self.groups, np.zeros(0), None
            )
        return engine.frailties(self._estimate(fit), evaluation)

    def profile(self, fit: CoxFit, term: int = 0) -> VarianceProfile:
        """The profile likelihood of the variance of the random term at this position."""
        profile = self._engine_at(fit).profile(self._estimate(fit), fit.llf, term)
        if len(self.terms.random) == 1:
            profile.remember(0.0, fit.llf_without_frailty)
        return profile

    def neighbours(self, fit: CoxFit) -> list[tuple[CoxFit, CoxFit, float]]:
        """Pairs of fits with the variances a little below and above their estimates, and a scale.

        The error in the variances adds the sum of scale * (f(above) - f(below))^2 to the variance
        of any function f of the fit.
        """
        if not fit.has_frailty:
            return []

        def moved(estimate: Estimate) -> CoxFit:
            return replace(
                fit,
                params=self._params(estimate.beta, ~np.isnan(fit.params)),
                log_frailty=estimate.effects,
                theta=_lone_variance(estimate),
                penalties=fit.penalties and replace(fit.penalties, variances=estimate.variances),
            )

        pairs = self._engine_at(fit).neighbours(self._estimate(fit))
        return [(moved(below), moved(above), scale) for below, above, scale in pairs]

    def null_model(self, fit: CoxFit, clusters: Ints | None = None) -> NullModel:
        """The model without the fit's covariates, and the parts of the score test against it."""
        is_estimable = ~np.isnan(fit.params)
        fitted = self._estimate(fit)
        first = newton.maximise(self.likelihood, self.columns[:0], self.offset, np.zeros(0), 0)
        engine = self._engine(np.zeros_like(is_estimable), np.eye(0)) if self.terms.random else None
        found = (
            self._without_terms(first)
            if engine is None
            else engine.maximise(first, fitted.strengths)
        )
        evaluation = found.frailties.evaluation
        frailties = replace(found.frailties, columns=self._columns(is_estimable), curvature=None)
        return NullModel(
            llf=found.llf,
            score=evaluation.score(frailties.columns),
            information=frailties.profiled.information + self.column_penalty(fit),
            cluster_scores=None if clusters is None else self._cluster_scores(frailties, clusters),
            converged=found.converged,
        )

    def _engine(
        self, is_estimable: Bools, directions: Floats, maxiter: int = MAXITER
    ) -> Engine | None:
        """None for a model without penalised terms."""
        terms = self.terms
        if not (terms.random or terms.penalised):
            return None
        rows = (self.likelihood, self._columns(is_estimable), self.offset, self.groups)
        if terms.is_lone_gamma:
            return GammaEngine(FrailtyModel(*rows, directions, maxiter), terms.random[0].theta)
        families = [FAMILIES[term.distribution] for term in terms.random]
        model = MixedModel(*rows, families, terms.matrices(is_estimable), directions, maxiter)
        return MixedEngine(Tuner(model, terms.random, terms.penalised, terms.blocks(is_estimable)))

    def _engine_at(self, fit: CoxFit) -> Engine:
        """The engine for fitting again near a fit, whose infinite coefficients stay as they are."""
        is_estimable = ~np.isnan(fit.params)
        directions = np.eye(is_estimable.sum())
        if fit.infinite.any():
            columns = self._columns(is_estimable)
            penalty = self.column_penalty(fit)
            at_fit = self.at(fit.params, fit.log_frailty).information(columns)
            at_zero = self.likelihood.at(np.zeros(len(self.sets.rows))).information(columns)
            directions = newton.informative_directions(at_fit + penalty, at_zero + penalty)
        engine = self._engine(is_estimable, directions)
        assert engine is not None
        return engine

    def _cluster_scores(self, frailties: Frailties, clusters: Ints) -> Floats:
        of_groups = self.terms.group_clusters(clusters)
        return frailties.cluster_scores(
            clusters[self.sets.rows], of_groups, int(clusters.max()) + 1
        )

    def _columns(self, is_estimable: Bools) -> Floats:
        return self.columns if is_estimable.all() else self.columns[is_estimable]

    def _estimate(self, fit: CoxFit) -> Estimate:
        return Estimate(
            beta=(fit.params * self.scale)[~np.isnan(fit.params)],
            effects=np.zeros(0) if fit.log_frailty is None else fit.log_frailty,
            variances=fit.variances,
            strengths=np.zeros(0) if fit.penalties is None else fit.penalties.strengths,
        )

    def _params(self, beta: Floats, is_estimable: Bools) -> Floats:
        """Coefficients (along the last axis) in their own units, with NaN for the aliased."""
        params = np.full((*beta.shape[:-1], len(is_estimable)), np.nan)
        params[..., is_estimable] = beta / self.scale[is_estimable]
        return params

    def _in_own_units(self, cov: Floats, is_estimable: Bools) -> Floats:
        whole = np.full((len(is_estimable), len(is_estimable)), np.nan)
        whole[np.ix_(is_estimable, is_estimable)] = (cov + cov.T) / 2
        return whole / np.outer(self.scale, self.scale)


def _lone_variance(estimate: Estimate) -> float | None:
    return float(estimate.variances[0]) if len(estimate.variances) == 1 else None


def _standardise(exog: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """Some rows' covariates, one to a row, with mean 0 and variance 1; their centres and scales."""
    columns = np.empty((exog.shape[1], len(rows)))
    centre = np.zeros(len(columns))
    scale = np.ones(len(columns))

    def gather(own: slice) -> None:
        columns[:, own] = (
            exog.take(rows[own], 0) if exog.flags.c_contiguous else exog[rows[own]]
        ).T

    def fill(j: int) -> None:
        column = columns[j]
        centre[j] = column.mean()
        column -= centre[j]
        largest = max(column.max(), -column.min())
        if largest <= 1e-13 * abs(centre[j]):
            column[:] = 0  # Constant but for rounding.
            return
        column /= largest
        spread = np.sqrt(column @ column / len(column))
        column /= spread
        scale[j] = largest * spread

    map_pieces(gather, len(rows), len(columns))
    map_if_long(fill, range(len(columns)), len(rows))
    return columns, centre, scale


def _share_scale(columns: Floats, scale: Floats) -> None:
    """Give a spline's columns one scale, or one that the data hardly reach gets a vast penalty."""
    largest = scale[columns.any(axis=1)].max(initial=0.0) or 1.0
    columns *= (scale / largest)[:, None]
    scale[:] = largest


def _check_exact(weights: Floats | None, terms: Sequence[PenalisedTerm]) -> None:
    if weights is not None and (weights != 1).any():
        raise DataError(
            'ties="exact" counts the sets of rows that could have had the events, so it cannot '
            'take case weights. Use ties="efron".'
        )
    if any(isinstance(term, RandomTerm) for term in terms):
        raise DataError(
            'ties="exact" models odds in discrete time, and a frailty multiplies a hazard in '
            'continuous time, so the two cannot be fitted together. Use ties="efron".'
        )
