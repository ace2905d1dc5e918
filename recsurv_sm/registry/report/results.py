"""The result of `prevalence`."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import State, stored
from recsurv_sm.base.storage import Storable
from recsurv_sm.formula import as_frame
from recsurv_sm.registry.cases.days import as_date, date_text, day_of
from recsurv_sm.registry.report import figures
from recsurv_sm.registry.report.one_date import DateEstimate, ObservedCases
from recsurv_sm.registry.report.released import released_estimate
from recsurv_sm.results.render.numbers import format_percent
from recsurv_sm.results.render.summary import Summary, build_summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SIMULATED_ROWS = 50_000_000
_INTERVAL_AND_RANGE = (
    "The interval allows only for chance, and assumes that the models hold in the years that the "
    "registry did not see.",
    "The range also allows for other assumptions about those years: incidence that was flat, on "
    "its trend, or falling faster into the past; and survival with a life table, without one, or "
    "poorer than today.",
)


@stored("prevalence", "dates by_date")
class PrevalenceResults(Storable):
    """Prevalence on an index date. `prevalence` makes it.

    With a list of index dates, each table has a first level ``index``, and ``counted``, ``pvalue``,
    ``fit_test`` and ``completeness`` are by date. `on` gives the result of one date.

    Attributes
    ----------
    estimates : DataFrame
        By years: ``prevalence`` with its ``se``, ``lower`` and ``upper``; its three parts,
        ``counted``, ``projected`` and ``simulated``; and with a population size ``rate``,
        ``rate_lower`` and ``rate_upper``. With complete prevalence, whose years are infinite,
        ``completeness`` is each span's share of it.
    by_group : DataFrame or None
        The same by years, the columns of ``by``, and ``age_at_index`` if there are ``age_bands``.
    since_diagnosis : DataFrame or None
        The same by years and time since diagnosis: for ``"all"``, then each group of ``by``.
    standardised : DataFrame or None
        The age-standardised ``rate``, with ``se``, ``lower`` and ``upper``: by years for ``"all"``,
        then for each group of ``by``.
    completeness : float or None
        The completeness index: the share of complete prevalence that is the registry's own cases.
    counted : int or None
        The registry's cases that entered before the index date and are not known to have died by
        it. None without a ``death_column``.
    fit_test : FitTest or None
        ``counted``, ``predicted``, ``pvalue`` and ``bootstrap_pvalue``.
    pvalue : float
        That of the Poisson test of counted against predicted cases; NaN if there is none.
    inc_model, surv_model
        The models as fitted to the registry, for their own summaries and plots.
    index : Timestamp or DatetimeIndex
        The index date, or dates.
    method : {"bootstrap", "influence"}
        How the intervals were found.
    n_boot, n_failed : int
        The resamples, and how many of them could not be fitted and were left out.
    notes : tuple of str
        What the summary says under its tables.
    """

    def __init__(self, dates: Sequence[DateEstimate], by_date: bool) -> None:
        self._dates = list(dates)
        self._by_date = by_date
        first = self._dates[0]
        index = pd.DatetimeIndex([as_date(date.index) for date in dates], name="index")
        self.index: Any = index if by_date else index[0]
        self.estimates: pd.DataFrame = self._stacked(lambda date: date.tables.estimates)
        self.by_group = self._stacked(lambda date: date.tables.by_group)
        self.since_diagnosis = self._stacked(lambda date: date.tables.since_diagnosis)
        self.standardised = self._stacked(lambda date: date.tables.standardised)
        self.counted = self._each(lambda date: date.n_alive)
        self.completeness = self._each(lambda date: date.completeness)
        self.pvalue = self._each(lambda date: date.fit_test.pvalue if date.fit_test else np.nan)
        self.fit_test: Any = first.fit_test
        if by_date and first.fit_test is not None:
            self.fit_test = pd.DataFrame([date.fit_test for date in dates], index=index)
        self.inc_model: Any = first.models and first.models.incidence.model
        self.surv_model: Any = first.models and first.models.survival.model
        self.method = first.method
        self.n_boot = first.n_boot
        self.n_failed = max(date.n_failed for date in dates)
        self.notes = self._notes_by_date(lambda date: date.notes)

    @checks_options()
    def to_state(self) -> State:
        """The stored fields by name, from which `from_state` makes the result again."""
        return {"dates": self._dates, "by_date": self._by_date}

    def __setstate__(self, old: State) -> None:
        PrevalenceResults.__init__(self, [released_estimate(old)], False)

    def _stacked(self, table_of: Callable[[DateEstimate], pd.DataFrame | None]) -> Any:
        tables = [table_of(date) for date in self._dates]
        if tables[0] is None or not self._by_date:
            return tables[0]
        return pd.concat(tables, keys=self.index)

    def _each(self, value_of: Callable[[DateEstimate], float | None]) -> Any:
        values = [value_of(date) for date in self._dates]
        if values[0] is None or not self._by_date:
            return values[0]
        return pd.Series(values, index=self.index)

    def _notes_by_date(self, notes_of: Callable[[DateEstimate], Sequence[str]]) -> tuple[str, ...]:
        """Each note once, with its dates if it is not true of all."""
        dates: dict[str, dict[str, None]] = {}
        for date in self._dates:
            for note in notes_of(date):
                dates.setdefault(note, {})[date_text(date.index)] = None
        return tuple(
            note if len(when) == len(self._dates) else f"On {', '.join(when)}: {note}"
            for note, when in dates.items()
        )

    @checks_options()
    def on(self, date: Any) -> PrevalenceResults:
        """The result of one index date.

        Parameters
        ----------
        date : date
            One of the index dates.
        """
        day = day_of(date, "date")
        if found := [each for each in self._dates if each.index == day]:
            return PrevalenceResults(found, False)
        known = ", ".join(date_text(each.index) for each in self._dates)
        raise DataError(f"{date_text(day)} is not an index date. Those are {known}.")

    @cached_property
    def sensitivity(self) -> Any:
        """The estimate under each assumption about the years that the registry did not see.

        A row for each span and assumption has ``prevalence``, ``lower`` and ``upper``. The first is
        ``"as fitted"``. The others cross three courses of earlier incidence (flat, on its trend,
        and a further 3% lower for each year back) with survival with and without a life table.
        One more adds poorer survival to the lowest incidence: an excess hazard that is 2% higher
        for each year back. Known earlier counts stay as they are. The range in the summary runs
        from the lowest ``lower`` to the highest ``upper``.

        The survival model that you did not choose has your covariates. With a life table it has a
        piecewise excess hazard, and without one your ``dist`` (or a Weibull) and no cure. The
        limits are from influence values. The table is worked out when first read, and is None if
        there are no models.
        """
        return self._stacked(lambda date: date.sensitivity and date.sensitivity.table)

    @cached_property
    def simulated(self) -> pd.DataFrame:
        """`simulate` for every resample. It is built when first read, and then kept."""
        n = min(len(date.seeds) for date in self._dates)
        if n * sum(date.cases_a_resample for date in self._dates) > _MOST_SIMULATED_ROWS:
            raise DataError(
                f"The simulated cases would take over {_MOST_SIMULATED_ROWS:,} rows. Draw fewer "
                "resamples' cases with simulate(n)."
            )
        return self.simulate(max(n, 1))

    @checks_options()
    def simulate(self, n: int) -> pd.DataFrame:
        """Draw the incident cases of some resamples, and whether each is alive.

        The estimates average over such lives without drawing them.

        Parameters
        ----------
        n : int
            The number of resamples, up to the ``n_boot`` that was asked for.

        Returns
        -------
        DataFrame
            A row for each case: ``sim`` (the resample, from 1), its covariates, ``alive_at_index``,
            ``incident_date``, a column such as ``prev_5yr`` for each span, and ``prev_registry``:
            whether it is alive and entered in the registry's period.
        """
        table = self._stacked(lambda date: date.simulate(n))
        return table.reset_index("index").reset_index(drop=True) if self._by_date else table

    @checks_options()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, which `recsurv_sm.load` reads.

        The file holds rows of the registry: share it with the same care.

        Parameters
        ----------
        path : str or path
            The file to write, by custom with the ending ``.zip``.
        """
        if (models := self._dates[0].models) is not None and not models.are_built_in:
            raise DataError("A file cannot hold your own models. Keep this result with pickle.")
        super().save(path)

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        """With the summary's own names for the limits, the dates and complete prevalence."""
        level = format_percent(self._dates[0].level)
        names: dict[str, str] = {}
        for end in ("lower", "upper"):
            names |= {end: f"{level} {end}", f"rate_{end}": f"{level} {end}"}
            names[f"range_{end}"] = f"range {end}"
        if self._by_date:
            table = table.rename(index=lambda date: str(date.date()), level=0)
        return table.rename(columns=names).rename(
            index=figures.span_label, level=int(self._by_date)
        )

    def _rates(self, rates: pd.DataFrame, title: str) -> tuple[str, pd.DataFrame]:
        """To three digits."""
        decimals = max(2 - int(np.floor(np.log10(rates["rate"].max() or 1))), 1)
        heading = f"{title}, per {self._dates[0].tables.proportion:,.10g} people"
        return heading, self._shown(rates.dropna(subset="rate").map(f"{{:,.{decimals}f}}".format))

    def _tables(self, table: pd.DataFrame, title: str) -> list[tuple[str, pd.DataFrame]]:
        """Cases to one decimal, and rates in a table of their own."""
        rates = table.filter(like="rate")
        cases = table.drop(columns=[*rates, *([] if table["projected"].any() else ["projected"])])
        text = cases.map(lambda value: "" if np.isnan(value) else f"{value:,.1f}")
        text["counted"] = cases["counted"]
        if "completeness" in cases:
            text["completeness"] = cases["completeness"].map("{:.3f}".format)
        tables = [(title, self._shown(text))]
        return [*tables, self._rates(rates, title or "Rates")] if rates.shape[1] else tables

    def _with_range(self) -> pd.DataFrame:
        table = self._stacked(DateEstimate.with_range)
        return table[max((date.with_range().columns for date in self._dates), key=len)]

    @checks_options()
    def summary(self) -> Summary:
        """The models and their test, the estimates with their intervals and range, and notes."""
        first, estimates = self._dates[0], self._with_range()
        tables = self._tables(estimates, "")
        if self.by_group is not None:
            tables += self._tables(self.by_group, "By group")
        if self.since_diagnosis is not None:
            tables += self._tables(self.since_diagnosis, "By years since diagnosis")
        if self.standardised is not None:
            tables.append(self._rates(self.standardised, "Age-standardised rates"))
        facts, notes = first.model_facts(), self.notes
        if "range_lower" in estimates:
            said = (date.sensitivity.notes for date in self._dates if date.sensitivity)
            of_range = dict.fromkeys(note for each in said for note in each)
            notes = (*_INTERVAL_AND_RANGE, *notes, *of_range)
        if self._by_date:
            title = f"Prevalence on {len(self._dates)} dates"
        else:
            title = f"Prevalence on {date_text(first.index)}"
            facts += first.test_facts()
            if self.completeness is not None:
                facts.append(("Completeness index", f"{self.completeness:.3f}"))
        return build_summary(title, facts, tables, notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @checks_options()
    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw prevalence with its interval and range: against years, or across the index dates.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default, a new figure is made.
        """
        interval = f"Estimate, with {format_percent(self._dates[0].level)} interval"
        if len(self._dates) > 1:
            return figures.draw_dates(self._with_range(), interval, ax)
        return figures.draw_spans(self._dates[0].with_range(), interval, ax)

    @checks_options()
    def plot_survival(
        self,
        ax: Axes | None = None,
        *,
        newdata: Any = None,
        until: float | None = None,
        n_curves: int = 30,
    ) -> Figure:
        """Draw Kaplan-Meier curves against the mean fitted and bootstrapped ones, by group.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. By default, a new figure is made.
        newdata : DataFrame, optional
            Instead, draw the fitted and bootstrapped curves of each of these rows.
        until : float, optional
            The last day shown; by default the longest time that the estimates use.
        n_curves : int
            The number of bootstrapped curves.
        """
        first = self._dates[0]
        models, observed = first.models, first.observed
        if models is None or observed is None:
            raise DataError("This prevalence was only counted. Give surv_formula or surv_model.")
        names = list(models.cells.grouping.texts)
        if newdata is not None:
            rows = as_frame(newdata)
            names = _row_names(rows, models.survival.covars)
            nothing = np.full(len(rows), np.nan)
            observed = ObservedCases(rows, np.arange(len(rows)), nothing, nothing > 0)
        until = models.cells.timeline.edges[-1] if until is None else until
        seeds = list(first.seeds.values())[:n_curves]
        return figures.draw_curves(models, observed, names, seeds, until, ax)


def _row_names(rows: pd.DataFrame, covars: Sequence[str]) -> list[str]:
    """Each row by the values that the model reads. Rows that share a name share a curve."""
    read = [name for name in rows.columns if name in covars]
    return [", ".join(f"{name}={rows[name].iloc[k]}" for name in read) for k in range(len(rows))]
