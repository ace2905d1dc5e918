"""COM-Poisson regression as a statsmodels likelihood model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from recsurv_sm.base import advice, checks
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.compute.progress import show_progress
from recsurv_sm.base.errors import check_choice, outside_caller, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import State, stored
from recsurv_sm.counts import prediction
from recsurv_sm.counts.covariance import estimate_covariance
from recsurv_sm.counts.formulas import Specs, from_formulas
from recsurv_sm.counts.results import COMPoissonResults
from recsurv_sm.counts.sample import Sample, from_arrays
from recsurv_sm.counts.solver import likelihood
from recsurv_sm.counts.solver.fit import fit_compoisson
from recsurv_sm.formula import DesignData, as_frame, caller_env, in_subset, subset_rows
from recsurv_sm.results.covariance import CovType

_METHODS = ("newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")


@stored("compoisson_model", "sample specs parametrization")
class COMPoisson(LikelihoodModel):
    """COM-Poisson regression, for counts that are more or less dispersed than Poisson ones.

    The log of the mean (or of the rate lambda) is linear in ``exog``, and log nu in ``dispersion``.

    Parameters
    ----------
    endog : array_like
        Counts.
    exog : array_like
        Covariates. No constant is added.
    offset : array_like, optional
        Added to the linear predictor.
    exposure : array_like, optional
        Its log is added to the linear predictor. It scales the mean only if ``parametrization`` is
        ``"mean"``.
    weights : array_like, optional
        Case weights, which multiply each row's log-likelihood.
    dispersion : array_like, optional
        Covariates of log nu; by default a constant.
    parametrization : {"mean", "rate"}
        Whether the linear predictor is the log of the mean, as in R's glmmTMB, or of lambda, as in
        R's COMPoissonReg.
    missing : {"drop", "raise"}
        Whether rows with missing values are dropped, with a warning, or refused.

    See Also
    --------
    glm_cmp : The same model from a formula, fitted, with its formulas and an example.
    """

    data: DesignData

    @checks_options(advice=advice.COUNTS)
    def __init__(
        self,
        endog: Any,
        exog: Any,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        *,
        dispersion: Any = None,
        parametrization: Literal["mean", "rate"] = "mean",
        missing: Literal["drop", "raise"] = "drop",
    ) -> None:
        extras = {"offset": offset, "exposure": exposure, "weights": weights}
        self._adopt(from_arrays(endog, exog, dispersion, extras, missing), None, parametrization)

    def _adopt(self, sample: Sample, specs: Specs | None, parametrization: str) -> None:
        check_choice("parametrization", parametrization, likelihood.PARAMETRIZATIONS)
        self._sample, self._specs, self.parametrization = sample, specs, parametrization
        self._frame: pd.DataFrame | None = None
        super().__init__(sample.counts, sample.exog)
        self.dispersion, self.offset, self.weights = (
            sample.dispersion,
            sample.offset,
            sample.weights,
        )
        self.formula = None if specs is None else specs.mean.formula

    def _handle_data(self, *arrays: Any, **options: Any) -> DesignData:
        """What statsmodels' constructor makes ``data`` with. The rows are checked already."""
        sample = self._sample
        data = DesignData(
            sample.counts,
            sample.exog,
            None if self._specs is None else self._specs.mean,
            row_labels=sample.index[sample.rows],
            xnames=sample.exog_names,
            ynames=sample.response_name,
            param_names=sample.param_names,
        )
        data.k_constant = int((sample.exog == 1).all(axis=0).any())
        data.missing_row_idx = np.delete(np.arange(len(sample.index)), sample.rows).tolist()
        return data

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if not isinstance(self.data, DesignData):  # As release 0.1 pickled it.
            self.data = self._handle_data()
            self.data.frame = self._frame

    @classmethod
    def _from_sample(cls, sample: Sample, specs: Specs | None, parametrization: str) -> COMPoisson:
        model = cls.__new__(cls)
        model._adopt(sample, specs, parametrization)
        return model

    @checks_options()
    def to_state(self) -> State:
        """The stored fields by name: the rows used, the formulas and the parametrization."""
        specs = None if self._specs is None else self._specs.to_dict()
        return {"sample": self._sample, "specs": specs, "parametrization": self.parametrization}

    @classmethod
    @checks_options()
    def from_state(cls, state: State) -> COMPoisson:
        """The model that `to_state` described.

        Parameters
        ----------
        state : dict
            The stored fields by name.
        """
        specs = None if state["specs"] is None else Specs.from_dict(state["specs"])
        return cls._from_sample(state["sample"], specs, state["parametrization"])

    @classmethod
    @checks_options(advice=advice.COUNTS)
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        dispersion: str = "1",
        parametrization: Literal["mean", "rate"] = "mean",
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        missing: Literal["drop", "raise"] = "drop",
        engine: str | None = None,
        env: Mapping[str, Any] | None = None,
    ) -> COMPoisson:
        """Build the model from an R-style formula.

        Parameters
        ----------
        formula : str
            Such as ``"visits ~ age + sex + offset(log(years))"``. ``cluster(id)`` asks for
            cluster-robust standard errors.
        data : table
            A pandas, Polars or Arrow table. It is not changed.
        subset : str or array_like, optional
            The rows to use: a condition such as ``"age > 50"``, truth values or row labels.
        dispersion : str
            The right side of a formula for log nu.
        parametrization : {"mean", "rate"}
            Whether the formula is for the log of the mean or of lambda.
        offset, exposure, weights : str or array_like, optional
            A column's name, or a value for each row. See `COMPoisson`.
        missing : {"drop", "raise"}
            Whether rows with missing values are dropped, with a warning, or refused.
        engine : {"patsy", "formulaic"}, optional
            By default, statsmodels' choice.
        env : mapping, optional
            Variables and functions that the formulas may use; by default the caller's.
        """
        extras = {"offset": offset, "exposure": exposure, "weights": weights}
        frame = as_frame(data)
        if subset is not None:
            chosen = subset_rows(frame, subset, caller_env() if env is None else env)
            extras = {role: in_subset(given, frame, chosen) for role, given in extras.items()}
            frame = frame.iloc[chosen]
        sample, specs = from_formulas(formula, dispersion, frame, extras, missing, engine, env)
        model = cls._from_sample(sample, specs, parametrization)
        model._frame = model.data.frame = frame.copy(deep=False)  # The caller may sort its own.
        if _is_called_by_mice():
            model.data.xnames = sample.param_names
        return model

    def _checked(self, params: Any) -> Floats:
        return checks.parameters(params, self._sample.param_names)

    def _rows(self, params: Any) -> likelihood.CountRows:
        inputs = prediction.Inputs(self.exog, self.dispersion, self.offset)
        eta, log_nu = inputs.predictors(self._checked(params))
        return likelihood.evaluate_rows(self.endog, eta, log_nu, self.parametrization == "mean")

    @checks_options()
    def loglikeobs(self, params: Any) -> Floats:
        """Each row's weighted log-likelihood; -inf where the series diverges.

        Parameters
        ----------
        params : array_like
            The coefficients, then those of log nu.
        """
        log_pmf = self._rows(params).at.log_pmf
        log_pmf = np.where(np.isnan(log_pmf), -np.inf, log_pmf)
        return self.weights * np.where(self.weights > 0, log_pmf, 0.0)

    @checks_options()
    def loglike(self, params: Any) -> float:
        """The log-likelihood.

        Parameters
        ----------
        params : array_like
            The coefficients, then those of log nu.
        """
        return float(self.loglikeobs(params).sum())

    @checks_options()
    def score_obs(self, params: Any) -> Floats:
        """Each row's weighted contribution to `score`.

        Parameters
        ----------
        params : array_like
            The coefficients, then those of log nu.
        """
        return likelihood.score_matrix(self._rows(params), self.exog, self.dispersion, self.weights)

    @checks_options()
    def score(self, params: Any) -> Floats:
        """The gradient of the log-likelihood.

        Parameters
        ----------
        params : array_like
            The coefficients, then those of log nu.
        """
        return self.score_obs(params).sum(axis=0)

    @checks_options()
    def hessian(self, params: Any) -> Floats:
        """The second derivatives of the log-likelihood.

        Parameters
        ----------
        params : array_like
            The coefficients, then those of log nu.
        """
        rows = self._rows(params)
        return -likelihood.information_matrix(rows, self.exog, self.dispersion, self.weights)

    @checks_options()
    def information(self, params: Any) -> Floats:
        """The expected (Fisher) information.

        Parameters
        ----------
        params : array_like
            The coefficients, then those of log nu.
        """
        rows = self._rows(params)
        return likelihood.information_matrix(rows, self.exog, self.dispersion, self.weights, False)

    @checks_options(COMPoissonResults.predict, advice=advice.COUNT_PREDICTION)
    def predict(self, params: Any, exog: Any = None, **options: Any) -> Any:
        """Predict at the given parameters.

        Parameters
        ----------
        params : array_like
            The coefficients, then those of log nu.
        exog, **options
            As for `COMPoissonResults.predict`.
        """
        return prediction.predict(self, self._checked(params), exog, **options)

    @checks_options(advice=advice.COUNTS)
    @show_progress("COM-Poisson regression")
    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int = 200,
        *,
        groups: Any = None,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        disp: bool = False,
    ) -> COMPoissonResults:
        """Maximise the likelihood by Newton's method.

        Parameters
        ----------
        start_params : array_like, optional
            The coefficients, then those of log nu.
        method : str
            The name of any of statsmodels' optimisers, so that its scripts run. They seek the
            same maximum, and Newton's method is always used to find it.
        maxiter : int
            The maximum number of iterations.
        groups : str, list of str or array_like, optional
            Clusters for robust standard errors, like ``cluster()`` in the formula. Several
            columns give two-way or many-way clustering.
        cov_type : {"nonrobust", "robust", "HC0", "HC1", "cluster"}, optional
            By default the inverse observed information, or ``"cluster"`` if there are clusters.
            ``"robust"`` is ``"cluster"`` if there are clusters, and otherwise ``"HC0"``.
        cov_kwds : dict, optional
            For ``"cluster"``. ``groups`` is statsmodels' way to give them. ``use_correction`` is
            the small-sample factor: True (the default), False, ``"clusters"`` or ``"fewest"``.
            ``use_t`` takes Student's t, with one degree of freedom fewer than there are clusters.
            ``fix`` sets the negative eigenvalues of a many-way covariance to 0.
        disp : bool
            Taken for statsmodels' sake. Nothing is printed.
        """
        check_choice("method", method, _METHODS)
        fit = fit_compoisson(
            self.endog,
            self.exog,
            dispersion=self.dispersion,
            offset=self.offset,
            weights=self.weights,
            parametrization=self.parametrization,
            start=None if start_params is None else self._checked(start_params),
            maxiter=checks.count("maxiter", maxiter),
        )
        covariance = estimate_covariance(self, fit, cov_type, cov_kwds, groups)
        result = COMPoissonResults(self, fit, covariance)
        for caution in result.cautions:
            warn(caution)
        return result


def _is_called_by_mice() -> bool:
    """statsmodels' MICE labels every parameter with ``exog_names``, so it must have nu's too."""
    caller = outside_caller()[0]
    return caller is not None and caller.f_globals.get("__name__") == "statsmodels.imputation.mice"


@checks_options(advice=advice.COUNTS)
def glm_cmp(
    formula: str,
    data: Any,
    *,
    dispersion: str = "1",
    parametrization: Literal["mean", "rate"] = "mean",
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: Literal["drop", "raise"] = "drop",
    engine: Literal["patsy", "formulaic"] | None = None,
    env: Mapping[str, Any] | None = None,
    groups: Any = None,
    cov_type: CovType | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    start_params: Any = None,
    method: str = "newton",
    maxiter: int = 200,
    disp: bool = False,
) -> COMPoissonResults:
    r"""Fit a Conway-Maxwell-Poisson regression, for counts that vary more or less than Poisson's.

    Parameters
    ----------
    formula : str
        Such as ``"visits ~ age + sex + offset(log(years))"``.
    data : table
        A pandas, Polars or Arrow table. It is not changed.
    dispersion, parametrization, offset, exposure, weights, subset, missing, engine, env
        As for `COMPoisson.from_formula`.
    groups, cov_type, cov_kwds, start_params, method, maxiter, disp
        As for `COMPoisson.fit`.

    Returns
    -------
    COMPoissonResults
        The fitted model.

    Notes
    -----
    The probability of the count :math:`y` is :math:`\lambda^y / \{(y!)^\nu Z\}`, where :math:`Z`
    makes the probabilities sum to 1. The formula gives the log of the mean :math:`\mu` (Huang,
    2017) or of :math:`\lambda` (Sellers and Shmueli, 2010).

    Terms of :math:`Z` are summed outward from the mode. Past 600 terms on a side, the smooth part
    of the sum is replaced by its integral. In the mean form, each row's :math:`\lambda` is found
    by Halley's method inside a bracket.

    Let :math:`V` be the variance, :math:`b = \mathrm{Cov}(Y, \log Y!)/V` and
    :math:`r = \log y! - E[\log Y!] - b(y - \mu)`. A row's scores for the linear predictor and for
    :math:`\log\nu` are :math:`(y - \mu)\mu/V` and :math:`-\nu r` in the mean form, and
    :math:`y - \mu` and :math:`-\nu\{r + b(y - \mu)\}` in the rate form. Newton's method starts
    from a rough Poisson fit, with Fisher scoring where the likelihood is not concave. With
    covariates of :math:`\nu` it also starts from the best fit with a constant :math:`\nu`, and
    keeps the higher maximum. The model-based covariance is the inverse observed information.

    References
    ----------
    Huang, A. (2017). Mean-parametrized Conway-Maxwell-Poisson regression models for dispersed
    counts. Statistical Modelling, 17, 359-380.

    Sellers, K. F. and Shmueli, G. (2010). A flexible regression model for count data. Annals of
    Applied Statistics, 4, 943-961.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> data = {"visits": [0, 2, 1, 1, 3, 5, 4, 2], "ill": [0, 0, 0, 0, 1, 1, 1, 1]}
    >>> fit = rs.glm_cmp("visits ~ ill", data)
    >>> fit.predict({"ill": [0, 1]}).round(2).tolist()
    [1.0, 3.5]
    """
    model = COMPoisson.from_formula(
        formula,
        data,
        subset,
        dispersion=dispersion,
        parametrization=parametrization,
        offset=offset,
        exposure=exposure,
        weights=weights,
        missing=missing,
        engine=engine,
        env=env,
    )
    return model.fit(
        start_params,
        method,
        maxiter,
        groups=groups,
        cov_type=cov_type,
        cov_kwds=cov_kwds,
        disp=disp,
    )
