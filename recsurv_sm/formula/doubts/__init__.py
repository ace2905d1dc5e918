"""Formulas that run, and mean what they do in R, but probably not what their writer meant.

Each doubt is a sentence or two that say how the formula is read, and what to write instead.
"""

from recsurv_sm.formula.doubts.covariates import covariate_doubts
from recsurv_sm.formula.doubts.groups import group_doubts
from recsurv_sm.formula.doubts.notation import arithmetic_doubts, comment_doubts, notation_doubts
from recsurv_sm.formula.doubts.outcome import outcome_doubts

__all__ = [
    "arithmetic_doubts",
    "comment_doubts",
    "covariate_doubts",
    "group_doubts",
    "notation_doubts",
    "outcome_doubts",
]
