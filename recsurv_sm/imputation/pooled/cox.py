"""Prediction and diagnostics for Cox fits pooled over imputations."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from recsurv_sm.base import advice
from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import stored
from recsurv_sm.cox import RecurrentPHRegResults
from recsurv_sm.cox.diagnostics.proportional import Transform
from recsurv_sm.cox.diagnostics.tests import theta_grid
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.penalised import report
from recsurv_sm.cox.prediction import curves, methods
from recsurv_sm.imputation.pooled import combining, profiles
from recsurv_sm.imputation.pooled.results import PooledResults
from recsurv_sm.results.base import LikelihoodRatio
from recsurv_sm.results.render.numbers import format_number
from recsurv_sm.results.rubin import pool_pointwise
from recsurv_sm.survival.frailty.families import FAMILIES

_OTHER_ROWS = (
    "The fits do not have the same rows and events, so their residuals cannot be averaged. Each "
    "member of fits has its own."
)


def _mean_of(name: str, by_row: bool = True) -> property:
    def mean(self: PooledCoxResults) -> Any:
        if by_row and not self._have_same_rows():
            raise AttributeError(_OTHER_ROWS)
        each = (getattr(fit, name) for fit in self.fits)
        total = next(each)
        return None if total is None else sum(each, total) / len(self.fits)

    return property(mean, doc=f"The mean of the fits' ``{name}``.")


@stored("pooled_cox", "fits df_complete")
class PooledCoxResults(PooledResults):
    """Cox fits pooled by Rubin's rules, with the methods of a single fit.

    It has all that `PooledResults` has. Predictions are pooled on the scale of the log hazard ratio
    or of the cumulative hazard, and residuals are means over the fits.

    Parameters
    ----------
    fits, df_complete
        As in `pool`.
    """

    predict = methods.predict
    predict_hazard_ratio = methods.predict_hazard_ratio
    predict_cumulative_hazard = methods.predict_cumulative_hazard
    predict_survival = methods.predict_survival
    predict_episodes = methods.predict_episodes
    predict_term = methods.predict_term
    get_prediction = methods.get_prediction
    standardize = methods.standardize

    martingale_residuals = _mean_of("martingale_residuals")
    deviance_residuals = _mean_of("deviance_residuals")
    score_residuals = _mean_of("score_residuals")
    schoenfeld_residuals = _mean_of("schoenfeld_residuals")
    scaled_schoenfeld_residuals = _mean_of("scaled_schoenfeld_residuals")
    dfbeta = _mean_of("dfbeta")
    dfbetas = _mean_of("dfbetas")
    concordance = _mean_of("concordance", by_row=False)
    frailties = _mean_of("frailties", by_row=False)
    variances = _mean_of("variances", by_row=False)

    @property
    def cox_fits(self) -> tuple[FittedCox, ...]:
        """Each fit's rows and estimates, as arrays."""
        return tuple(fit.fitted for fit in self.fits)

    @checks_options()
    def fitted_tables(self) -> Iterator[pd.DataFrame]:
        """The table that each fit was fitted to."""
        for fit in self.fits:
            yield from fit.fitted_tables()

    def _have_same_rows(self) -> bool:
        first, *others = self.cox_fits
        return all(
            first.design.index.equals(other.design.index)
            and np.array_equal(first.design.rows, other.design.rows)
            and np.array_equal(first.data.response.status, other.data.response.status)
            for other in others
        )

    @property
    def baseline_cumulative_hazard_function(self) -> Any:
        """`baseline_cumulative_hazard` as a step function for each stratum."""
        return curves.step_functions(self.baseline_cumulative_hazard)

    @property
    def baseline_cumulative_hazard(self) -> pd.DataFrame:
        """The mean of the fits' baseline hazards, at the event times of any of them.

        Columns are ``stratum``, ``time``, ``n_events`` (a mean), ``cumulative_hazard`` and
        ``n_imputations``, the number of fits that have the stratum and enter its means.
        """
        each = [curves.by_stratum(fit.baseline_cumulative_hazard) for fit in self.fits]
        labels = _merged_order([list(parts) for parts in each])
        frames, rare = [], []
        for label in labels:
            parts = [parts[label] for parts in each if label in parts]
            times, counts = np.concatenate([part[["time", "n_events"]] for part in parts]).T
            events = pd.Series(counts / len(parts), name="n_events").groupby(times).sum()
            steps = [
                curves.step_function(part["time"], part["cumulative_hazard"], events.index)
                for part in parts
            ]
            frame = events.rename_axis("time").reset_index()
            frames.append(
                frame.assign(cumulative_hazard=np.mean(steps, 0), n_imputations=len(parts))
            )
            if len(parts) < len(self.fits) and len(frame):
                rare.append(repr(label))
        if rare:
            warn(
                f"Some imputations have nobody in {first_rows(rare, 'group')}. Those baseline "
                "hazards are means over the others (see n_imputations). max_episode merges sparse "
                "strata."
            )
        pooled = pd.concat([frame for frame in frames if len(frame)], ignore_index=True)
        if labels != [None]:
            codes = np.repeat(np.arange(len(labels)), [len(frame) for frame in frames])
            pooled.insert(0, "stratum", pd.Categorical.from_codes(codes, labels))
        return pooled

    @property
    def concordance_se(self) -> float:
        """The standard error of `concordance`, by Rubin's rules."""
        each = np.array([(fit.concordance, fit.concordance_se**2) for fit in self.fits])
        return float(np.sqrt(pool_pointwise(*each.T)[1]))

    @checks_options()
    def schoenfeld_table(self, transform: Transform = "km") -> pd.DataFrame:
        """As for one fit, with the mean of each event's residuals.

        Parameters
        ----------
        transform
            As in `RecurrentPHRegResults.schoenfeld_table`.
        """
        if not self._have_same_rows():
            raise DataError(_OTHER_ROWS)
        tables = [fit.schoenfeld_table(transform) for fit in self.fits]
        shared = set.intersection(*(set(table["term"].cat.categories) for table in tables))
        tables = [table[table["term"].isin(shared)] for table in tables]
        return tables[0].assign(
            term=tables[0]["term"].cat.remove_unused_categories(),
            residual=np.mean([table["residual"].to_numpy() for table in tables], axis=0),
        )

    @checks_options()
    def test_proportional_hazards(
        self, transform: Transform = "km", *, terms: bool = True, refit_frailties: bool = False
    ) -> pd.DataFrame:
        """The fits' tests of proportional hazards, combined by the D2 rule.

        ``chi2`` is D2 times ``df``, and ``pvalue`` is from D2's F distribution (Li, Meng,
        Raghunathan and Rubin, 1991).

        Parameters
        ----------
        transform, terms, refit_frailties
            As in `RecurrentPHRegResults.test_proportional_hazards`.
        """
        options = {"terms": terms, "refit_frailties": refit_frailties}
        return combining.pool_tests(
            [fit.test_proportional_hazards(transform, **options) for fit in self.fits]
        )

    @checks_options()
    def model_tests(self) -> pd.DataFrame:
        """The fits' tests that every coefficient is 0, combined by the D2 rule."""
        return combining.pool_tests([fit.model_tests() for fit in self.fits])

    @property
    def random_effects(self) -> dict[str, pd.Series]:
        """The mean of each random term's predicted effects on the log hazard, by group."""
        each = [fit.random_effects for fit in self.fits]
        return {name: sum(own[name] for own in each) / len(each) for name in each[0]}

    @property
    def kendall_tau(self) -> float | None:
        """Kendall's tau between two times of one subject, at the pooled variance; or None."""
        first = self.cox_fits[0]
        if (
            self.theta is None
            or len(terms := first.design.random_terms) + bool(first.data.drawn) != 1
        ):
            return None
        return FAMILIES[terms[0].distribution if terms else "gamma"](self.theta).kendall_tau

    def _profiled_fits(self, term: str | None) -> list[RecurrentPHRegResults]:
        first = self.cox_fits[0]
        drawn = first.data.drawn
        if drawn is not None and (
            not first.design.random_terms or term in (None, drawn.groups.name)
        ):
            raise DataError(
                "theta is the imputation model's, and the Cox fits have no likelihood for it. See "
                "imputation_model, or name another random term with term=."
            )
        return self.fits

    @checks_options()
    def test_theta(self, *, term: str | None = None) -> LikelihoodRatio:
        """The test of theta = 0: Rubin's rules on the roots of the fits' statistics, one-sided.

        Parameters
        ----------
        term : str, optional
            The random term, if there are several.
        """
        return profiles.test_zero(self._profiled_fits(term), term)

    @checks_options(advice=advice.INTERVALS)
    def theta_conf_int(
        self, alpha: float = 0.05, *, term: str | None = None
    ) -> tuple[float, float]:
        """An interval for theta that allows for its spread over the imputations.

        Each fit's signed root of the likelihood ratio gives a distribution function for theta. The
        limits are where the mean of these is ``alpha / 2`` and ``1 - alpha / 2``.

        Parameters
        ----------
        alpha : float
            The interval has level ``1 - alpha``.
        term : str, optional
            The random term, if there are several.
        """
        return profiles.interval(self._profiled_fits(term), term, alpha)

    @checks_options()
    def theta_profile(
        self, thetas: ArrayLike | None = None, *, term: str | None = None
    ) -> pd.DataFrame:
        """The means of the fits' profiles: ``theta``, ``llf``, and ``chi2`` from its highest value.

        It leaves out the spread of theta over the imputations, which `theta_conf_int` includes.

        Parameters
        ----------
        thetas : array_like, optional
            By default, values that reach a little past the 95% interval.
        term : str, optional
            The random term, if there are several.
        """
        fits = self._profiled_fits(term)
        grid = theta_grid(self, profiles.estimates(fits, term).mean(), thetas, term=term)
        return profiles.mean_profile(fits, term, grid)

    @checks_options(advice=advice.INTERVALS)
    def variance_table(self, alpha: float | None = 0.05) -> pd.DataFrame:
        """Each random term's mean variance, with `theta_conf_int` and `test_theta`.

        Parameters
        ----------
        alpha : float or None
            Intervals have level ``1 - alpha``. None leaves them out, which is much faster.
        """
        terms = self.cox_fits[0].design.random_terms
        self._profiled_fits(terms[0].name if terms else None)
        table = self.fits[0].variance_table(None).assign(variance=self.variances)
        if alpha is not None:
            table = table.reindex(columns=["variance", "lower", "upper", "chi2", "pvalue"])
        for term in table.index[table["chi2"].notna()]:
            table.loc[term, ["chi2", "pvalue"]] = self.test_theta(term=term)[:2]
            if alpha is not None:
                table.loc[term, ["lower", "upper"]] = self.theta_conf_int(alpha, term=term)
        return table

    @checks_options()
    def term_table(self) -> pd.DataFrame:
        """Wald tests: one for each coefficient, and a linear and a nonlinear one for each spline.

        A line with a ``coef`` is pooled by Rubin's rules, and a nonlinear test by the D2 rule.
        """
        return combining.pool_term_tables([fit.term_table() for fit in self.fits], self.df_complete)

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        is_hidden = report.hidden_columns(self.cox_fits[0].data.layout)
        return super()._coefficient_table(alpha)[~is_hidden]

    def _extra_tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        if not report.hidden_columns(self.cox_fits[0].data.layout).any():
            return []
        return [("Splines", report.spline_lines(self.term_table(), list(self.params.index)))]

    def _facts(self) -> list[tuple[str, str]]:
        first = self.cox_fits[0]
        design = first.design
        facts = super()._facts()
        if len(design.clusters) > 1:
            facts += [
                (f"Clusters of {way.name}", f"{len(way.labels):,}") for way in design.clusters
            ]
        if design.whole_terminal is not None:
            facts.append(("Terminal events", f"{(design.whole_terminal == 1).sum():,}"))
        for transform in first.data.transforms:
            facts.append((transform.term.name, transform.expression or f"a {transform.kind}"))
        if len(design.random_terms) + bool(first.data.drawn) > 1:
            for name, variance in self.variances.items():
                facts.append((f"Variance of {name} (mean)", format_number(variance)))
        return [*facts, ("Standard errors", self.description.errors)]


def _merged_order(lists: list[list[Any]]) -> list[Any]:
    """The labels of all the lists, each new one straight after the one that it followed."""
    merged: list[Any] = []
    for labels in lists:
        place = 0
        for label in labels:
            if label not in merged:
                merged.insert(place, label)
            place = merged.index(label) + 1
    return merged
