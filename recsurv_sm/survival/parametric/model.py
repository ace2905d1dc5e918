"""Parametric survival models from a formula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypedDict

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools
from recsurv_sm.base.compute.progress import show_progress
from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import stored
from recsurv_sm.formula import DesignData, as_frame, caller_env
from recsurv_sm.results.covariance import (
    Covariance,
    CovarianceOptions,
    CovType,
    read_covariance_options,
    robust_covariance,
)
from recsurv_sm.results.doubts import extreme_value_warning
from recsurv_sm.survival.parametric.families import Dist
from recsurv_sm.survival.parametric.fitting import SurvivalFit, fit_survival
from recsurv_sm.survival.parametric.inputs import ADVICE, HALF_A_DAY, SurvivalSettings, read_model
from recsurv_sm.survival.parametric.life_table import as_life_table
from recsurv_sm.survival.parametric.likelihood import SurvivalLikelihood
from recsurv_sm.survival.parametric.problem import SurvivalProblem
from recsurv_sm.survival.parametric.results import SurvivalResults

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _SharedOptions(TypedDict, total=False):
    df: int | None
    knots: Sequence[float] | None
    cure: Literal["mixture", "nonmixture"] | None
    link: Literal["logistic", "probit", "loglog"]
    latency: str
    incident_column: str
    dayfirst: bool | None
    weights: Any
    zero_time: float | None
    missing: Literal["drop", "raise"]
    engine: Literal["patsy", "formulaic"] | None
    env: Mapping[str, Any] | None


class _SurvregOptions(_SharedOptions, total=False):
    cure_time: float | None
    life_table: Any
    age_column: str
    sex_column: str | None


class _SurvivalModelOptions(_SurvregOptions, total=False):
    dist: Dist


class _FixedCureOptions(_SharedOptions, total=False):
    cov_type: CovType | None
    cov_kwds: Mapping[str, Any] | None
    groups: Any


@stored("survreg_model", "settings spec sample")
class ParametricSurvival(SurvivalProblem):
    """A parametric model of survival times. `survreg` builds and fits one.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ age + sex"``, or with ``Surv(entry, time, status)`` for
        delayed entry. It may hold ``offset()``, and ``cluster()`` of one or more columns.
    data : DataFrame
        The table that holds the formula's columns.
    dist : str
        ``"weibull"``, ``"exponential"``, ``"lognormal"``, ``"loglogistic"`` or ``"gengamma"``,
        whose coefficients act on log time as in R's ``survreg``; or ``"gompertz"``, ``"spline"``
        (Royston-Parmar) or ``"piecewise"`` (a constant hazard between knots), whose coefficients
        are log hazard ratios.
    df : int, optional
        The spline's degrees of freedom (3 by default), or the number of pieces (up to 8 by
        default). The ``df - 1`` inner knots are at quantiles of the times of death. A piecewise
        excess hazard has by default those of 1, 3 and 6 months and 1, 2, 3, 5, 7, 10, 15 and 20
        years that the deaths support, and none in the last quarter of follow-up.
    knots : list of float, optional
        Instead, the times of the knots; for a spline, with the two at the boundaries.
    cure : {"mixture", "nonmixture"}, optional
        Fit a cured fraction. As in R's ``flexsurvcure``, the formula's covariates then act on it.
    link : {"logistic", "probit", "loglog"}
        The cured fraction's link.
    latency : str
        In a cure model, the covariates of the survival times of the uncured, such as ``"age"``.
    cure_time : float, optional
        Makes the model a `fixed_cure`.
    life_table : LifeTable, DataFrame or path, optional
        Without ``cure_time``, fit relative survival: ``dist`` and ``cure`` describe the excess
        hazard over this table's. Times must then be in days.
    age_column : str
        For the life table: age at time 0, in years.
    sex_column : str or None
        For the life table. None uses its rows for both sexes together.
    incident_column : str
        For a life table by calendar year: the date or the year at time 0.
    dayfirst : bool, optional
        How to read dates such as ``03/04/2010``.
    weights : str or array, optional
        Case weights, as in R. For sampling weights, also pass ``cov_type="robust"`` to the fit.
        The sandwich then uses the weighted scores, so it does not depend on the weights' unit.
        That of R's survival 3.5-3 does.
    zero_time : float, optional
        The time to give deaths at time 0, with a warning. By default they are an error.
    missing : {"drop", "raise"}
        What to do with rows that have missing values.
    engine : {"patsy", "formulaic"}, optional
        The library that builds the columns.
    env : dict, optional
        Variables and functions for the formula; by default the caller's.
    """

    @checks_options(advice=ADVICE)
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        dist: Dist = "weibull",
        df: int | None = None,
        knots: Sequence[float] | None = None,
        cure: Literal["mixture", "nonmixture"] | None = None,
        link: Literal["logistic", "probit", "loglog"] = "logistic",
        latency: str = "1",
        cure_time: float | None = None,
        life_table: Any = None,
        age_column: str = "age",
        sex_column: str | None = "sex",
        incident_column: str = "entrydate",
        dayfirst: bool | None = None,
        weights: Any = None,
        zero_time: float | None = None,
        missing: Literal["drop", "raise"] = "drop",
        engine: Literal["patsy", "formulaic"] | None = None,
        env: Mapping[str, Any] | None = None,
    ) -> None:
        settings = SurvivalSettings(
            dist=dist,
            df=df,
            knots=knots,
            cure=cure,
            link=link,
            latency=latency,
            cure_time=cure_time,
            life_table=None if life_table is None else as_life_table(life_table),
            age_column=age_column,
            sex_column=sex_column,
            incident_column=incident_column,
            dayfirst=dayfirst,
            weights=weights,
            zero_time=zero_time,
            missing=missing,
            engine=engine,
        )
        frame = as_frame(data)
        env = caller_env() if env is None else env
        spec, sample, design = read_model(formula, frame, settings, env)
        if not isinstance(weights, str):
            settings = replace(settings, weights=sample.lifetimes.weights)
        if knots is not None:
            settings = replace(settings, knots=np.atleast_1d(knots).tolist())
        self._set_up(settings, spec, sample)
        self.data = DesignData.of(design, frame, param_names=self.exog_names)

    @classmethod
    @checks_options(__init__, advice=ADVICE)
    def from_formula(
        cls, formula: str, data: Any, **options: Unpack[_SurvivalModelOptions]
    ) -> ParametricSurvival:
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

    def _refit(
        self, data: Any, env: Mapping[str, Any] | None, errors: Mapping[str, Any]
    ) -> SurvivalResults:
        if isinstance(self._settings.weights, np.ndarray):
            raise DataError("To fit a model again to other rows, give weights as a column's name.")
        return type(self)(self.formula, data, env=env, **vars(self._settings)).fit(**errors)

    @checks_options(advice=ADVICE)
    def fit(
        self,
        *,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        groups: Any = None,
    ) -> SurvivalResults:
        """Maximise the likelihood. Trouble gives a warning, and a note in the summary.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust", "HC0", "HC1", "cluster"}, optional
            By default ``"cluster"`` if there are clusters, and otherwise ``"nonrobust"``.
        cov_kwds : dict, optional
            For clusters: ``groups``, ``use_correction`` (False by default, as in R), ``use_t``
            and ``fix``.
        groups : str, array or list of them, optional
            The clusters, if the formula has no ``cluster()``.
        """
        sample, frame = self._sample, getattr(self.data, "frame", None)
        options = read_covariance_options(
            cov_type,
            cov_kwds,
            groups,
            frame=frame,
            index=pd.RangeIndex(sample.n_rows) if frame is None else frame.index,
            rows=sample.rows,
            in_formula=sample.clusters,
        )
        with show_progress("Survival model"):
            fit = fit_survival(self._spec.curve.family, sample.lifetimes)
            covariance = self._covariance(fit, options)
        troubles = [*self._troubles(fit), *covariance.warnings]
        for trouble in troubles:
            warn(trouble)
        errors: dict[str, Any] = {"cov_type": cov_type, "cov_kwds": dict(cov_kwds or {})}
        if not sample.clusters and options.clusters:
            errors["cov_kwds"].pop("groups", None)
            errors["groups"] = [way.name for way in options.clusters]
        return SurvivalResults(self, fit, covariance, [*troubles, *sample.doubts], errors)

    def _covariance(self, fit: SurvivalFit, options: CovarianceOptions) -> Covariance:
        keep = self._spec.is_fitted
        if not options.is_sandwich:
            matrix = np.full((len(keep), len(keep)), np.nan)
            matrix[np.ix_(keep, keep)] = fit.cov
            return Covariance(matrix, options.cov_type)
        data = self._sample.lifetimes
        likelihood = SurvivalLikelihood(self._spec.curve.family, data, fit.scaling)
        influence = np.full((len(data.time), len(keep)), np.nan)
        influence[:, keep] = likelihood.influence(fit.params, fit.cov)
        return robust_covariance(options, influence, self.exog_names)

    def _troubles(self, fit: SurvivalFit) -> list[str]:
        names, keep = pd.Index(self.exog_names), self._spec.is_fitted
        troubles = []
        if not keep.all():
            troubles.append(
                f"Left out {first_rows(names[~keep], 'term')}, which the terms before determine."
            )
        extreme = self._extreme_values(names[keep], fit.unbounded | (not fit.converged))
        troubles += extreme.values()
        unbounded = fit.unbounded & ~names[keep].isin(extreme)
        cause = "a group has no deaths or none are cured"
        if self._spec.curve.is_relative:
            cause = "a group or a piece of time has no more deaths than the life table expects"
        if not fit.converged:
            troubles.append("The survival fit did not converge. Try a simpler dist or fewer terms.")
        elif unbounded.any():
            troubles.append(
                f"The likelihood has no finite maximum in "
                f"{first_rows(names[keep][unbounded], 'parameter')}, as when {cause}. Such "
                "estimates and standard errors are unreliable."
            )
        return troubles

    def _extreme_values(self, names: pd.Index, suspect: Bools) -> dict[str, str]:
        """By name, the suspect coefficients whose trouble is one value far from the others."""
        regressors = self._sample.lifetimes.regressors
        ancillary = [None] * len(self._spec.curve.family.ancillary)
        columns = [*regressors.exog.T, *ancillary, *regressors.cure.T]
        return {
            name: warning
            for name, column, chosen in zip(names, columns, suspect, strict=True)
            if chosen and column is not None and (warning := extreme_value_warning(name, column))
        }


@checks_options(ParametricSurvival, advice=ADVICE)
def survreg(
    formula: str,
    data: Any,
    dist: Dist = "weibull",
    *,
    cov_type: CovType | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    groups: Any = None,
    **options: Unpack[_SurvregOptions],
) -> SurvivalResults:
    """Fit a parametric survival model, or with a life table a model of relative survival.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ age + sex"``, or with ``Surv(entry, time, status)`` for
        delayed entry. It may hold ``offset()``, and ``cluster()`` of one or more columns.
    data : DataFrame
        The table that holds the formula's columns.
    dist : str
        ``"weibull"``, ``"exponential"``, ``"lognormal"``, ``"loglogistic"``, ``"gompertz"``,
        ``"gengamma"``, ``"spline"`` or ``"piecewise"``.
    cov_type, cov_kwds, groups : optional
        Robust and clustered standard errors: see `ParametricSurvival.fit`.
    **options
        Those of `ParametricSurvival`, such as ``life_table``, ``cure`` and ``weights``.

    Returns
    -------
    SurvivalResults
        It can be given to `prevalence` as ``surv_model``.

    Notes
    -----
    A row that enters at time s and leaves at t, with d = 1 for a death, adds its weight times::

        d log h(t) + log S(t) - log S(s)

    to the log-likelihood. With a life table, ``h(t) = h*(age + t, year + t) + excess(t)``, where
    ``h*`` is the table's hazard. ``llf`` and the predictions are for deaths from all causes.

    References
    ----------
    Estève J, Benhamou E, Croasdale M, Raymond L (1990). Relative survival and the estimation of
    net survival: elements for further discussion. Statistics in Medicine 9, 529-538.

    Royston P, Parmar MKB (2002). Flexible parametric proportional-hazards and proportional-odds
    models for censored survival data. Statistics in Medicine 21, 2175-2197.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> registry = rs.simulate_registry(seed=1)
    >>> fit = rs.survreg("Surv(time, status) ~ age + sex", registry)
    >>> round(float(fit.params["age"]), 2)
    -0.03
    """
    model = ParametricSurvival(formula, data, dist=dist, **options)
    return model.fit(cov_type=cov_type, cov_kwds=cov_kwds, groups=groups)


@checks_options(ParametricSurvival, survreg, advice=ADVICE)
def fixed_cure(
    formula: str,
    data: Any,
    cure_time: float,
    dist: Dist = "weibull",
    life_table: Any = None,
    *,
    age_column: str = "age",
    sex_column: str | None = "sex",
    **options: Unpack[_FixedCureOptions],
) -> SurvivalResults:
    """Fit a model whose survivors return to the population's mortality after ``cure_time``.

    Parameters
    ----------
    formula : str
        With times in days.
    data : DataFrame
        The table that holds the formula's columns.
    cure_time : float
        In days.
    dist : str
        As for `survreg`.
    life_table : LifeTable, DataFrame or path, optional
        By default `LifeTable.uk`.
    age_column : str
        Age at entry, in years.
    sex_column : str or None
        None uses the life table's rows for both sexes together.
    **options
        Those of `survreg`.

    Returns
    -------
    SurvivalResults
        The fitted model.

    Notes
    -----
    After the cure time c, ``S(t) = S(c) S*(age + t) / S*(age + c)``, where ``S*`` is the life
    table's survival. As in rprev, ``dist`` is fitted to deaths from all causes over the whole of
    follow-up, and the log-likelihood and AIC are that fit's.
    """
    if cure_time is None:
        raise DataError("cure_time must be a number of days over 0, not None.")
    options.setdefault("zero_time", HALF_A_DAY)
    return survreg(
        formula,
        data,
        dist,
        cure_time=cure_time,
        life_table=life_table,
        age_column=age_column,
        sex_column=sex_column,
        **options,
    )
