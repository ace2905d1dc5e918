"""The result of a COM-Poisson regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from recsurv_sm.base import advice
from recsurv_sm.base.compute.parallel import Seed, seed_sequence
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import rebuild, stored
from recsurv_sm.base.storage import Storable
from recsurv_sm.counts import prediction
from recsurv_sm.counts.distribution import series
from recsurv_sm.counts.distribution.scipy_class import compoisson
from recsurv_sm.counts.formulas import Specs
from recsurv_sm.counts.intervals import MeanPrediction
from recsurv_sm.counts.notes import fit_notes
from recsurv_sm.counts.sample import Sample
from recsurv_sm.counts.solver.covariance import Covariance
from recsurv_sm.counts.solver.fit import CountFit, fit_compoisson
from recsurv_sm.results.base import LabelledResults, LikelihoodRatio
from recsurv_sm.results.doubts import cluster_note

if TYPE_CHECKING:
    from recsurv_sm.counts.model import COMPoisson


@stored("compoisson", "parametrization specs sample fit covariance")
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

    model: COMPoisson
    _title = "COM-Poisson regression"

    @checks_options()
    def __init__(self, model: COMPoisson, fit: CountFit, covariance: Covariance) -> None:
        names = model.data.param_names
        terms = None if model._specs is None else model._specs.terms()
        cov = pd.DataFrame(covariance.matrix, index=names, columns=names)
        super().__init__(model, pd.Series(fit.params.copy(), index=names), cov, terms=terms)
        self._fit, self._covariance = fit, covariance
        self.converged, self.boundary, self.n_iter = fit.converged, fit.boundary, fit.n_iter
        self.cov_type = covariance.cov_type
        self.nobs = int(np.count_nonzero(model.weights))
        k = int((~fit.aliased).sum())
        self.df_model = int((~fit.aliased[: fit.n_coef]).sum()) - model.k_constant
        self.df_resid = self.nobs - k
        self.llf = fit.llf
        self.aic, self.bic = -2 * fit.llf + 2 * k, -2 * fit.llf + float(np.log(self.nobs)) * k
        self.notes = (
            *model._sample.notes,
            *fit_notes(fit, names, model.exog),
            *covariance.problems,
        )
        if few := cluster_note(covariance.n_clusters or 0):
            self.notes += (few,)

    @property
    def _few_clusters(self) -> bool:
        return bool(self._covariance.problems)

    def _unit_counts(self) -> dict[str, int]:
        clusters = self._covariance.n_clusters
        return {} if clusters is None else {"n_clusters": clusters}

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
        which: str = "mean",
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
        """
        inputs = {"offset": offset, "exposure": exposure, "dispersion": dispersion}
        return self.model.predict(self.params, exog, which=which, y_values=y_values, **inputs)

    @checks_options(advice=advice.COUNT_PREDICTION)
    def get_distribution(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None, dispersion: Any = None
    ) -> Any:
        """The frozen `compoisson` distribution of each row. The arguments are `predict`'s."""
        model, params = self.model, self._fit.params
        inputs, index = prediction.gather(model, params, exog, offset, exposure, dispersion)
        at, nu = prediction.distributions(model, *inputs.predictors(params), index)
        return compoisson.from_log_rate(at.log_lambda, nu)

    @checks_options(advice=advice.COUNT_PREDICTION)
    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None, dispersion: Any = None
    ) -> MeanPrediction:
        """Each row's mean, with its standard error and interval. The arguments are `predict`'s."""
        model, fit = self.model, self._fit
        inputs, index = prediction.gather(model, fit.params, exog, offset, exposure, dispersion)
        at, nu = prediction.distributions(model, *inputs.predictors(fit.params), index)
        with np.errstate(divide="ignore", invalid="ignore"):
            gradient = np.hstack([inputs.exog, 0 * inputs.dispersion])  # Of log mean.
            if model.parametrization == "rate":
                gradient[:, fit.n_coef :] = -(nu * at.slope)[:, None] * inputs.dispersion
                gradient *= np.where(at.mean > 0, at.variance / at.mean, 1.0)[:, None]
            gradient[:, fit.aliased] = 0
            log_se = np.sqrt((gradient @ self._known()[1] * gradient).sum(axis=1))
        log_se[self._involves_unknown(gradient)] = np.nan
        return MeanPrediction(pd.Series(at.mean, index=index), pd.Series(log_se, index=index))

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
        model = self.model
        return {
            "parametrization": model.parametrization,
            "specs": None if model._specs is None else model._specs.to_dict(),
            "sample": model._sample,
            "fit": self._fit,
            "covariance": self._covariance,
        }

    @classmethod
    @checks_options()
    def from_state(cls, saved: Mapping[str, Any]) -> COMPoissonResults:
        """The result that `to_state` described."""
        from recsurv_sm.counts.model import COMPoisson  # It imports this module.

        specs = None if saved["specs"] is None else Specs.from_dict(saved["specs"])
        sample = rebuild(Sample, saved["sample"])
        model = COMPoisson._from_sample(sample, specs, saved["parametrization"])
        return cls(model, rebuild(CountFit, saved["fit"]), rebuild(Covariance, saved["covariance"]))

    def _facts(self) -> list[tuple[str, str]]:
        nu, clusters = self.nu, self._covariance.n_clusters
        errors = "model-based" if self.cov_type == "nonrobust" else f"robust ({self.cov_type})"
        return [
            ("Response", self.model.endog_names),
            ("Linear predictor", f"log {self.model.parametrization}"),
            ("Rows", f"{self.nobs:,}"),
            ("nu", f"{nu:.4g}" if np.ndim(nu) == 0 else f"{nu.min():.4g} to {nu.max():.4g}"),
            ("Log-likelihood", f"{self.llf:.2f}"),
            ("AIC", f"{self.aic:.2f}"),
            ("Standard errors", f"robust, {clusters:,} clusters" if clusters else errors),
            ("Converged", "yes" if self.converged else "no"),
        ]
