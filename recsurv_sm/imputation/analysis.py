"""The Cox model of a completed data set. All that the imputations share is prepared once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.cox.data import CoxData, DrawnFrailty
from recsurv_sm.cox.solver.fitting import CoxFit
from recsurv_sm.cox.standard_errors import MODEL_BASED
from recsurv_sm.episodes.cohort import with_columns
from recsurv_sm.formula import Encoded, Groups
from recsurv_sm.imputation.frailty import without_subject_frailty
from recsurv_sm.imputation.imputers.sampler import Imputation
from recsurv_sm.imputation.spec import EpisodeSpec
from recsurv_sm.results.covariance import Covariance, CovarianceOptions
from recsurv_sm.survival.risk.risk_sets import Timeline


@dataclass(frozen=True)
class Completion:
    """What one imputation changes in the design."""

    strata: Ints
    """As `EpisodeSpec.strata`."""
    codes: Ints
    exog: Floats | None
    """The formula's columns and offset, if they depend on what is imputed."""
    offset: Floats | None


@dataclass(frozen=True)
class AnalysisModel:
    """A model that lacks only the imputed values.

    The design of ``template`` has prior time as its last column, and the formula's own strata.
    """

    template: CoxData
    spec: EpisodeSpec
    subjects: Groups
    in_draw: Ints
    """Each of those subjects' position in a draw's arrays."""
    seen: Ints
    """For each row, the episodes between entry and its start."""
    at_risk_before: Bools
    """For each row."""
    frame: pd.DataFrame | None
    """The columns that the formula reads, if it must be evaluated again for each imputation."""
    timeline: Timeline
    covariance: CovarianceOptions
    start_params: ArrayLike | None
    maxiter: int

    def complete(self, draw: Imputation) -> Completion:
        """Work out the strata, and anything else that follows from a draw."""
        earlier = draw.prior_counts[self.in_draw][self.subjects.codes] + self.seen
        strata = self.template.design.strata
        encoded = None
        own = None if strata is None else strata.codes
        if self.frame is not None:
            positions = self.in_draw[self.subjects.codes]
            imputed = {name: values.take(positions) for name, values in draw.covariates.items()}
            frame = with_columns(self.frame, {self.spec.count_name: earlier} | imputed)
            encoded = self._encode(frame)
            own = encoded.strata
        if self.spec.max_episode is not None:
            earlier = np.minimum(earlier, self.spec.max_episode)
        width = int(earlier.max()) + 1
        keys = earlier + width * self.at_risk_before
        if own is not None:
            keys += own.astype(np.int64) * (2 * width)
        codes, found = pd.factorize(keys, sort=True)
        return Completion(
            strata=np.column_stack([found // (2 * width), found // width % 2, found % width]),
            codes=codes.astype(np.min_scalar_type(len(found))),
            exog=None if encoded is None else encoded.exog,
            offset=None if encoded is None else encoded.offset,
        )

    def _encode(self, frame: pd.DataFrame) -> Encoded:
        """The formula's terms, whose levels and limits were set before anything was imputed."""
        advice = (
            f"Each term must be defined for any number of episodes, as pmin({self.spec.count_name}"
            ", 3) is, and for any value of an imputed covariate."
        )
        try:
            encoded = self.spec.base.encode(frame)
        except DataError as error:
            raise DataError(f"After imputation: {error} {advice}") from None
        undefined = np.isnan(encoded.exog).any(axis=1)
        if encoded.offset is not None:
            undefined |= np.isnan(encoded.offset)
        if encoded.strata is not None:
            undefined |= encoded.strata < 0
        if undefined.any():
            rows = first_rows(frame.index[undefined])
            raise DataError(f"After imputation the formula has no value in {rows}. {advice}")
        return encoded

    def cox_data(self, draw: Imputation, completion: Completion) -> CoxData:
        """The model of one completed data set."""
        design = self.template.design
        spec = replace(self.spec, strata=completion.strata)
        drawn = None
        if completion.exog is not None:
            exog = np.column_stack([completion.exog, design.exog[:, -1]])
            design = replace(design, exog=exog, offset=completion.offset)
        if draw.log_frailty is not None:
            drawn = DrawnFrailty(self.subjects, draw.log_frailty[self.in_draw], draw.theta or 0.0)
            terms = without_subject_frailty(design, self.subjects)
            design = replace(design, exog=design.exog[:, :-1], penalised=terms)
            spec = replace(spec, has_prior_time=False)
        labels = pd.Index(spec.strata_labels, dtype=np.dtype(object))
        design = replace(design, strata=Groups("strata", completion.codes, labels))
        return replace(self.template, design=design, episodes=spec, drawn=drawn)

    def started_from(self, draw: Imputation) -> AnalysisModel:
        """Start every fit from one draw's solution without frailty, whichever worker runs it."""
        data = self.cox_data(draw, self.complete(draw))
        design = replace(data.design, penalised=data.design.penalised_columns)
        fit, _ = replace(data, design=design).estimate(
            MODEL_BASED, None, self.maxiter, self.timeline
        )
        is_sound = fit.converged and not fit.infinite.any() and not np.isnan(fit.params).any()
        return replace(self, start_params=fit.params) if is_sound else self

    def fit(self, draw: Imputation) -> tuple[Completion, CoxFit, Covariance]:
        """Complete the data and fit them, giving back nothing that the caller already has."""
        completion = self.complete(draw)
        data = self.cox_data(draw, completion)
        fit = data.estimate(self.covariance, self.start_params, self.maxiter, self.timeline)
        return completion, *fit
