"""The result of `prevalence`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.options import checks_options
from recsurv_sm.formula import as_frame
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.registry import plots
from recsurv_sm.registry.cases.days import Period, as_date, date_text
from recsurv_sm.registry.cases.groups import MISSING
from recsurv_sm.registry.uncertainty.bootstrap import Seeds, simulated_cases
from recsurv_sm.registry.uncertainty.inference import Inference, with_rates
from recsurv_sm.results.render.numbers import format_percent, format_pvalue
from recsurv_sm.results.render.summary import Summary, build_summary

_ENDS = ("lower", "upper")
_MOST_SIMULATED_ROWS = 50_000_000
_WORKING_COLUMNS = 4


@dataclass(frozen=True)
class Observed:
    """What the survival plot shows of each case: its covariates, group and follow-up."""

    covariates: pd.DataFrame
    group: Ints
    time: Floats
    died: Bools


def _row_names(rows: pd.DataFrame, covars: Sequence[str]) -> list[str]:
    """Each row by the values that the model reads. Rows that share a name share a curve."""
    read = [name for name in rows.columns if name in covars]
    return [", ".join(f"{name}={rows[name].iloc[k]}" for name in read) for k in range(len(rows))]


class PrevalenceResults:
    """Prevalence on an index date. `prevalence` makes it.

    Attributes
    ----------
    estimates : DataFrame
        By years: ``prevalence`` with its ``se``, ``lower`` and ``upper``; its three parts,
        ``counted``, ``projected`` and ``simulated``; and with a population size ``rate``,
        ``rate_lower`` and ``rate_upper``.
    by_group : DataFrame or None
        The same by years, the columns of ``by``, and ``age_at_index`` if there are ``age_bands``.
    counted : int or None
        The registry's cases that entered before the index date and are not known to have died by
        it. None without a ``death_column``.
    fit_test : FitTest or None
        ``counted``, ``predicted``, ``pvalue`` and ``bootstrap_pvalue``.
    pvalue : float
        That of the Poisson test of counted against predicted cases; NaN if there is none.
    inc_model, surv_model
        The models as fitted to the registry, for their own summaries and plots.
    index : Timestamp
    n_boot, n_failed : int
        The resamples, and how many of them could not be fitted and were left out.
    notes : tuple of str
    """

    # What results that were pickled without these counts have.
    _n_outside: int | None = None
    _n_died_at_entry = 0

    def __init__(
        self,
        inference: Inference,
        period: Period,
        n_cases: tuple[int, int, int],
        observed: Observed | None,
        seeds: Seeds,
        faults: Sequence[str],
        population: Any,
        proportion: float,
        notes: Sequence[str],
    ) -> None:
        self._inference, self._analysis, self._period = inference, inference.analysis, period
        self._n_inside, self._n_outside, self._n_died_at_entry = n_cases
        self._observed, self._population, self._proportion = observed, population, proportion
        self._seeds = {j + 1: seed for j, seed in enumerate(seeds) if not faults[j]}
        self.n_boot, self.n_failed = len(seeds), len(seeds) - len(self._seeds)
        cases, registered = self._analysis.cases, self._analysis.registered
        self.inc_model = None if cases is None else cases.model
        self.surv_model = None if cases is None else cases.survival.model
        self.index, self.notes = as_date(self._analysis.cells.timeline.index), tuple(notes)
        self.estimates = with_rates(inference.table(grouped=False), population, proportion)
        self.by_group = self._by_group()
        self.counted = None if registered is None else registered.n_alive
        self.fit_test = inference.fit_test()
        self.pvalue = np.nan if self.fit_test is None else self.fit_test.pvalue

    def _by_group(self) -> pd.DataFrame | None:
        cells = self._analysis.cells
        if len(cells.bands) == 2 and not cells.grouping.columns:
            return None
        table = self._inference.table(grouped=True)
        if len(cells.bands) == 2:
            table = table.droplevel(-1)
        else:
            unknown = table.index.get_level_values(-1) == MISSING
            table = table if table["prevalence"][unknown].any() else table[~unknown]
        return with_rates(table, self._population, self._proportion)

    @cached_property
    def simulated(self) -> pd.DataFrame:
        """`simulate` for every resample. It is built when first read, and then kept."""
        if self._cases_a_resample() * len(self._seeds) > _MOST_SIMULATED_ROWS:
            raise DataError(
                f"The simulated cases would take over {_MOST_SIMULATED_ROWS:,} rows. Draw fewer "
                "resamples' cases with simulate(n)."
            )
        return self.simulate(max(len(self._seeds), 1))

    def _cases_a_resample(self) -> int:
        a_day = self._n_inside / (self._period.end - self._period.start + 1)
        return round(a_day * self._analysis.cells.timeline.edges[-1])

    @checks_options()
    def simulate(self, n: int) -> pd.DataFrame:
        """Draw the incident cases of the first ``n`` resamples, and whether each is alive.

        The estimates average over such lives without drawing them.

        Returns
        -------
        DataFrame
            A row for each case: ``sim`` (the resample, from 1), its covariates, ``alive_at_index``,
            ``incident_date``, a column such as ``prev_5yr`` for each span, and ``prev_registry``:
            whether it is alive and entered in the registry's period.
        """
        if not (isinstance(n, int | np.integer) and 0 < n <= len(self._seeds)):
            raise DataError(
                f"Cannot draw the cases of {n!r} resamples: the models were fitted to "
                f"{len(self._seeds)}. See n_boot and surv_formula."
            )
        cells, covars = self._analysis.cells, self._analysis.models.survival.covars
        n_columns = _WORKING_COLUMNS + len({*covars, *cells.columns})
        check_memory(n * self._cases_a_resample(), n_columns, " Pass a smaller n to simulate().")
        return simulated_cases(self._analysis, dict(list(self._seeds.items())[:n]))

    def _tables(self, table: pd.DataFrame, title: str) -> list[tuple[str, pd.DataFrame]]:
        """Cases to one decimal, and rates to three digits in a table of their own."""
        level = format_percent(self._inference.level)
        names = {f"{kind}{end}": f"{level} {end}" for kind in ("", "rate_") for end in _ENDS}
        rates = table.filter(like="rate")
        cases = table.drop(columns=[*rates, *([] if table["projected"].any() else ["projected"])])
        tables = [(title, cases.map("{:,.1f}".format).assign(counted=cases["counted"]))]
        if rates.shape[1]:
            decimals = max(2 - int(np.floor(np.log10(rates["rate"].max() or 1))), 1)
            per = f"{title or 'Rates'}, per {self._proportion:,.10g} people"
            tables.append((per, rates.dropna(subset="rate").map(f"{{:,.{decimals}f}}".format)))
        return [(heading, shown.rename(columns=names)) for heading, shown in tables]

    def _facts(self) -> list[tuple[str, str]]:
        cases, test = self._analysis.cases, self.fit_test
        outside = self._n_outside
        if outside is None:
            outside = self._analysis.n_rows - self._n_inside
        others = f" ({outside:,} more outside it)" if outside else ""
        facts = [("Registry", f"{self._n_inside:,} cases, {self._period}{others}")]
        if self._n_died_at_entry:
            facts.append(("Died on the day of entry", f"{self._n_died_at_entry:,}, not modelled"))
        if cases is not None:
            failed = f", of which {self.n_failed:,} failed" if self.n_failed else ""
            facts += [("Incidence", cases.title), ("Survival", cases.survival.title)]
            facts.append(("Bootstraps", f"{self.n_boot:,}{failed}"))
        if test is not None:
            projected = " or projected" if self.estimates["projected"].any() else ""
            facts += [
                (
                    f"Alive{projected}, of the registry",
                    f"{test.counted:,.0f}; predicted {test.predicted:,.1f}",
                ),
                (
                    "Test of the difference",
                    f"p {format_pvalue(test.pvalue)} (Poisson), "
                    f"{format_pvalue(test.bootstrap_pvalue)} (bootstrap)",
                ),
            ]
        return facts

    @checks_options()
    def summary(self) -> Summary:
        """The models, the test of counted against predicted cases, the estimates and notes."""
        tables = self._tables(self.estimates, "")
        if self.by_group is not None:
            tables += self._tables(self.by_group, "By group")
        title = f"Prevalence on {date_text(self._analysis.cells.timeline.index)}"
        return build_summary(title, self._facts(), tables, self.notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @checks_options()
    def plot(self, ax: Any = None) -> Any:
        """Draw prevalence against years, with its parts apart, and return the figure."""
        level = format_percent(self._inference.level)
        return plots.prevalence(self.estimates, f"Estimate, with {level} interval", ax)

    @checks_options()
    def plot_survival(
        self, ax: Any = None, *, newdata: Any = None, until: float | None = None, n_curves: int = 30
    ) -> Any:
        """Draw Kaplan-Meier curves against the mean fitted and bootstrapped ones, by group.

        Parameters
        ----------
        ax : Axes, optional
        newdata : DataFrame, optional
            Instead, draw the fitted and bootstrapped curves of each of these rows.
        until : float, optional
            The last day shown; by default the longest time that the estimates use.
        n_curves : int
            The number of bootstrapped curves.

        Returns
        -------
        Figure
        """
        analysis, observed = self._analysis, self._observed
        if observed is None:
            raise DataError("This prevalence was only counted. Give surv_formula or surv_model.")
        survival = analysis.models.survival
        names = list(analysis.cells.grouping.texts)
        if newdata is not None:
            rows = as_frame(newdata)
            names = _row_names(rows, survival.covars)
            nothing = np.full(len(rows), np.nan)
            observed = Observed(rows, np.arange(len(rows)), nothing, nothing > 0)
        resamples = analysis.batches(list(self._seeds.values())[:n_curves])
        fits = np.concatenate([survival.fit, *(batch.survival for batch, _ in resamples)])
        subjects, curves = survival.subjects(observed.covariates), {}
        until = analysis.cells.timeline.edges[-1] if until is None else until
        for group in np.unique(observed.group):
            members = np.flatnonzero(observed.group == group)
            grid, some = plots.survival_grid(until, len(members))
            rows, time = np.tile(members[some], len(grid)), np.repeat(grid, len(some))
            each = (survival.probability(fit, subjects, rows, time) for fit in fits[:, None])
            means = np.array([alive.reshape(len(grid), -1).mean(axis=1) for alive in each])
            seen = members[np.isfinite(observed.time[members])]
            follow_up = observed.time[seen], observed.died[seen]
            curves[names[group]] = plots.SurvivalCurves(*follow_up, means[0], means[1:])
        return plots.survival(grid, curves, "Days since entry", ax)
