"""The former place of `formula.evaluation.expressions`."""

from recsurv_sm.formula.evaluation.expressions import *  # noqa: F403
