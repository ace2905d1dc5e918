"""Ghosh-Lin fits pooled by Rubin's rules, with their predictions."""

from __future__ import annotations

from recsurv_sm.base.schema import stored
from recsurv_sm.imputation.pooled.results import PooledResults
from recsurv_sm.marginal import methods
from recsurv_sm.marginal.fitted import FittedMeans


@stored("pooled_ghosh_lin", "fits df_complete")
class PooledGhoshLinResults(PooledResults):
    """Fits of `ghosh_lin` pooled by Rubin's rules, with the predictions of a single fit.

    Parameters
    ----------
    fits, df_complete
        As in `pool`.
    """

    time_range = property(methods.time_range)
    predict_episodes = methods.predict_episodes
    standardize = methods.standardize

    @property
    def mean_fits(self) -> tuple[FittedMeans, ...]:
        """Each fit's rows and estimates, as arrays."""
        return tuple(fit.fitted for fit in self.fits)
