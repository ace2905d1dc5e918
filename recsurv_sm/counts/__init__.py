"""COM-Poisson distribution and regression."""

from recsurv_sm.counts.distribution.scipy_class import compoisson
from recsurv_sm.counts.family import CMPGLM
from recsurv_sm.counts.model import COMPoisson, glm_cmp
from recsurv_sm.counts.results import COMPoissonResults

__all__ = ["CMPGLM", "COMPoisson", "COMPoissonResults", "compoisson", "glm_cmp"]
