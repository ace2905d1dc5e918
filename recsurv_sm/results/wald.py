"""Wald tests of linear constraints on labelled estimates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.errors import DataError, did_you_mean, first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.parents import ResultsWrapper
from recsurv_sm.results.constraints import (
    IndefiniteError,
    independent_constraints,
    read_constraints,
)

# Older SciPy fails on infinite degrees of freedom. With this many, t is normal to ten digits.
_LARGEST_DF = 1e10


class LabelledEstimates(ResultsWrapper):
    """Estimates and their covariance, with statsmodels' Wald tests.

    A coefficient that could not be estimated is NaN, and leaves inference on the others alone.
    """

    # Each coefficient's degrees of freedom for Student's t; None for the normal distribution.
    _inference_df: Any = None

    if not TYPE_CHECKING:
        # Stargazer takes only a ResultsWrapper. Nothing is wrapped, so its forwarding is undone.
        __getattribute__ = object.__getattribute__
        __dir__ = object.__dir__

    def __init__(
        self,
        params: pd.Series,
        cov: pd.DataFrame | Floats,
        terms: Mapping[str, slice] | None = None,
    ) -> None:
        self.params = params
        # Given plain `float`, pandas swaps the process's warning filters, which threads share.
        matrix = cov.to_numpy(np.dtype(float)) if isinstance(cov, pd.DataFrame) else cov
        self._cov = pd.DataFrame(
            np.asarray(matrix, float), index=params.index, columns=params.index
        )
        self._terms = dict(terms or {})

    def _with_cov(self, cov_p: Any) -> LabelledEstimates:
        """The same estimates and degrees of freedom, with the user's covariance."""
        names = self.params.index
        if isinstance(cov_p, pd.DataFrame) and set(cov_p.index) == set(cov_p.columns) == set(names):
            cov_p = cov_p.loc[names, names]
        if np.shape(cov_p) != self._cov.shape:
            raise DataError(
                f"cov_p must have a row and a column for each of the {len(names)} coefficients, "
                f"but its shape is {np.shape(cov_p)}."
            )
        other = LabelledEstimates(self.params, cov_p, self._terms)
        other._inference_df = self._inference_df
        return other

    @property
    def use_t(self) -> bool:
        """Whether inference uses Student's t rather than the normal distribution."""
        return self._inference_df is not None

    def _distribution(self) -> tuple[Any, tuple[Any, ...]]:
        if self.use_t:
            return stats.t, (np.minimum(np.asarray(self._inference_df, float), _LARGEST_DF),)
        return stats.norm, ()

    @checks_options()
    def cov_params(self, r_matrix: Any = None, column: Any = None, *, cov_p: Any = None) -> Any:
        """The covariance matrix of the estimates.

        Parameters
        ----------
        r_matrix : array_like, optional
            Give the covariance of these linear combinations instead.
        column : name or position, or a list of either, optional
            Give the covariance of these coefficients alone.
        cov_p : array_like, optional
            A covariance matrix to use in place of the fit's own.
        """
        if cov_p is not None:
            return self._with_cov(cov_p).cov_params(r_matrix, column)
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
        variances = np.diag(self._cov.to_numpy())
        return ~(np.isfinite(self.params.to_numpy(float)) & (variances >= 0) & (variances < np.inf))

    def _involves_unknown(self, matrix: Floats) -> Bools:
        return np.asarray(matrix[:, self._unknown()].any(axis=1))

    def _known(self) -> tuple[Floats, Floats]:
        """Estimates and covariance with zeros for NaN, which would spread through a product."""
        unknown = self._unknown()
        cov = np.where(unknown | unknown[:, None], 0, self._cov.to_numpy())
        return np.where(unknown, 0, self.params), cov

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

    @checks_options()
    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear combinations of the coefficients, one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Constraints such as ``"x.1 = treat[T.b], age = 0"``, a matrix R for R beta = 0, or a
            pair (R, q). One that involves a NaN coefficient gives NaN.
        cov_p : array_like, optional
            A covariance matrix to use in place of the fit's own.
        use_t : bool, optional
            Student's t or the normal distribution; by default as for `pvalues`.
        """
        if cov_p is not None:
            return self._with_cov(cov_p).t_test(r_matrix, use_t=use_t)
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

    @checks_options()
    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test several linear constraints at once.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.
        use_f : bool, optional
            An F test or a chi-squared test; by default F where `pvalues` use Student's t.
        scalar : bool
            Taken for statsmodels' sake. The statistic is always a scalar.
        """
        if cov_p is not None:
            return self._with_cov(cov_p).wald_test(r_matrix, use_f=use_f)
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

    @checks_options()
    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """`wald_test` as an F test.

        Parameters
        ----------
        r_matrix, cov_p
            As for `t_test`.
        """
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def _term_constraints(self) -> dict[str, Floats]:
        """The rows of the identity matrix that belong to each term, in the order of `params`."""
        owners = np.array([str(name) for name in self.params.index], dtype=object)
        for name, columns in self._terms.items():
            owners[columns] = name
        identity = np.eye(len(owners))
        return {name: identity[owners == name] for name in dict.fromkeys(owners)}

    @checks_options()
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
        combine_terms : str or list of str, optional
            For each, a joint test of all the terms whose names contain it.
        scalar : bool
            Taken for statsmodels' sake.
        """
        terms = self._term_constraints()
        chosen = [(name, rows) for name, rows in terms.items() if len(rows) > 1 or not skip_single]
        for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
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
        try:
            test = self.wald_test(constraints)
        except IndefiniteError as error:
            warn(f"A term's test is NaN. {error}")
            return np.nan, np.nan, len(self._read(constraints)[0]), np.nan
        k = test.df_num if self.use_t else test.df_denom
        return test.statistic, float(test.pvalue), k, test.df_denom


def pairwise_tests(
    fit: LabelledEstimates,
    term: str,
    coding: pd.DataFrame,
    method: str | Sequence[str],
    alpha: float,
    labels: Sequence[str] | None,
) -> MultiCompResult:
    """Each later level less each earlier one. ``coding`` has levels by coefficients."""
    if labels is None:
        labels = list(coding.index)
    elif len(labels) != len(coding):
        raise DataError(f"factor_labels must have a label for each of the {len(coding)} levels.")
    rows = coding.reindex(columns=fit.params.index, fill_value=0.0).to_numpy(np.dtype(float))
    earlier, later = np.triu_indices(len(rows), 1)
    names = [
        f"{labels[j]}-{labels[i]}" for i, j in zip(earlier.tolist(), later.tolist(), strict=True)
    ]
    contrasts = rows[later] - rows[earlier]
    test = fit.t_test(contrasts)
    table = test.summary_frame(xname=names, alpha=alpha)
    pvalues = np.atleast_1d(test.pvalue)
    is_tested = ~np.isnan(pvalues)
    for name in [method] if isinstance(method, str) else method:
        adjusted = np.full(len(names), np.nan)
        if is_tested.any():
            adjusted[is_tested] = multipletests(pvalues[is_tested], alpha, name)[1]
        table[f"pvalue-{name}"] = adjusted
        table[f"reject-{name}"] = adjusted <= alpha
    return MultiCompResult(
        result_frame=table,
        contrasts=contrasts,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=coding.to_numpy(),
    )
