"""Fits of any kind, pooled by Rubin's rules."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base import advice
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import stored
from recsurv_sm.base.storage import Storable
from recsurv_sm.formula import DesignData
from recsurv_sm.imputation.notes import tally
from recsurv_sm.imputation.pooled.stored_fit import from_outline, notes_of, to_outline
from recsurv_sm.results import any_result
from recsurv_sm.results.base import LabelledResults, ModelStandIn
from recsurv_sm.results.description import Description
from recsurv_sm.results.render.numbers import format_number
from recsurv_sm.results.rubin import d1_test, rubins_rules

# White, Royston and Wood (2011) ask for a Monte Carlo error within a tenth of the standard error.
_TOLERABLE_ERROR = 0.1
_COUNTS = {"nobs": "Rows", "n_events": "Events", "n_strata": "Strata"}


@dataclass(frozen=True)
class PooledModel:
    """What statsmodels' tools read of ``model``. Its ``data`` describe the fits' shared formula."""

    endog_names: str
    exog_names: list[str]
    data: DesignData | ModelStandIn


@stored("pooled", "fits df_complete")
class PooledResults(Storable, LabelledResults):
    """Fits pooled by Rubin's rules, as `pool` returns them.

    `pvalues`, `conf_int` and `t_test` use Student's t, with Barnard and Rubin's degrees of freedom
    for each coefficient or contrast. `wald_test`, `f_test` and `wald_test_terms` are D1 tests.

    Parameters
    ----------
    fits, df_complete
        As in `pool`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        A coefficient that some fit could not estimate is NaN, with a note.
    fits : list
        The fit of each completed data set. Of another library's fits, saving and pickling keep
        only the estimates, their covariance and the counts.
    n_imputations : int
        The number of imputations.
    df_complete : float
        The complete-data degrees of freedom.
    df : Series
        Barnard and Rubin's degrees of freedom.
    frac_miss_info : Series
        The fraction of missing information.
    relative_increase_variance : Series
        The variance that the missing data add, over the variance without them.
    relative_efficiency : Series
        The efficiency against infinitely many imputations, 1 / (1 + frac_miss_info / m).
    monte_carlo_error : Series
        The standard deviation of each estimate over runs with other seeds.
    llf, aic, theta : float
        Means over the fits. Where the fits have none, ``theta`` is None and the others are NaN.
    nobs, n_subjects, n_events, n_strata : int or None
        The largest among the fits.
    """

    _title: Any = "Pooled results (Rubin's rules)"
    theta: Any
    n_subjects: Any
    n_events: Any
    n_strata: Any

    @checks_options(advice=advice.POOLING)
    def __init__(self, fits: Iterable[Any], *, df_complete: float | None = None) -> None:
        self.fits = checked_fits(fits)
        self.n_imputations = len(self.fits)
        names, estimates, covariances = _stack(self.fits)
        self.df_complete = _complete_df(self.fits, estimates, df_complete)
        self._pooled = pooled = rubins_rules(estimates, covariances, self.df_complete)
        self._n_unknown = (~np.isfinite(estimates + np.einsum("mii->mi", covariances))).sum(0)
        first = self.fits[0]
        response = any_result.response_name(first)
        data = getattr(getattr(first, "model", None), "data", None)
        if not isinstance(data, DesignData):
            data = ModelStandIn(response, list(names))
        super().__init__(
            PooledModel(response, list(names), data),
            pd.Series(pooled.estimate, index=names),
            pd.DataFrame(pooled.total),
            terms=any_result.term_slices(first, names),
        )
        self._ratio_name = any_result.ratio_name(first)
        self.df = self._inference_df = self._labelled(pooled.df)
        self.frac_miss_info = self._labelled(pooled.frac_miss_info)
        self.relative_increase_variance = self._labelled(pooled.relative_increase)
        self.relative_efficiency = 1 / (1 + self.frac_miss_info / self.n_imputations)
        self.monte_carlo_error = self._labelled(pooled.monte_carlo_error)
        self.llf, self.aic = self._mean("llf", math.nan), self._mean("aic", math.nan)
        self.theta = self._mean("theta", None)
        for name in ("n_subjects", *_COUNTS):
            setattr(self, name, int(max(counts)) if (counts := self._of_each_fit(name)) else None)

    def _of_each_fit(self, name: str) -> list[Any]:
        """A statistic of every fit, or nothing if any lacks it."""
        values = [any_result.statistic(fit, name) for fit in self.fits]
        return [] if None in values else values

    def _unit_counts(self) -> dict[str, int]:
        """The largest count of each unit that every fit has."""
        counts = {
            unit: [any_result.labelled_statistic(fit, unit) for fit in self.fits]
            for unit in any_result.UNITS
        }
        return {unit: max(each) for unit, each in counts.items() if None not in each}

    def _mean(self, name: str, default: float | None) -> float | None:
        values = self._of_each_fit(name)
        return float(np.mean(values)) if values else default

    def _contrast_df(self, matrix: Floats) -> Floats:
        return np.where(self._involves_unknown(matrix), np.nan, self._pooled.contrast(matrix).df)

    def _joint_test(self, matrix: Floats, values: Floats) -> tuple[float, float]:
        return d1_test(self._pooled.contrast(matrix), values)

    def _extra_columns(self) -> dict[str, pd.Series]:
        return {"df": self.df, "fmi": self.frac_miss_info}

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Response", self.model.endog_names), ("Imputations", str(self.n_imputations))]
        for name, label in (any_result.UNITS | _COUNTS).items():
            text = any_result.count_range(self.fits, name)
            if text and (name, text) != ("n_strata", "1"):
                facts.append((label, text))
        if self.theta is not None:
            facts.append(("Frailty variance, theta (mean)", format_number(self.theta)))
        for label, mean in (("Log-likelihood (mean)", self.llf), ("AIC (mean)", self.aic)):
            if not math.isnan(mean):
                facts.append((label, f"{mean:.2f}"))
        return facts

    @property
    def notes(self) -> tuple[str, ...]:
        """What the fits noted, what could not be pooled, and whether to use more imputations."""
        of_fits = tally([notes_of(fit) for fit in self.fits])
        return (*of_fits, *self._partly_aliased_notes(), *self._advice_on_m())

    @property
    def cautions(self) -> tuple[str, ...]:
        """The fits' reasons not to trust their numbers, each of which was a warning."""
        of_fits = tally([any_result.describe(fit).cautions for fit in self.fits])
        return (*of_fits, *self._partly_aliased_notes())

    @property
    def description(self) -> Description:
        """How the fits were made, as `regression_table` reports it."""
        return replace(any_result.describe(self.fits[0]), cautions=self.cautions)

    def _partly_aliased_notes(self) -> list[str]:
        return [
            f"{name} could not be estimated in {n} of the {self.n_imputations} fits, so it is NaN. "
            "Any term that it is aliased with means something else in those fits: merge its sparse "
            "levels, or leave it out."
            for name, n in zip(self.params.index, self._n_unknown, strict=True)
            if 0 < n < self.n_imputations
        ]

    def _advice_on_m(self) -> list[str]:
        needed = self._labelled(self._pooled.imputations_needed(_TOLERABLE_ERROR))
        if not (needed > self.n_imputations).any():
            return []
        shares = self.monte_carlo_error / self.bse
        worst = shares.index[np.nanargmax(shares.to_numpy())]
        return [
            f"With {self.n_imputations} imputations, the Monte Carlo error of {worst} is "
            f"{shares.max():.0%} of its standard error, so another seed would give a somewhat "
            f"different answer. About m = {needed.max():.0f} imputations would bring every term's "
            f"within {_TOLERABLE_ERROR:.0%}."
        ]

    @checks_options()
    def to_state(self) -> dict[str, Any]:
        """The fits and the complete-data degrees of freedom, from which the rest follows."""
        fits = [fit if isinstance(fit, Storable) else to_outline(fit) for fit in self.fits]
        return {"fits": fits, "df_complete": self.df_complete}

    @classmethod
    @checks_options()
    def from_state(cls, state: dict[str, Any]) -> PooledResults:
        """The result that `to_state` described.

        Parameters
        ----------
        state : dict
        """
        fits = [from_outline(fit) if isinstance(fit, dict) else fit for fit in state["fits"]]
        # A subclass has its own constructor, and adds its own attributes to what this returns.
        pooled = cls.__new__(cls)
        PooledResults.__init__(pooled, fits, df_complete=state["df_complete"])
        return pooled


def checked_fits(fits: Iterable[Any]) -> list[Any]:
    """Two or more fits, as a list."""
    if isinstance(fits, Mapping):
        fits = fits.values()
    listed = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(listed) < 2:
        raise DataError(
            "Pooling needs a list of at least 2 fits, one for each completed data set, to measure "
            f"the variance between them; it was given {len(listed)}."
        )
    return listed


def _stack(fits: Sequence[Any]) -> tuple[pd.Index, Floats, Floats]:
    """The first fit's names, and every fit's estimates and covariance in that order."""
    params = [any_result.labelled_params(fit, f"Fit {i}") for i, fit in enumerate(fits, 1)]
    names = params[0].index
    estimates, covariances = [], []
    for number, (fit, own) in enumerate(zip(fits, params, strict=True), 1):
        is_in_order = own.index.equals(names)
        differing = [] if is_in_order else names.symmetric_difference(own.index, sort=False)
        if len(differing):
            raise DataError(
                f"Fits 1 and {number} do not have the same terms: only one has "
                f"{first_rows(differing, 'coefficient')}. Fit the same formula to each data set, "
                "with the same levels of each factor."
            )
        try:
            cov = fit.cov_params() if hasattr(fit, "cov_params") else None
        except ValueError as error:  # statsmodels' way to say that the Hessian was not inverted
            raise DataError(f"Fit {number} has no cov_params(): {error}.") from error
        cov = np.asarray(cov.to_numpy() if isinstance(cov, pd.DataFrame) else cov, dtype=float)
        if cov.shape != (len(names), len(names)):
            raise DataError(f"Fit {number} has no cov_params() for its {len(names)} coefficients.")
        order = np.arange(len(names)) if is_in_order else own.index.get_indexer(names)
        estimates.append(own.to_numpy()[order])
        covariances.append(cov[np.ix_(order, order)])
    return names, np.array(estimates), np.array(covariances)


def _complete_df(fits: Sequence[Any], estimates: Floats, given: float | None) -> float:
    if given is not None:
        if not (pd.api.types.is_number(given) and given > 0):
            raise DataError(f"df_complete must be a positive number or infinity, not {given!r}.")
        return float(given)
    least = math.inf
    for fit, params in zip(fits, estimates, strict=True):
        if (events := any_result.statistic(fit, "n_events")) is not None:
            least = min(least, events - np.isfinite(params).sum())
            if pd.api.types.is_number(t_df := any_result.t_degrees_of_freedom(fit)):
                least = min(least, t_df)
        elif (df_resid := any_result.residual_df(fit)) is not None:
            least = min(least, df_resid)
    return float(max(least, 1))
