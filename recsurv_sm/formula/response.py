"""The former place of `formula.evaluation.response`."""

from recsurv_sm.formula.evaluation.response import *  # noqa: F403
