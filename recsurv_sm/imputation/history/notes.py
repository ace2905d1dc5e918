"""What the analyst is told about the working model. The limits are measured in validation/."""

from __future__ import annotations

from recsurv_sm.imputation.history.penalty import STEEPEST_SHAPE
from recsurv_sm.imputation.history.results import WorkingModelResults
from recsurv_sm.imputation.imputers.protocol import Histories

_COMPARE = "Check how much the answer depends on the imputer, with compare_imputers()."
_EVENT_SHAPES = ["early shape", "late shape"]


def model_warnings(
    model: WorkingModelResults, histories: Histories, with_frailty: bool
) -> tuple[str, ...]:
    """Reasons to doubt the pooled estimates."""
    if not model.converged:
        return (
            "The imputer's working model did not converge, so its imputations cannot be trusted. "
            'Check the prior times and their unit, or use fewer covariates or imputer="cmp".',
        )
    shapes = model.baseline[_EVENT_SHAPES].to_numpy()
    shape, found = shapes.mean(), []
    if shapes.max() > STEEPEST_SHAPE:
        found.append(
            "Gaps between episodes are nearly all of one length, as when times are recorded "
            f"coarsely, and the imputer's working model fits that badly. {_COMPARE}"
        )
    if shape < 0.7 and model.theta_se > 0.1:
        found.append(
            f"The hazard falls steeply after an episode (shape {shape:.2f}), and these data can "
            f"hardly tell that from frailty (variance {model.theta:.2f}, se {model.theta_se:.2f}). "
            "On real data like these, a coefficient of a frailty model was off by half a standard "
            f"error. {_COMPARE}"
        )
    if with_frailty and _mostly_at_risk_before(histories) and shapes[1:].mean() < 0.8:
        found.append(
            f"The hazard falls after an episode (shape {shapes[1:].mean():.2f}), but the Cox model "
            'times the gap under way at entry from entry. With the "joint" imputer that overstated '
            "effects by about 10% in simulations. The imputation model's estimates allow for it."
        )
    return tuple(found)


def model_notes(
    model: WorkingModelResults, histories: Histories, with_frailty: bool
) -> tuple[str, ...]:
    """How to read the pooled estimates."""
    estimate = f"{model.theta:.3f} (se {model.theta_se:.3f})"
    if with_frailty:
        return (
            f"The frailty variance, {estimate}, is the imputation model's. Each fit has the drawn "
            "log frailties as an offset, and no term for prior time.",
        )
    if _mostly_at_risk_before(histories) and model.theta - 2 * model.theta_se > 0.05:
        return (
            f"The imputation model finds a frailty variance of {estimate}. When most subjects were "
            "at risk before entry, a Cox model with strata for episodes then understates effects, "
            'even with the true counts. imputer="joint" with frailty=True corrects that.',
        )
    if histories.unknown.mean() > 0.9:
        return (
            "Nearly every count is imputed, so intervals can be a quarter longer than they would "
            "be with the true counts. Up to about m=20, more imputations shorten them.",
        )
    return ()


def _mostly_at_risk_before(histories: Histories) -> bool:
    return bool(histories.at_risk_before.mean() > 0.5)
