"""A Cox model on arrays, before it is fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from recsurv_sm.base import checks
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, check_choice
from recsurv_sm.cox import inputs
from recsurv_sm.cox.solver.fitting import CoxFit, CoxProblem
from recsurv_sm.cox.solver.gamma_em import MAXITER
from recsurv_sm.formula import Design, DesignSpec, Encoded, Groups, Surv
from recsurv_sm.survival.risk.risk_sets import Timeline


class EpisodeTerms(Protocol):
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
        self, new_data: Any, *, env: Mapping[str, Any] | None = None, strata: bool = True
    ) -> Encoded:
        """New rows as arrays."""

    def encode_response(
        self, new_data: Any, *, env: Mapping[str, Any] | None = None
    ) -> Surv | Floats | None:
        """The response of new rows."""

    def encode_frailty(
        self, new_data: Any, *, env: Mapping[str, Any] | None = None
    ) -> pd.Series | None:
        """Each new row's frailty group."""


@dataclass(frozen=True)
class DrawnFrailty:
    """Gamma frailties that an imputer drew, and that the fit takes as known."""

    groups: Groups
    log_frailty: Floats
    """One for each group."""
    theta: float


@dataclass(frozen=True)
class CoxData:
    """The rows of a Cox model, and the choices that define its likelihood."""

    design: Design
    ties: str = "efron"
    tolerance: float | None = None
    """How close two times must be to tie; None stands for rounding."""
    episodes: EpisodeTerms | None = None
    """If given, it describes the design's columns and strata, in place of the formula."""
    drawn: DrawnFrailty | None = None
    subject: str | None = None
    """The name of the frailty groups or clusters that are known to be subjects."""

    def __post_init__(self) -> None:
        if isinstance(self.ties, str):
            object.__setattr__(self, "ties", self.ties.lower())
        check_choice("ties", self.ties, ("efron", "breslow"))
        if not self.response.status.any():
            raise DataError(
                f"There are no events: {self.design.spec.response_names[-1]} marks every row that "
                "is used as censored."
            )
        inputs.check_weights(self.design)

    @classmethod
    def of(cls, design: Any, ties: str, tolerance: float | None) -> CoxData:
        """The model of a design whose specification may be `EpisodeTerms`, as in release 0.1."""
        if isinstance(design.spec, DesignSpec):
            return cls(design, ties, tolerance)
        spec = design.spec
        return cls(replace(design, spec=spec.base), ties, tolerance, spec, None, spec.columns.id)

    @property
    def encoder(self) -> DesignSpec | EpisodeTerms:
        """What names the columns, and turns new rows into arrays."""
        return self.episodes or self.design.spec

    @property
    def column_names(self) -> tuple[str, ...]:
        """The name of each coefficient."""
        return self.encoder.column_names

    @property
    def terms(self) -> dict[str, slice]:
        """The coefficients of each term."""
        return self.encoder.terms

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

    def problem(self, timeline: Timeline | None = None) -> CoxProblem:
        """The rows, sorted into risk sets."""
        design = self.design
        return CoxProblem(
            timeline or self.timeline(),
            self.response.status,
            design.exog,
            strata=None if design.strata is None else design.strata.codes,
            offset=self.known_log_risk,
            weights=self.weights,
            frailty=None if design.frailty is None else design.frailty.codes,
            ties=self.ties,
        )

    def read_params(self, params: Any) -> Floats:
        """Coefficients in the model's order. NaN, as for an aliased term, counts as 0."""
        values = checks.parameters(params, self.column_names)
        if np.isinf(values).any():
            raise DataError(f"The coefficients must be finite, not {params!r}.")
        return np.nan_to_num(values)

    def estimate(
        self,
        cov_type: str,
        start_params: Any = None,
        maxiter: int = MAXITER,
        timeline: Timeline | None = None,
    ) -> CoxFit:
        """Maximise the likelihood. ``cov_type`` is one that `inputs.choose_cov_type` gave."""
        return self.problem(timeline).fit(
            theta=self.design.frailty_theta,
            clusters=inputs.sandwich_clusters(self.design, cov_type),
            allow_for_theta=cov_type == "estimated_theta",
            start_params=None if start_params is None else self.read_params(start_params),
            maxiter=checks.count("maxiter", maxiter, 0),
        )
