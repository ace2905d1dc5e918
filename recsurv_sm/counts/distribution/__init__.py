"""The COM-Poisson distribution: its series, and its class for SciPy."""

from recsurv_sm.base.legacy import forward

__getattr__ = forward(__name__)
