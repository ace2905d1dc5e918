"""The pooled fits of a cohort whose earlier episodes were imputed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError
from recsurv_sm.base.storage import Storable
from recsurv_sm.cox import RecurrentPHRegResults
from recsurv_sm.imputation.outline import from_outline, to_outline
from recsurv_sm.imputation.pooled_cox import PooledCoxMethods
from recsurv_sm.imputation.pooling import PooledResults
from recsurv_sm.imputation.record import Imputations


class EpisodeMICEResults(PooledCoxMethods, PooledResults):
    """Cox fits pooled over imputations of the earlier episodes, as `rec_ev_fit` returns them.

    It has all that `PooledResults` has.

    Attributes
    ----------
    params : Series
        The formula's terms, then the prior time at risk (except with the ``"joint"`` imputer).
    fits : list of RecurrentPHRegResults
    imputation_model : results or None
        The imputer's fitted model.
    imputer, time_scale : str
    max_episode : int or None
    converged : bool
        Whether every fit converged.
    """

    _title = "Cox model with imputed earlier episodes"

    def __init__(self, fits: Sequence[RecurrentPHRegResults], imputations: Imputations) -> None:
        PooledResults.__init__(self, fits)
        self._imputations, spec = imputations, self.fits[0]._design.spec
        self.imputation_model, self.imputer = imputations.model, imputations.imputer
        self.time_scale, self.max_episode = spec.time_scale, spec.max_episode
        self.n_subjects, self.cov_type = imputations.n_subjects, fits[0].cov_type
        self.converged = all(fit.converged for fit in fits)
        if imputations.theta is not None:
            self.theta = imputations.theta

    @property
    def prior_counts(self) -> pd.DataFrame:
        """Episodes before entry, with a row for each subject and a column for each imputation."""
        record = self._imputations
        numbers = pd.RangeIndex(1, self.n_imputations + 1, name="imputation")
        return pd.DataFrame(record.counts.astype(np.int64), index=record.ids, columns=numbers)

    @property
    def imputed_data(self) -> pd.DataFrame:
        """The caller's data, then ``earlier_episodes_1`` and so on, a column for each imputation.

        Each counts the episodes before the row's start, both imputed and observed. An imputed
        covariate ``x`` adds ``x_1`` and so on.
        """
        return self._imputations.side_by_side()

    def completed_data(self, imputation: int) -> pd.DataFrame:
        """One completed data set, numbered from 1, laid out as `EpisodeMICEData.data` is."""
        if not pd.api.types.is_integer(imputation) or not 1 <= imputation <= self.n_imputations:
            raise DataError(f"The imputations are numbered 1 to {self.n_imputations}.")
        return self._imputations.completed(imputation - 1)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the fits and the imputer noted, and whether to use more imputations."""
        return (*super().notes, *self._imputations.notes)

    def _facts(self) -> list[tuple[str, str]]:
        response, imputations, *others = super()._facts()
        counts = [("Subjects", f"{self.n_subjects:,}")]
        counts.append(("Subjects imputed", f"{self._imputations.imputed.sum():,}"))
        return [
            response,
            ("Time scale", "gap time" if self.time_scale == "gap" else "counting process"),
            ("Imputer", self.imputer),
            imputations,
            *counts,
            *(fact for fact in others if fact[0] != "Subjects"),
            ("Standard errors", self.fits[0]._covariance_name()),
        ]

    def _extra_tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        model = self.imputation_model
        if not hasattr(model, "_coefficient_table"):
            return []
        return [("Imputation model", model._coefficient_table(alpha))]

    def to_state(self) -> dict[str, Any]:
        """The fits, the caller's data and the imputed counts."""
        record, model = dict(vars(self._imputations)), self.imputation_model
        if not isinstance(model, Storable | None):
            record["model"] = to_outline(model) if hasattr(model, "cov_params") else None
        return {"fits": self.fits, "imputations": record}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> EpisodeMICEResults:
        """The result that `to_state` described."""
        record = dict(state["imputations"])
        if isinstance(record["model"], dict):
            record["model"] = from_outline(record["model"])
        return cls(state["fits"], Imputations(**record))
