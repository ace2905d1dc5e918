"""What a simulation study found."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import check_choice
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import State, stored
from recsurv_sm.base.storage import Storable
from recsurv_sm.plots.advice import ANY_PLOT
from recsurv_sm.results.render.summary import Summary, build_summary
from recsurv_sm.simulation import figures
from recsurv_sm.simulation.ledger import Cell, Ledger
from recsurv_sm.simulation.methods import is_outdated
from recsurv_sm.simulation.performance import CELL, performance

_ESTIMATES = ["coef", "se", "lower", "upper"]
# The summary's heading for each measure, its factor, and its decimals.
_PRINTED = {
    "coef": ("coef", 1, 3),
    "relative_bias": ("bias %", 100, 1),
    "coverage": ("coverage %", 100, 1),
    "length": ("length", 1, 3),
    "theta": ("theta", 1, 3),
    "relative_difference": ("vs true counts %", 100, 1),
}


@stored("study", "fits estimates seed alpha references=_references outdated=_outdated")
class StudyResults(Storable):
    """The fits of a simulation study, from `run_study` or `load_study`.

    Attributes
    ----------
    fits : pandas.DataFrame
        A row for each cell, method and replicate, with the cohort's ``n_rows`` and ``n_events``,
        ``failed`` and its ``error``, and ``warned`` and its ``warnings``.
    estimates : pandas.DataFrame
        A row for each of those and each term: the population's ``beta``, the true log hazard ratio
        ``truth`` (NaN where there is none), ``coef``, ``se``, ``lower``, ``upper`` and ``theta``.
        Those of a failed fit are NaN.
    seed : int or SeedSequence
        The seed that repeats the study.
    alpha : float
        One minus the level of the intervals.
    """

    _outdated: tuple[str, ...] = ()

    def __init__(self, ledger: Ledger, keys: Iterable[tuple[Cell, int, str]]) -> None:
        keys = list(keys)
        cells = {cell: i for i, cell in enumerate(dict.fromkeys(key[0] for key in keys))}
        methods = {name: i for i, name in enumerate(dict.fromkeys(key[2] for key in keys))}
        keys.sort(key=lambda key: (cells[key[0]], methods[key[2]], key[1]))
        self.seed = ledger.settings["seed"]
        spawn_key = ledger.settings.get("spawn_key", ())
        if spawn_key or isinstance(self.seed, list):
            self.seed = np.random.SeedSequence(self.seed, spawn_key=spawn_key)
        self.alpha = ledger.settings["alpha"]
        self.fits = _fit_table(ledger, keys)
        self.estimates = _estimate_table(ledger, keys)
        definitions = {name: ledger.definitions["method"][name] for name in methods}
        self._references = {name: each["reference"] for name, each in definitions.items()}
        self._outdated = tuple(name for name, each in definitions.items() if is_outdated(each))

    @classmethod
    @checks_options()
    def from_state(cls, state: State) -> StudyResults:
        """The results that `to_state` described.

        Parameters
        ----------
        state : dict
        """
        results = cls.__new__(cls)
        results.fits = state["fits"]
        results.estimates = state["estimates"]
        results.seed = state["seed"]
        results.alpha = state["alpha"]
        results._references = state["references"]
        results._outdated = state["outdated"]
        return results

    @checks_options()
    def summary_frame(
        self, *, by_term: bool = True, truth: Literal["hazard", "beta"] = "hazard"
    ) -> pd.DataFrame:
        """Each method's performance in each cell, over the fits that did not fail.

        Parameters
        ----------
        by_term : bool, default True
            If false, each measure is averaged over the terms, as in the papers' figures.
        truth : {"hazard", "beta"}, default "hazard"
            Judge bias and coverage against the true log hazard ratio, which leaves them NaN where
            there is none; or, as the papers do, against the population's beta whatever it means.

        Returns
        -------
        pandas.DataFrame
            The cell, ``method`` and ``term``; ``n_cohorts``, ``n_failed``, ``n_warned`` and
            ``n_paired``; ``truth``; and these, each with its Monte Carlo error in ``<name>_mcse``:
            the mean ``coef``, ``bias``, ``relative_bias``, ``coverage``, the intervals' mean
            ``length``, the mean ``se``, the estimates' ``sd`` and the mean ``theta``; and, against
            the same cohorts' fits with the true counts, ``difference``, ``relative_difference``
            and ``length_ratio``. Shares are fractions, not percentages.
        """
        check_choice("truth", truth, ("hazard", "beta"))
        estimates = self.estimates
        if truth == "beta":
            estimates = estimates.assign(truth=estimates["beta"])
        table = performance(estimates, self._references, by_term)
        counts = self.fits.groupby([*CELL, "method"], sort=False).agg(
            n_cohorts=("failed", "size"), n_failed=("failed", "sum"), n_warned=("warned", "sum")
        )
        first = [*CELL, "method", *["term"][:by_term], *counts.columns, "n_paired"]
        table = table.join(counts, on=[*CELL, "method"])
        return table[first + [column for column in table if column not in first]]

    @checks_options()
    def problems(self) -> pd.DataFrame:
        """Why fits failed or warned.

        Returns
        -------
        pandas.DataFrame
            The cell, ``method``, ``kind`` ("failed" or "warned"), the ``count`` of messages that
            differ only in their numbers, the first such ``reason``, and its ``replicate``.
        """
        failed = self.fits[self.fits["failed"]].rename(columns={"error": "reason"})
        warned = self.fits[self.fits["warned"]].rename(columns={"warnings": "reason"})
        keys = [*CELL, "method", "kind"]
        kinds = [failed.assign(kind="failed"), warned.explode("reason").assign(kind="warned")]
        both = pd.concat([kind.astype({"reason": object}) for kind in kinds], ignore_index=True)
        both["pattern"] = both["reason"].str.replace(r"-?\b\d[\d,.]*(e[-+]?\d+)?", "#", regex=True)
        table = both.groupby([*keys, "pattern"], sort=False).agg(
            count=("reason", "size"), reason=("reason", "first"), replicate=("replicate", "first")
        )
        return table.reset_index().drop(columns="pattern")

    @checks_options()
    def summary(
        self, *, by_term: bool = True, truth: Literal["hazard", "beta"] = "hazard"
    ) -> Summary:
        """The main measures, with a table for each cell.

        Parameters
        ----------
        by_term, truth
            As in `summary_frame`.
        """
        table = self.summary_frame(by_term=by_term, truth=truth)
        varying = [name for name in CELL if table[name].nunique() > 1]
        facts = [(name, figures.text(table[name].iloc[0])) for name in CELL if name not in varying]
        facts += [
            ("Fits", f"{len(self.fits):,}"),
            ("Failed", f"{self.fits['failed'].sum():,}"),
            ("Warned", f"{self.fits['warned'].sum():,}"),
            ("Intervals", f"{100 * (1 - self.alpha):g}%"),
            ("Seed", _seed_text(self.seed)),
        ]
        tables = [
            (figures.caption(cell.iloc[0], varying), _printed(cell))
            for _, cell in table.groupby(CELL, sort=False)
        ]
        return build_summary("Simulation study", facts, tables, self._notes(table, truth))

    @checks_options(advice=ANY_PLOT)
    def plot(
        self,
        measure: str = "relative_bias",
        *,
        x: str | None = None,
        term: str | None = None,
        methods: Iterable[str] | None = None,
        truth: Literal["hazard", "beta"] = "hazard",
        ax: Any = None,
    ) -> Any:
        """Draw a measure as the papers do: a line for each method and a panel for each population.

        Bars reach 1.96 Monte Carlo errors each way. Other settings that vary get rows of panels.

        Parameters
        ----------
        measure : str, default "relative_bias"
            One of `summary_frame`'s, such as ``"length"``, ``"coverage"`` or
            ``"relative_difference"``.
        x : str, optional
            The setting along the bottom. By default ``"share_prior"``, or another if it is fixed.
        term : str, optional
            One covariate. By default, the average over all.
        methods : list of str, optional
            The methods to draw. By default all.
        truth : {"hazard", "beta"}
            As in `summary_frame`.
        ax : Axes or array of Axes, optional
            One for each panel.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        table = self.summary_frame(by_term=term is not None, truth=truth)
        if term is not None:
            check_choice("term", term, table["term"].unique())
            table = table[table["term"] == term]
        if methods is not None:
            methods = [methods] if isinstance(methods, str) else list(methods)
            for method in methods:
                check_choice("Each of methods", method, table["method"].unique())
            table = pd.concat([table[table["method"] == method] for method in methods])
        return figures.plot_measure(table, measure, x, term, self.alpha, ax)

    def _notes(self, table: pd.DataFrame, truth: str) -> list[str]:
        notes = ["Monte Carlo errors are in brackets."]
        if truth == "beta":
            notes.append("Bias and coverage are against beta, which may not be a log hazard ratio.")
        elif table["truth"].isna().any():
            notes.append(
                "Bias and coverage are left out where hazards are not proportional on the method's "
                "clock, so that no coefficient is true. Compare with the true counts there."
            )
        notes += [
            f"The fits of {name} come from another version of that imputer, with other numbers."
            for name in self._outdated
        ]
        reasons = self.problems().groupby(["method", "kind"], sort=False)
        for (method, kind), found in reasons:
            count = self.fits.loc[self.fits["method"] == method, kind].sum()
            fate = "left out" if kind == "failed" else "included"
            reason = found["reason"].loc[found["count"].idxmax()]
            notes.append(f"Fits of {method} that {kind} ({count:,}) are {fate}. One said: {reason}")
        return notes

    def __repr__(self) -> str:
        cells, methods = len(self.fits[CELL].drop_duplicates()), self.fits["method"].nunique()
        return (
            f"<StudyResults: cells {cells:,}, methods {methods}, fits {len(self.fits):,}, "
            f"failed {self.fits['failed'].sum():,}. See summary(), summary_frame() and plot()>"
        )


def _seed_text(seed: Any) -> str:
    if isinstance(seed, np.random.SeedSequence):
        return f"SeedSequence({seed.entropy}, spawn_key={seed.spawn_key})"
    return str(seed)


def _fit_table(ledger: Ledger, keys: list[tuple[Cell, int, str]]) -> pd.DataFrame:
    rows = []
    for cell, replicate, method in keys:
        fit = ledger.fits[cell, replicate, method]
        error, messages = fit.get("error", ""), tuple(fit.get("warnings", ()))
        outcome = (bool(error), error, bool(messages), messages)
        rows.append((*cell, method, replicate, *ledger.sizes[cell, replicate], *outcome))
    columns = ["method", "replicate", "n_rows", "n_events", "failed", "error", "warned", "warnings"]
    return pd.DataFrame(rows, columns=CELL + columns)


def _estimate_table(ledger: Ledger, keys: list[tuple[Cell, int, str]]) -> pd.DataFrame:
    rows = []
    for cell, replicate, method in keys:
        fit = ledger.fits[cell, replicate, method]
        population = ledger.definitions["population"][cell.population]
        truth = population["truth"][ledger.definitions["method"][method]["time_scale"]]
        for i, (term, _, betas) in enumerate(population["covariates"]):
            beta = betas[0] if len(set(betas)) == 1 else None
            found = [fit[name][i] if name in fit else None for name in _ESTIMATES]
            rows.append((*cell, method, replicate, term, beta, truth[i], *found, fit.get("theta")))
    numbers = ["beta", "truth", *_ESTIMATES, "theta"]
    table = pd.DataFrame(rows, columns=[*CELL, "method", "replicate", "term", *numbers])
    return table.astype(dict.fromkeys(numbers, float))


def _printed(cell: pd.DataFrame) -> pd.DataFrame:
    cell = cell.set_index([name for name in ("method", "term") if name in cell])
    printed = pd.DataFrame({"fits": cell["n_cohorts"] - cell["n_failed"]})
    for measure, (heading, factor, decimals) in _PRINTED.items():
        if cell[measure].notna().any():
            pairs = factor * cell[[measure, f"{measure}_mcse"]].to_numpy()
            printed[heading] = [_with_error(value, error, decimals) for value, error in pairs]
    return printed


def _with_error(value: float, error: float, decimals: int) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.{decimals}f}" + ("" if np.isnan(error) else f" ({error:.{decimals}f})")
