"""The ``"history"`` and ``"joint"`` imputers, which draw from the model of `rec_ev_ml`."""

from __future__ import annotations

import numpy as np

from recsurv_sm.episodes.histories import Histories
from recsurv_sm.imputation.imputers.protocol import Draw
from recsurv_sm.imputation.imputers.working_model import WorkingModelResults
from recsurv_sm.multistate.fitted import FittedEpisodes
from recsurv_sm.multistate.fitting.fit import fit_sample
from recsurv_sm.multistate.fitting.sample import prepare_sample
from recsurv_sm.multistate.fitting.structure import ModelOptions
from recsurv_sm.multistate.inference.check import check_fit
from recsurv_sm.multistate.notes import fit_cautions

_FALLING_SHAPE = 0.8
_NOTABLE_RISE = np.log(1.3)


class HistoryImputer:
    """Impute episodes before entry from a subject's prior time, covariates and later episodes.

    Each imputation draws the parameters of `rec_ev_ml`'s model, and then each subject's count
    given all that was observed of that subject.
    """

    name = "history"
    max_episode = 3
    needs_frailty = False
    honours = ("since_entry", "min_prior")

    def fit(self, histories: Histories) -> FittedHistoryImputer:
        """Fit the model to the observed follow-up."""
        return FittedHistoryImputer(histories, with_frailty=self.needs_frailty)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class JointImputer(HistoryImputer):
    """Impute each subject's frailty together with its episodes before entry.

    The log of the drawn frailty enters the Cox model as an offset, in place of the frailty term
    and of prior time, and ``theta`` is the imputation model's. It needs ``frailty=True``.
    """

    name = "joint"
    needs_frailty = True


class FittedHistoryImputer:
    """The imputation model, fitted.

    Attributes
    ----------
    model : WorkingModelResults
    notes : tuple of str
        Sentences for the pooled summary.
    warnings : tuple of str
        Reasons to doubt the imputations.
    """

    def __init__(self, histories: Histories, with_frailty: bool) -> None:
        sample, options = prepare_sample(histories), ModelOptions()
        fitting = fit_sample(sample, options)
        fitted = FittedEpisodes(sample, options, fitting.fit, fitting.fit.cov, check_fit(fitting))
        self._posteriors, self._with_frailty = fitted.posteriors, with_frailty
        self.model = WorkingModelResults(fitted, histories)
        self.notes = self._notes(histories)
        self.warnings = (
            *(f"In the imputation model, which is rec_ev_ml's: {t}" for t in fit_cautions(fitted)),
            *self._cox_model_warnings(fitted, histories),
        )

    def draw(self, rng: np.random.Generator) -> Draw:
        """Draw the model's parameters, and then each subject's count and frailty."""
        counts, log_frailty = self._posteriors.draw(rng, self._with_frailty)
        return Draw(counts, log_frailty, self.model.theta if self._with_frailty else None)

    def _notes(self, histories: Histories) -> tuple[str, ...]:
        if self._with_frailty:
            return (
                f"The frailty variance, {self.model.theta:.3f} (se {self.model.theta_se:.3f}), is "
                "the imputation model's. Each fit has the drawn log frailties as an offset, and no "
                "term for prior time.",
            )
        if histories.unknown.mean() > 0.9:
            return (
                "Nearly every count is imputed, so intervals can be a quarter longer than they "
                "would be with the true counts. Up to about m=20, more imputations shorten them.",
            )
        return ()

    def _cox_model_warnings(self, fitted: FittedEpisodes, histories: Histories) -> list[str]:
        """What the imputation model has found, and the Cox model cannot allow for."""
        found, shape = [], self.model.baseline[["early shape", "late shape"]].iloc[-1].mean()
        if self._with_frailty and histories.unknown.mean() > 0.5 and shape < _FALLING_SHAPE:
            found.append(
                f"The hazard falls after an episode (shape {shape:.2f}), but the Cox model times "
                'the gap under way at entry from entry. With the "joint" imputer that overstated '
                "effects by about 10% in simulations. rec_ev_ml() allows for it."
            )
        logs, cov = fitted.log_ladder()
        last = histories.max_episode
        if last is not None and last < len(logs) - 1:
            rises = logs - logs[last]
            se = np.sqrt(np.maximum(np.diag(cov) - 2 * cov[last] + cov[last, last], 0))
            if np.any((rises - 2 * se)[last:] > _NOTABLE_RISE):
                found.append(
                    f"Risk goes on rising after {last} episodes, where max_episode ends the Cox "
                    "model's strata, so effects can be far too high. Raise max_episode, or use "
                    "rec_ev_ml()."
                )
        return found
