"""Pooling the fits of several completed data sets."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from recsurv_sm.base import advice
from recsurv_sm.base.errors import warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.cox import RecurrentPHRegResults
from recsurv_sm.imputation.pooled.cox import PooledCoxResults
from recsurv_sm.imputation.pooled.means import PooledGhoshLinResults
from recsurv_sm.imputation.pooled.results import PooledResults, checked_fits
from recsurv_sm.marginal import GhoshLinResults


@checks_options(advice=advice.POOLING)
def pool(results: Iterable[Any], *, df_complete: float | None = None) -> PooledResults:
    """Combine fits of the same model to several completed data sets, by Rubin's rules.

    Parameters
    ----------
    results : list of results
        Two or more fits with ``params`` and ``cov_params()``, from statsmodels or from this
        package. Robust covariances are pooled like any others.
    df_complete : float, optional
        The degrees of freedom that one fit would have if no data were missing. By default, events
        minus coefficients for a Cox model; otherwise the fits' ``df_resid`` (clusters less one,
        for statsmodels' clustered errors), or infinity if they have none.

    Returns
    -------
    PooledResults
        Fits of `coxph` give a `PooledCoxResults`, which also has their curves, predictions,
        residuals and test of proportional hazards. Fits of `ghosh_lin` keep their predictions too.

    Notes
    -----
    With m estimates Q_i and their covariances U_i, the pooled estimate is the mean of Q_i. Its
    covariance is U + (1 + 1/m) B, where U is the mean of U_i and B the sample covariance of Q_i.

    References
    ----------
    Rubin (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation.
    Biometrika 86, 948-955.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> cohort = rs.simulate_cohort(n=200, seed=1)
    >>> formula = "Surv(start, stop, status) ~ x1 + x2"
    >>> imputed = rs.EpisodeMICEData(formula, cohort, id="id", old_ind="prior_time", seed=1)
    >>> own = formula + " + log1p(earlier_episodes) + cluster(id)"
    >>> rs.pool([rs.coxph(own, imputed.next_sample()) for _ in range(3)]).n_imputations
    3
    """
    fits = checked_fits(results)
    kind = PooledResults
    if all(isinstance(fit, RecurrentPHRegResults) for fit in fits):
        kind = PooledCoxResults
    elif all(isinstance(fit, GhoshLinResults) for fit in fits):
        kind = PooledGhoshLinResults
    pooled = kind(fits, df_complete=df_complete)
    for note in pooled._partly_aliased_notes():
        warn(note)
    return pooled
