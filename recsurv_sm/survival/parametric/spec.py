"""A parametric survival model apart from its data, and the sample that it is fitted to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.schema import stored
from recsurv_sm.formula import Groups, Surv
from recsurv_sm.formula.spec import DesignSpec
from recsurv_sm.survival.parametric.cure import Cure
from recsurv_sm.survival.parametric.curve import Background, ParametricCurve, PersonArrays
from recsurv_sm.survival.parametric.likelihood import Lifetimes, Regressors


def arrange(is_cure: bool, main: Floats, latency: Floats | None) -> tuple[Floats, Floats]:
    """The covariates of the survival times, and those of the cured fraction."""
    if not is_cure:
        return main, main[:, :0]
    if latency is None:
        return np.ones((len(main), 1)), main
    return latency, main


def read_profiles(
    regressors: Regressors, frame: pd.DataFrame, background: Background | None
) -> PersonArrays:
    """The regressors of a table's rows, with what any life table needs to know of them."""
    if background is None:
        return PersonArrays(regressors, np.zeros(len(frame)), np.zeros(len(frame), dtype=np.int8))
    return PersonArrays(regressors, *background.read(frame))


@stored("survival_spec", "design latency curve is_estimable")
@dataclass(frozen=True)
class SurvivalSpec:
    """How rows become survival curves, given the parameters.

    ``is_estimable`` marks the columns that are not aliased: of the times, then of the cure.
    """

    design: DesignSpec
    latency: DesignSpec | None
    curve: ParametricCurve
    is_estimable: tuple[Bools, ...]

    @property
    def is_cure(self) -> bool:
        return isinstance(self.curve.family, Cure)

    @property
    def names(self) -> list[str]:
        """Those of all the parameters, aliased or not."""
        main = list(self.design.column_names)
        ancillary = self.curve.family.ancillary
        if not self.is_cure:
            return [*main, *ancillary]
        latency = self.latency.column_names if self.latency else ["Intercept"]
        return [*latency, *ancillary, *(f"cure:{name}" for name in main)]

    @property
    def terms(self) -> dict[str, slice]:
        if not self.is_cure:
            return dict(self.design.terms)
        first = len(self.names) - len(self.design.column_names)
        return dict(self.latency.terms if self.latency else {}) | {
            f"cure:{name}": slice(first + columns.start, first + columns.stop)
            for name, columns in self.design.terms.items()
        }

    @property
    def is_fitted(self) -> Bools:
        """Which of `names` are estimated."""
        ancillary = np.ones(len(self.curve.family.ancillary), dtype=bool)
        return np.concatenate([self.is_estimable[0], ancillary, self.is_estimable[1]])

    @property
    def formula_columns(self) -> list[str]:
        latency = self.latency.covariates if self.latency else ()
        return list(dict.fromkeys([*self.design.covariates, *latency]))

    @property
    def columns(self) -> list[str]:
        """The columns that predictions read."""
        background = self.curve.background.columns if self.curve.background else []
        return list(dict.fromkeys([*self.formula_columns, *background]))

    def without_life_table(self) -> SurvivalSpec:
        return replace(self, curve=replace(self.curve, background=None))

    def profiles(self, frame: pd.DataFrame, env: Mapping[str, Any] | None = None) -> PersonArrays:
        encoded = self.design.encode(frame, env=env)
        latency = self.latency.encode(frame, env=env).exog if self.latency else None
        exog, cure = arrange(self.is_cure, encoded.exog, latency)
        of_times, of_cure = self.is_estimable
        regressors = Regressors(exog[:, of_times], cure[:, of_cure], encoded.offset)
        return read_profiles(regressors, frame, self.curve.background)

    def response(self, frame: pd.DataFrame) -> Surv:
        return cast(Surv, self.design.encode_response(frame))


@stored("survival_sample", "lifetimes age sex year rows covariates n_rows clusters doubts")
@dataclass(frozen=True)
class SurvivalSample:
    """The rows used, which are at the positions ``rows`` of a table of ``n_rows``."""

    lifetimes: Lifetimes
    age: Floats
    sex: Ints
    year: Floats | None
    rows: Ints
    covariates: pd.DataFrame
    """The columns that predictions read, under the rows' labels."""
    n_rows: int
    clusters: tuple[Groups, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def profiles(self) -> PersonArrays:
        return PersonArrays(self.lifetimes.regressors, self.age, self.sex, self.year)

    def background_loglike(self, curve: ParametricCurve) -> float:
        """The life table's part of the log-likelihood, which no parameter changes."""
        if curve.background is None or not curve.is_relative:
            return 0.0
        data = self.lifetimes
        since = 0.0 if data.start is None else data.start
        expected = curve.background.cumulative_hazard(self.profiles, since, data.time)
        return -float(expected.sum() if data.weights is None else data.weights @ expected)
