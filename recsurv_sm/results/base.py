"""What every regression result shares: labelled estimates, Wald inference and a summary."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from recsurv_sm.base import advice, storage
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.options import checks_options
from recsurv_sm.results.covariance import Covariance
from recsurv_sm.results.description import Description
from recsurv_sm.results.render.numbers import format_percent
from recsurv_sm.results.render.summary import Summary, build_summary
from recsurv_sm.results.stargazer_support import register_with_stargazer
from recsurv_sm.results.wald import WaldTests


@dataclass(frozen=True)
class ModelStandIn:
    """The names that table makers read from ``results.model``, for a result without a model."""

    endog_names: str
    exog_names: Sequence[str]

    @property
    def data(self) -> ModelStandIn:
        """Where statsmodels looks for ``param_names``."""
        return self

    @property
    def param_names(self) -> list[str]:
        """The names of the coefficients."""
        return list(self.exog_names)


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log likelihood, its p-value, and the number of parameters tested."""

    statistic: float
    pvalue: float
    df: int


def check_alpha(alpha: float) -> None:
    """Refuse a significance level that is not a probability."""
    if not (pd.api.types.is_number(alpha) and 0 < alpha < 1):
        raise DataError(f"alpha must be between 0 and 1 (0.05 for 95% intervals), not {alpha!r}.")


class LabelledResults(WaldTests, ResultsWrapper):
    """Estimates and their covariance, with statsmodels' interface to inference.

    A coefficient that could not be estimated is NaN, and leaves inference on the others alone.

    Parameters
    ----------
    model : object
        The model, a `ModelStandIn`, or None for a stand-in whose response is named ``y``.
    params : Series
    cov : DataFrame or Covariance
    terms : dict of slices, optional
        The coefficients of each term of the formula. Any other coefficient is a term of its own.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Estimates, standard errors, their ratios, and two-sided p-values.
    notes : tuple of str
        What the summary says under its tables.
    """

    # A subclass supplies these, as attributes or as properties.
    llf: Any = np.nan
    aic: Any = np.nan
    nobs: Any = None
    notes: Any = ()
    cautions: Any = ()
    _title: Any = "Regression results"
    _ratio_name: Any = None
    _covariance: Covariance | None = None

    # Stargazer takes only a ResultsWrapper. Nothing is wrapped here, so its forwarding is undone.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(
        self,
        model: Any,
        params: pd.Series,
        cov: pd.DataFrame | Floats | Covariance,
        *,
        terms: Mapping[str, slice] | None = None,
    ) -> None:
        self.model = ModelStandIn("y", list(params.index)) if model is None else model
        self.params = params
        if isinstance(cov, Covariance):
            self._covariance, self._inference_df = cov, cov.t_df
            cov = cov.matrix
        matrix = (
            cov.to_numpy(np.dtype(float))
            if isinstance(cov, pd.DataFrame)
            else np.asarray(cov, float)
        )
        self._cov = pd.DataFrame(matrix, index=params.index, columns=params.index)
        self._terms = dict(terms or {})
        if hasattr(type(self), "resid") or self._unknown().any():
            register_with_stargazer(LabelledResults)

    @property
    def _results(self) -> LabelledResults:
        """What statsmodels' own tools take from a wrapper."""
        return self

    @property
    def description(self) -> Description:
        """What the ratios are of, how errors were clustered, what was absorbed, and cautions."""
        described = Description(
            "hazard" if self._ratio_name == "HR" else None, cautions=tuple(self.cautions)
        )
        if not isinstance(covariance := self._covariance, Covariance):
            return described
        return replace(
            described,
            errors=covariance.label,
            clusters=covariance.clusters,
            correction=covariance.correction_formula,
            cautions=tuple(dict.fromkeys([*self.cautions, *covariance.warnings])),
        )

    def _facts(self) -> list[tuple[str, str]]:
        return []

    def _extra_columns(self) -> dict[str, pd.Series]:
        return {}

    def _extra_tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        return []

    def _labelled(self, values: Any) -> pd.Series:
        # Given plain `float`, pandas swaps the process's warning filters, which threads share.
        return pd.Series(values, index=self.params.index, dtype=np.dtype(float))

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        with np.errstate(invalid="ignore"):
            return self._labelled(np.sqrt(np.diag(self._cov.to_numpy()))).where(self.params.notna())

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self._labelled(self.params / self.bse)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each coefficient being zero."""
        distribution, shape = self._distribution()
        return self._labelled(2 * distribution.sf(np.abs(self.tvalues), *shape))

    @checks_options(advice=advice.INTERVALS)
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level ``1 - alpha``: lower limits in column 0, upper in column 1."""
        check_alpha(alpha)
        distribution, shape = self._distribution()
        margin = distribution.isf(alpha / 2, *shape) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    @checks_options(advice=advice.SUMMARY)
    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """The table of coefficients, unrounded.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.
        exponentiate : bool
            Give ratios, such as hazard ratios, and their intervals.

        Returns
        -------
        DataFrame
            A row for each coefficient, with columns ``coef``, ``se``, ``z`` or ``t``, ``pvalue``,
            ``lower`` and ``upper``. With ``exponentiate`` the last two give way to ``HR``,
            ``HR lower`` and ``HR upper``; outside Cox models ``exp(coef)`` stands for ``HR``.
            Pooled results add ``df`` and ``fmi``.
        """
        limits = self.conf_int(alpha)
        interval = {"lower": limits[0], "upper": limits[1]}
        if exponentiate:
            ratio = self._ratio_name or "exp(coef)"
            logs = {ratio: self.params, f"{ratio} lower": limits[0], f"{ratio} upper": limits[1]}
            with np.errstate(over="ignore"):
                interval = {name: np.exp(values) for name, values in logs.items()}
        columns = {
            "coef": self.params,
            "se": self.bse,
            "t" if self.use_t else "z": self.tvalues,
            "pvalue": self.pvalues,
        }
        return pd.DataFrame(columns | interval | self._extra_columns()).rename_axis("term")

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        """`summary_frame` as the summary shows it, with the level in the limits' headings."""
        frame = self.summary_frame(alpha, exponentiate=self._ratio_name is not None)
        prefix = f"{self._ratio_name} " if self._ratio_name else ""
        level = format_percent(1 - alpha)
        return frame.rename(columns={prefix + end: f"{level} {end}" for end in ("lower", "upper")})

    @checks_options(advice=advice.SUMMARY)
    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit's facts, coefficients and notes, with intervals of level ``1 - alpha``."""
        tables = [("", self._coefficient_table(alpha))] if len(self.params) else []
        tables += self._extra_tables(alpha)
        return build_summary(self._title, self._facts(), tables, self.notes)

    # These two stand in front of the wrapper's, which would pickle.
    @checks_options()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, which `recsurv_sm.load` reads.

        The file may hold rows of the data that were fitted: share it with the same care.
        """
        if not isinstance(self, storage.Storable):
            raise DataError(
                f"{type(self).__name__} has no file format of its own. Keep it with pickle, or "
                "write out its summary_frame()."
            )
        storage.save(self, path)

    @classmethod
    @checks_options()
    def load(cls, path: str | os.PathLike[str]) -> Any:
        """Read a saved result of this class."""
        return storage.load_as(cls, path)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
