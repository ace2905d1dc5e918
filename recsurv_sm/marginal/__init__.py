"""Regression for the mean number of episodes, allowing for death."""

from recsurv_sm.marginal.model import ghosh_lin
from recsurv_sm.marginal.results import GhoshLinResults

__all__ = ["GhoshLinResults", "ghosh_lin"]
