"""The pooled fits of a cohort whose earlier episodes were imputed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import State, rebuild, stored
from recsurv_sm.base.storage import Storable
from recsurv_sm.cox import RecurrentPHRegResults
from recsurv_sm.cox.data import DrawnFrailty
from recsurv_sm.formula import DesignData, Groups, caller_env
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.imputation.completed import Imputations
from recsurv_sm.imputation.pooled.cox import PooledCoxResults
from recsurv_sm.imputation.pooled.stored_fit import from_outline, to_outline
from recsurv_sm.imputation.spec import EpisodeSpec
from recsurv_sm.results.base import LabelledResults
from recsurv_sm.results.description import Description


def _from_release(state: State) -> State:
    """Release 0.1 kept drawn frailties with the imputations, and added them to each offset."""
    drawn = state["imputations"].get("log_frailty")
    imputations = rebuild(Imputations, state["imputations"])
    fits = state["fits"]
    if drawn is not None:
        fits = [_out_of_offset(fit, drawn[:, k], imputations) for k, fit in enumerate(fits)]
    return {"fits": fits, "imputations": imputations}


def _out_of_offset(
    fit: RecurrentPHRegResults, log_frailty: Floats, imputations: Imputations
) -> RecurrentPHRegResults:
    cox = fit.fitted
    assert cox.design.offset is not None
    codes = imputations.subject[cox.design.rows]
    subjects = Groups(str(imputations.ids.name), codes, imputations.ids)
    data = replace(
        cox.data,
        design=replace(cox.design, offset=cox.design.offset - log_frailty[codes]),
        drawn=DrawnFrailty(subjects, log_frailty, imputations.theta or 0.0),
    )
    return RecurrentPHRegResults.from_fitted(replace(cox, data=data))


@stored("episode_mice", "fits imputations", migrations=[_from_release])
class EpisodeMICEResults(PooledCoxResults):
    """Cox fits pooled over imputations of the earlier episodes, as `rec_ev_fit` returns them.

    It has all that `PooledCoxResults` has.

    Attributes
    ----------
    params : Series
        The formula's terms, then the prior time at risk (except with the ``"joint"`` imputer).
    fits : list of RecurrentPHRegResults
        The Cox fit of each completed data set.
    imputation_model : results or None
        The imputer's fitted model.
    imputer, time_scale : str
        The imputer's name, and the clock.
    max_episode : int or None
        Rows with this many earlier episodes or more share a baseline hazard.
    converged : bool
        Whether every fit converged.
    cautions : tuple of str
        Reasons not to trust the numbers, such as a large share of imputed counts.
    """

    _title = "Cox model with imputed earlier episodes"

    @checks_options()
    def __init__(self, fits: Sequence[RecurrentPHRegResults], imputations: Imputations) -> None:
        super().__init__(fits)
        spec = fits[0].fitted.data.episodes
        assert isinstance(spec, EpisodeSpec)
        data = DesignData.of(fits[0].fitted.design, imputations.frame, xnames=spec.column_names)
        self.model = replace(self.model, data=data)
        self._imputations = imputations
        self._spec = spec
        self.imputation_model = imputations.model
        self.imputer = imputations.imputer
        self.n_subjects = imputations.n_subjects
        self.time_scale = spec.time_scale
        self.max_episode = spec.max_episode
        self.cov_type = fits[0].cov_type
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
        """One completed data set, laid out as `EpisodeMICEData.data` is.

        Parameters
        ----------
        imputation : int
            From 1 to ``n_imputations``.
        """
        if not pd.api.types.is_integer(imputation) or not 1 <= imputation <= self.n_imputations:
            raise DataError(f"The imputations are numbered 1 to {self.n_imputations}.")
        return self._imputations.completed(imputation - 1)

    @checks_options()
    def fitted_tables(self) -> Iterator[pd.DataFrame]:
        """Each completed data set in turn."""
        return map(self._imputations.completed, range(self.n_imputations))

    @property
    def subjects(self) -> pd.DataFrame:
        """What was observed of each subject in the rows that were fitted.

        The columns are ``prior_time``, ``follow_up`` (time at risk in the study), ``n_events``, and
        whether the count before entry was ``imputed``.
        """
        record, data = self._imputations, self.cox_fits[0].data
        response, rows = data.response, data.design.rows
        prior_time, _ = self._spec.prior_risk(record.frame, caller_env())
        by_row = {
            "prior_time": np.abs(prior_time[rows]),
            "follow_up": response.stop - (0.0 if response.start is None else response.start),
            "n_events": response.status.astype(np.int64),
        }
        totals = {"prior_time": "max", "follow_up": "sum", "n_events": "sum"}
        table = pd.DataFrame(by_row).groupby(record.subject[rows]).agg(totals)
        return table.assign(imputed=record.imputed[table.index]).set_axis(record.ids[table.index])

    @property
    def notes(self) -> tuple[str, ...]:
        """What the fits and the imputer noted, and whether to use more imputations."""
        return (*self._imputations.cautions, *super().notes, *self._imputations.notes)

    @property
    def cautions(self) -> tuple[str, ...]:
        """Reasons not to trust the numbers, each of which was a warning."""
        return (*self._imputations.cautions, *super().cautions)

    @property
    def description(self) -> Description:
        """How the model was fitted, as `regression_table` reports it."""
        described = super().description
        return replace(described, rows={"Imputer": self.imputer, **described.rows})

    def _unit_counts(self) -> dict[str, int]:
        return super()._unit_counts() | {"n_subjects": self.n_subjects}

    def _facts(self) -> list[tuple[str, str]]:
        response, imputations, *others = super()._facts()
        counts = [("Subjects", f"{self.n_subjects:,}")]
        record = self._imputations
        analysed = pd.unique(record.subject[self.cox_fits[0].design.rows])
        counts.append(("Subjects imputed", f"{record.imputed[analysed].sum():,}"))
        return [
            response,
            ("Time scale", "gap time" if self.time_scale == "gap" else "counting process"),
            ("Imputer", self.imputer),
            imputations,
            *counts,
            *(fact for fact in others if fact[0] != "Subjects"),
        ]

    def _extra_tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        model = self.imputation_model
        own = model.summary(alpha).frames[:1] if isinstance(model, LabelledResults) else []
        return [*super()._extra_tables(alpha), *(("Imputation model", table) for _, table in own)]

    @checks_options()
    def to_state(self) -> dict[str, Any]:
        """The fits, the caller's data and the imputed counts."""
        record, model = self._imputations, self.imputation_model
        if not isinstance(model, Storable | None):
            record = replace(
                record, model=to_outline(model) if hasattr(model, "cov_params") else None
            )
        return {"fits": self.fits, "imputations": record}

    @classmethod
    @checks_options()
    def from_state(cls, state: dict[str, Any]) -> EpisodeMICEResults:
        """The result that `to_state` described.

        Parameters
        ----------
        state : dict
        """
        record = state["imputations"]
        if isinstance(record.model, dict):
            record = replace(record, model=from_outline(record.model))
        return cls(state["fits"], record)
