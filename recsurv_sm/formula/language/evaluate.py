"""The former place of `formula.evaluation.evaluator`."""

from recsurv_sm.formula.evaluation.evaluator import *  # noqa: F403
