"""The result of a COM-Poisson regression."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special, stats

from recsurv_sm.base import advice
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.compute.parallel import Seed, seed_sequence
from recsurv_sm.base.errors import DataError, check_choice, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import State, rebuild, stored
from recsurv_sm.base.storage import Storable, restore
from recsurv_sm.counts import averages, prediction
from recsurv_sm.counts.distribution import series
from recsurv_sm.counts.distribution.scipy_class import compoisson
from recsurv_sm.counts.intervals import MeanPrediction
from recsurv_sm.counts.margins import At, Derivative, MarginalEffects, marginal_effects
from recsurv_sm.counts.notes import aliased_notes, problems
from recsurv_sm.counts.prediction import Which
from recsurv_sm.counts.sample import Sample, as_vector
from recsurv_sm.counts.solver.fit import CountFit, fit_compoisson
from recsurv_sm.results.base import LabelledResults, LikelihoodRatio, check_alpha
from recsurv_sm.results.covariance import Covariance
from recsurv_sm.results.description import Description, Ratio
from recsurv_sm.results.doubts import cluster_notes
from recsurv_sm.survival.standardize import standardized_table


def _from_release(state: State) -> State:
    """Version 1 held the model's parts as dicts, and knew one way of clustering."""
    old = state["covariance"]
    count = old["n_clusters"]
    clusters = {} if count is None else {"groups": count}
    notes = tuple(cluster_notes(count or 0, 0))
    covariance = Covariance(
        old["matrix"], old["cov_type"], clusters, warnings=tuple(old["problems"]), notes=notes
    )
    parts = {"sample": rebuild(Sample, state["sample"]), "specs": state["specs"]}
    model = restore("compoisson_model", parts | {"parametrization": state["parametrization"]})
    return {"model": model, "fit": rebuild(CountFit, state["fit"]), "covariance": covariance}


@stored("compoisson", "model fit covariance", migrations=[_from_release])
class COMPoissonResults(Storable, LabelledResults):
    """A fitted COM-Poisson regression.

    Whatever has a value for each row is on the index of the caller's data, with NaN for the rows
    that were dropped.

    Attributes
    ----------
    params : Series
        The coefficients, then those of log nu, named like ``log_nu:Intercept``.
    llf, aic, bic : float
        The log-likelihood and the criteria, which count nu's parameters too.
    nobs : int
        The rows used, less any of weight 0.
    df_model, df_resid : int
        The estimated coefficients other than a constant; rows less all estimated parameters.
    converged : bool
        Whether the likelihood reached its maximum, or its limit.
    boundary : {None, "zero", "infinity", "both"}
        Where nu tends to, in some rows or in all.
    cov_type : str
        How the covariance was estimated.
    notes : tuple of str
        Dropped rows, aliased terms, and whatever was warned about.
    """

    model: Any  # A COMPoisson, whose module imports this one.
    _title = "COM-Poisson regression"
    _covariance: Covariance
    scale = 1.0

    @checks_options()
    def __init__(self, model: Any, fit: CountFit, covariance: Covariance) -> None:
        names = model._sample.param_names
        terms = None if model._specs is None else model._specs.terms()
        super().__init__(model, pd.Series(fit.params.copy(), index=names), covariance, terms=terms)
        self._fit = fit
        self.converged, self.boundary, self.n_iter = fit.converged, fit.boundary, fit.n_iter
        self.cov_type = covariance.cov_type
        self.nobs = int(np.count_nonzero(model.weights))
        n_estimated = int((~fit.aliased).sum())
        self.df_model = int((~fit.aliased[: fit.n_coef]).sum()) - model.k_constant
        self.df_resid = self.nobs - n_estimated
        self.llf = fit.llf
        self.aic = -2 * fit.llf + 2 * n_estimated
        self.bic = -2 * fit.llf + float(np.log(self.nobs)) * n_estimated
        self.cautions = (*problems(fit, names, model.exog), *covariance.warnings)
        aliased = aliased_notes(fit, names)
        self.notes = (*model._sample.notes, *aliased, *self.cautions, *covariance.notes)

    @property
    def description(self) -> Description:
        """What the ratios are of, how errors were clustered, and the fit's cautions."""
        ratio: Ratio | None = "mean" if self.model.parametrization == "mean" else None
        ancillary = tuple(self.params.index[self._fit.n_coef :])
        return replace(super().description, ratio=ratio, ancillary=ancillary)

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """How the search ended, where statsmodels keeps it."""
        return {"converged": self.converged, "iterations": self.n_iter}

    @property
    def _few_clusters(self) -> bool:
        return any("independent clusters" in text for text in self._covariance.warnings)

    def _unit_counts(self) -> dict[str, int]:
        clusters = self._covariance.clusters
        return {"n_clusters": min(clusters.values())} if clusters else {}

    @property
    def nu(self) -> Any:
        """The dispersion parameter: a number, or a Series by row if it has covariates."""
        nu, dispersion = self.predict(which="nu"), self.model.dispersion
        constant = (dispersion == dispersion[0]).all()
        return float(nu.iloc[self.model._sample.rows[0]]) if constant else nu

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means."""
        return self.predict()

    @property
    def resid_response(self) -> pd.Series:
        """Each count less its fitted mean."""
        return self.model._sample.aligned(self.model.endog) - self.predict().to_numpy()

    resid = resid_response

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid_response` over the fitted standard deviation. Weights play no part."""
        return self.resid_response / np.sqrt(self.predict(which="variance").to_numpy())

    @checks_options(advice=advice.COUNT_PREDICTION)
    def predict(
        self,
        exog: Any = None,
        *,
        which: Which = "mean",
        offset: Any = None,
        exposure: Any = None,
        dispersion: Any = None,
        y_values: Any = None,
    ) -> Any:
        """Predict for each row given, in its order. A row with a missing value gives NaN.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data, or for a model built from arrays a matrix. By default the model's own rows.
        which : {"mean", "variance", "rate", "nu", "linear", "prob"}
            ``"rate"`` is lambda, ``"linear"`` the linear predictor with its offsets, and ``"prob"``
            the probability of each of ``y_values``.
        offset, exposure : str, number or array_like, optional
            In place of the model's arguments of these names. If those named a column, it is read
            from the new data; if they were arrays, new data need new values. An ``offset()`` in
            the formula is always added.
        dispersion : array_like, optional
            The new rows' covariates of log nu, for a model built from arrays that has some.
        y_values : array_like, optional
            By default, from 0 to the largest count that the model was fitted to.

        Returns
        -------
        Series, or for ``"prob"`` a DataFrame with a column for each count
            The predictions, under the rows' labels.
        """
        inputs = {"offset": offset, "exposure": exposure, "dispersion": dispersion}
        return self.model.predict(self.params, exog, which=which, y_values=y_values, **inputs)

    @checks_options(advice=advice.COUNT_PREDICTION)
    def get_distribution(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None, dispersion: Any = None
    ) -> Any:
        """The frozen `compoisson` distribution of each row.

        Parameters
        ----------
        exog, offset, exposure, dispersion
            As for `predict`.
        """
        model, params = self.model, self._fit.params
        inputs, index = prediction.gather(model, params, exog, offset, exposure, dispersion)
        at, nu = prediction.distributions(model, *inputs.predictors(params), index)
        return compoisson.from_log_rate(at.log_lambda, nu)

    @checks_options(advice=advice.COUNT_PREDICTION)
    def get_prediction(
        self,
        exog: Any = None,
        *,
        which: Literal["mean", "linear"] = "mean",
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
        offset: Any = None,
        exposure: Any = None,
        dispersion: Any = None,
    ) -> MeanPrediction:
        """Each row's mean, with its standard error and interval by the delta method.

        Parameters
        ----------
        exog, offset, exposure, dispersion
            As for `predict`.
        which : {"mean", "linear"}
            The mean, or the linear predictor.
        average : bool
            Give one prediction, the average over the rows that have no missing value.
        agg_weights : array_like, optional
            Each row's weight in that average.
        row_labels : array_like, optional
            Labels in place of the rows' own.
        """
        check_choice("which", which, ("mean", "linear"))
        inputs, index = prediction.gather(
            self.model, self._fit.params, exog, offset, exposure, dispersion
        )
        predicted, gradient = prediction.with_gradient(
            self.model, self._fit.params, inputs, index, which
        )
        if average:
            weights = as_vector(
                1 if agg_weights is None else agg_weights, "agg_weights", len(index)
            )
            predicted, gradient = prediction.averaged(predicted, gradient, weights, which)
            index = pd.RangeIndex(1)
        elif agg_weights is not None:
            raise DataError("agg_weights are for average=True.")
        error = self._delta_errors(gradient)
        labels = index if row_labels is None else row_labels
        return MeanPrediction(
            pd.Series(predicted, index=labels), pd.Series(error, index=labels), which == "linear"
        )

    def _delta_errors(self, gradients: Floats) -> Floats:
        """The standard errors alone, where `_delta_covariance` would be too large."""
        gradients = np.where(self._fit.aliased, 0, gradients)
        with np.errstate(invalid="ignore"):
            errors = np.sqrt((gradients @ self._known()[1] * gradients).sum(axis=1))
        return np.where(self._involves_unknown(gradients), np.nan, errors)

    def _delta_covariance(self, gradients: Floats) -> Floats:
        """The covariance of functions of the parameters, from a row of gradient for each."""
        gradients = np.where(self._fit.aliased, 0, gradients)
        is_unknown = self._involves_unknown(gradients)
        covariance = gradients @ self._known()[1] @ gradients.T
        return np.where(is_unknown | is_unknown[:, None], np.nan, covariance)

    @checks_options()
    def get_margeff(
        self,
        at: At = "overall",
        method: Derivative = "dydx",
        atexog: Mapping[Any, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """The effect of each column of the model on the mean count.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average the effect over the fitted rows, with their weights and offsets; or take it
            where every column, and the offset, is at its mean, its median or 0.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative of the mean y in x. An ``e`` in place of a ``d`` takes the logarithm,
            so ``"eyex"`` is the elasticity.
        atexog : dict, optional
            Values at which to hold some columns, under their names or positions.
        dummy : bool
            For a column of 0 and 1, give the change from 0 to 1. A factor's level is compared
            with the reference level, as in Stata; statsmodels leaves the other levels as they are.
        count : bool
            For another column of whole numbers, give half the change from x - 1 to x + 1.

        Returns
        -------
        MarginalEffects
            The effects, with their standard errors.

        Notes
        -----
        A column with coefficient b, and g in the formula for log nu, has the derivative
        b dy/d(eta) + g dy/d(log nu). In the mean form this is b y. Standard errors are by the
        delta method, from the fit's own covariance. Each column moves alone, so for a variable
        that is in several, as in an interaction or a spline, use `standardize`.

        Examples
        --------
        >>> import recsurv_sm as rs
        >>> data = {"visits": [0, 2, 1, 1, 3, 5, 4, 2], "ill": [0, 0, 0, 0, 1, 1, 1, 1]}
        >>> fit = rs.glm_cmp("visits ~ ill", data)
        >>> fit.get_margeff(dummy=True).params.round(3).to_dict()
        {'ill': 2.5}
        """
        model = self.model
        effects, gradients = marginal_effects(
            model, self._fit.params, at, method, atexog, dummy, count
        )
        source = self.description
        if model._specs is not None and (shared := model._specs.entangled_terms()):
            caution = (
                f"Each column is moved alone, so the rows of {', '.join(shared)} are not the "
                "effect of a variable, which moves several columns at once. Use standardize()."
            )
            warn(caution)
            source = replace(source, cautions=(*source.cautions, caution))
        covariance = self._delta_covariance(gradients)
        t_df = self._covariance.t_df
        return MarginalEffects(effects, covariance, model.endog_names, at, method, t_df, source)

    @checks_options(advice=advice.INTERVALS)
    def standardize(
        self,
        column: str,
        *,
        levels: Any = None,
        reference: Any = None,
        data: Any = None,
        offset: Any = None,
        exposure: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean count averaged over the cohort, with everyone set to each level of a column.

        Parameters
        ----------
        column : str
            A column that either formula reads. Every term that holds it follows.
        levels : list, optional
            By default the column's values in the cohort.
        reference : optional
            The level that the others are compared with; by default the first.
        data : table, optional
            The cohort. By default the fitted rows, with their weights.
        offset, exposure
            As for `predict`. ``exposure=1`` gives the mean for one unit of exposure.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``quantity``, ``level``, ``reference``, ``estimate``, ``se``, ``lower`` and ``upper``.
            The ``quantity`` is ``"mean"``, ``"difference"`` or ``"ratio"``.

        Notes
        -----
        Errors are by the delta method, from the fit's own covariance, and take the cohort's
        covariates as fixed. A difference is causal only if the model holds every confounder.
        """
        check_alpha(alpha)
        given = {"offset": offset, "exposure": exposure}
        levels, position, means, gradients = averages.standardized_means(
            self.model, self._fit.params, column, levels, reference, data, given
        )
        estimates = [(means[None], self._delta_covariance(gradients)[None])]
        if self.use_t:  # The level at which the normal quantile is Student's.
            alpha = 2 * stats.norm.sf(stats.t.isf(alpha / 2, self._inference_df))
        table = standardized_table("mean", levels, np.zeros(1), estimates, position, alpha)
        return table.drop(columns="time")

    @checks_options()
    def quantile_residuals(self, seed: Seed = None) -> pd.Series:
        """Dunn and Smyth's randomised quantile residuals: standard normal if the model is right.

        Parameters
        ----------
        seed : int, SeedSequence or Generator, optional
            For the uniform draw between P(K < y) and P(K <= y).
        """
        rows = self.model._rows(self._fit.params)
        y, at = rows.counts, rows.at
        below = series.log_tails(y - 1, at.log_lambda, rows.nu)[0]
        above = series.log_tails(y, at.log_lambda, rows.nu)[1]
        u = np.random.default_rng(seed_sequence(seed)).random(len(y))
        # From the nearer tail and in logs, so that an outlier's residual is finite.
        lower = np.logaddexp(below, np.log(u) + at.log_pmf)
        upper = np.logaddexp(above, np.log1p(-u) + at.log_pmf)
        residuals = special.ndtri_exp(np.minimum(lower, upper)) * np.where(lower < upper, 1, -1)
        return self.model._sample.aligned(residuals)

    @checks_options()
    def test_poisson(self) -> LikelihoodRatio:
        """The likelihood-ratio test of the Poisson model, nu = 1, against this one.

        Returns
        -------
        LikelihoodRatio
            ``statistic``, ``pvalue`` and ``df``, the number of parameters of log nu.
        """
        model, fit = self.model, self._fit
        df = int((~fit.aliased[fit.n_coef :]).sum())
        if not df:
            raise DataError("This model has no parameter for nu, so it is the Poisson model.")
        null = fit_compoisson(
            model.endog, model.exog, offset=model.offset, weights=model.weights, nu=1.0
        )
        if not (fit.converged and null.converged):
            raise DataError("The test needs this fit and the Poisson one to converge.")
        if self.cov_type != "nonrobust":
            warn(
                "The likelihood-ratio test takes rows as independent and weights as frequencies, "
                "whatever the cov_type. For a robust test, use wald_test on the log_nu terms."
            )
        statistic = max(2 * (fit.llf - null.llf), 0.0)
        return LikelihoodRatio(statistic, float(stats.chi2.sf(statistic, df)), df)

    @checks_options()
    def to_state(self) -> dict[str, Any]:
        """The stored fields by name. They include the rows used."""
        return {"model": self.model, "fit": self._fit, "covariance": self._covariance}

    @classmethod
    @checks_options()
    def from_state(cls, saved: Mapping[str, Any]) -> COMPoissonResults:
        """The result that `to_state` described.

        Parameters
        ----------
        saved : dict
            The stored fields by name.
        """
        return cls(**(saved if "model" in saved else _from_release(dict(saved))))

    def _facts(self) -> list[tuple[str, str]]:
        nu, errors = self.nu, self._covariance.label
        if counts := self._covariance.clusters.values():
            errors += f" ({' and '.join(f'{count:,}' for count in counts)} clusters)"
        return [
            ("Response", self.model.endog_names),
            ("Linear predictor", f"log {self.model.parametrization}"),
            ("Rows", f"{self.nobs:,}"),
            ("nu", f"{nu:.4g}" if np.ndim(nu) == 0 else f"{nu.min():.4g} to {nu.max():.4g}"),
            ("Log-likelihood", f"{self.llf:.2f}"),
            ("AIC", f"{self.aic:.2f}"),
            ("Standard errors", errors),
            ("Converged", "yes" if self.converged else "no"),
        ]
