"""From tallies to estimates, their intervals, and the test of counted against predicted cases."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.registry.cases.groups import MISSING
from recsurv_sm.registry.simulated_cases import DrawnCases
from recsurv_sm.registry.uncertainty.bootstrap import Analysis, Tallies


class FitTest(NamedTuple):
    """The registry's living cases against those that the models predict for the same period.

    ``pvalue`` is from the exact test of two Poisson counts. The two numbers come from the same
    cases, so it is conservative; ``bootstrap_pvalue`` allows for that.
    """

    counted: float
    predicted: float
    pvalue: float
    bootstrap_pvalue: float


@dataclass(frozen=True)
class Inference:
    """The tallies of the registry itself, then those of its resamples."""

    analysis: Analysis
    tallies: Floats
    level: float
    realised: bool

    @classmethod
    def of(
        cls, analysis: Analysis, fitted: Floats, resampled: Floats, level: float, realised: bool
    ) -> Inference:
        tallies = np.concatenate([fitted, resampled])
        if isinstance(analysis.cases, DrawnCases):
            part = Tallies._fields.index("simulated")
            tallies[0, part] = resampled[:, part].mean(axis=0)
        return cls(analysis, tallies, level, realised)

    def _summed(self, tally: Floats, segments: Any, grouped: bool) -> Floats:
        """A column for each row of ``segments``, or for each such row and group."""
        by_segment = tally.reshape(len(tally), segments.shape[1], -1)
        by_segment = by_segment if grouped else by_segment.sum(axis=2, keepdims=True)
        return (segments.astype(float) @ by_segment).reshape(len(tally), -1)

    def _parts(self, segments: Any, simulated: Any, grouped: bool) -> Tallies:
        masks = [segments] * 3 + [simulated] * 2
        parts = zip(self.tallies.swapaxes(0, 1), masks, strict=True)
        return Tallies(*(self._summed(part, mask, grouped) for part, mask in parts))

    def table(self, grouped: bool) -> pd.DataFrame:
        """A row for each span of years, or for each span, group and band of age."""
        cells, registered = self.analysis.cells, self.analysis.registered
        within = cells.timeline.within
        unseen = within & ~cells.timeline.registered if registered else within
        parts = self._parts(within, unseen, grouped)
        counted, projected, simulated = parts.counted[0], parts.projected[0], parts.simulated[0]
        if self.realised:
            variance = _variance(parts.projected_as_registered + parts.simulated, parts) + simulated
            if registered:
                variance += self._summed(registered.binomial_variance[None], within, grouped)[0]
            known, unsure = counted, projected + simulated
        else:
            variance = _variance_with_count(parts)
            known, unsure = np.zeros_like(counted), counted + projected + simulated
        lower, upper = _gamma_limits(unsure, variance, self.level)
        if self.realised:
            upper = np.where(variance == 0, lower, upper)
        columns = {"prevalence": known + unsure, "se": np.sqrt(variance)}
        columns |= {"lower": known + lower, "upper": known + upper}
        columns |= {"counted": counted.round().astype(int), "projected": projected}
        index = cells.group_index() if grouped else cells.timeline.years
        return pd.DataFrame(columns | {"simulated": simulated}, index=index)

    def fit_test(self) -> FitTest | None:
        if self.analysis.registered is None or self.analysis.cases is None:
            return None
        period = self.analysis.cells.timeline.registered[None]
        parts = self._parts(period, period, grouped=False)
        seen = parts.counted + parts.projected
        counted, predicted = float(seen[0, 0]), float(parts.simulated[0, 0])
        total = round(counted) + round(predicted)
        exact = stats.binomtest(round(counted), total).pvalue if total else 1.0
        se = float(np.sqrt(_variance(seen - parts.simulated, parts)[0]))
        resampled = 2 * stats.norm.sf(abs(counted - predicted) / se) if se > 0 else np.nan
        return FitTest(counted, predicted, float(exact), float(resampled))


def _variance(values: Floats, parts: Tallies) -> Floats:
    """Over the resamples, less what is due to drawing cases. Nothing varies where all are 0."""
    if len(values) < 3:
        return np.where(values.any(axis=0), np.nan, 0)
    drawing = np.mean(parts.simulation_error[1:] ** 2, axis=0)
    return np.maximum(values[1:].var(axis=0, ddof=1) - drawing, 0)


def _variance_with_count(parts: Tallies) -> Floats:
    """The count's variance is known to be the count, so only the rest is left to the resamples."""
    count, modelled = parts.counted, parts.projected + parts.simulated
    slope = np.zeros(count.shape[1])
    if len(count) > 3:
        centred = count[1:] - count[1:].mean(axis=0)
        slope = (centred * modelled[1:]).sum(axis=0) / np.maximum((centred**2).sum(axis=0), 1e-9)
    return (1 + slope) ** 2 * count[0] + _variance(modelled - slope * count, parts)


def _gamma_limits(mean: Floats, variance: Floats, level: float) -> tuple[Floats, Floats]:
    """The exact limits of a Poisson count, scaled to have this mean and variance."""
    tail, some = (1 - level) / 2, (mean > 0) & (variance != 0)
    scale = np.divide(variance, mean, out=np.ones_like(mean), where=some)
    lower = np.where(some, stats.gamma.ppf(tail, np.where(some, mean / scale, 1)) * scale, mean)
    return lower, stats.gamma.isf(tail, mean / scale + 1) * scale


def check_population(size: Any) -> float | pd.Series | None:
    """One number, or a number for each group."""
    if size is None:
        return None
    sizes = pd.Series(dict(size) if isinstance(size, Mapping) else size)
    numeric = pd.api.types.is_numeric_dtype(sizes) and not pd.api.types.is_bool_dtype(sizes)
    keyed = isinstance(size, Mapping | pd.Series)
    if not (
        numeric
        and (keyed or np.ndim(size) == 0)
        and sizes.astype(float).between(0, np.inf, "neither").all()
    ):
        raise DataError(
            f"population_size must be a number over 0, or a dict of them by group, not {size!r}."
        )
    if sizes.index.has_duplicates:
        again = first_rows(sizes.index[sizes.index.duplicated()].unique(), "group")
        raise DataError(f"population_size has {again} more than once. Give one number for each.")
    return sizes.astype(float) if keyed else float(size)


def with_rates(table: pd.DataFrame, population: Any, proportion: float) -> pd.DataFrame:
    """The table with cases per ``proportion`` people, if their number is known for its rows."""
    grouped = table.index.nlevels > 1
    if population is None or (grouped and not isinstance(population, pd.Series)):
        return table
    size = np.sum(population)
    if grouped:
        groups, sizes = table.index.droplevel(0), population.to_dict()
        _match_groups(list(groups.unique()), list(sizes))
        size = np.array([sizes.get(group, np.nan) for group in groups])
    if (table["prevalence"] > size).any():
        raise DataError("There are more living cases than population_size. Give it in people.")
    names = {"prevalence": "rate", "lower": "rate_lower", "upper": "rate_upper"}
    return table.assign(**{new: table[old] * proportion / size for old, new in names.items()})


def _match_groups(groups: list[Any], keys: list[Any]) -> None:
    """Every group needs a size, but for the cases whose group is not known."""
    named = [g for g in groups if MISSING not in (g if isinstance(g, tuple) else (g,))]
    if absent := [group for group in named if group not in keys]:
        raise DataError(f"population_size has no entry for {first_rows(absent, 'group')}.")
    if others := [key for key in keys if key not in groups]:
        warn(
            f"The registry has no case in {first_rows(others, 'group')} of population_size. Those "
            "people are part of the overall rate's population: remove any total or subtotal."
        )
