"""A fit of the model with its data and names: all that a result stores."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.schema import stored
from recsurv_sm.formula import Design, DesignSpec
from recsurv_sm.multistate.fitting.fit import EpisodeFit
from recsurv_sm.multistate.fitting.sample import CodedCovariates, EpisodeSample
from recsurv_sm.multistate.fitting.structure import ModelOptions
from recsurv_sm.multistate.inference.check import FitCheck
from recsurv_sm.multistate.inference.posterior import SubjectPosteriors

_INFINITE = 4.0  # a standard error, per standard deviation of the covariate


@stored("episode_data", "design death_spec ids first_rows since_entry")
@dataclass(frozen=True)
class EpisodeData:
    """What a fit from a formula knows beside its arrays."""

    design: Design
    death_spec: DesignSpec
    ids: pd.Index
    first_rows: pd.DataFrame
    """The columns that the formulas read, in each subject's first row."""
    since_entry: tuple[str, ...]


@stored("fitted_episodes", "sample options fit cov check")
@dataclass(frozen=True)
class FittedEpisodes:
    """The model fitted to a sample."""

    sample: EpisodeSample
    options: ModelOptions
    fit: EpisodeFit
    cov: Floats
    """Of all the parameters: the fit's own, or a sandwich."""
    check: FitCheck

    def _covariates(self, block: str) -> CodedCovariates:
        covariates = (
            self.sample.episode_covariates if block == "beta" else self.sample.death_covariates
        )
        assert covariates is not None
        return covariates

    def terms(self, block: str) -> tuple[Floats, Floats]:
        """The coefficients for episodes (``beta``) or death (``delta``), and their covariance."""
        to_terms, at = self._covariates(block).coding.to_terms, self.fit.parameters.at[block]
        return to_terms @ self.fit.vector[at], to_terms @ self.cov[at, at] @ to_terms.T

    def is_infinite(self, block: str) -> np.ndarray:
        """The terms that only their very wide prior keeps finite."""
        covariates, at = self._covariates(block), self.fit.parameters.at[block]
        values, vectors = np.linalg.eigh(self.fit.peak_cov[at, at])
        to_terms = np.nan_to_num(covariates.coding.to_terms)
        variance = (to_terms @ vectors) ** 2 * values
        return variance[:, values > _INFINITE**2].sum(axis=1) > 0.5 * variance.sum(axis=1)

    def scalar(self, block: str) -> tuple[float, float] | None:
        """The estimate and standard error of a block of one parameter, if the model has it."""
        j = self.fit.parameters.index(block)
        return None if j is None else (float(self.fit.vector[j]), float(np.sqrt(self.cov[j, j])))

    def theta(self) -> tuple[float, float] | None:
        """The frailty variance and its standard error."""
        if (u := self.scalar("frailty")) is None:
            return None
        theta = 0.0 if self.fit.on_boundary else self.fit.parameters.theta(self.fit.vector)
        return theta, 2 * u[0] * u[1]

    def theta_limits(self, z: float) -> tuple[float, float]:
        """Limits that are symmetric in the parameter that was fitted, and cut at 0."""
        j = self.fit.parameters.index("frailty")
        assert j is not None
        step = np.zeros(len(self.fit.vector))
        step[j] = z * np.sqrt(self.cov[j, j])
        ends = (np.maximum(self.fit.vector - step, 0), self.fit.vector + step)
        low, high = (max(self.fit.parameters.theta(end), 0.0) for end in ends)
        return low, high

    def log_ladder(self) -> tuple[Floats, Floats]:
        """log r(k) from k = 0 to the top, and its covariance."""
        parameters, at = self.fit.parameters, self.fit.parameters.at["ladder"]
        ladder = parameters.ladder if parameters.ladder.size else parameters.ladder[:1]
        return ladder @ self.fit.vector[at], ladder @ self.cov[at, at] @ ladder.T

    @cached_property
    def posteriors(self) -> SubjectPosteriors:
        return SubjectPosteriors(self.sample, self.fit)
