"""What every regression result shares: labelled estimates, Wald inference and a summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib.summary2 import Summary as Summary2
from statsmodels.stats.contrast import MultiCompResult

from recsurv_sm.base import advice
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.storage import Storable
from recsurv_sm.results.covariance import Covariance
from recsurv_sm.results.description import Description
from recsurv_sm.results.render.numbers import format_percent
from recsurv_sm.results.render.summary import Summary, build_summary
from recsurv_sm.results.stargazer_support import register_with_stargazer
from recsurv_sm.results.wald import LabelledEstimates, pairwise_tests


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


def likelihood_ratio(
    statistic: float, df: float, *, on_boundary: bool, is_robust: bool
) -> LikelihoodRatio:
    """The test, against an even mixture with one df fewer if a parameter is on its boundary."""
    if is_robust:
        warn(
            "A likelihood-ratio test makes no use of the robust covariance, and holds only if "
            "the model accounts for all dependence. For coefficients, use wald_test()."
        )
    pvalue = stats.chi2.sf(statistic, df)
    if on_boundary:
        pvalue = (pvalue + (stats.chi2.sf(statistic, df - 1) if df > 1 else statistic == 0)) / 2
    return LikelihoodRatio(statistic, float(pvalue), df)  # type: ignore[arg-type]


def check_alpha(alpha: float) -> None:
    """Refuse a significance level that is not a probability."""
    if not (pd.api.types.is_number(alpha) and 0 < alpha < 1):
        raise DataError(f"alpha must be between 0 and 1 (0.05 for 95% intervals), not {alpha!r}.")


class LabelledResults(LabelledEstimates):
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

    def __init__(
        self,
        model: Any,
        params: pd.Series,
        cov: pd.DataFrame | Floats | Covariance,
        *,
        terms: Mapping[str, slice] | None = None,
    ) -> None:
        self.model = ModelStandIn("y", list(params.index)) if model is None else model
        if isinstance(cov, Covariance):
            self._covariance, self._inference_df = cov, cov.t_df
            cov = cov.matrix
        LabelledEstimates.__init__(self, params, cov, terms)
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
        """Wald intervals, with lower limits in column 0 and upper limits in column 1.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.
        """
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
    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        xname: Sequence[str] | None = None,
        yname: str | None = None,
    ) -> Summary:
        """The fit's facts, coefficients and notes.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.
        title : str, optional
            In place of the model's name.
        xname : list of str, optional
            A label for each coefficient.
        yname : str, optional
            A label for the response.

        Returns
        -------
        Summary
            Print it, or ``save`` it as Word, Excel, LaTeX or HTML.
        """
        tables = []
        if len(self.params):
            coefficients = self._coefficient_table(alpha)
            if xname is not None:
                coefficients = coefficients.rename(index=self._labels_by_name(xname))
            tables.append(("", coefficients))
        tables += self._extra_tables(alpha)
        facts = [
            (name, yname or text if name == "Response" else text) for name, text in self._facts()
        ]
        notes = list(self.notes)
        notes += [text for text in self.description.cautions if not any(text in n for n in notes)]
        return build_summary(title or self._title, facts, tables, notes)

    def _labels_by_name(self, xname: Sequence[str]) -> dict[str, str]:
        if isinstance(xname, str | Mapping) or len(xname) != len(self.params):
            names = ", ".join(map(str, self.params.index))
            raise DataError(f"xname must be a list of {len(self.params)} labels, for {names}.")
        return dict(zip(self.params.index, map(str, xname), strict=True))

    @checks_options(advice=advice.SUMMARY)
    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """The summary in statsmodels' second form, whose ``tables`` are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha
            As for `summary`.
        float_format : str
            How the coefficients' table prints its numbers.
        """
        own = self.summary(alpha, title=title, xname=xname, yname=yname)
        limits = self.conf_int(alpha)
        statistic = "t" if self.use_t else "z"
        columns = {"Coef.": self.params, "Std.Err.": self.bse, statistic: self.tvalues}
        columns[f"P>|{statistic}|"] = self.pvalues
        columns |= {f"[{alpha / 2:g}": limits[0], f"{1 - alpha / 2:g}]": limits[1]}
        table = pd.DataFrame(columns)
        made = Summary2()
        made.add_dict({f"{name}:": text for name, text in own.facts} or {"Model:": own.title}, 1)
        made.add_df(
            table if xname is None else table.set_axis(list(xname)), float_format=float_format
        )
        made.add_title(own.title)
        for note in own.notes:
            made.add_text(note)
        return made

    def _factor_coding(self, term: str) -> pd.DataFrame:
        """A row for each level of a factor, and a column for each of its coefficients."""
        source = getattr(self, "fits", [self])[0]
        spec = getattr(source.model.data, "spec", None)
        if spec is None:
            raise DataError("t_test_pairwise needs a fit from a formula. Use t_test with a matrix.")
        coding: pd.DataFrame = spec.factor_coding(term)
        return coding

    @checks_options()
    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every pair of a factor's levels, with p-values adjusted for their number.

        Parameters
        ----------
        term_name : str
            The factor, as the formula writes it.
        method : str or list of str
            Any method of statsmodels' ``multipletests``; by default Holm-Sidak.
        alpha : float
            The level of the tests. Intervals have level ``1 - alpha``, and are not adjusted.
        factor_labels : list of str, optional
            A label for each level.

        Returns
        -------
        MultiCompResult
            Its ``result_frame`` has a row for each pair, such as ``b-a``.
        """
        check_alpha(alpha)
        coding = self._factor_coding(term_name)
        return pairwise_tests(self, term_name, coding, method, alpha, factor_labels)

    # These stand in front of the wrapper's, which would pickle.
    if not TYPE_CHECKING:
        save = Storable.save
        load = vars(Storable)["load"]

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
