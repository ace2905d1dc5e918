"""The facts and the further tables of a Cox fit's summary."""

from __future__ import annotations

import pandas as pd

from recsurv_sm.cox.diagnostics import tests
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.penalised import report
from recsurv_sm.results.any_result import UNITS
from recsurv_sm.results.render.numbers import format_pvalue

# Past this many rows, a summary leaves out what would take about as long as the fit did.
MOST_ROWS = 200_000


def is_large(cox: FittedCox) -> bool:
    """Whether the summary is to make no further pass over the rows."""
    return cox.data.n_rows > MOST_ROWS


def has_concordance(cox: FittedCox) -> bool:
    """Whether the summary shows it. With ``tt()`` it takes a row for each risk set and member."""
    return bool(cox.fit.df_model) and not is_large(cox) and not cox.data.transforms


def omissions(cox: FittedCox) -> list[str]:
    """A note on what a large fit's summary leaves out."""
    if not (is_large(cox) and cox.fit.df_model):
        return []
    return [
        f"With over {MOST_ROWS:,} rows, the summary leaves out the slower statistics. Ask for "
        "model_tests() and concordance."
    ]


def errors(cox: FittedCox) -> str:
    """The kind of standard error."""
    return "allowing for theta" if cox.cov_type == "estimated_theta" else cox.covariance.label


def unit_counts(cox: FittedCox) -> dict[str, int]:
    """The numbers of subjects, where they are known, and of other groups and clusters."""
    design = cox.design
    units = {"n_subjects": design.subject}
    if len(design.random_terms) == 1:
        units["n_groups"] = design.random_terms[0].groups
    if len(design.clusters) == 1:
        units["n_clusters"] = design.cluster
    counts = {}
    for unit, groups in units.items():
        if groups is not None:
            are_subjects = cox.data.subject is not None and str(groups.name) == str(
                cox.data.subject
            )
            counts["n_subjects" if are_subjects else unit] = len(groups.labels)
    return counts


def facts(
    cox: FittedCox, aic: float, concordance: tuple[float, float] | None
) -> list[tuple[str, str]]:
    """The lines above the coefficients."""
    design = cox.design
    response = design.spec.formula.partition("~")[0].strip()
    lines = [("Response", response), ("Ties", cox.data.ties.capitalize())]
    lines += [(UNITS[unit], f"{count:,}") for unit, count in unit_counts(cox).items()]
    if len(design.clusters) > 1:
        lines += [(f"Clusters of {way.name}", f"{len(way.labels):,}") for way in design.clusters]
    lines.append(("Rows", f"{cox.data.n_rows:,}"))
    lines.append(("Events", f"{cox.data.response.status.sum():,.0f}"))
    if design.whole_terminal is not None:
        lines.append(("Terminal events", f"{(design.whole_terminal == 1).sum():,}"))
    if design.strata is not None:
        lines.append(("Strata", f"{cox.data.n_strata:,}"))
    for transform in cox.data.transforms:
        lines.append((transform.term.name, transform.expression or f"a {transform.kind}"))
    lines += report.facts(cox.data.layout, cox.fit)
    if len(design.random_terms) == report.n_estimated_variances(design) == 1 and not cox.is_robust:
        test = tests.test_theta(cox)
        text = f"chi2 {test.statistic:.2f}, p-value {format_pvalue(test.pvalue)}"
        lines.append(("Test of theta = 0", text))
    lines += [("Log-likelihood", f"{cox.fit.llf:.2f}"), ("AIC", f"{aic:.2f}")]
    if concordance is not None:
        counted = ", with the frailties" if cox.fit.has_frailty else ""
        lines.append(("Concordance", f"{concordance[0]:.3f} (se {concordance[1]:.3f}{counted})"))
    return [*lines, ("Standard errors", errors(cox))]


def tables(cox: FittedCox, null: tests.NullTests | None) -> list[tuple[str, pd.DataFrame]]:
    """The tables under the coefficients."""
    found = []
    layout = cox.data.layout
    if report.hidden_columns(layout).any():
        found.append(("Splines", report.spline_table(layout, cox.fit, cox.is_robust)))
    if not cox.fit.df_model or (null is None and layout.penalised_columns):
        return found
    table = tests.model_tests(cox, null)
    if cox.is_robust:
        plain = {name: f"{name} (not robust)" for name in ("Likelihood ratio", "Score")}
        table = table.rename(index=plain | {"Wald": "Robust Wald"})
    return [*found, ("Tests that all coefficients are 0", table)]
