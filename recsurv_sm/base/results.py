"""What every regression result shares: labelled estimates, Wald inference and a summary."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from recsurv_sm.base import storage
from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.constraints import independent_constraints, read_constraints
from recsurv_sm.base.errors import DataError, did_you_mean, first_rows
from recsurv_sm.base.numbers import format_percent
from recsurv_sm.base.stargazer_support import register_with_stargazer
from recsurv_sm.base.summary import Summary, build_summary

# Older SciPy fails on infinite degrees of freedom. With this many, t is normal to ten digits.
_LARGEST_DF = 1e10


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


def check_alpha(alpha: float) -> None:
    """Refuse a significance level that is not a probability."""
    if not (pd.api.types.is_number(alpha) and 0 < alpha < 1):
        raise DataError(f"alpha must be between 0 and 1 (0.05 for 95% intervals), not {alpha!r}.")


class LabelledResults(ResultsWrapper):
    """Estimates and their covariance, with statsmodels' interface to inference.

    A coefficient that could not be estimated is NaN, and leaves inference on the others alone.

    Parameters
    ----------
    model : object
        The model, a `ModelStandIn`, or None for a stand-in whose response is named ``y``.
    params : Series
    cov : DataFrame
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
    _title: Any = "Regression results"
    _ratio_name: Any = None
    _inference_df: Any = None

    # Stargazer takes only a ResultsWrapper. Nothing is wrapped here, so its forwarding is undone.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(
        self,
        model: Any,
        params: pd.Series,
        cov: pd.DataFrame,
        *,
        terms: Mapping[str, slice] | None = None,
    ) -> None:
        self.model = ModelStandIn("y", list(params.index)) if model is None else model
        self.params = params
        self._cov = pd.DataFrame(np.asarray(cov, float), index=params.index, columns=params.index)
        self._terms = dict(terms or {})
        if hasattr(type(self), "resid") or self._unknown().any():
            register_with_stargazer(LabelledResults)

    @property
    def _results(self) -> LabelledResults:
        """What statsmodels' own tools take from a wrapper."""
        return self

    def _facts(self) -> list[tuple[str, str]]:
        return []

    def _extra_columns(self) -> dict[str, pd.Series]:
        return {}

    def _extra_tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        return []

    @property
    def use_t(self) -> bool:
        """Whether inference uses Student's t rather than the normal distribution."""
        return self._inference_df is not None

    def _labelled(self, values: Any) -> pd.Series:
        return pd.Series(values, index=self.params.index, dtype=float)

    def _distribution(self) -> tuple[Any, tuple[Any, ...]]:
        if self.use_t:
            return stats.t, (np.minimum(np.asarray(self._inference_df, float), _LARGEST_DF),)
        return stats.norm, ()

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        with np.errstate(invalid="ignore"):
            return self._labelled(np.sqrt(np.diag(self._cov))).where(self.params.notna())

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self._labelled(self.params / self.bse)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each coefficient being zero."""
        distribution, shape = self._distribution()
        return self._labelled(2 * distribution.sf(np.abs(self.tvalues), *shape))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level ``1 - alpha``: lower limits in column 0, upper in column 1."""
        check_alpha(alpha)
        distribution, shape = self._distribution()
        margin = distribution.isf(alpha / 2, *shape) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """The covariance matrix of the estimates.

        Parameters
        ----------
        r_matrix : array_like, optional
            Give the covariance of these linear combinations instead.
        column : name or position, or a list of either, optional
            Give the covariance of these coefficients alone.
        """
        if r_matrix is not None and column is not None:
            raise DataError("Give r_matrix or column, not both.")
        if column is not None:
            by_position = np.asarray(column).dtype.kind in "iu"
            return (self._cov.iloc if by_position else self._cov.loc)[column, column]
        if r_matrix is None:
            return self._cov.copy()
        matrix, _ = self._read(r_matrix)
        covariance = matrix @ self._known()[1] @ matrix.T
        unknown = self._involves_unknown(matrix)
        return np.where(unknown | unknown[:, None], np.nan, covariance)

    def _read(self, constraints: Any) -> tuple[Floats, Floats]:
        return read_constraints(constraints, [str(name) for name in self.params.index])

    def _unknown(self) -> Bools:
        variances = np.diag(self._cov)
        return ~(np.isfinite(self.params.to_numpy(float)) & (variances >= 0) & (variances < np.inf))

    def _involves_unknown(self, matrix: Floats) -> Bools:
        return np.asarray(matrix[:, self._unknown()].any(axis=1))

    def _known(self) -> tuple[Floats, Floats]:
        """Estimates and covariance with zeros for NaN, which would spread through a product."""
        unknown = self._unknown()
        return np.where(unknown, 0, self.params), np.where(unknown | unknown[:, None], 0, self._cov)

    def _contrast_df(self, matrix: Floats) -> Floats:
        """Degrees of freedom of each row's t test: the fewest among its coefficients."""
        if not self.use_t:
            return np.full(len(matrix), np.inf)
        return np.where(matrix != 0, np.asarray(self._inference_df, float), np.inf).min(axis=1)

    def _joint_test(self, matrix: Floats, values: Floats) -> tuple[float, float]:
        """F, and its denominator's degrees of freedom, for independent constraints."""
        params, cov = self._known()
        gap = matrix @ params - values
        chi2 = gap @ np.linalg.solve(matrix @ cov @ matrix.T, gap)
        return float(chi2 / len(matrix)), float(self._contrast_df(matrix).min())

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:
        """Test linear combinations of the coefficients, one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Constraints such as ``"x.1 = treat[T.b], age = 0"``, a matrix R for R beta = 0, or a
            pair (R, q). One that involves a NaN coefficient gives NaN.
        use_t : bool, optional
            Student's t or the normal distribution; by default as for `pvalues`.
        """
        matrix, values = self._read(r_matrix)
        effect = np.where(self._involves_unknown(matrix), np.nan, matrix @ self._known()[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            sd = np.sqrt(np.diag(self.cov_params(matrix)))
            statistic = (effect - values) / sd
        if not (self.use_t if use_t is None else use_t):
            return ContrastResults(effect=effect, statistic=statistic, sd=sd, distribution="norm")
        df = self._contrast_df(matrix)
        test = ContrastResults(
            effect=effect, t=statistic, sd=sd, df_denom=np.minimum(df, _LARGEST_DF)
        )
        test.df_denom = df if len(df) > 1 else float(df[0])
        return test

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test several linear constraints at once.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As for `t_test`.
        use_f : bool, optional
            An F test or a chi-squared test; by default F where `pvalues` use Student's t.
        scalar : bool
            Taken for statsmodels' sake. The statistic is always a scalar.
        """
        matrix, values = self._read(r_matrix)
        unknown = self.params.index[self._unknown() & matrix.any(axis=0)]
        if len(unknown):
            raise DataError(
                f"The constraints involve {first_rows(unknown, 'coefficient')}, which could not "
                "be estimated. Test the others."
            )
        matrix, values = independent_constraints(matrix, values, self._known()[1])
        f, df_denom = self._joint_test(matrix, values)
        k = len(matrix)
        if not (self.use_t if use_f is None else use_f):
            return ContrastResults(statistic=k * f, df_denom=k, distribution="chi2", dist_args=(k,))
        test = ContrastResults(F=f, df_num=k, df_denom=min(df_denom, _LARGEST_DF))
        test.df_denom = df_denom
        return test

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """`wald_test` as an F test."""
        return self.wald_test(r_matrix, use_f=True)

    def _term_constraints(self) -> dict[str, Floats]:
        """The rows of the identity matrix that belong to each term, in the order of `params`."""
        owners = np.array([str(name) for name in self.params.index], dtype=object)
        for name, columns in self._terms.items():
            owners[columns] = name
        identity = np.eye(len(owners))
        return {name: identity[owners == name] for name in dict.fromkeys(owners)}

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Iterable[tuple[str, Any]] | None = None,
        combine_terms: Iterable[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A `wald_test` of each term, such as all the levels of a factor, less NaN coefficients.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (name, constraints), optional
            Further tests.
        combine_terms : list of str, optional
            For each, a joint test of all the terms whose names contain it.
        scalar : bool
            Taken for statsmodels' sake.
        """
        terms = self._term_constraints()
        chosen = [(name, rows) for name, rows in terms.items() if len(rows) > 1 or not skip_single]
        for part in combine_terms or ():
            matching = [rows for name, rows in terms.items() if part in name]
            if not matching:
                raise DataError(f"No term's name contains {part!r}.{did_you_mean(part, terms)}")
            chosen.append((part, np.vstack(matching)))
        chosen = [(name, rows[~self._involves_unknown(rows)]) for name, rows in chosen]
        chosen += extra_constraints or ()
        table = pd.DataFrame(
            [self._term_test(constraints) for _, constraints in chosen],
            index=[name for name, _ in chosen],
            columns=["statistic", "pvalue", "df_constraint", "df_denom"],
        )
        if self.use_t:
            return WaldTestResults(None, "F", None, table=table)
        return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))

    def _term_test(self, constraints: Any) -> tuple[float, float, int, float]:
        if not len(constraints):
            return np.nan, np.nan, 0, np.nan
        test = self.wald_test(constraints)
        k = test.df_num if self.use_t else test.df_denom
        return test.statistic, float(test.pvalue), k, test.df_denom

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

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit's facts, coefficients and notes, with intervals of level ``1 - alpha``."""
        tables = [("", self._coefficient_table(alpha))] if len(self.params) else []
        tables += self._extra_tables(alpha)
        return build_summary(self._title, self._facts(), tables, self.notes)

    # These two stand in front of the wrapper's, which would pickle.
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, which `recsurv_sm.load` reads.

        The file may hold rows of the data that were fitted: share it with the same care.
        """
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Any:
        """Read a saved result of this class."""
        return storage.load_as(cls, path)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
