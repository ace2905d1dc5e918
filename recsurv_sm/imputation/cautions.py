"""When an imputer is known to bias the hazard ratios."""

from __future__ import annotations

from recsurv_sm.base.errors import RecsurvWarning


class ImputationBiasWarning(RecsurvWarning):
    """The imputer can bias the hazard ratios of a cohort like this one, and `rec_ev_ml` may not."""
