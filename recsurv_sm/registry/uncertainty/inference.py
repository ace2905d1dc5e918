"""From tallies to estimates, their intervals, and the test of counted against predicted cases."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.schema import stored
from recsurv_sm.registry.cases.cells import Margin
from recsurv_sm.registry.uncertainty.tallies import Tallier, Tallies


@stored("prevalence_fit_test", "counted predicted pvalue bootstrap_pvalue")
class FitTest(NamedTuple):
    """The registry's living cases against those that the models predict for the same period.

    ``pvalue`` is from the exact test of two Poisson counts. The two numbers come from the same
    cases, so it is conservative. ``bootstrap_pvalue`` allows for that, by the intervals' method.
    """

    counted: float
    predicted: float
    pvalue: float
    bootstrap_pvalue: float


class SumVariance(Protocol):
    """Variances over repeats of the registry, of sums whose segments are the rows of the masks.

    Registered cases are summed over the segments ``seen``, and modelled ones over ``unseen``.
    """

    def of_prevalence(self, seen: Bools, unseen: Bools, margin: Margin) -> Floats:
        """Of all the living cases."""

    def of_models(self, seen: Bools, unseen: Bools, margin: Margin) -> Floats:
        """Of the projected and simulated cases, while the cases to be projected stay the same."""

    def of_misfit(self, segments: Bools, margin: Margin) -> Floats:
        """Of the registered cases less the modelled ones."""


@dataclass(frozen=True)
class PrevalenceInference:
    """The tallies of the registry, and a way to their variances."""

    tallier: Tallier
    fitted: Tallies
    variance: SumVariance
    level: float
    realised: bool

    def unseen(self, segments: Bools) -> Bools:
        """Those of the segments whose cases are modelled."""
        if self.tallier.registered is None:
            return segments
        return segments & ~self.tallier.cells.timeline.registered

    def table(self, segments: Bools, margin: Margin, index: pd.Index) -> pd.DataFrame:
        """A row for each row of ``segments``, and each group and band that the margin keeps."""
        fitted, registered, unseen = self.fitted, self.tallier.registered, self.unseen(segments)
        counted = margin.total(fitted.counted, segments)[0]
        projected = margin.total(fitted.projected, segments)[0]
        simulated = margin.total(fitted.simulated, unseen)[0]
        variance = self._of_earlier_counts(unseen, margin)
        if self.realised:
            variance += self.variance.of_models(segments, unseen, margin)
            variance += margin.squared().total(fitted.simulated, unseen)[0]
            if registered is not None:
                variance += margin.squared().total(registered.binomial_variance[None], segments)[0]
            variance = np.maximum(variance, 0)
            known, unsure = counted, projected + simulated
        else:
            variance += self.variance.of_prevalence(segments, unseen, margin)
            known, unsure = np.zeros_like(counted), counted + projected + simulated
        lower, upper = _gamma_limits(unsure, variance, self.level)
        if self.realised:
            upper = np.where(variance == 0, lower, upper)
        columns = {
            "prevalence": known + unsure,
            "se": np.sqrt(variance),
            "lower": known + lower,
            "upper": known + upper,
            "counted": counted.round().astype(int),
            "projected": projected,
            "simulated": simulated,
        }
        return pd.DataFrame(columns, index=index)

    def by_span(self) -> pd.DataFrame:
        cells = self.tallier.cells
        return self.table(cells.timeline.within, Margin.over_ages(cells), cells.timeline.years)

    def _of_earlier_counts(self, unseen: Bools, margin: Margin) -> Floats:
        """Known counts are Poisson too, which adds to the variance of the expected prevalence.

        For those who happen to be alive, they turn a Poisson variance into a binomial one.
        """
        if self.tallier.expected is None:
            return np.zeros_like(margin.total(self.fitted.simulated, unseen)[0])
        shares = self.tallier.expected.earlier_shares()
        own, lent = (margin.total(share * self.fitted.simulated, unseen) for share in shares)
        return (lent**2 - own**2 if self.realised else (own + lent) ** 2).sum(axis=0)

    def fit_test(self) -> FitTest | None:
        if self.tallier.registered is None or self.tallier.models is None:
            return None
        cells, fitted = self.tallier.cells, self.fitted
        period, margin = cells.timeline.registered[None], Margin.over_ages(cells)
        counted = float(margin.total(fitted.counted + fitted.projected, period)[0, 0])
        predicted = float(margin.total(fitted.simulated, period)[0, 0])
        total = round(counted) + round(predicted)
        exact = stats.binomtest(round(counted), total).pvalue if total else 1.0
        se = float(np.sqrt(self.variance.of_misfit(period, margin)[0]))
        resampled = 2 * stats.norm.sf(abs(counted - predicted) / se) if se > 0 else np.nan
        return FitTest(counted, predicted, float(exact), float(resampled))


def _gamma_limits(mean: Floats, variance: Floats, level: float) -> tuple[Floats, Floats]:
    """The exact limits of a Poisson count, scaled to have this mean and variance."""
    tail, some = (1 - level) / 2, (mean > 0) & (variance != 0)
    scale = np.divide(variance, mean, out=np.ones_like(mean), where=some)
    lower = np.where(some, stats.gamma.ppf(tail, np.where(some, mean / scale, 1)) * scale, mean)
    return lower, stats.gamma.isf(tail, mean / scale + 1) * scale
