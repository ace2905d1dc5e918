"""When an imputer is known to bias the hazard ratios."""

from __future__ import annotations

from recsurv_sm.base.errors import RecsurvWarning
from recsurv_sm.episodes.histories import Histories

_MANY_IMPUTED = 0.25

_NEGLIGIBLE_THETA = 0.05
_ADVICE = "Fit rec_ev_ml() to the same data, and report it beside this result."


class ImputationBiasWarning(RecsurvWarning):
    """The imputer can bias the hazard ratios of a cohort like this one, and `rec_ev_ml` may not."""


def bias_cautions(imputer: str, histories: Histories, model: object) -> tuple[str, ...]:
    """Why the named imputer, whose fitted model is ``model``, may mislead on this cohort."""
    share = histories.unknown.mean()
    if share < _MANY_IMPUTED:
        return ()
    imputed = f"{share:.0%} of subjects have an imputed number of earlier episodes"
    if imputer in ("cmp", "mirecsurv"):
        return (
            f'{imputed}. With so many, the published method (imputer="{imputer}") can overstate '
            f"effects by a third or more if risk grows with each episode. {_ADVICE}",
        )
    theta = getattr(model, "theta", None) or 0.0
    se = getattr(model, "theta_se", None) or 0.0
    if imputer == "history" and theta - 2 * se > _NEGLIGIBLE_THETA:
        return (
            f"{imputed}, and they differ in frailty (variance {theta:.2f}). A Cox model with "
            'strata for episodes, as imputer="history" fits, then understates effects, by a fifth '
            f"in simulations. {_ADVICE}",
        )
    return ()
