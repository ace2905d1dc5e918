"""A fit's random terms, splines and ridges, as labelled tables and as lines of its summary."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, did_you_mean
from recsurv_sm.cox.solver.estimates import CoxFit
from recsurv_sm.cox.solver.fitting import CoxProblem
from recsurv_sm.cox.solver.mixed.information import MOST_EXACT_GROUPS
from recsurv_sm.cox.solver.mixed.tuning import estimated_variances
from recsurv_sm.formula import Design
from recsurv_sm.numerics.newton import invert
from recsurv_sm.results.render.numbers import format_number
from recsurv_sm.survival.frailty.families import FAMILIES

_FEW_GROUPS = 5
_TERM_COLUMNS = ["coef", "se", "se2", "chi2", "df", "pvalue"]


def n_estimated_variances(design: Design) -> int:
    """How many variances maximise the likelihood, and so count as parameters."""
    return len(estimated_variances(design.random_terms))


def find_variance(design: Design, term: str | None) -> int:
    """The position of an estimated variance's term, which need not be named if it is alone."""
    names = [own.name for own in design.random_terms]
    if not names:
        raise DataError("The model has no frailty. Add frailty(id) to its formula.")
    if term is None and len(names) > 1:
        raise DataError(f"The model has several variances. Choose one of {names} with term=.")
    if term is not None and term not in names:
        raise DataError(f"The random terms are {names}, not {term!r}.{did_you_mean(term, names)}")
    position = 0 if term is None else names.index(term)
    if position not in estimated_variances(design.random_terms):
        raise DataError("theta was fixed, not estimated, so it has no interval or test.")
    return position


def variances(design: Design, fit: CoxFit) -> pd.Series | None:
    """The variance of each random term; None if there is none."""
    if not design.random_terms:
        return None
    return pd.Series(fit.variances, index=_index(design), name="variance", copy=True)


def random_effects(design: Design, fit: CoxFit) -> dict[str, pd.Series]:
    """Each random term's predicted effects on the log hazard, by group."""
    return {
        term.name: pd.Series(own, term.groups.labels.rename(term.name), name="effect", copy=True)
        for term, own in zip(design.random_terms, fit.effects, strict=True)
    }


def variance_table(
    design: Design, problem: CoxProblem, fit: CoxFit, alpha: float | None = 0.05
) -> pd.DataFrame:
    """Each variance, with its profile interval and its likelihood-ratio test of 0.

    The test's statistic is an even mixture of 0 and chi2(1). A fixed variance has neither. With
    ``alpha=None`` the intervals, which take much longer than the tests, are left out.
    """
    if not design.random_terms:
        raise DataError("The model has no random terms. Add one, such as (1 | id), to its formula.")
    table = pd.DataFrame(np.nan, _index(design), ["variance", "lower", "upper", "chi2", "pvalue"])
    table["variance"] = fit.variances
    for k in estimated_variances(design.random_terms).tolist():
        profile = problem.profile(fit, k)
        limits = (np.nan, np.nan) if alpha is None else profile.limits(chdtri(1, alpha) / 2)
        chi2 = max(2 * (fit.llf - profile.null_llf), 0.0)
        table.iloc[k, 1:] = [*limits, chi2, (chdtrc(1, chi2) + (chi2 == 0)) / 2]
    return table.drop(columns=["lower", "upper"]) if alpha is None else table


def hidden_columns(design: Design, size: int | None = None) -> Bools:
    """The columns of splines' bases, whose coefficients mean little one by one."""
    is_hidden = np.zeros(size or design.exog.shape[1], dtype=bool)
    for term in design.penalised_columns:
        is_hidden[term.columns] = term.spline is not None
    return is_hidden


def term_table(
    design: Design, fit: CoxFit, is_robust: bool, names: Sequence[str] | None = None
) -> pd.DataFrame:
    """Wald tests as R prints them: one for each coefficient, but two for a whole spline.

    ``se2`` is from inv(H) I inv(H). ``names`` are the coefficients', if they are not the formula's.
    """
    names = list(design.spec.column_names if names is None else names)
    sampling_cov = fit.naive_cov if fit.penalties is None else fit.penalties.sampling_cov
    splines = {t.columns.start: k for k, t in enumerate(design.penalised_columns) if t.spline}
    is_hidden = hidden_columns(design, len(names))
    lines: dict[str, list[float]] = {}
    for j, name in enumerate(names):
        if j in splines:
            lines |= _spline_lines(design, splines[j], fit, is_robust)
        elif not is_hidden[j]:
            lines[name] = _wald_line(fit.params[j], fit.cov[j, j], sampling_cov[j, j])
    return pd.DataFrame.from_dict(lines, orient="index", columns=_TERM_COLUMNS, dtype=float)


def spline_table(design: Design, fit: CoxFit, is_robust: bool) -> pd.DataFrame:
    """The lines of `term_table` for splines alone."""
    names = [str(j) for j in range(len(fit.params))]
    return spline_lines(term_table(design, fit, is_robust, names), names)


def spline_lines(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """A table of terms less the coefficients' lines, with blanks where a test has no estimate."""
    estimates = table.columns.intersection(["coef", "se", "se2"])
    table = table.drop(index=names, errors="ignore").astype(dict.fromkeys(estimates, object))
    table.loc[table.index.str.endswith(", nonlinear"), estimates] = None
    return table


def _wald_line(estimate: float, variance: float, sampling_variance: float) -> list[float]:
    with np.errstate(all="ignore"):
        chi2 = np.divide(estimate**2, variance)
        return [estimate, np.sqrt(variance), np.sqrt(sampling_variance), chi2, 1, chdtrc(1, chi2)]


def _spline_lines(design: Design, k: int, fit: CoxFit, is_robust: bool) -> dict[str, list[float]]:
    """The generalised least-squares line through the coefficients, and what is left beside it.

    A spline's robust covariance is nearly singular, and tests that invert it, as R's do, reject
    far too often. So the weights are always model-based, and the nonlinear statistic is divided by
    its design effect (Rao and Scott's correction).
    """
    term = design.penalised_columns[k]
    assert term.spline is not None and fit.penalties is not None
    df = fit.penalties.column_df[k]
    block = (term.columns, term.columns)
    coef = fit.params[term.columns]
    linear = nonlinear = [np.nan] * len(_TERM_COLUMNS)
    # With an aliased column, as when another term already holds the line, there are no tests.
    if not np.isnan(coef).any():
        model_based = fit.naive_cov[block]
        precision = invert(model_based)
        line = np.column_stack([np.ones(len(coef)), term.spline.centres])
        line[:, 1] -= line[:, 1].mean()
        slope = np.linalg.solve(line.T @ precision @ line, line.T @ precision)[1]
        variances = (slope @ cov[block] @ slope for cov in (fit.cov, fit.penalties.sampling_cov))
        linear = _wald_line(slope @ coef, *variances)
        form = precision - np.outer(slope, slope) / (slope @ model_based @ slope)
        chi2 = max(coef @ form @ coef, 0.0)
        if is_robust:
            chi2 *= (form * _model_sandwich(design, fit)[block]).sum() / (
                form * fit.cov[block]
            ).sum()
        # As in R. With hardly any df left, the least statistic would otherwise look significant.
        nonlinear = [np.nan, np.nan, np.nan, chi2, df - 1, chdtrc(max(df - 1, 0.5), chi2)]
    return {f"{term.name}, linear": linear, f"{term.name}, nonlinear": nonlinear}


def _model_sandwich(design: Design, fit: CoxFit) -> Floats:
    """V - V P V, which the robust covariance is close to if the model holds."""
    assert fit.penalties is not None
    cov = np.nan_to_num(fit.naive_cov)
    sandwich = cov.copy()
    for term, strength in zip(design.penalised_columns, fit.penalties.strengths, strict=True):
        sandwich -= strength * cov[:, term.columns] @ term.matrix @ cov[term.columns]
    return sandwich


def title(design: Design) -> str:
    """The model's name."""
    families = dict.fromkeys(FAMILIES[term.distribution].name for term in design.random_terms)
    model = "Penalised Cox model" if design.penalised_columns else "Cox model"
    return f"{model} with {' and '.join(families)} frailty" if families else model


def facts(design: Design, fit: CoxFit) -> list[tuple[str, str]]:
    """The summary's lines on each variance, and on each spline and ridge."""
    lines = []
    for term, variance in zip(design.random_terms, fit.variances, strict=True):
        text = format_number(variance)
        if term.theta is not None:
            text += " (fixed)"
        elif term.df is not None:
            text += f" (for df {term.df:g})"
        if len(design.random_terms) == 1:
            lines.append(("Frailty variance, theta", text))
        else:
            kind = f"{FAMILIES[term.distribution].name}, {len(term.groups.labels):,} groups"
            lines.append((f"Variance of {term.name}", f"{text} ({kind})"))
    if fit.penalties is not None:
        tuned = zip(fit.penalties.strengths, fit.penalties.column_df, strict=True)
        for columns, (strength, df) in zip(design.penalised_columns, tuned, strict=True):
            lines.append((columns.name, f"df {df:.2f}, theta {columns.theta_of(strength):.4g}"))
    return lines


def notes(design: Design, fit: CoxFit) -> list[str]:
    """What the summary says of penalised terms under its table."""
    found = []
    for term, variance in zip(design.random_terms, fit.variances, strict=True):
        if term.theta is not None or term.df is not None:
            continue
        if variance == 0 and len(design.random_terms) == 1:
            found.append(
                "The frailty variance is estimated at 0, so the fit is that without frailty."
            )
        elif variance == 0:
            found.append(f"The variance of {term.name} is estimated at 0, so it has no effect.")
        if term.distribution != "gamma" and len(term.groups.labels) < _FEW_GROUPS:
            found.append(
                f"{term.name} has only {len(term.groups.labels)} groups, too few to estimate a "
                "variance well. Consider strata(), or an ordinary term."
            )
    is_lognormal = all(term.distribution == "gaussian" for term in design.random_terms)
    if is_lognormal and n_estimated_variances(design) and "frailty" in design.spec.formula:
        found.append(
            "The log-normal variance is the maximum likelihood estimate, as in R's coxme. R's "
            "coxph uses restricted maximum likelihood, and usually gives a larger one."
        )
    if fit.penalties is not None and fit.penalties.is_approximate:
        found.append(
            f"With over {MOST_EXACT_GROUPS:,} groups, the variances and the log-likelihood use the "
            "sparse Poisson approximation to the information of the random effects. Given the "
            "variances, coefficients and standard errors are exact."
        )
    if any(term.kind == "ridge" for term in design.penalised_columns):
        found.append(
            "Ridge coefficients are shrunk towards 0 on purpose, so their intervals and p-values "
            "are only a guide."
        )
    return found


def _index(design: Design) -> pd.Index:
    return pd.Index([term.name for term in design.random_terms], dtype=np.dtype(object))
