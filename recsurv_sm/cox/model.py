"""The Cox model for recurrent events, with statsmodels' interface."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from recsurv_sm.base import advice
from recsurv_sm.base.compute.parallel import one_blas_thread
from recsurv_sm.base.errors import warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.cox import inputs
from recsurv_sm.cox.data import CoxData
from recsurv_sm.cox.inherited import CoxLikelihood
from recsurv_sm.cox.notes import fit_warnings
from recsurv_sm.cox.results import RecurrentPHRegResults
from recsurv_sm.cox.solver.fitting import CoxFit
from recsurv_sm.cox.solver.gamma_em import MAXITER
from recsurv_sm.episodes.same_time import warn_about_design
from recsurv_sm.formula import Design, as_frame, build_design, caller_env
from recsurv_sm.results.base import ModelStandIn
from recsurv_sm.survival.risk.risk_sets import Timeline


class RecurrentPHReg(CoxLikelihood):
    """Cox regression on (start, stop] rows, with strata, weights and a shared gamma frailty.

    A subclass of statsmodels' ``PHReg`` that does its own arithmetic, which agrees with R's
    ``coxph``. Most models are easier to write with `from_formula` or `coxph`.

    Parameters
    ----------
    endog : array_like
        The time at which each row ends.
    exog : array_like
        Covariates, one to a column, without an intercept.
    status : array_like, optional
        Whether each row ends in an event: 0/1, 1/2 or booleans. By default all do.
    entry : array_like, optional
        The time at which each row starts. A row is not at risk at this time itself.
    strata : array_like, optional
        Rows with the same value share a baseline hazard.
    offset : array_like, optional
        Added to the log hazard.
    ties : {"efron", "breslow"}
    missing : {"drop", "raise"}
        What to do with a row that has a missing value. Dropped rows are counted in a warning.
    weights : array_like, optional
        Positive case weights.
    frailty : array_like, optional
        Rows with the same value share a gamma frailty.
    theta : float, optional
        The frailty variance, if it is not to be estimated.
    cluster : array_like, optional
        Clusters for robust standard errors.
    timefix : bool
        Whether times that differ only by rounding are tied.

    Attributes
    ----------
    endog, exog, status, entry, strata, offset, weights : ndarray
        The rows that are used; None where the model has none.
    """

    @checks_options(advice=advice.ANY_MODEL)
    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        ties: str = "efron",
        missing: str = "drop",
        *,
        weights: Any = None,
        frailty: Any = None,
        theta: float | None = None,
        cluster: Any = None,
        timefix: bool = True,
    ) -> None:
        vectors = {"status": status, "entry": entry, "strata": strata, "offset": offset}
        vectors |= {"weights": weights, "frailty": frailty, "cluster": cluster}
        design = inputs.design_from_arrays(endog, exog, vectors, theta, missing)
        self._set_up(CoxData(design, ties, None if timefix else 0.0))

    @classmethod
    @checks_options(advice=advice.COX)
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        ties: str = "efron",
        weights: Any = None,
        missing: str = "drop",
        engine: str | None = None,
        timefix: bool = True,
        env: Mapping[str, Any] | None = None,
    ) -> RecurrentPHReg:
        """Make a model from one of R's formulas.

        Parameters
        ----------
        formula : str
            Such as ``"Surv(start, stop, status) ~ x + strata(episode) + frailty(id)"``.
        data : table
            A pandas, Polars or Arrow table. It is not changed.
        ties : {"efron", "breslow"}
        weights : str or array_like, optional
            Positive case weights, or the name of their column.
        missing : {"drop", "raise"}
        engine : {"patsy", "formulaic"}, optional
            By default, the one that statsmodels is set to use. Both give the same result.
        timefix : bool
            Whether times that differ only by rounding are tied.
        env : mapping, optional
            Variables and functions that the formula may use; by default the caller's.
        """
        frame = as_frame(data)
        design = build_design(
            formula,
            frame,
            intercept=False,
            response="surv",
            engine=engine,
            missing=missing,
            env=caller_env() if env is None else env,
            extras={"weights": weights},
            warn_of_dropped=False,
        )
        warn_about_design(design)
        model = cls.from_data(CoxData(design, ties, None if timefix else 0.0))
        model._frame = frame.copy(deep=False)  # The caller may sort its own in place.
        return model

    @classmethod
    @checks_options()
    def from_data(cls, data: CoxData) -> RecurrentPHReg:
        """Make a model from arrays that have already been checked and named.

        Parameters
        ----------
        data : CoxData
        """
        model = cls.__new__(cls)
        model._set_up(data)
        return model

    @classmethod
    def _from_design(cls, design: Design, ties: str, tolerance: float | None) -> RecurrentPHReg:
        return cls.from_data(CoxData.of(design, ties, tolerance))

    def _set_up(self, data: CoxData) -> None:
        design = data.design
        self.cox_data = data
        self.ties = data.ties
        self._frame: pd.DataFrame | None = None
        self.formula = design.spec.formula
        self.entry, self.endog = data.response.start, data.response.stop
        self.status, self.exog, self.offset = data.response.status, design.exog, design.offset
        self.weights = design.extras.get("weights")
        self.nobs = len(self.endog)
        self.data = ModelStandIn(self.formula.partition("~")[0].strip(), data.column_names)

    @property
    def endog_names(self) -> str:
        """The left side of the formula."""
        return self.data.endog_names

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return self.data.param_names

    @property
    def strata(self) -> Any:
        """Each row's stratum, or None."""
        return inputs.row_labels(self.cox_data.design.strata)

    @property
    def groups(self) -> Any:
        """Each row's cluster, or None."""
        return inputs.row_labels(self.cox_data.design.cluster)

    def _make_timeline(self) -> Timeline:
        return self.cox_data.timeline()

    @checks_options(advice=advice.COX)
    def fit(
        self,
        groups: Any = None,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        maxiter: int = MAXITER,
        disp: bool = False,
    ) -> RecurrentPHRegResults:
        """Maximise the partial likelihood or, with a frailty, the marginal likelihood.

        Parameters
        ----------
        groups : str or array_like, optional
            Clusters for robust standard errors, like ``cluster()`` in the formula.
        cov_type : {"nonrobust", "cluster", "HC0", "estimated_theta"}, optional
            ``"cluster"`` is the sandwich over clusters or, without any, over frailty groups.
            ``"HC0"`` is the sandwich over rows. ``"estimated_theta"`` adds to ``"nonrobust"`` what
            the error in theta contributes. The default is ``"cluster"`` if there are clusters;
            as in R, ``"HC0"`` for weights that are not whole numbers, unless there is a frailty;
            and otherwise ``"nonrobust"``.
        cov_kwds : dict, optional
            ``{"groups": ...}``, statsmodels' other way to give ``groups``.
        start_params : array_like, optional
        maxiter : int
            The most Newton steps, and the most EM steps.
        disp : bool
            Taken for statsmodels' sake. Nothing is printed.

        Returns
        -------
        RecurrentPHRegResults
        """
        model = self
        design = self.cox_data.design
        clusters = inputs.read_groups(design, self._frame, groups, cov_kwds)
        if clusters is not None:
            design = replace(design, cluster=clusters)
            model = self.from_data(replace(self.cox_data, design=design))
        cov_type = inputs.choose_cov_type(design, cov_type)
        with one_blas_thread():
            fit = model.cox_data.estimate(cov_type, start_params, maxiter)
        result = RecurrentPHRegResults(model, fit, cov_type)
        for message in fit_warnings(result.fitted):
            warn(message)
        return result

    def _estimate(self, *args: Any) -> CoxFit:
        return self.cox_data.estimate(*args)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_problem"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "cox_data" not in state:  # A pickle of release 0.1.
            self._set_up(CoxData.of(state["_design"], state["ties"], state["_tolerance"]))
            state = {"_frame": state["_frame"]}
        vars(self).update(state)


RecurrentPHRegResults.make_model = RecurrentPHReg.from_data


@checks_options(RecurrentPHReg.from_formula, RecurrentPHReg.fit, advice=advice.COX)
def coxph(formula: str, data: Any, **options: Any) -> RecurrentPHRegResults:
    """Fit a Cox model, as R's ``coxph`` does.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, status) ~ x + strata(episode) + frailty(id)"``.
    data : table
        A pandas, Polars or Arrow table. It is not changed.
    **options
        The arguments of `RecurrentPHReg.from_formula` (``ties``, ``weights``, ``missing``,
        ``engine``, ``timefix``, ``env``) and of `RecurrentPHReg.fit` (``groups``, ``cov_type``,
        ``cov_kwds``, ``start_params``, ``maxiter``).

    Returns
    -------
    RecurrentPHRegResults
    """
    options.pop("disp", None)
    for_fit = {name: options.pop(name) for name in inputs.FIT_OPTIONS if name in options}
    return RecurrentPHReg.from_formula(formula, data, **options).fit(**for_fit)
