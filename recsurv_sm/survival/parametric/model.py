"""Parametric survival models from a formula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base import checks
from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.formula import as_frame, caller_env
from recsurv_sm.registry import advice
from recsurv_sm.results.base import ModelStandIn
from recsurv_sm.results.doubts import extreme_value_warning
from recsurv_sm.survival.parametric.curve import Curve, Subjects
from recsurv_sm.survival.parametric.inputs import (
    age_and_sex,
    build_designs,
    check_cure_time,
    choose_family,
    choose_fixed_cure,
    read_follow_up,
)
from recsurv_sm.survival.parametric.likelihood import (
    Likelihood,
    Regressors,
    fit_survival,
    independent_columns,
)
from recsurv_sm.survival.parametric.results import SurvivalResults

HALF_A_DAY = 0.5


class ParametricSurvival:
    """A parametric model of right-censored survival times.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame
    dist : str
        ``"weibull"``, ``"exponential"``, ``"lognormal"``, ``"loglogistic"`` or ``"gengamma"``,
        whose coefficients act on log time as in R's ``survreg``; or ``"gompertz"`` or ``"spline"``
        (Royston-Parmar), whose coefficients are log hazard ratios.
    df : int, optional
        The spline's degrees of freedom, 3 by default. Its ``df - 1`` inner knots are at quantiles
        of the times of death.
    knots : list of float, optional
        Instead, the times of all the spline's knots, with the two at the boundaries.
    cure : {"mixture", "nonmixture"}, optional
        Fit a cured fraction. As in R's ``flexsurvcure``, the formula's covariates then act on it.
    link : {"logistic", "probit", "loglog"}
        The cured fraction's link.
    latency : str
        In a cure model, the covariates of the survival times of the uncured, such as ``"age"``.
    cure_time, life_table, age_column, sex_column
        See `fixed_cure`.
    zero_time : float, optional
        The time to give deaths at time 0, with a warning. By default they are an error.
    missing : {"drop", "raise"}
        What to do with rows that have missing values.
    engine : {"patsy", "formulaic"}, optional
    env : dict, optional
        Variables and functions for the formula; by default the caller's.
    """

    _doubts: tuple[str, ...] = ()

    @checks_options(advice=advice.SURVIVAL)
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        dist: str = "weibull",
        df: int | None = None,
        knots: Sequence[float] | None = None,
        cure: str | None = None,
        link: str = "logistic",
        latency: str = "1",
        cure_time: float | None = None,
        life_table: Any = None,
        age_column: str = "age",
        sex_column: str | None = "sex",
        zero_time: float | None = None,
        missing: str = "drop",
        engine: str | None = None,
        env: Mapping[str, Any] | None = None,
    ) -> None:
        frame, family = as_frame(data), choose_family(dist, df, knots, cure, link, latency)
        tail = choose_fixed_cure(frame, cure_time, life_table, age_column, sex_column)
        self.formula, self.dist, self.cure = formula, dist, cure
        self._options: dict[str, Any] = {"dist": dist, "df": df, "knots": knots, "cure": cure}
        self._options |= {"link": link, "latency": latency, "zero_time": zero_time}
        self._options |= {"missing": missing, "engine": engine}
        self._options |= {"cure_time": cure_time, "life_table": tail.life_table if tail else None}
        self._options |= {"age_column": age_column, "sex_column": sex_column}
        env = caller_env() if env is None else env
        design, uncured = build_designs(formula, latency, frame, missing, engine, env)
        self._spec, self._latency_spec = design.spec, uncured.spec if uncured else None
        self._doubts = design.doubts + (uncured.doubts if uncured else ())
        self._rows, self._dropped = design.rows, len(frame) - len(design.rows)
        self._time, self._died = read_follow_up(design, zero_time)
        self._curve = Curve(family.adapted(self._time, self._died), tail)
        exog, cure_exog = self._arrange(design.exog, uncured.exog if uncured else None)
        self._keep = tuple(independent_columns(x[self._time > 0]) for x in (exog, cure_exog))
        self._regressors = Regressors(exog[:, self._keep[0]], cure_exog[:, self._keep[1]])
        self.endog_names = self._spec.response_names[0]
        self.exog_names = self._names()
        self.data = ModelStandIn(self.endog_names, self.exog_names)
        if tail:
            check_cure_time(tail.time, self._time)
        age, sex = age_and_sex(frame, tail)
        self._age_and_sex = age[design.rows], sex[design.rows]

    @classmethod
    @checks_options(__init__, advice=advice.SURVIVAL)
    def from_formula(cls, formula: str, data: Any, **options: Any) -> ParametricSurvival:
        """The same as the constructor."""
        return cls(formula, data, **options)

    def _arrange(self, main: Floats, latency: Floats | None) -> tuple[Floats, Floats]:
        """The covariates of the survival times, and those of the cured fraction."""
        if self.cure is None:
            return main, main[:, :0]
        return np.ones((len(main), 1)) if latency is None else latency, main

    def _names(self) -> list[str]:
        main, ancillary = list(self._spec.column_names), self._curve.family.ancillary
        if self.cure is None:
            return [*main, *ancillary]
        latency = self._latency_spec.column_names if self._latency_spec else ["Intercept"]
        return [*latency, *ancillary, *(f"cure:{name}" for name in main)]

    def _terms(self) -> dict[str, slice]:
        if self.cure is None:
            return dict(self._spec.terms)
        first = len(self.exog_names) - len(self._spec.column_names)
        return dict(self._latency_spec.terms if self._latency_spec else {}) | {
            f"cure:{name}": slice(first + columns.start, first + columns.stop)
            for name, columns in self._spec.terms.items()
        }

    @property
    def _estimable(self) -> Bools:
        ancillary = np.ones(len(self._curve.family.ancillary), dtype=bool)
        return np.concatenate([self._keep[0], ancillary, self._keep[1]])

    def _covariates(self) -> list[str]:
        latency = (self._latency_spec or self._spec).covariates
        names: list[str | None] = [*self._spec.covariates, *latency]
        if tail := self._curve.fixed_cure:
            names += [tail.age_column, tail.sex_column]
        return [name for name in dict.fromkeys(names) if name is not None]

    def _subjects(self, frame: pd.DataFrame, env: Mapping[str, Any] | None = None) -> Subjects:
        latency = self._latency_spec.encode(frame, env=env).exog if self._latency_spec else None
        exog, cure = self._arrange(self._spec.encode(frame, env=env).exog, latency)
        regressors = Regressors(exog[:, self._keep[0]], cure[:, self._keep[1]])
        return Subjects(regressors, *age_and_sex(frame, self._curve.fixed_cure))

    def _derivatives(self, params: Any) -> tuple[float, Floats, Floats]:
        """With NaN for aliased parameters, whose values are ignored."""
        keep, values = self._estimable, checks.parameters(params, self.exog_names)
        likelihood = Likelihood(self._curve.family, self._regressors, self._time, self._died)
        llf, working_score, information = likelihood.at(values[keep])
        inverse = np.linalg.inv(likelihood.scaling)
        score, hessian = np.full(len(keep), np.nan), np.full((len(keep), len(keep)), np.nan)
        score[keep] = working_score @ inverse
        hessian[np.ix_(keep, keep)] = -inverse.T @ information @ inverse
        return llf, score, hessian

    @checks_options()
    def loglike(self, params: Any) -> float:
        """The log-likelihood."""
        return self._derivatives(params)[0]

    @checks_options()
    def score(self, params: Any) -> Floats:
        """The gradient of the log-likelihood."""
        return self._derivatives(params)[1]

    @checks_options()
    def hessian(self, params: Any) -> Floats:
        """The second derivatives of the log-likelihood."""
        return self._derivatives(params)[2]

    @checks_options(advice=advice.SURVIVAL)
    def fit(self) -> SurvivalResults:
        """Maximise the likelihood. Trouble gives a warning, and a note in the summary."""
        fit = fit_survival(self._curve.family, self._regressors, self._time, self._died)
        names, keep, troubles = pd.Index(self.exog_names), self._estimable, []
        if not keep.all():
            troubles.append(
                f"Left out {first_rows(names[~keep], 'term')}, which the terms before determine."
            )
        extreme = self._extreme_values(names[keep], fit.unbounded | (not fit.converged))
        troubles += extreme.values()
        unbounded = fit.unbounded & ~names[keep].isin(extreme)
        if not fit.converged:
            troubles.append("The survival fit did not converge. Try a simpler dist or fewer terms.")
        elif unbounded.any():
            troubles.append(
                f"The likelihood has no finite maximum in "
                f"{first_rows(names[keep][unbounded], 'parameter')}, as when a group has no "
                "deaths or none are cured. Such estimates and standard errors are unreliable."
            )
        for trouble in troubles:
            warn(trouble)
        return SurvivalResults(self, fit, [*troubles, *self._doubts])

    def _extreme_values(self, names: pd.Index, suspect: Bools) -> dict[str, str]:
        """By name, the suspect coefficients whose trouble is one value far from the others."""
        exog, cure = self._regressors.exog, self._regressors.cure
        columns = [*exog.T, *[None] * len(self._curve.family.ancillary), *cure.T]
        return {
            name: warning
            for name, column, chosen in zip(names, columns, suspect, strict=True)
            if chosen and column is not None and (warning := extreme_value_warning(name, column))
        }


@checks_options(ParametricSurvival, advice=advice.SURVIVAL)
def survreg(formula: str, data: Any, dist: str = "weibull", **options: Any) -> SurvivalResults:
    """Fit a `ParametricSurvival` model, which describes the options.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ age + sex"``.
    data : DataFrame
    dist : str
        ``"weibull"``, ``"exponential"``, ``"lognormal"``, ``"loglogistic"``, ``"gompertz"``,
        ``"gengamma"`` or ``"spline"``.

    Returns
    -------
    SurvivalResults
        It can be given to `prevalence` as ``surv_model``.
    """
    return ParametricSurvival(formula, data, dist=dist, **options).fit()


@checks_options(ParametricSurvival, advice=advice.SURVIVAL)
def fixed_cure(
    formula: str,
    data: Any,
    cure_time: float,
    dist: str = "weibull",
    life_table: Any = None,
    *,
    age_column: str = "age",
    sex_column: str | None = "sex",
    **options: Any,
) -> SurvivalResults:
    """Fit a model whose survivors return to the population's mortality after ``cure_time``.

    After the cure time c, S(t) = S(c) S*(age + t) / S*(age + c), where S* is the life table's
    survival. As in rprev, ``dist`` is fitted to the whole of follow-up, and the log-likelihood and
    AIC are that fit's.

    Parameters
    ----------
    formula : str
        With times in days.
    data : DataFrame
    cure_time : float
        In days.
    dist : str
        As for `survreg`, whose other options apply too.
    life_table : LifeTable, DataFrame or path, optional
        By default `LifeTable.uk`.
    age_column : str
        Age at entry, in years.
    sex_column : str or None
        None uses the life table's rows for both sexes together.

    Returns
    -------
    SurvivalResults
    """
    if cure_time is None:
        raise DataError("cure_time must be a number of days over 0, not None.")
    options = {
        "zero_time": HALF_A_DAY,
        "age_column": age_column,
        "sex_column": sex_column,
    } | options
    return survreg(formula, data, dist, cure_time=cure_time, life_table=life_table, **options)
