"""A fitted Ghosh-Lin model on arrays, and what the analyst is told about it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import first_rows
from recsurv_sm.base.schema import stored
from recsurv_sm.episodes.same_time import dropped_rows_note
from recsurv_sm.formula import Design, Groups
from recsurv_sm.marginal.equations import MeanEquations, MeanEvaluation
from recsurv_sm.results.covariance import Covariance, CovarianceOptions, robust_covariance
from recsurv_sm.results.doubts import extreme_value_warning
from recsurv_sm.survival.follow_up import FollowUpRows
from recsurv_sm.survival.frailty.grouping import group_sums

_FEWEST_TO_CENSOR = 10


@stored("ghosh_lin_fit", "design censoring_strata cohort cov_options params is_infinite converged")
@dataclass(frozen=True)
class FittedMeans:
    """The rows and the estimates. All else follows from them."""

    design: Design
    censoring_strata: Groups | None
    cohort: pd.DataFrame
    """The formula's variables in each subject's first row."""
    cov_options: CovarianceOptions
    params: Floats
    is_infinite: Bools
    converged: bool

    @cached_property
    def evaluation(self) -> MeanEvaluation:
        """The sums at the estimates."""
        return MeanEquations(self.design, self.censoring_strata).evaluate(self.params)

    @property
    def follow_up(self) -> FollowUpRows:
        """Who is at risk when."""
        return self.evaluation.equations.follow_up

    @property
    def is_estimable(self) -> Bools:
        """Whether each coefficient is not aliased."""
        return ~np.isnan(self.params)

    @property
    def first_rows(self) -> Ints:
        """Each subject's first row."""
        return self.follow_up.first_rows

    @cached_property
    def influence(self) -> Floats:
        """Each subject's influence on the coefficients that are estimable (across)."""
        by_subject = [self.by_subject(values) for values in self.evaluation.influence]
        scale = self.evaluation.equations.scale[self.is_estimable]
        return np.reshape(by_subject, (len(scale), len(self.cohort))).T / scale

    def by_subject(self, values: Floats) -> Floats:
        """Add up a value for each row."""
        return group_sums(self.follow_up.subject, values, len(self.cohort))

    def covariance_of(self, influence: Floats) -> Covariance:
        """The sandwich, from the subjects' influence (down) on some statistics (across)."""
        names = self.design.spec.column_names
        return robust_covariance(
            self.cov_options,
            influence,
            names if influence.shape[1] == len(names) else [""] * influence.shape[1],
            rows=self.first_rows,
            n_rows=len(self.design.rows),
            n_parameters=int(self.is_estimable.sum()),
        )

    def covariance(self) -> Covariance:
        """That of the coefficients."""
        influence = np.full((len(self.cohort), len(self.params)), np.nan)
        influence[:, self.is_estimable] = self.influence
        return self.covariance_of(influence)


def fit_cautions(fit: FittedMeans) -> list[str]:
    """Reasons not to trust the fit as it stands. Each is a warning, and a note in the summary."""
    design, found = fit.design, []
    for j in np.flatnonzero(fit.is_infinite):
        name = design.spec.column_names[j]
        found.append(
            extreme_value_warning(name, design.exog[:, j])
            or f"The coefficient of {name} may be infinite, as when a level has no episodes. Its "
            "estimate, standard error and Wald test mean nothing. Merge sparse levels, or leave "
            "the term out."
        )
    if not fit.converged:
        found.append("The equations were not solved. Raise maxiter, or simplify the model.")
    if changing := _changing_terms(fit):
        found.append(
            f"Some subjects' values change in {first_rows(changing, 'term')}. The dead keep their "
            "last values, which is wrong for a term that would have gone on changing, and a ratio "
            "of means cannot be read from a term that follows the episodes. Use values at entry."
        )
    if fit.censoring_strata is not None:
        codes = fit.censoring_strata.codes[fit.first_rows]
        if np.median(np.bincount(codes)[codes]) < _FEWEST_TO_CENSOR:
            found.append(
                f"Most subjects are in censoring strata of fewer than {_FEWEST_TO_CENSOR}, too "
                "few to estimate the weights of the dead. Use fewer censoring_strata."
            )
    return found


def fit_notes(fit: FittedMeans) -> list[str]:
    """What the summary says under its table, besides the cautions."""
    design, follow_up = fit.design, fit.follow_up
    notes = [dropped_rows_note(design), design.spec.status_note, *design.doubts]
    if design.terminal is None:
        notes.append(
            "The formula has no terminal(), so every exit is taken as censoring, and the means are "
            "those of subjects who do not die."
        )
    elif follow_up.has_competing_risks:
        notes.append(
            "Every episode ends its subject's follow-up, so this is Fine and Gray's model for "
            "competing risks: exp(coef) is a ratio of subdistribution hazards."
        )
    else:
        notes.append(
            "The dead have no further episodes, so a term that shortens life can lower the mean. "
            "Report its effect on death beside this."
        )
    notes.append(follow_up.gaps_note)
    if len(aliased := np.array(design.spec.column_names)[~fit.is_estimable]):
        notes.append(
            f"There is no estimate for {first_rows(aliased, 'term')}: within each risk set it is "
            "constant, or a combination of the terms before it (aliased)."
        )
    return [note for note in notes if note]


def _changing_terms(fit: FittedMeans) -> list[str]:
    """The terms that change within a subject, if that matters because some subjects die."""
    design, follow_up = fit.design, fit.follow_up
    if not follow_up.died.any():
        return []
    first = fit.first_rows[follow_up.subject]
    changing = [
        name
        for name, columns in design.spec.terms.items()
        if not np.allclose(design.exog[:, columns], design.exog[first, columns], 1e-9, 1e-12)
    ]
    if design.strata is not None and (design.strata.codes != design.strata.codes[first]).any():
        changing.append(f"strata({design.strata.name})")
    return changing
