"""The caller's data together with what was imputed, from which any completed data set follows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.schema import State, stored
from recsurv_sm.episodes.cohort import free_name, whole_numbers, with_columns


def _from_release(state: State) -> State:
    state.pop("log_frailty", None)  # Each fit now keeps its own.
    return {"cautions": ()} | state


@stored(
    "imputations",
    "frame subject seen ids imputed counts covariates n_subjects imputer model theta notes "
    "cautions",
    migrations=[_from_release],
)
@dataclass(frozen=True)
class Imputations:
    """Several imputations of one cohort. They are numbered from 0 here."""

    frame: pd.DataFrame
    subject: Ints
    """For each row of the frame, its subject's position in ``ids``; -1 if it was left out."""
    seen: Floats
    ids: pd.Index
    imputed: Bools
    counts: Ints
    """Episodes before entry: subjects by imputations."""
    covariates: list[dict[Any, Any]]
    """For each imputation, the subjects' values of each covariate that was completed."""
    n_subjects: int
    imputer: str
    model: Any
    theta: float | None
    notes: tuple[str, ...]
    cautions: tuple[str, ...]
    """The known ways in which the imputer can bias the fit of this cohort."""

    def _prior(self, number: int) -> Floats:
        return np.append(self.counts[:, number], np.nan)[self.subject]

    def _covariates(self, number: int) -> dict[Any, Any]:
        completed, kept = {}, np.flatnonzero(self.subject >= 0)
        for name, values in self.covariates[number].items():
            completed[name] = self.frame[name].copy()
            completed[name].iloc[kept] = values.take(self.subject[kept])
        return completed

    def completed(self, number: int) -> pd.DataFrame:
        """A copy of the frame, with one imputation filled in."""
        prior = self._prior(number)
        added = {
            free_name(self.frame, "prior_episodes"): whole_numbers(prior),
            free_name(self.frame, "earlier_episodes"): whole_numbers(prior + self.seen),
        }
        return with_columns(self.frame, self._covariates(number) | added).copy()

    def side_by_side(self) -> pd.DataFrame:
        """A copy of the frame, with a column for each imputation of each imputed variable."""
        numbers = range(self.counts.shape[1])
        each = [
            {"earlier_episodes": whole_numbers(self._prior(k) + self.seen)} | self._covariates(k)
            for k in numbers
        ]
        added = {
            free_name(self.frame, f"{name}_{k + 1}"): each[k][name]
            for name in each[0]
            for k in numbers
        }
        return pd.concat([self.frame, pd.DataFrame(added, index=self.frame.index)], axis=1)
