"""Residuals of a Cox fit, its concordance, and the test of proportional hazards."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.options import checks_options
from recsurv_sm.cox.diagnostics import proportional
from recsurv_sm.cox.diagnostics.concordance import concordance
from recsurv_sm.cox.prediction.baseline import Fitted
from recsurv_sm.cox.prediction.new_rows import aligned
from recsurv_sm.cox.solver.fitting import CoxFit
from recsurv_sm.cox.solver.newton import invert
from recsurv_sm.formula import Design

if TYPE_CHECKING:
    from recsurv_sm.cox.model import RecurrentPHReg


class Diagnostics:
    """Residuals have the caller's index, with NaN for a row that was dropped.

    They are taken at the fitted frailties. As in R, only ``dfbeta`` is multiplied by the weights.
    """

    model: RecurrentPHReg
    params: Any
    _design: Design
    _fit: CoxFit

    @cached_property
    def _fitted(self) -> Fitted:
        return Fitted(self.model._problem, self._fit)

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(aligned(self._design, values), index=self._design.index, name=name)

    def _frame(self, values: Floats, events_only: bool = False) -> pd.DataFrame:
        """Label the values of each unaliased covariate (down) for the sorted rows or events."""
        design, sets = self._design, self._fitted.sets
        kept = np.flatnonzero(self._fitted.kept)
        whole = np.full((len(design.index), len(self.params)), np.nan)
        if not events_only:
            whole[np.ix_(design.rows, kept)] = 0
        rows = sets.rows[sets.event_rows] if events_only else sets.rows
        whole[np.ix_(design.rows[rows], kept)] = values.T
        return pd.DataFrame(whole, index=design.index, columns=self.params.index)

    def _unweighted(self, values: Floats) -> Floats:
        weights = self._fitted.at.likelihood.weights
        return values if weights is None else values / weights

    def _expected(self) -> Floats:
        fitted = self._fitted
        return fitted.sets.unsort(self._unweighted(fitted.at.expected), self.model.nobs)

    def _own_expected(self, offset: Floats) -> Floats:
        """`_expected` among all the caller's rows, with another total of offset and log frailty."""
        design, log_frailty = self._design, self._fit.log_frailty
        change = offset[design.rows]
        if design.offset is not None:
            change -= design.offset
        if design.frailty is not None and log_frailty is not None:
            change -= log_frailty[design.frailty.codes]
        return aligned(design, self._expected() * np.exp(change))

    @property
    def martingale_residuals(self) -> pd.Series:
        """Each row's events, less those expected in its time at risk."""
        return self._series(self.model.status - self._expected(), "martingale")

    @property
    def deviance_residuals(self) -> pd.Series:
        """Martingale residuals, made more nearly symmetric."""
        status, expected = self.model.status, self._expected()
        deviance = np.maximum(2 * (expected - status - xlogy(status, expected)), 0)
        return self._series(np.sign(status - expected) * np.sqrt(deviance), "deviance")

    @property
    def score_residuals(self) -> pd.DataFrame:
        """Each row's part of the score for each coefficient."""
        fitted = self._fitted
        scores = np.empty_like(fitted.columns)
        for k, column in enumerate(fitted.columns):
            scores[k] = fitted.at.score_contributions(column) * fitted.scale[k]
        return self._frame(self._unweighted(scores))

    @property
    def dfbeta(self) -> pd.DataFrame:
        """About how much each coefficient would fall without the row, with theta held fixed."""
        return self._frame(self._fitted.influence() / self._fitted.scale[:, None])

    @property
    def dfbetas(self) -> pd.DataFrame:
        """`dfbeta`, in model-based standard errors."""
        return self.dfbeta / np.sqrt(np.diag(self._fit.naive_cov))

    @property
    def schoenfeld_residuals(self) -> pd.DataFrame:
        """An event's covariates less their means over its risk set; NaN for the other rows."""
        fitted = self._fitted
        return self._frame(proportional.schoenfeld(fitted) * fitted.scale[:, None], True)

    def _scaled_schoenfeld(self) -> Floats:
        fitted = self._fitted
        # The mean information of one event. Frailties are held fixed here, as in the residuals.
        information = fitted.at.information(fitted.columns) / fitted.at.likelihood.total_events
        change = invert(information) @ proportional.schoenfeld(fitted)
        return self._fit.params[fitted.kept, None] + change / fitted.scale[:, None]

    @property
    def scaled_schoenfeld_residuals(self) -> pd.DataFrame:
        """Schoenfeld residuals scaled so that their mean near a time is the coefficient then."""
        return self._frame(self._scaled_schoenfeld(), True)

    @checks_options()
    def schoenfeld_table(self, transform: proportional.Transform = "km") -> pd.DataFrame:
        """The events in order of time, for a plot of `scaled_schoenfeld_residuals`.

        Returns
        -------
        DataFrame
            A line for each coefficient and event, under the event's own label: ``term``,
            ``time``, ``transformed_time``, ``residual`` and ``weight``.
        """
        fitted, design = self._fitted, self._design
        sets, names = fitted.sets, self.params.index[fitted.kept]
        times, rows = sets.times[sets.event_slots], sets.rows[sets.event_rows]
        order = np.lexsort((rows, times))
        lines = np.tile(order, len(names))
        columns = {
            "term": pd.Categorical(names.repeat(len(order)), names),
            "time": times[lines],
            "transformed_time": proportional.transformed_times(self.model, transform)[lines],
            "residual": self._scaled_schoenfeld()[:, order].ravel(),
            "weight": fitted.at.likelihood.observed[sets.event_rows][lines],
        }
        return pd.DataFrame(columns, index=design.index[design.rows[rows[lines]]])

    @checks_options()
    def test_proportional_hazards(
        self,
        transform: proportional.Transform = "km",
        *,
        terms: bool = True,
        refit_frailties: bool = False,
    ) -> pd.DataFrame:
        """Test whether coefficients change with time, as R's ``cox.zph`` does.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"} or callable
            The function of time in which a coefficient may be linear.
        terms : bool
            Test the coefficients of a term together; otherwise one by one.
        refit_frailties : bool
            Allow for the frailties being estimated. R holds them fixed, for a smaller statistic.

        Returns
        -------
        DataFrame
            ``chi2``, ``df`` and ``pvalue``, for each term and for all of them (``GLOBAL``).
        """
        kept = self._fitted.kept
        if not kept.any():
            raise DataError("The model has no coefficients whose hazards could be tested.")
        singly = {name: slice(j, j + 1) for j, name in enumerate(self.params.index)}
        slices = self._design.spec.terms if terms else singly
        if "GLOBAL" in slices:
            raise DataError("A term is named GLOBAL, as the test of all terms is. Rename it.")
        position = np.cumsum(kept) - 1
        groups = {name: position[own][kept[own]] for name, own in slices.items()}
        g = proportional.transformed_times(self.model, transform)
        return proportional.score_tests(
            self._fitted, g, groups | {"GLOBAL": position[kept]}, refit_frailties
        )

    @cached_property
    def _concordance(self) -> tuple[float, float]:
        problem, clusters = self.model._problem, self._design.cluster
        eta = problem.linear_predictor(self._fit.params, self._fit.log_frailty)
        codes = None if clusters is None else clusters.codes[problem.sets.rows]
        return concordance(problem.sets, eta, problem.likelihood.weights, codes)

    @property
    def concordance(self) -> float:
        """Harrell's C within strata. As in R, the fitted frailties count towards it."""
        return self._concordance[0]

    @property
    def concordance_se(self) -> float:
        """The standard error of `concordance`, by cluster if there are clusters."""
        return self._concordance[1]
