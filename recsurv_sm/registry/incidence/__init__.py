"""Models of incidence."""

from recsurv_sm.base.legacy import forward

__getattr__ = forward(__name__)
