"""What a table of fits says about them in words: what the numbers are, and when to doubt them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from recsurv_sm.results import any_result as foreign
from recsurv_sm.results.description import Description
from recsurv_sm.results.render.numbers import format_percent

ALIASED = "n/a"
_INTERCEPTS = ("Intercept", "const")
_RATIOS_OF = {"odds": "Odds", "excess hazard": "Excess hazards"}


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _errors(described: Description) -> str:
    if described.clusters:
        return f"Clustered by {_listed(list(described.clusters))}"
    return described.errors[:1].upper() + described.errors[1:]


def description_rows(descriptions: Sequence[Description]) -> dict[str, list[str]]:
    """Rows for the table's foot. What all the fits share is left to `legend`."""
    rows = {}
    ratios = [each.ratio for each in descriptions]
    if len(set(ratios)) > 1:
        rows["Ratio of"] = [_RATIOS_OF.get(r, f"{r.capitalize()}s") if r else "" for r in ratios]
    if len(set(errors := [_errors(each) for each in descriptions])) > 1:
        rows["Standard errors"] = errors
    if any(each.absorbed for each in descriptions):
        rows["Absorbed effects"] = [", ".join(each.absorbed) or "None" for each in descriptions]
    for label in dict.fromkeys(label for each in descriptions for label in each.rows):
        rows[label] = [each.rows.get(label, "") for each in descriptions]
    return rows


def legend(
    descriptions: Mapping[str, Description],
    labels: Mapping[str, str],
    exponentiate: bool,
    intervals: bool,
    alpha: float,
) -> list[str]:
    """What the estimates are, what stands under them, and how the errors were found."""
    ratios = {each.ratio for each in descriptions.values()}
    if None in ratios:
        estimates = "Exponentiated coefficients" if exponentiate else "Coefficients"
    else:
        kind = f"{next(iter(ratios))} ratios" if len(ratios) == 1 else "ratios"
        estimates = kind.capitalize() if exponentiate else f"Log {kind}"
    if intervals:
        under = f"{format_percent(1 - alpha)} confidence intervals in brackets"
    else:
        under = f"{'delta-method ' if exponentiate else ''}standard errors in parentheses"
    lines = [f"{estimates}, with {under}."]
    others = {*_INTERCEPTS, *(name for each in descriptions.values() for name in each.ancillary)}
    shown = [label for name, label in labels.items() if name in others]
    if shown and exponentiate and None not in ratios:
        lines.append(f"Exponentiated, but not such a ratio: {_listed(shown)}.")
    errors = {_errors(each) for each in descriptions.values()}
    if len(errors) == 1 and (shared := errors.pop()) not in ("", "Model-based"):
        lines.append(f"Standard errors are {shared[0].lower()}{shared[1:]}.")
    factors = {
        name: [f"The clustered covariance has the small-sample factor {each.correction}."]
        for name, each in descriptions.items()
        if each.correction
    }
    return lines + _by_model(factors, len(descriptions))


def left_out(
    fits: Mapping[str, Any], bases: Mapping[str, Sequence[str]], labels: Mapping[str, str]
) -> list[str]:
    """The estimates that have no rows: splines' ``bases``, and the terms for death."""
    parts = {name: [fit, *getattr(fit, "fits", ())] for name, fit in fits.items()}
    shown = {id(part) for own in parts.values() for part in own}
    said: dict[str, list[str]] = {name: [] for name in fits}
    for name, own in parts.items():
        if any(term not in labels for term in bases[name]):
            said[name].append(
                "A penalised spline is shown by its tests, not its coefficients. "
                "plots.term_curve draws its curve."
            )
        if any(id(part.death_results) not in shown for part in own if _has_death_terms(part)):
            said[name].append(
                "The estimates are for episodes. Those for death are not shown: add the fit's "
                "death_results to the table."
            )
    return _by_model(said, len(fits))


def _has_death_terms(fit: Any) -> bool:
    params = getattr(fit, "death_params", None)
    return params is not None and len(params) > 0


def _by_model(said: Mapping[str, Sequence[str]], n_models: int) -> list[str]:
    """Each sentence once, after the models that it is true of, unless it is true of all."""
    lines = []
    for text in dict.fromkeys(text for texts in said.values() for text in texts):
        names = [name for name, texts in said.items() if text in texts]
        if len(names) < n_models:
            text = f"Model{'s' if len(names) > 1 else ''} {_listed(names)}: {text}"
        lines.append(text)
    return lines


def all_converged(fit: Any) -> bool:
    """Whether a fit converged, and with it those that it pools and the model that imputed."""
    parts = [fit, *getattr(fit, "fits", ()), getattr(fit, "imputation_model", None)]
    return all(map(foreign.converged, parts))


def cautions(
    fits: Mapping[str, Any],
    descriptions: Mapping[str, Description],
    frames: Mapping[str, pd.DataFrame],
    infinite: Mapping[str, list[str]],
) -> list[str]:
    """Every reason to doubt the table's numbers."""
    lines, others = [], {}
    if any(frame["coef"].isna().any() for frame in frames.values()):
        lines.append(f"{ALIASED}: could not be estimated.")
    for name, fit in fits.items():
        short = _short_cautions(name, fit, infinite[name])
        lines += short.values()
        own = descriptions[name].cautions
        others[name] = [text for text in own if not any(phrase in text for phrase in short)]
    lines += _by_model(others, len(fits))
    if unsteady := [name for name, fit in fits.items() if _is_unsteady(fit, frames[name])]:
        lines.append(
            f"Monte Carlo error is over a fifth of a standard error in {', '.join(unsteady)}: use "
            "more imputations."
        )
    return lines


def _short_cautions(name: str, fit: Any, infinite: Sequence[str]) -> dict[str, str]:
    """The commonest cautions in few words, under a phrase of the warning that each stands for."""
    found = {}
    if not all_converged(fit):
        found["did not converge"] = f"Model {name} did not converge."
    if foreign.has_few_clusters(fit):
        found["many independent clusters"] = (
            f"Model {name} has too few clusters: its standard errors are unreliable."
        )
    if infinite:
        found["may be infinite"] = (
            f"In model {name}, the coefficient of {'each of ' if len(infinite) > 1 else ''}"
            f"{', '.join(infinite)} may be infinite: the numbers shown for it mean nothing."
        )
    return found


def _is_unsteady(fit: Any, frame: pd.DataFrame) -> bool:
    error = getattr(fit, "monte_carlo_error", None)
    if error is None:
        return False
    is_shown = fit.params.isin(frame["coef"].dropna())  # By value, since terms may be renamed.
    return bool((error > 0.2 * fit.bse)[is_shown].any())
