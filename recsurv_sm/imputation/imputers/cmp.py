"""The published imputer: a COM-Poisson model of each subject's count, carried back in time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.counts.covariance import estimate_covariance
from recsurv_sm.counts.distribution import series
from recsurv_sm.counts.model import COMPoisson
from recsurv_sm.counts.results import COMPoissonResults
from recsurv_sm.counts.solver.fit import CountFit, fit_compoisson
from recsurv_sm.episodes.histories import Histories
from recsurv_sm.imputation.imputers.protocol import Draw

MAX_EXPECTED = 5_000
_MIRECSURV_LEAST_LOG_NU = 0.05


class CMPImputer:
    """Impute from a COM-Poisson regression of each subject's observed count.

    The covariates are those at entry, and the mean is proportional to time at risk. Each
    imputation draws the parameters anew, and then a count for the time at risk before entry, given
    the covariates that acted then and given that it is at least ``min_prior``.
    """

    name = "cmp"
    max_episode = None
    honours = ("since_entry", "min_prior")
    _parametrization: Literal["mean", "rate"] = "mean"

    def fit(self, histories: Histories) -> FittedCMP:
        """Fit the count model to the observed follow-up."""
        first = histories.first_row
        exog = np.column_stack([np.ones(len(first)), histories.exog[first]])
        offset = histories.offset[first]
        # The exposure is relative to the offset at entry.
        relative = np.exp(histories.offset - offset[histories.subject])
        exposure = histories.total((histories.stop - histories.start) * relative)
        exposure += histories.dropped_time
        followed = exposure > 0
        if not followed.any():
            raise DataError("No subject has any time at risk, so no rate can be estimated.")
        counts = histories.n_events + histories.dropped_events
        weights = histories.weights[first][followed]
        model = COMPoisson(
            pd.Series(counts[followed], name="episodes"),
            pd.DataFrame(exog[followed], columns=["Intercept", *histories.exog_names]),
            offset=np.log(exposure[followed]) + offset[followed],
            weights=weights / weights.mean(),
            parametrization=self._parametrization,
        )
        fit = fit_compoisson(
            model.endog,
            model.exog,
            offset=model.offset,
            weights=model.weights,
            parametrization=self._parametrization,
        )
        unknown = np.flatnonzero(histories.unknown)
        fitted = FittedCMP(
            model=COMPoissonResults(model, fit, estimate_covariance(model, fit, None, None)),
            fit=fit,
            by_mean=self._parametrization == "mean",
            n_subjects=len(first),
            unknown=unknown,
            exog=np.column_stack([np.ones(len(unknown)), histories.exog_before[unknown]]),
            offset=np.log(histories.prior_time[unknown]) + histories.offset_before[unknown],
            least=np.broadcast_to(histories.min_prior, len(first))[unknown],
            notes=self._notes(int((~followed).sum())),
            warnings=_warnings(fit),
        )
        fitted.check_size(histories.ids)
        return fitted

    def _notes(self, n_unfollowed: int) -> tuple[str, ...]:
        if not n_unfollowed:
            return ()
        return (
            f"The imputation model leaves out subjects with no time at risk ({n_unfollowed:,}).",
        )


class MiRecSurvImputer(CMPImputer):
    """The variant in R's miRecSurv 1.0.2, for reproducing published work.

    Time at risk multiplies lambda, not the mean; log nu is at least 0.05; and the parameters are
    drawn once for all imputations.
    """

    name = "mirecsurv"
    _parametrization = "rate"

    def _notes(self, n_unfollowed: int) -> tuple[str, ...]:
        return (
            *super()._notes(n_unfollowed),
            'The "mirecsurv" imputer draws its parameters once and allows no overdispersion, so '
            "the intervals leave out some of the imputation's uncertainty.",
        )


def _warnings(fit: CountFit) -> tuple[str, ...]:
    if fit.boundary == "infinity":
        return (
            "The observed counts hardly vary, so the imputed ones do not either, and the intervals "
            'leave out their uncertainty. Try imputer="history".',
        )
    return () if fit.converged else ("The imputation model did not converge.",)


def truncated_quantiles(uniforms: Floats, log_lambda: Floats, nu: float, least: Floats) -> Floats:
    """COM-Poisson counts given that each is ``least`` or more, however unlikely that is.

    Each is the first k at which P(K > k) <= (1 - u) P(K >= least), found by bisection on logs.
    """
    low = least - 1.0  # Always too low.
    high = np.full(len(low), np.inf)
    target = np.log1p(-uniforms) + series.log_tails(low, log_lambda, nu)[1]
    while len(rows := np.flatnonzero(high - low > 1)):
        # Until a count is high enough, the distance from the least one doubles.
        doubled = np.maximum(2 * low[rows] - least[rows] + 1, least[rows])
        trial = np.minimum(doubled, np.ceil((low[rows] + high[rows]) / 2))
        is_short = series.log_tails(trial, log_lambda[rows], nu)[1] > target[rows]
        low[rows[is_short]] = trial[is_short]
        high[rows[~is_short]] = trial[~is_short]
    return high


@dataclass(frozen=True)
class FittedCMP:
    """A count model, with the covariates and log prior time of the subjects to be imputed."""

    model: COMPoissonResults
    fit: CountFit
    by_mean: bool
    n_subjects: int
    unknown: Ints
    exog: Floats
    offset: Floats
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    shared_noise: Floats | None = None
    least: Floats | None = None

    def start(self, rng: np.random.Generator) -> FittedCMP:
        """In miRecSurv's variant, draw the parameters for all imputations."""
        return self if self.by_mean else replace(self, shared_noise=self._noise(rng))

    def draw(self, rng: np.random.Generator) -> Draw:
        """Draw the parameters, and then each count by inverting its distribution function."""
        noise = self._noise(rng) if self.shared_noise is None else self.shared_noise
        predictor, nu = self._parameters(noise)
        uniforms = rng.random(self.n_subjects)[self.unknown]
        counts = np.zeros(self.n_subjects, np.int64)
        limit = 100.0 * MAX_EXPECTED
        if self._log_means(predictor, nu).max() > np.log(limit):
            raise DataError(
                "The imputation model is too uncertain: one draw of its parameters expects over "
                f"{limit:,.0f} earlier episodes of a subject. Give it fewer covariates, with "
                "EpisodeMICEData.set_imputer(formula=...), or merge sparse levels."
            )
        if self.by_mean:
            counts[self.unknown] = series.quantiles_at_mean(uniforms, np.exp(predictor), nu)
        else:
            counts[self.unknown] = series.quantiles(uniforms, predictor, nu)
        if self.least is not None and (bounded := self.least > 0).any():
            log_lambda = predictor[bounded]
            if self.by_mean:
                log_lambda = series.log_lambda_at_mean(np.exp(log_lambda), nu)
            counts[self.unknown[bounded]] = truncated_quantiles(
                uniforms[bounded], log_lambda, nu, self.least[bounded]
            )
        return Draw(counts)

    def check_size(self, ids: pd.Index) -> None:
        """Refuse counts that can only come from a mistake."""
        log_means = self._log_means(*self._parameters(np.zeros(len(self.fit.params))))
        absurd = log_means > np.log(MAX_EXPECTED)
        if absurd.any():
            raise DataError(
                f"Over {MAX_EXPECTED:,} earlier episodes are expected of "
                f"{first_rows(ids[self.unknown[absurd]], 'subject')}. Check that the prior time "
                "(old_ind) is in the same unit as the times in Surv()."
            )

    def _log_means(self, predictor: Floats, nu: float) -> Floats:
        """Roughly, for the rate parametrisation."""
        return predictor if self.by_mean else predictor / nu

    def _noise(self, rng: np.random.Generator) -> Floats:
        """A normal draw through the symmetric root, which no change of units alters."""
        cov = self.fit.cov_root @ self.fit.cov_root.T
        sd = np.sqrt(np.diag(cov))
        scale = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
        root = (vectors * np.sqrt(np.where(values > 1e-12, values, 0.0))) @ vectors.T
        return sd * (root @ rng.standard_normal(len(sd)))

    def _parameters(self, noise: Floats) -> tuple[Floats, float]:
        """Each unknown subject's linear predictor, and nu."""
        params = np.where(self.fit.aliased, 0.0, self.fit.params)
        predictor = self.exog @ (params[:-1] + noise[:-1]) + self.offset
        if self.by_mean:
            # Near 0, log nu has a vast standard error and is far from normal; nu itself is not.
            return predictor, float(np.exp(params[-1]) * max(1 + noise[-1], 0.0))
        return predictor, float(np.exp(max(params[-1] + noise[-1], _MIRECSURV_LEAST_LOG_NU)))
