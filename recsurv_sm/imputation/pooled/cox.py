"""Prediction and diagnostics for Cox fits pooled over imputations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq

from recsurv_sm.base import advice
from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import stored
from recsurv_sm.cox.diagnostics.proportional import Transform
from recsurv_sm.cox.diagnostics.tests import theta_grid
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.prediction import curves, methods
from recsurv_sm.imputation.pooled.results import PooledResults
from recsurv_sm.results.base import LikelihoodRatio
from recsurv_sm.results.rubin import pool_pointwise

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
        return _d2([fit.test_proportional_hazards(transform, **options) for fit in self.fits])

    @checks_options()
    def model_tests(self) -> pd.DataFrame:
        """The fits' tests that every coefficient is 0, combined by the D2 rule."""
        return _d2([fit.model_tests() for fit in self.fits])

    @property
    def kendall_tau(self) -> float | None:
        """theta / (theta + 2), at the pooled theta; None without frailty."""
        return None if (theta := self.theta) is None else theta / (theta + 2)

    def _profiled_fits(self) -> list[Any]:
        if self.fits[0].theta is None and self.theta is not None:
            raise DataError(
                "theta is the imputation model's, and the Cox fits have no likelihood for it. See "
                "imputation_model."
            )
        return self.fits

    @checks_options()
    def test_theta(self) -> LikelihoodRatio:
        """The test of theta = 0: Rubin's rules on the roots of the fits' statistics, one-sided."""
        roots = np.sqrt([fit.test_theta().statistic for fit in self._profiled_fits()])
        mean, variance, df = pool_pointwise(roots, np.ones_like(roots))
        z = float(mean / np.sqrt(variance))
        return LikelihoodRatio(z**2, float(stats.t.sf(z, df)) if z else 1.0, 1)

    @checks_options(advice=advice.INTERVALS)
    def theta_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """An interval for theta that allows for its spread over the imputations.

        Each fit's signed root of the likelihood ratio gives a distribution function for theta. The
        limits are where the mean of these is ``alpha / 2`` and ``1 - alpha / 2``.

        Parameters
        ----------
        alpha : float
            The interval has level ``1 - alpha``.
        """
        fits = self._profiled_fits()
        lowers, uppers = zip(*(fit.theta_conf_int(alpha) for fit in fits), strict=True)
        estimates = [fit.theta for fit in fits]

        def below(theta: float) -> float:
            chi2 = [fit.theta_profile(theta)["chi2"].iloc[0] for fit in fits]
            return float(
                stats.norm.cdf(np.sign(theta - np.array(estimates)) * np.sqrt(chi2)).mean()
            )

        lower = _crossing(lambda theta: alpha / 2 - below(theta), min(lowers), max(estimates))
        if max(uppers) == np.inf:
            return lower, np.inf
        return lower, _crossing(lambda t: below(t) - 1 + alpha / 2, max(uppers), min(estimates))

    @checks_options()
    def theta_profile(self, thetas: Any = None) -> pd.DataFrame:
        """The means of the fits' profiles: ``theta``, ``llf``, and ``chi2`` from its highest value.

        It leaves out the spread of theta over the imputations, which `theta_conf_int` includes.

        Parameters
        ----------
        thetas : array_like, optional
            By default, values that reach a little past the 95% interval.
        """
        fits = self._profiled_fits()
        thetas = theta_grid(self, self.theta, thetas)
        # The peak of the mean lies among the fits' own peaks.
        peaks = np.linspace(min(fit.theta for fit in fits), max(fit.theta for fit in fits), 9)
        llf = np.mean([fit.theta_profile(np.append(thetas, peaks))["llf"] for fit in fits], axis=0)
        asked = llf[: len(thetas)]
        return pd.DataFrame({"theta": thetas, "llf": asked, "chi2": 2 * (llf.max() - asked)})


def _crossing(excess: Callable[[float], float], outer: float, inner: float) -> float:
    """Where ``excess`` falls to 0 on the way in; ``outer`` itself if it has already."""
    return outer if excess(outer) <= 0 else float(brentq(excess, outer, inner, rtol=1e-6))


def _d2(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Combine m chi-squared statistics d, each with k degrees of freedom.

    With r = (1 + 1/m) var(sqrt(d)), D2 = (mean(d) / k - r (m + 1) / (m - 1)) / (1 + r) is referred
    to F with k and k^(-3/m) (m - 1) (1 + 1/r)^2 degrees of freedom.
    """
    m = len(tables)
    chi2, dfs = (np.array([table[name] for table in tables]) for name in ("chi2", "df"))
    k, agreed = dfs.max(axis=0), np.ptp(dfs, axis=0) == 0
    if not agreed.all():
        warn(
            f"The degrees of freedom of {first_rows(tables[0].index[~agreed], 'test')} differ "
            "between the imputations, so the result is NaN. Merge sparse levels or strata."
        )
    r = (1 + 1 / m) * np.sqrt(chi2).var(axis=0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        d2 = np.maximum(chi2.mean(axis=0) / k - r * (m + 1) / (m - 1), 0) / (1 + r)
        df_denom = np.minimum(k ** (-3 / m) * (m - 1) * (1 + 1 / r) ** 2, 1e10)
    d2[~agreed] = np.nan
    columns = {"chi2": k * d2, "df": k, "pvalue": stats.f.sf(d2, k, df_denom)}
    return pd.DataFrame(columns, index=tables[0].index)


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
