"""A survival model with its data: all of `ParametricSurvival` that its results need."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from recsurv_sm.base import checks
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import State
from recsurv_sm.formula import DesignData
from recsurv_sm.survival.parametric.inputs import SurvivalSettings
from recsurv_sm.survival.parametric.likelihood import Lifetimes, SurvivalLikelihood
from recsurv_sm.survival.parametric.spec import SurvivalSample, SurvivalSpec

Problem = TypeVar("Problem", bound="SurvivalProblem")


class SurvivalProblem(ABC):
    """The names, the likelihood and the stored form of a parametric survival model."""

    def _set_up(
        self, settings: SurvivalSettings, spec: SurvivalSpec, sample: SurvivalSample
    ) -> None:
        self._settings = settings
        self._spec = spec
        self._sample = sample
        self.formula = spec.design.formula
        self.dist = settings.dist
        self.cure = settings.cure
        self.endog_names = spec.design.response_names[-2]
        self.exog_names = spec.names

    @cached_property
    def data(self) -> DesignData:
        """The rows and names, as statsmodels holds them. A saved model has no ``frame``."""
        lifetimes, spec = self._sample.lifetimes, self._spec
        is_estimable = spec.is_estimable[1 if spec.is_cure else 0]
        exog = np.full((len(lifetimes.time), len(is_estimable)), np.nan)
        exog[:, is_estimable] = (
            lifetimes.regressors.cure if spec.is_cure else lifetimes.regressors.exog
        )
        labels = self._sample.covariates.index
        return DesignData(
            lifetimes.time, exog, spec.design, row_labels=labels, param_names=self.exog_names
        )

    @property
    def endog(self) -> Floats:
        """The times of death or censoring."""
        return self._sample.lifetimes.time

    @property
    def exog(self) -> Floats:
        """The formula's matrix."""
        return self.data.exog

    @abstractmethod
    def fit(self, *, cov_type: Any = None, cov_kwds: Any = None, groups: Any = None) -> Any:
        """Maximise the likelihood."""

    @abstractmethod
    def _refit(self, data: Any, env: Mapping[str, Any] | None, errors: Mapping[str, Any]) -> Any:
        """The results of the same model on other rows, with those options for `fit`."""

    @checks_options()
    def to_state(self) -> State:
        """The stored fields by name, from which `from_state` makes the model again."""
        return {"settings": self._settings, "spec": self._spec, "sample": self._sample}

    @classmethod
    @checks_options()
    def from_state(cls: type[Problem], state: State) -> Problem:
        """The model that `to_state` described.

        Parameters
        ----------
        state : dict
            The stored fields by name.
        """
        model = cls.__new__(cls)
        model._set_up(**state)
        return model

    def __getstate__(self) -> State:
        return self.to_state()

    def __setstate__(self, pickled: State) -> None:
        self._set_up(**(pickled if "sample" in pickled else _released_state(pickled)))

    def _derivatives(self, params: ArrayLike) -> tuple[float, Floats, Floats]:
        """With NaN for aliased parameters, whose values are ignored."""
        keep, values = self._spec.is_fitted, checks.parameters(params, self.exog_names)
        likelihood = SurvivalLikelihood(self._spec.curve.family, self._sample.lifetimes)
        llf, working_score, information = likelihood.evaluate(values[keep])
        inverse = np.linalg.inv(likelihood.scaling)
        score, hessian = np.full(len(keep), np.nan), np.full((len(keep), len(keep)), np.nan)
        score[keep] = working_score @ inverse
        hessian[np.ix_(keep, keep)] = -inverse.T @ information @ inverse
        return llf + self._sample.background_loglike(self._spec.curve), score, hessian

    @checks_options()
    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood.

        Parameters
        ----------
        params : array or Series
            A value for each of ``exog_names``.
        """
        return self._derivatives(params)[0]

    @checks_options()
    def score(self, params: ArrayLike) -> Floats:
        """The gradient of the log-likelihood.

        Parameters
        ----------
        params : array or Series
            A value for each of ``exog_names``.
        """
        return self._derivatives(params)[1]

    @checks_options()
    def hessian(self, params: ArrayLike) -> Floats:
        """The second derivatives of the log-likelihood.

        Parameters
        ----------
        params : array or Series
            A value for each of ``exog_names``.
        """
        return self._derivatives(params)[2]


def _released_state(old: State) -> State:
    """From the attributes that release 0.1 pickled."""
    lifetimes = Lifetimes(old["_regressors"], old["_time"], old["_died"])
    age, sex = old["_age_and_sex"]
    rows = old["_rows"]
    n_rows = len(rows) + old["_dropped"]
    doubts = old.get("_doubts", ())
    return {
        "settings": SurvivalSettings(**old["_options"]),
        "spec": SurvivalSpec(old["_spec"], old["_latency_spec"], old["_curve"], old["_keep"]),
        "sample": SurvivalSample(
            lifetimes, age, sex, None, rows, pd.DataFrame(index=rows), n_rows, doubts=doubts
        ),
    }
