"""The Cox model of a completed data set. All that the imputations share is prepared once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.cox import RecurrentPHReg
from recsurv_sm.cox.solver.fitting import CoxFit
from recsurv_sm.episodes.cohort import with_columns
from recsurv_sm.formula import Design, DesignSpec, Encoded, Groups
from recsurv_sm.imputation.imputers.sampler import Imputation
from recsurv_sm.imputation.spec import EpisodeSpec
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
class Analysis:
    """A model that lacks only the imputed values.

    ``design`` has prior time as its last column. Arrays have a value for each of its rows.
    """

    design: Design
    spec: EpisodeSpec
    subject: Ints
    """Positions in a draw's arrays."""
    seen: Ints
    at_risk_before: Bools
    frame: pd.DataFrame | None
    """The columns that the formula reads, if it must be evaluated again for each imputation."""
    timeline: Timeline
    tolerance: float
    ties: str
    cov_type: str
    start_params: Any
    maxiter: int

    def complete(self, draw: Imputation) -> Completion:
        """Work out the strata, and anything else that follows from a draw."""
        earlier = draw.prior_counts[self.subject] + self.seen
        exog, offset, own = None, None, None
        if self.design.strata is not None:
            own = self.design.strata.codes
        if self.frame is not None:
            imputed = {name: v.take(self.subject) for name, v in draw.covariates.items()}
            frame = with_columns(self.frame, {self.spec.count_name: earlier} | imputed)
            exog, offset, own = self._encode(frame)
        if self.spec.max_episode is not None:
            earlier = np.minimum(earlier, self.spec.max_episode)
        width = int(earlier.max()) + 1
        keys = np.where(self.at_risk_before, earlier + width, earlier)
        if own is not None:
            keys += own.astype(np.int64) * (2 * width)
        codes, found = pd.factorize(keys, sort=True)
        strata = np.column_stack([found // (2 * width), found // width % 2, found % width])
        return Completion(strata, codes.astype(np.min_scalar_type(len(found))), exog, offset)

    def _encode(self, frame: pd.DataFrame) -> Encoded:
        """The formula's terms, whose levels and limits were set before anything was imputed."""
        advice = (
            f"Each term must be defined for any number of episodes, as pmin({self.spec.count_name}"
            ", 3) is, and for any value of an imputed covariate."
        )
        try:
            exog, offset, own = encoded = self.spec.base.encode(frame)
        except DataError as error:
            raise DataError(f"After imputation: {error} {advice}") from None
        undefined = np.isnan(exog).any(axis=1)
        undefined |= offset is not None and np.isnan(offset)
        undefined |= own is not None and own < 0
        if undefined.any():
            rows = first_rows(frame.index[undefined])
            raise DataError(f"After imputation the formula has no value in {rows}. {advice}")
        return encoded

    def model(self, draw: Imputation, completion: Completion) -> RecurrentPHReg:
        """The model of one completed data set."""
        design, spec = self.design, replace(self.spec, strata=completion.strata)
        if completion.exog is not None:
            exog = np.column_stack([completion.exog, design.exog[:, -1]])
            design = replace(design, exog=exog, offset=completion.offset)
        if draw.log_frailty is not None:
            offset = draw.log_frailty[self.subject] + (
                0 if design.offset is None else design.offset
            )
            design = replace(design, exog=design.exog[:, :-1], offset=offset, frailty=None)
            spec = replace(spec, has_prior_time=False, frailty_by_id=False)
        labels = pd.Index(spec.strata_labels, dtype=np.dtype(object))
        strata = Groups("strata", completion.codes, labels)
        design = replace(design, spec=cast(DesignSpec, spec), strata=strata)
        return RecurrentPHReg._from_design(design, self.ties, self.tolerance)

    def started_from(self, draw: Imputation) -> Analysis:
        """Start every fit from one draw's solution without frailty, whichever worker runs it."""
        design = self.model(draw, self.complete(draw))._design
        plain = RecurrentPHReg._from_design(
            replace(design, frailty=None), self.ties, self.tolerance
        )
        fit = plain._estimate("nonrobust", None, self.maxiter, self.timeline)
        sound = fit.converged and not fit.infinite.any() and not np.isnan(fit.params).any()
        return replace(self, start_params=fit.params) if sound else self

    def fit(self, draw: Imputation) -> tuple[Completion, CoxFit]:
        """Complete the data and fit them, giving back nothing that the caller already has."""
        completion = self.complete(draw)
        model = self.model(draw, completion)
        fit = model._estimate(self.cov_type, self.start_params, self.maxiter, self.timeline)
        return completion, fit
