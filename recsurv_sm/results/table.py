"""Several fits side by side, as journals print them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base import advice, checks
from recsurv_sm.base.errors import DataError, check_choice
from recsurv_sm.base.options import checks_options
from recsurv_sm.results import any_result as foreign
from recsurv_sm.results import table_notes
from recsurv_sm.results.base import check_alpha
from recsurv_sm.results.render.numbers import format_estimate, format_number
from recsurv_sm.results.render.table_output import RegressionTable
from recsurv_sm.results.render.tables import Number, Row, Table
from recsurv_sm.results.table_terms import Names, as_list, relabelled, row_labels

_STATISTICS = {
    **foreign.UNITS,
    "nobs": "Observations",
    "n_events": "Events",
    "theta": "Frailty variance",
    "n_strata": "Strata",
    "n_imputations": "Imputations",
    "llf": "Log-likelihood",
    "aic": "AIC",
}
# Partial likelihoods with different strata or clocks cannot be compared, so these are by request.
_LIKELIHOODS = ("llf", "aic")


@checks_options(advice=advice.TABLE)
def regression_table(
    results: Any,
    *,
    exponentiate: bool = False,
    intervals: bool | None = None,
    pvalues: bool = False,
    alpha: float = 0.05,
    stars: bool | Sequence[float] = True,
    decimals: int = 3,
    keep: Names = None,
    drop: Names = None,
    order: Names = None,
    rename: Mapping[str, str] | None = None,
    statistics: Names = None,
    extra_rows: Mapping[str, Any] | None = None,
    title: str = "",
    label: str = "",
    notes: Names = None,
) -> RegressionTable:
    """Put fits side by side, with a column for each.

    Parameters
    ----------
    results : result, list or dict
        Fits from this package or from statsmodels. A dict's keys head the columns; otherwise they
        are numbered. A comparison of models brings its own rows and notes.
    exponentiate : bool
        Show ratios, such as hazard ratios, in place of coefficients.
    intervals : bool, optional
        Put intervals under the estimates, or else standard errors. By default, ratios have
        intervals and coefficients have errors. A ratio's error is by the delta method.
    pvalues : bool
        Put each p-value under its interval or standard error.
    alpha : float
        Intervals have level ``1 - alpha``.
    stars : bool or list of float
        A star for each of these levels that the p-value is below. True is 0.1, 0.05 and 0.01.
    decimals : int
        More are shown where these would hide an estimate's uncertainty.
    keep, drop, order : list of str, optional
        Show only these, in this order; leave these out; put these first. Each is the name of a
        coefficient, or of a term such as a factor, before any renaming. The coefficients of a
        ``pspline()`` are shown only if ``keep`` names them; its tests are at the foot.
    rename : dict, optional
        Labels for coefficients. Those of different fits that get the same label share a row.
    statistics : list of str, optional
        The rows at the foot. By default ``n_subjects``, ``nobs``, ``n_events``, ``theta``,
        ``n_strata`` and ``n_imputations``; ``llf`` and ``aic`` are also known. A row that no fit
        has is left out, and so by default are the strata when no fit is stratified.
        ``n_subjects`` gives a row for each of subjects, frailty groups and clusters; ``n_groups``
        and ``n_clusters`` ask for one alone. ``theta`` gives a row for each random term.
    extra_rows : dict, optional
        Further rows at the foot: a label, and a value for each fit, in order or under its name.
    title : str
        The caption.
    label : str
        The key for LaTeX's ``\\ref``.
    notes : str or list of str, optional
        Further lines under the table.

    Returns
    -------
    RegressionTable
        It says what the ratios are of, how errors were clustered, which effects were absorbed,
        and whatever a fit warned of. Print it, or ``save`` it as Word, Excel, LaTeX or HTML.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> cohort = rs.simulate_cohort(n=200, seed=1)
    >>> fit = rs.coxph("Surv(start, stop, status) ~ x1 + cluster(id)", cohort)
    >>> table = rs.regression_table(fit, exponentiate=True, pvalues=True)
    >>> table.notes[1]
    'Standard errors are clustered by id.'
    """
    check_alpha(alpha)
    decimals = checks.count("decimals", decimals, 0)
    fits = named_fits(results)
    levels = _star_levels(stars)
    intervals = exponentiate if intervals is None else intervals
    frames = {name: _estimates(name, fit, alpha, exponentiate) for name, fit in fits.items()}
    bases = {name: foreign.spline_coefficients(fit) for name, fit in fits.items()}
    if keep is None:
        drop = [*as_list(drop), *(term for terms in bases.values() for term in terms)]
    labels = row_labels(fits, frames, keep, drop, order, rename or {})
    infinite = {
        name: [label for term, label in labels.items() if term in terms]
        for name, terms in zip(fits, map(foreign.infinite_terms, fits.values()), strict=True)
    }
    frames = {name: relabelled(name, frame, labels) for name, frame in frames.items()}
    body: list[Row] = []
    for term in dict.fromkeys(labels.values()):
        cells = [
            _cells(frame, term, intervals, [] if term in infinite[name] else levels, decimals)
            for name, frame in frames.items()
        ]
        rows = [[term, *(each[0] for each in cells)], ["", *(each[1] for each in cells)]]
        if pvalues:
            rows.append(["", *(_pvalue_cell(frame, term) for frame in frames.values())])
        body += rows
    descriptions = {name: foreign.describe(fit) for name, fit in fits.items()}
    given_rows = {**getattr(results, "table_rows", {}), **(extra_rows or {})}
    extra = {row: _one_for_each(row, given, fits) for row, given in given_rows.items()}
    for row, tests in _spline_tests(fits, bases).items():
        extra.setdefault(row, tests)
    for row, texts in table_notes.description_rows(list(descriptions.values())).items():
        extra.setdefault(row, texts)
    foot, foot_values = _foot(list(fits.values()), statistics, extra, decimals)
    lines = table_notes.legend(descriptions, labels, exponentiate, intervals, alpha)
    if levels:
        lines.append(", ".join(f"{'*' * n} p<{level:g}" for n, level in enumerate(levels, 1)) + ".")
    lines += table_notes.left_out(fits, bases, labels)
    lines += table_notes.cautions(fits, descriptions, frames, infinite)
    lines += dict.fromkeys([*as_list(getattr(results, "table_notes", None)), *as_list(notes)])
    cells_table = Table([["", *fits]], [body, foot], "center")
    numbers = _long_form(frames, foot_values)
    return RegressionTable(cells_table, numbers, title, lines, label, infinite)


def named_fits(results: Any) -> dict[str, Any]:
    """One fit, a list or a dict of them, under their names or numbers."""
    if isinstance(results, pd.DataFrame):
        raise DataError(
            "A DataFrame is not a fitted result. Write it with its own to_excel(), or with "
            "to_html(), whose file Word opens."
        )
    if isinstance(results, Mapping):
        fits = {str(name): fit for name, fit in results.items()}
    else:
        listed = results if isinstance(results, Iterable) else [results]
        fits = {f"({number})": fit for number, fit in enumerate(listed, 1)}
    if not fits:
        raise DataError("A table needs at least one fitted result.")
    return fits


def _star_levels(stars: Any) -> list[float]:
    if stars is None or pd.api.types.is_bool(stars):
        return [0.1, 0.05, 0.01] if stars else []
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    if not all(pd.api.types.is_number(level) and 0 < level < 1 for level in levels):
        raise DataError(f"stars must be True, False or levels such as [0.05, 0.01], not {stars!r}.")
    return sorted(set(levels), reverse=True)


def _estimates(name: str, fit: Any, alpha: float, exponentiate: bool) -> pd.DataFrame:
    params = foreign.labelled_params(fit, f"Model {name}")
    lower, upper = np.asarray(fit.conf_int(alpha=alpha), dtype=float).T
    coef = params.to_numpy()
    columns = {"coef": coef, "se": np.asarray(fit.bse), "pvalue": np.asarray(fit.pvalues)}
    if exponentiate:
        with np.errstate(over="ignore"):
            ratios = np.exp([coef, lower, upper])
        columns.update(zip(("ratio", "ratio lower", "ratio upper"), ratios, strict=True))
    else:
        columns.update(lower=lower, upper=upper)
    return pd.DataFrame(columns, index=[str(term) for term in params.index])


def _cells(
    frame: pd.DataFrame, term: str, intervals: bool, levels: list[float], decimals: int
) -> tuple[str | Number, str | Number]:
    """An estimate with its stars, and the error or interval that goes under it."""
    if term not in frame.index:
        return "", ""
    row = frame.loc[term]
    if np.isnan(row["coef"]):
        return table_notes.ALIASED, ""
    if "ratio" in row:
        error = float(row["ratio"]) * float(row["se"])
        margin = (float(row["ratio upper"]) - float(row["ratio lower"])) / 2
        values = [row["ratio"], error, row["ratio lower"], row["ratio upper"]]
        texts = [format_number(v, decimals, margin=margin if intervals else error) for v in values]
    else:
        values = [row["coef"], row["se"], row["lower"], row["upper"]]
        texts = [format_estimate(value, row["se"], decimals) for value in values]
    estimate, se, lower, upper = texts
    stars = "*" * sum(row["pvalue"] < level for level in levels)
    return Number(estimate, stars), Number(f"[{lower}, {upper}]" if intervals else f"({se})")


def _pvalue_cell(frame: pd.DataFrame, term: str) -> str | Number:
    pvalue = frame["pvalue"].get(term, np.nan)
    if np.isnan(pvalue):
        return ""
    return Number("p<0.001" if pvalue < 0.001 else f"p={pvalue:.3f}")


def _spline_tests(fits: dict[str, Any], bases: dict[str, list[str]]) -> dict[str, list[Any]]:
    """For the foot, the p-values of each penalised spline's linear and nonlinear parts."""
    rows: dict[str, list[Any]] = {}
    for position, (name, fit) in enumerate(fits.items()):
        if bases[name]:
            tests = fit.term_table().drop(index=fit.params.index, errors="ignore")
            for test in tests.index:
                cell = _pvalue_cell(tests, test)
                rows.setdefault(test, [None] * len(fits))[position] = str(cell) or None
    return rows


def _statistic_cell(fit: Any, name: str, decimals: int) -> str | Number:
    if name == "n_clusters" and len(ways := foreign.describe(fit).clusters) > 1:
        return " and ".join(f"{count:,}" for count in ways.values())
    value = foreign.labelled_statistic(fit, name)
    if value is None:
        return ""
    if name == "theta":
        return Number(f"{value:.{decimals}f}")
    if name in _LIKELIHOODS:
        return Number(f"{value:,.1f}")
    # The strata of imputed data sets differ in number.
    text = foreign.count_range(getattr(fit, "fits", ()), name) or f"{value:,.0f}"
    return text if " " in text else Number(text)


def _extra_cell(value: Any, decimals: int) -> str | Number:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if pd.api.types.is_bool(value):
        return "Yes" if value else "No"
    if pd.api.types.is_integer(value):
        return Number(str(value))
    return Number(format_number(value, decimals)) if pd.api.types.is_float(value) else str(value)


def _one_for_each(label: str, given: Any, fits: dict[str, Any]) -> list[Any]:
    """An extra row's values in the fits' order. A dict, or a Series that names fits, is by name."""
    if isinstance(given, pd.Series) and any(key in fits for key in given.index):
        given = dict(given.items())
    if isinstance(given, Mapping):
        named = {str(name): value for name, value in given.items()}
        for name in named:
            check_choice(f"Each key of extra_rows[{label!r}]", name, fits)
        return [named.get(name) for name in fits]
    if not pd.api.types.is_list_like(given, allow_sets=False) or len(given) != len(fits):
        raise DataError(f"extra_rows[{label!r}] must be a list of {len(fits)}, one for each fit.")
    return list(given)


def _foot(
    fits: list[Any], statistics: Names, extra_rows: Mapping[str, Sequence[Any]], decimals: int
) -> tuple[list[Row], list[tuple[str, list[Any]]]]:
    """The rows under the estimates, formatted and as values."""
    usual = [name for name in _STATISTICS if name not in _LIKELIHOODS]
    if all(foreign.statistic(fit, "n_strata") in (None, 1) for fit in fits):
        usual.remove("n_strata")
    rows: list[Row] = []
    values = []
    chosen: list[str] = []
    for name in usual if statistics is None else as_list(statistics):
        check_choice("Each of statistics", name, _STATISTICS)
        chosen += foreign.UNITS if name == "n_subjects" else [name]
    for name in dict.fromkeys(chosen):
        cells = [_statistic_cell(fit, name, decimals) for fit in fits]
        if any(cells):
            rows.append([_STATISTICS[name], *cells])
        # The column n_subjects is the attribute of that name, whatever it counts.
        read = foreign.statistic if name == "n_subjects" else foreign.labelled_statistic
        numbers = [read(fit, name) for fit in fits]
        if any(number is not None for number in numbers):
            values.append((name, numbers))
        if name == "theta":
            for term, variances in _further_variances(fits).items():
                label = f"Variance of {term}"
                texts = ["" if v is None else Number(f"{v:.{decimals}f}") for v in variances]
                rows.append([label, *texts])
                values.append((label, variances))
    for label, given in extra_rows.items():
        rows.append([str(label), *(_extra_cell(value, decimals) for value in given)])
        values.append((str(label), list(given)))
    return rows, values


def _further_variances(fits: list[Any]) -> dict[str, list[float | None]]:
    """Each random term's variance in each fit, for fits with too many to have one ``theta``."""
    each = []
    for fit in fits:
        variances: Any = getattr(fit, "variances", None)
        has_several = isinstance(variances, pd.Series) and len(variances) > 1
        each.append(dict(variances) if has_several else {})
    terms = dict.fromkeys(term for variances in each for term in variances)
    return {term: [variances.get(term) for variances in each] for term in terms}


def _long_form(frames: dict[str, pd.DataFrame], foot: list[tuple[str, list[Any]]]) -> pd.DataFrame:
    numbers = pd.concat(frames, names=["model", "term"]).reset_index()
    model_of_row = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames.values()])
    for label, values in foot:
        column = pd.Series(values).convert_dtypes().array[model_of_row]
        numbers.insert(numbers.shape[1], label, column, allow_duplicates=True)
    return numbers
