"""From arrays to a frozen Cox fit. Nothing here knows of names, frames or warnings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.compute import recycling
from recsurv_sm.cox.solver import newton
from recsurv_sm.cox.solver.covariance import (
    cluster_scores,
    frailty_cluster_scores,
    profile_frailties,
)
from recsurv_sm.cox.solver.gamma_em import (
    MAXITER,
    FrailtyModel,
    finite_directions,
    informative_directions,
)
from recsurv_sm.cox.solver.likelihood import Evaluation, PartialLikelihood
from recsurv_sm.cox.solver.profile import ThetaProfile
from recsurv_sm.survival.frailty.grouping import Grouping
from recsurv_sm.survival.risk.risk_sets import RiskSets, Timeline


@dataclass(frozen=True)
class CoxFit:
    """A fitted Cox model, in the covariates' own units. Aliased terms are NaN."""

    params: Floats
    naive_cov: Floats
    """The inverse of the information, with theta held at its value."""
    cov: Floats
    """The covariance that was asked for."""
    llf: float
    llf_without_frailty: float
    theta: float | None
    log_frailty: Floats | None
    infinite: Bools
    converged: bool
    n_iter: int
    lone_events: int
    """Events whose risk set holds nobody to compare them with."""


class CoxProblem:
    """The rows of a Cox model, sorted into risk sets, with their covariates standardised.

    Attributes with a value for each row follow ``sets.rows``. ``columns`` has one covariate to a
    row, as (x - ``centre``) / ``scale``.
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
        frailty: Ints | None = None,
        ties: str = "efron",
    ) -> None:
        self.sets = RiskSets.build(timeline, status, strata)
        rows = self.sets.rows
        self.likelihood = PartialLikelihood(
            self.sets, None if weights is None else weights[rows], ties
        )
        self.offset = None if offset is None else offset[rows]
        self.frailty = frailty
        self.columns = np.empty((exog.shape[1], len(rows)))
        self.centre, self.scale = np.zeros(exog.shape[1]), np.ones(exog.shape[1])
        for j, column in enumerate(self.columns):
            column[:] = exog[:, j][rows]
            self.centre[j] = column.mean()
            column -= self.centre[j]
            largest = np.abs(column).max()
            if largest <= 1e-13 * abs(self.centre[j]):
                column[:] = 0  # Constant but for rounding.
                continue
            column /= largest
            spread = np.sqrt(column @ column / len(column))
            column /= spread
            self.scale[j] = largest * spread

    def linear_predictor(self, params: Floats, log_frailty: Floats | None = None) -> Floats:
        """The centred linear predictor, for coefficients in their own units; NaN counts as 0."""
        eta = (np.nan_to_num(params) * self.scale) @ self.columns
        if self.offset is not None:
            eta += self.offset
        if log_frailty is not None and self.frailty is not None:
            eta += log_frailty[self.frailty[self.sets.rows]]
        return eta

    def at(self, params: Floats, log_frailty: Floats | None = None) -> Evaluation:
        """The partial likelihood at `linear_predictor`."""
        return self.likelihood.at(self.linear_predictor(params, log_frailty))

    def frailty_model(self, kept: Bools) -> FrailtyModel:
        """The marginal likelihood, with the covariates that ``kept`` marks."""
        assert self.frailty is not None
        columns = self.columns if kept.all() else self.columns[kept]
        codes = self.frailty.astype(np.uint32)[self.sets.rows]
        groups = Grouping(codes, int(self.frailty.max()) + 1)
        return FrailtyModel(self.likelihood, columns, self.offset, groups)

    @recycling.recycling()
    def fit(
        self,
        *,
        theta: float | None = None,
        clusters: Ints | None = None,
        allow_for_theta: bool = False,
        start_params: Floats | None = None,
        maxiter: int = MAXITER,
    ) -> CoxFit:
        """Fit, with ``theta`` fixed if given, and a robust covariance if ``clusters`` are.

        With ``allow_for_theta``, the covariance includes what the error in theta adds.
        """
        start = np.zeros_like(self.scale) if start_params is None else start_params * self.scale
        plain = newton.maximise(self.likelihood, self.columns, self.offset, start, maxiter)
        kept, scores, added = plain.is_estimable, None, np.zeros(())
        n_clusters = 0 if clusters is None else int(clusters.max()) + 1
        if self.frailty is None:
            beta, llf, information = plain.beta, plain.evaluation.llf, plain.information
            converged, n_iter, theta, log_frailty = plain.converged, plain.n_iter, None, None
            if clusters is not None:
                used = (self.columns[j] for j in np.flatnonzero(kept))
                contributions = map(plain.evaluation.score_contributions, used)
                scores = cluster_scores(contributions, clusters[self.sets.rows], n_clusters)
        else:
            model = self.frailty_model(kept)
            found = model.maximise(plain, theta, maxiter)
            point, profiled = found.point, profile_frailties(model, found.point)
            beta, llf, information = point.beta, point.llf, profiled.information
            converged = plain.converged and found.converged and profiled.converged
            n_iter, theta, log_frailty = found.n_iter, float(point.theta), point.log_frailty
            if clusters is not None:
                scores = frailty_cluster_scores(
                    model, point, profiled.response, self.frailty, clusters
                )
            if allow_for_theta:
                added = ThetaProfile(model, point, finite_directions(plain)).added_covariance()

        naive_cov = newton.invert(information)
        influence = None if scores is None else naive_cov @ scores
        cov = naive_cov + added if influence is None else influence @ influence.T
        params, infinite = np.full(len(kept), np.nan), np.zeros(len(kept), dtype=bool)
        params[kept], infinite[kept] = beta / self.scale[kept], plain.infinite
        return CoxFit(
            params=params,
            naive_cov=self._in_own_units(naive_cov, kept),
            cov=self._in_own_units(cov, kept),
            llf=llf,
            llf_without_frailty=plain.evaluation.llf,
            theta=theta,
            log_frailty=log_frailty,
            infinite=infinite,
            converged=converged,
            n_iter=n_iter,
            lone_events=int(self.sets.n_tied[self.sets.n_at_risk == self.sets.n_tied].sum()),
        )

    def theta_profile(self, fit: CoxFit) -> ThetaProfile:
        """The profile likelihood of theta, around a fit with frailty."""
        assert fit.theta is not None and fit.log_frailty is not None
        kept = ~np.isnan(fit.params)
        model = self.frailty_model(kept)
        point = model.at((fit.params * self.scale)[kept], fit.log_frailty, fit.theta, True)
        directions = np.eye(kept.sum())
        if fit.infinite.any():
            level = self.likelihood.at(np.zeros(len(self.sets.rows)))
            directions = informative_directions(
                point.evaluation.information(model.columns), level.information(model.columns)
            )
        return ThetaProfile(model, point, directions)

    def _in_own_units(self, cov: Floats, kept: Bools) -> Floats:
        whole = np.full((len(kept), len(kept)), np.nan)
        whole[np.ix_(kept, kept)] = (cov + cov.T) / 2
        return whole / np.outer(self.scale, self.scale)
