"""The ``"history"`` and ``"joint"`` imputers."""

from __future__ import annotations

import numpy as np

from recsurv_sm.base.errors import DataError
from recsurv_sm.imputation.history.cohort import arrange
from recsurv_sm.imputation.history.fitting import maximise
from recsurv_sm.imputation.history.notes import model_notes, model_warnings
from recsurv_sm.imputation.history.posterior import draw_subjects
from recsurv_sm.imputation.history.results import WorkingModelResults
from recsurv_sm.imputation.imputers.protocol import Draw, Histories

_LOWEST_TOP, _HIGHEST_TOP = 3, 6  # the working model's last level
_FRAILTY_NODES = 12


class HistoryImputer:
    """Impute episodes before entry from a subject's prior time, covariates and later episodes.

    The working model has a hazard of the next episode and one of dropping out for each number of
    earlier episodes, both varying with time, and a gamma frailty. Each imputation draws its
    parameters, and then each subject's count given all that was observed of that subject.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> cohort = rs.simulate_cohort(3, n=200, share_prior=0.5, seed=1)
    >>> fit = rs.rec_ev_fit(
    ...     "Surv(start, stop, status) ~ x1 + x2 + x3", cohort,
    ...     id="id", old_ind="prior_time", imputer=HistoryImputer(), seed=1,
    ... )
    >>> fit.imputation_model.converged
    True
    """

    name = "history"
    max_episode = 3
    needs_frailty = False

    def fit(self, histories: Histories) -> FittedHistoryImputer:
        """Fit the working model to the observed follow-up."""
        return FittedHistoryImputer(histories, with_frailty=self.needs_frailty)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class JointImputer(HistoryImputer):
    """Impute each subject's frailty together with its episodes before entry.

    The working model is `HistoryImputer`'s. The log of the drawn frailty enters the Cox model as an
    offset, in place of the frailty term and of prior time, and ``theta`` is the working model's.
    It needs ``frailty=True``.
    """

    name = "joint"
    needs_frailty = True


class FittedHistoryImputer:
    """The working model, fitted.

    Attributes
    ----------
    model : WorkingModelResults
    notes : tuple of str
        Sentences for the pooled summary.
    warnings : tuple of str
        Reasons to doubt the imputations.
    """

    def __init__(self, histories: Histories, with_frailty: bool) -> None:
        if not histories.weights @ histories.status > 0:
            raise DataError("No row ends in an event, so there is nothing to impute episodes from.")
        top = min(max(histories.max_episode or 0, _LOWEST_TOP), _HIGHEST_TOP)
        self._fit = maximise(arrange(histories, top + 1))
        self._known, self._with_frailty = histories.known_prior, with_frailty
        self.model = WorkingModelResults(self._fit, histories.exog_names)
        self.notes = model_notes(self.model, histories, with_frailty)
        self.warnings = model_warnings(self.model, histories, with_frailty)

    def draw(self, rng: np.random.Generator) -> Draw:
        """Draw the working model's parameters, and then each subject's count and frailty."""
        n_nodes = max(self._fit.best.n_nodes, _FRAILTY_NODES if self._with_frailty else 0)
        counts, log_frailty = draw_subjects(self._fit.cohort, self._fit.draw(rng), n_nodes, rng)
        counts = np.where(np.isnan(self._known), counts, self._known).astype(np.int64)
        return Draw(counts, log_frailty, self.model.theta) if self._with_frailty else Draw(counts)
