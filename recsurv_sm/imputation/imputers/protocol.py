"""What an imputer of earlier episodes is given, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.options import checks_options
from recsurv_sm.episodes.histories import Histories


@dataclass(frozen=True)
class Draw:
    """One imputation.

    Attributes
    ----------
    prior_counts : ndarray of int
        Episodes before entry, for every subject. Known counts override what stands here.
    log_frailty : ndarray, optional
        If given, each subject's log frailty, which enters the Cox model as an offset in place of
        the frailty term and of prior time.
    theta : float, optional
        The frailty variance that goes with ``log_frailty``.
    """

    prior_counts: Ints
    log_frailty: Floats | None = None
    theta: float | None = None


# A dataclass writes its own constructor, so that is wrapped afterwards.
Draw.__init__ = checks_options()(Draw.__init__)  # type: ignore[method-assign]


@runtime_checkable
class FittedImputer(Protocol):
    """An imputer that has seen the cohort.

    It may also have ``model``, a regression result that the pooled summary shows; ``notes``,
    sentences that the summary prints; ``warnings``, sentences that are warned of as well; and
    ``start(rng)``, which returns the fitted imputer to use after any draws that all imputations
    share.
    """

    def draw(self, rng: np.random.Generator) -> Draw:
        """Draw the model's parameters and then the counts, with no randomness but ``rng``'s.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of random numbers.
        """
        ...


@runtime_checkable
class Imputer(Protocol):
    """A way to impute episodes before entry.

    It may also have ``name``, for the summary; ``max_episode``, the default of that argument;
    ``needs_frailty``, if it makes sense only with ``frailty=True``; and ``honours``, a tuple that
    holds ``"since_entry"`` if it takes the covariates before entry from `Histories.exog_before`.
    """

    def fit(self, histories: Histories) -> FittedImputer:
        """Learn from the observed follow-up.

        Parameters
        ----------
        histories : Histories
            What is known of each subject.
        """
        ...
