"""A Cox model on arrays, before it is fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd

from recsurv_sm.base import checks
from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, check_choice
from recsurv_sm.base.schema import stored
from recsurv_sm.cox import standard_errors
from recsurv_sm.cox.solver.fitting import MAXITER, CoxFit, CoxProblem
from recsurv_sm.cox.time_varying import expansion, products
from recsurv_sm.cox.time_varying.transforms import (
    Members,
    TimeFunctions,
    TimeTransform,
    read_transforms,
)
from recsurv_sm.formula import Design, DesignSpec, Encoded, Groups, Surv
from recsurv_sm.results.covariance import Covariance, CovarianceOptions
from recsurv_sm.survival.inputs import check_weights
from recsurv_sm.survival.risk.risk_sets import RiskSets, Timeline

Ties: TypeAlias = Literal["efron", "breslow", "exact"]


class EpisodeFormula(Protocol):
    """A formula with terms and strata added for earlier episodes. Its methods are a formula's."""

    @property
    def count_name(self) -> str:
        """The column that counts earlier episodes."""

    @property
    def time_scale(self) -> str:
        """The clock: ``"counting"`` or ``"gap"``."""

    @property
    def column_names(self) -> tuple[str, ...]:
        """The formula's columns, then the added ones."""

    @property
    def terms(self) -> dict[str, slice]:
        """The columns of each term."""

    @property
    def strata_labels(self) -> tuple[str, ...]:
        """The strata that `encode` numbers."""

    def encode(
        self,
        new_data: Any,
        *,
        env: Mapping[str, Any] | None = None,
        strata: bool = True,
        unseen: Literal["raise", "missing"] = "raise",
    ) -> Encoded:
        """New rows as arrays."""

    def encode_response(
        self, new_data: Any, *, env: Mapping[str, Any] | None = None
    ) -> Surv | Floats | None:
        """The response of new rows."""


@stored("drawn_frailty", "groups log_frailty theta")
@dataclass(frozen=True)
class DrawnFrailty:
    """Gamma frailties that an imputer drew, and that the fit takes as known."""

    groups: Groups
    log_frailty: Floats
    """One for each group."""
    theta: float


@stored("cox_data", "design ties tolerance episodes drawn subject transforms table")
@dataclass(frozen=True)
class CoxData:
    """The rows of a Cox model, and the choices that define its likelihood."""

    design: Design
    ties: str = "efron"
    tolerance: float | None = None
    """How close two times must be to tie; None stands for rounding."""
    episodes: EpisodeFormula | None = None
    """If given, it describes the design's columns and strata, in place of the formula."""
    drawn: DrawnFrailty | None = None
    subject: str | None = None
    """The name of the frailty groups or clusters that are known to be subjects."""
    transforms: tuple[TimeTransform, ...] = ()
    """One for each ``tt()`` term; by default R's ranks."""
    table: pd.DataFrame | None = None
    """The caller's rows, from which the design was made."""

    def __post_init__(self) -> None:
        if isinstance(self.ties, str):
            object.__setattr__(self, "ties", self.ties.lower())
        check_choice("ties", self.ties, ("efron", "breslow", "exact"))
        if not self.transforms:
            ranks = tuple(TimeTransform(term, "rank") for term in self.design.time_terms)
            object.__setattr__(self, "transforms", ranks)
        if not self.response.status.any():
            raise DataError(
                f"There are no events: {self.design.spec.response_names[-1]} marks every row that "
                "is used as censored."
            )
        check_weights(self.design)

    @property
    def encoder(self) -> DesignSpec | EpisodeFormula:
        """What names the columns, and turns new rows into arrays."""
        return self.episodes or self.design.spec

    @property
    def column_widths(self) -> Ints:
        """How many coefficients each column of the design has: one, except inside ``tt()``."""
        return expansion.column_widths(self.design.exog.shape[1], self.transforms)

    @property
    def column_names(self) -> tuple[str, ...]:
        """The name of each coefficient."""
        suffixes = {each.term.column: each.suffixes for each in self.transforms}
        names = enumerate(self.encoder.column_names)
        return tuple(name + suffix for j, name in names for suffix in suffixes.get(j, ("",)))

    @property
    def terms(self) -> dict[str, slice]:
        """The coefficients of each term."""
        widths = self.column_widths
        return {name: expansion.widened(own, widths) for name, own in self.encoder.terms.items()}

    @property
    def layout(self) -> Design:
        """The design without covariates, and with its penalised terms among the coefficients."""
        if not self.transforms:
            return self.design
        columns = expansion.penalised_columns(self.design, self.transforms)
        exog = np.empty((0, len(self.column_names)))
        return replace(self.design, exog=exog, penalised=(*self.design.random_terms, *columns))

    @property
    def response(self) -> Surv:
        """The times and the status."""
        assert isinstance(self.design.response, Surv)
        return self.design.response

    @property
    def weights(self) -> Floats | None:
        """The case weights, if any."""
        return self.design.extras.get("weights")

    @property
    def n_rows(self) -> int:
        """The number of rows that are used."""
        return len(self.design.rows)

    @property
    def n_strata(self) -> int:
        """The number of baseline hazards."""
        return 1 if self.design.strata is None else len(self.design.strata.labels)

    @property
    def known_log_risk(self) -> Floats | None:
        """The part of each row's log hazard that is not estimated: offset and drawn frailty."""
        offset = self.design.offset
        if self.drawn is None:
            return offset
        log_frailty = self.drawn.log_frailty[self.drawn.groups.codes]
        return log_frailty if offset is None else log_frailty + offset

    def timeline(self) -> Timeline:
        """The rows' times in order. Models that differ only in their terms can share it."""
        response = self.response
        return Timeline.build(response.start, response.stop, response.status, self.tolerance)

    def risk_sets(self, timeline: Timeline | None = None) -> RiskSets:
        """Who is at risk when."""
        strata = self.design.strata
        codes = None if strata is None else strata.codes
        return RiskSets.build(timeline or self.timeline(), self.response.status, codes)

    def problem(self, timeline: Timeline | None = None) -> CoxProblem:
        """The rows, sorted into risk sets. A model with ``tt()`` must be `split` first."""
        design = self.design
        return CoxProblem(
            timeline or self.timeline(),
            self.response.status,
            design.exog,
            strata=None if design.strata is None else design.strata.codes,
            offset=self.known_log_risk,
            weights=self.weights,
            terms=design.penalised,
            ties=self.ties,
        )

    def with_transforms(self, tt: TimeFunctions, env: Mapping[str, Any]) -> CoxData:
        """The model whose ``tt()`` terms are as the argument ``tt`` of `coxph` says."""
        if tt is None:
            return self
        rows = np.flatnonzero(self.response.status)
        events = Members(rows, self.response.stop[rows], np.zeros_like(rows))

        def everyone() -> Members:
            return expansion.members_at_risk(self.risk_sets(), self.weights, 2)

        terms = self.design.time_terms
        found = read_transforms(tt, terms, self.design.exog, events, everyone, env)
        return replace(self, transforms=found)

    def exog_at(self, exog: Floats, times: Floats) -> Floats:
        """The covariates of some rows, each at its time."""
        return expansion.transformed(exog, self.transforms, lambda each, x: each.at(x, times))

    def split(self, timeline: Timeline | None = None) -> tuple[CoxData, Ints]:
        """The same model without ``tt()``, on pieces of the rows; and the row of each piece."""
        design = replace(self.design, offset=self.known_log_risk)
        pieces, source = expansion.split_design(design, self.risk_sets(timeline), self.transforms)
        return CoxData(pieces, self.ties, 0.0), source

    def read_params(self, params: Any) -> Floats:
        """Coefficients in the model's order. NaN, as for an aliased term, counts as 0."""
        values = checks.parameters(params, self.column_names)
        if np.isinf(values).any():
            raise DataError(f"The coefficients must be finite, not {params!r}.")
        return np.nan_to_num(values)

    def estimate(
        self,
        options: CovarianceOptions = standard_errors.MODEL_BASED,
        start_params: Any = None,
        maxiter: int = MAXITER,
        timeline: Timeline | None = None,
    ) -> tuple[CoxFit, Covariance]:
        """Maximise the likelihood. ``options`` are as `standard_errors.choose_covariance` gives."""
        start = None if start_params is None else self.read_params(start_params)
        maxiter = checks.count("maxiter", maxiter, 0)
        clusters = standard_errors.sandwich_clusters(self.design, options.cov_type)
        fit = self._fit_products(start, maxiter, clusters, timeline)
        if fit is None:
            data, own_clusters = self, clusters
            if self.transforms:
                data, source = self.split(timeline)
                own_clusters = None if clusters is None else clusters[source]
                timeline = None
            fit = data.problem(timeline).fit(
                clusters=own_clusters,
                allow_for_theta=options.cov_type == "estimated_theta",
                start_params=start,
                maxiter=maxiter,
            )
        return standard_errors.with_covariance(fit, options, clusters, self.column_names)

    def _fit_products(
        self, start: Floats | None, maxiter: int, clusters: Ints | None, timeline: Timeline | None
    ) -> CoxFit | None:
        """The fit without splitting the rows, if its ``tt()`` terms allow that."""
        if not self.transforms or self.design.penalised or self.ties == "exact":
            return None
        timeline = timeline or self.timeline()
        factors = products.factorise(self.transforms, self.design.exog, self.risk_sets(timeline))
        if factors is None:
            return None
        exog, g = factors
        problem = replace(self, design=replace(self.design, exog=exog)).problem(timeline)
        varying = np.array([term.column for term in self.design.time_terms])
        likelihood = products.ProductLikelihood(problem, varying, g, self.ties == "efron")
        return products.fit_products(likelihood, start, maxiter, clusters)
