"""Incidence as a Poisson process: constant in each stratum, or with a shared trend and season."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypedDict

import pandas as pd

from recsurv_sm.base.errors import DataError
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import State, stored
from recsurv_sm.formula import as_frame
from recsurv_sm.registry import advice
from recsurv_sm.registry.cases import days
from recsurv_sm.registry.incidence.earlier import read_counts
from recsurv_sm.registry.incidence.fitting import (
    IncidenceOptions,
    IncidenceSample,
    fit_rates,
    parse_incidence_formula,
)
from recsurv_sm.registry.incidence.results import IncidenceResults
from recsurv_sm.results.base import ModelStandIn

if TYPE_CHECKING:
    from typing_extensions import Unpack

_STEEPEST_TREND = 0.5


class _IncidenceKeywords(TypedDict, total=False):
    trend: bool | float
    season: bool | int
    earlier_counts: pd.Series | Mapping[int, float] | None
    registry_start_date: Any
    registry_end_date: Any
    dayfirst: bool | None


@stored("incidence_model", "sample")
class PoissonIncidence:
    """A Poisson process for the dates on which cases enter a registry. See `fit_incidence`.

    Parameters
    ----------
    formula : str
        ``"entrydate ~ 1"``, or with any number of stratifiers: ``"entrydate ~ sex + region"``.
    data : DataFrame
        The table that holds the formula's columns.
    trend : bool or float
        With True, the rate changes by the same fitted percentage each year. A number is a known
        change in the log rate each year, such as 0.02 for a rise of about 2%.
    season : bool or int
        The number of yearly harmonics: True or 1 for one peak a year.
    earlier_counts : Series or dict, optional
        Known numbers of cases by calendar year, from before the registry. They take the place of
        the model in those years, with the registry's mix of strata and covariates. A year that is
        left out is interpolated. Before the first, the mean of the first three years holds, with
        any ``trend``.
    registry_start_date, registry_end_date : date, optional
        The period in which cases were registered; by default, from the first entry to the last.
        Rows outside it are left out, with a warning.
    dayfirst : bool, optional
        How to read dates such as ``03/04/2010``.
    """

    @checks_options(advice=advice.INCIDENCE)
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        trend: bool | float = False,
        season: bool | int = False,
        earlier_counts: pd.Series | Mapping[int, float] | None = None,
        registry_start_date: Any = None,
        registry_end_date: Any = None,
        dayfirst: bool | None = None,
    ) -> None:
        if season not in range(7):
            raise DataError(f"season is a number of harmonics from 0 to 6, not {season!r}.")
        frame, column = as_frame(data), parse_incidence_formula(formula)[0]
        entry = days.entry_days(frame, column, dayfirst)
        period = days.registry_period(entry, registry_start_date, registry_end_date, dayfirst)
        inside = days.rows_in_period(entry, period, frame.index, column)
        counts = None if earlier_counts is None else read_counts(earlier_counts, period)
        dates = registry_start_date, registry_end_date, dayfirst
        options = IncidenceOptions(formula, _read_trend(trend), int(season), *dates, counts)
        self._set_up(IncidenceSample.of(options, frame[inside], entry[inside], period))

    def _set_up(self, sample: IncidenceSample) -> None:
        self._sample = sample
        self.formula = sample.options.formula
        self.incident_column = self.endog_names = sample.column
        self.exog_names = [*sample.grouping.texts, *sample.intensity.names]
        self.data = ModelStandIn(self.endog_names, self.exog_names)

    @classmethod
    @checks_options(__init__, advice=advice.INCIDENCE)
    def from_formula(
        cls, formula: str, data: Any, **options: Unpack[_IncidenceKeywords]
    ) -> PoissonIncidence:
        """The same as the constructor.

        Parameters
        ----------
        formula : str
            The model's formula.
        data : DataFrame
            The table that holds the formula's columns.
        **options
            Those of the constructor.
        """
        return cls(formula, data, **options)

    @checks_options()
    def to_state(self) -> State:
        """The stored fields by name, from which `from_state` makes the model again."""
        return {"sample": self._sample}

    @classmethod
    @checks_options()
    def from_state(cls, state: State) -> PoissonIncidence:
        """The model that `to_state` described.

        Parameters
        ----------
        state : dict
            The stored fields by name.
        """
        model = cls.__new__(cls)
        model._set_up(state["sample"])
        return model

    def __getstate__(self) -> State:
        return self.to_state()

    def __setstate__(self, pickled: State) -> None:
        if "sample" in pickled:
            self._set_up(pickled["sample"])
        else:  # Release 0.1 pickled the attributes.
            cases = pickled["_entry"], pickled["_intensity"].period
            strata = pickled["_grouping"], pickled["_strata"]
            self._set_up(IncidenceSample(pickled["_options"], *cases, *strata))

    def _refit(self, data: Any) -> IncidenceResults:
        return type(self)(data=data, **vars(self._sample.options)).fit()

    @checks_options(advice=advice.INCIDENCE)
    def fit(self) -> IncidenceResults:
        """Estimate the rates."""
        return IncidenceResults(self, fit_rates(self._sample))


def _read_trend(trend: bool | float) -> bool | float:
    if trend in (True, False):
        return bool(trend)
    if not (pd.api.types.is_number(trend) and abs(trend) < _STEEPEST_TREND):
        raise DataError(
            "trend is True, False, or a known change in the log rate each year, such as 0.02 for "
            f"2%; not {trend!r}."
        )
    return float(trend)


@checks_options(PoissonIncidence, advice=advice.INCIDENCE)
def fit_incidence(
    formula: str, data: Any, **options: Unpack[_IncidenceKeywords]
) -> IncidenceResults:
    """Fit a model of how many cases enter a registry each year.

    Parameters
    ----------
    formula : str
        Such as ``"entrydate ~ sex"``.
    data : DataFrame
        The table that holds the formula's columns.
    **options
        Those of `PoissonIncidence`, such as ``trend`` and ``earlier_counts``.

    Returns
    -------
    IncidenceResults
        With ``rates``, ``yearly()``, ``test_homogeneity()``, ``plot()`` and ``summary()``. It can
        be given to `prevalence` as ``inc_model``.

    Notes
    -----
    Stratum k has the rate ``rate_k exp(trend * years + harmonics)``, scaled so that ``rate_k`` is
    its mean over the registry's period. With a trend or season, ``rate_k`` is the stratum's cases
    over that period. Otherwise, as in rprev, a stratum of 200 cases or more is divided by the span
    of its own entry dates, which makes the rate too high by about 2/n.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> registry = rs.simulate_registry(rate=2000, trend=0.03, seed=1)
    >>> fit = rs.fit_incidence("entrydate ~ sex", registry, trend=True)
    >>> round(float(fit.params["trend"]), 2)
    0.03
    """
    return PoissonIncidence(formula, data, **options).fit()
