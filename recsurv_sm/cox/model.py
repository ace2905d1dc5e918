"""The Cox model for recurrent events, with statsmodels' interface."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from recsurv_sm.base import advice, checks
from recsurv_sm.base.compute.parallel import one_blas_thread
from recsurv_sm.base.errors import DataError, check_choice, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.cox import inputs
from recsurv_sm.cox.inherited import InheritedMethods
from recsurv_sm.cox.notes import fit_warnings
from recsurv_sm.cox.results import RecurrentPHRegResults
from recsurv_sm.cox.solver.fitting import CoxFit, CoxProblem
from recsurv_sm.cox.solver.gamma_em import MAXITER
from recsurv_sm.episodes.same_time import warn_about_design
from recsurv_sm.formula import Design, Surv, as_frame, build_design, caller_env
from recsurv_sm.results.base import ModelStandIn
from recsurv_sm.survival.risk.risk_sets import Timeline


class RecurrentPHReg(InheritedMethods):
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
        self._set_up(design, ties, None if timefix else 0.0)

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
        model = cls._from_design(design, ties, None if timefix else 0.0)
        model._frame = frame.copy(deep=False)  # The caller may sort its own in place.
        return model

    @classmethod
    def _from_design(cls, design: Design, ties: str, tolerance: float | None) -> RecurrentPHReg:
        model = cls.__new__(cls)
        model._set_up(design, ties, tolerance)
        return model

    def _set_up(self, design: Design, ties: str, tolerance: float | None) -> None:
        """``tolerance`` is how close two times must be to tie; None stands for rounding."""
        self.ties = ties.lower() if isinstance(ties, str) else ties
        check_choice("ties", self.ties, ("efron", "breslow"))
        assert isinstance(design.response, Surv)
        self._design, self._tolerance = design, tolerance
        self._frame: pd.DataFrame | None = None
        self.formula = design.spec.formula
        self.entry, self.endog = design.response.start, design.response.stop
        self.status, self.exog, self.offset = design.response.status, design.exog, design.offset
        self.weights = design.extras.get("weights")
        self.nobs = len(self.endog)
        self.data = ModelStandIn(self.formula.partition("~")[0].strip(), design.spec.column_names)
        if not self.status.any():
            raise DataError(
                f"There are no events: {design.spec.response_names[-1]} marks every row that is "
                "used as censored."
            )
        inputs.check_weights(design)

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
        return inputs.row_labels(self._design.strata)

    @property
    def groups(self) -> Any:
        """Each row's cluster, or None."""
        return inputs.row_labels(self._design.cluster)

    def _make_timeline(self) -> Timeline:
        return Timeline.build(self.entry, self.endog, self.status, self._tolerance)

    def _make_problem(self, timeline: Timeline | None = None) -> CoxProblem:
        design = self._design
        return CoxProblem(
            timeline or self._make_timeline(),
            self.status,
            self.exog,
            strata=None if design.strata is None else design.strata.codes,
            offset=self.offset,
            weights=self.weights,
            frailty=None if design.frailty is None else design.frailty.codes,
            ties=self.ties,
        )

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
        if (
            clusters := inputs.read_groups(self._design, self._frame, groups, cov_kwds)
        ) is not None:
            design = replace(self._design, cluster=clusters)
            model = self._from_design(design, self.ties, self._tolerance)
        cov_type = inputs.choose_cov_type(model._design, cov_type)
        with one_blas_thread():
            fit = model._estimate(cov_type, start_params, maxiter)
        for message in fit_warnings(model._design, fit, cov_type):
            warn(message)
        return RecurrentPHRegResults(model, fit, cov_type)

    def _estimate(
        self, cov_type: str, start_params: Any, maxiter: int, timeline: Timeline | None = None
    ) -> CoxFit:
        return self._make_problem(timeline).fit(
            theta=self._design.frailty_theta,
            clusters=inputs.sandwich_clusters(self._design, cov_type),
            allow_for_theta=cov_type == "estimated_theta",
            start_params=None if start_params is None else self._read_params(start_params),
            maxiter=checks.count("maxiter", maxiter, 0),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_problem"}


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
