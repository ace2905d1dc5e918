"""The pooled fits of a cohort whose earlier episodes were imputed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Ints
from recsurv_sm.base.errors import DataError, refuse_rows
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.storage import Storable
from recsurv_sm.cox import RecurrentPHRegResults
from recsurv_sm.cox.prediction.new_rows import NewRows
from recsurv_sm.formula import require_column
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.imputation.completed import Imputations
from recsurv_sm.imputation.pooled.cox import PooledCoxMethods
from recsurv_sm.imputation.pooled.pooling import PooledResults
from recsurv_sm.imputation.pooled.stored_fit import from_outline, to_outline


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

    @checks_options()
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
        record = self._imputations
        n_columns = self.n_imputations * (1 + len(record.covariates[0]))
        check_memory(len(record.frame), n_columns, " Use completed_data(i), one at a time.")
        return record.side_by_side()

    @checks_options()
    def completed_data(self, imputation: int) -> pd.DataFrame:
        """One completed data set, numbered from 1, laid out as `EpisodeMICEData.data` is."""
        if not pd.api.types.is_integer(imputation) or not 1 <= imputation <= self.n_imputations:
            raise DataError(f"The imputations are numbered 1 to {self.n_imputations}.")
        return self._imputations.completed(imputation - 1)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the fits and the imputer noted, and whether to use more imputations."""
        return (*super().notes, *self._imputations.notes)

    def _read_rows(self, member: int, frame: Any, frailty: Any, strata: bool = True) -> NewRows:
        """Drawn frailties are an offset, which the fitted rows have and new ones lack."""
        drawn = self._imputations.log_frailty
        if drawn is None:
            return super()._read_rows(member, frame, frailty, strata)
        kind = frailty if isinstance(frailty, str) else None
        new = super()._read_rows(member, frame, 1 if kind == "subject" else frailty, strata)
        offset = new.offset
        if sign := (kind == "subject") - (frame is None):
            subjects = self._subjects_of(frame)
            offset = offset + np.where(subjects < 0, np.nan, sign * drawn[subjects, member])
        theta = (self.theta or 0.0) if kind == "marginal" else 0.0
        return replace(new, offset=offset, theta=theta)

    def _subjects_of(self, frame: pd.DataFrame | None) -> Ints:
        record, column = self._imputations, self.fits[0]._design.spec.columns.id
        if frame is None:
            return record.subject
        ids = require_column(frame, column, "id")
        subjects = record.ids.astype(object).get_indexer(pd.Index(ids, dtype=object))
        refuse_rows(
            (subjects < 0) & ids.notna().to_numpy(),
            frame.index,
            f"{column} names no subject that was fitted",
            'For a new subject, use frailty="marginal".',
        )
        return subjects

    def _unit_counts(self) -> dict[str, int]:
        return super()._unit_counts() | {"n_subjects": self.n_subjects}

    def _facts(self) -> list[tuple[str, str]]:
        response, imputations, *others = super()._facts()
        counts = [("Subjects", f"{self.n_subjects:,}")]
        record = self._imputations
        analysed = np.unique(record.subject[self.fits[0]._design.rows])
        counts.append(("Subjects imputed", f"{record.imputed[analysed].sum():,}"))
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

    @checks_options()
    def to_state(self) -> dict[str, Any]:
        """The fits, the caller's data and the imputed counts."""
        record, model = dict(vars(self._imputations)), self.imputation_model
        if not isinstance(model, Storable | None):
            record["model"] = to_outline(model) if hasattr(model, "cov_params") else None
        return {"fits": self.fits, "imputations": record}

    @classmethod
    @checks_options()
    def from_state(cls, state: dict[str, Any]) -> EpisodeMICEResults:
        """The result that `to_state` described."""
        record = dict(state["imputations"])
        if isinstance(record["model"], dict):
            record["model"] = from_outline(record["model"])
        return cls(state["fits"], Imputations(**record))
