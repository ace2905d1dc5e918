"""What a Cox fit on arrays consists of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.schema import added, stored
from recsurv_sm.survival.frailty.distribution import FrailtyDistribution
from recsurv_sm.survival.frailty.families import FAMILIES, total_frailty


@stored(
    "cox_penalties",
    "families n_groups variances random_df strengths column_df sampling_cov is_approximate",
)
@dataclass(frozen=True)
class FittedPenalties:
    """The penalised terms of a fit, unless a gamma frailty is the only one."""

    families: tuple[str, ...]
    """For each random term, as are the next three: its name in `FAMILIES`."""
    n_groups: tuple[int, ...]
    variances: Floats
    random_df: Floats
    strengths: Floats
    """For each spline or ridge, as is the next: the multiplier of its penalty."""
    column_df: Floats
    sampling_cov: Floats
    """inv(H) I inv(H), where I is the information and H the penalised information."""
    is_approximate: bool
    """Whether there were too many groups for the exact determinant of H."""


@stored(
    "cox_fit",
    "params naive_cov cov llf llf_without_frailty theta log_frailty infinite converged n_iter "
    "lone_events penalties df_shrunk",
    migrations=[added(penalties=None, df_shrunk=0.0)],
    not_stored="influence",
)
@dataclass(frozen=True)
class CoxFit:
    """A fitted Cox model, in the covariates' own units. Aliased terms are NaN."""

    params: Floats
    naive_cov: Floats
    """The inverse of the penalised information, with the variances held at their values."""
    cov: Floats
    """The covariance that was asked for."""
    llf: float
    llf_without_frailty: float
    theta: float | None
    """The variance of the random term, if there is exactly one."""
    log_frailty: Floats | None
    """The effects of all random terms, end to end."""
    infinite: Bools
    converged: bool
    n_iter: int
    lone_events: int
    """Events whose risk set holds nobody to compare them with."""
    penalties: FittedPenalties | None = None
    df_shrunk: float = 0.0
    """By how much the degrees of freedom of splines and ridges fall short of their columns."""
    influence: Floats | None = None
    """Each cluster's (down) influence on each coefficient, if clusters were given."""

    @property
    def variances(self) -> Floats:
        """The variance of each random term."""
        if self.penalties is not None:
            return self.penalties.variances
        return np.zeros(0) if self.theta is None else np.array([self.theta])

    @property
    def effects(self) -> list[Floats]:
        """``log_frailty``, term by term."""
        if self.log_frailty is None:
            return []
        if self.penalties is None:
            return [self.log_frailty]
        return np.split(self.log_frailty, np.cumsum(self.penalties.n_groups)[:-1])

    @property
    def distribution(self) -> FrailtyDistribution | None:
        """The distribution of a new subject's whole frailty; None without random terms."""
        if self.log_frailty is None:
            return None
        families = ("gamma",) if self.penalties is None else self.penalties.families
        terms = zip(families, self.variances.tolist(), strict=True)
        return total_frailty(FAMILIES[family](theta) for family, theta in terms)

    @property
    def has_frailty(self) -> bool:
        """Whether some variance is above 0."""
        return bool(self.variances.any())

    @property
    def is_penalised(self) -> bool:
        """Whether the model has a spline or a ridge."""
        return self.penalties is not None and len(self.penalties.strengths) > 0

    @property
    def df_model(self) -> float:
        """The number of coefficients, with a spline or a ridge counted by its effective df."""
        count = int(np.isfinite(self.params).sum())
        return count - self.df_shrunk if self.is_penalised else count
