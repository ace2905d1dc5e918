"""What became of each row that `make_episodes` was given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools
from recsurv_sm.base.errors import first_rows
from recsurv_sm.base.schema import stored
from recsurv_sm.base.storage import Storable

# The outcomes that need no warning.
_ORDINARY = {"followed", "returned", "died", "event", "known prior", "applied", "in force at entry"}


@stored("episode_report", "subjects episodes changes")
@dataclass(frozen=True, repr=False, eq=False)
class EpisodeReport(Storable):
    """The outcome of every row given to `make_episodes`. Print it to see the counts.

    Parameters
    ----------
    subjects, episodes, changes : Series
        One outcome for each row of that table, with the table's index.
    """

    subjects: pd.Series
    episodes: pd.Series
    changes: pd.Series

    @property
    def counts(self) -> pd.Series:
        """The number of rows with each outcome, indexed by table and outcome."""
        counts = {name: rows.value_counts(sort=False) for name, rows in self._tables.items()}
        return pd.concat(counts, names=["table", "outcome"])

    @property
    def _tables(self) -> dict[str, pd.Series]:
        return {"subjects": self.subjects, "episodes": self.episodes, "changes": self.changes}

    def __repr__(self) -> str:
        lines = []
        for name, rows in self._tables.items():
            if len(rows):
                lines.append(f"{'rows of ' + name:<24}{len(rows):>10,}")
            for outcome, labels in _by_outcome(rows).items():
                where = "" if outcome in _ORDINARY else f"  {first_rows(labels)}"
                lines.append(f"  {outcome:<22}{len(labels):>10,}{where}")
        return "\n".join(lines)


def outcomes(index: pd.Index, rules: Mapping[str, Bools], otherwise: str) -> pd.Series:
    """Each row's outcome: the first of the rules that applies to it."""
    codes = np.select(list(rules.values()), np.arange(1, len(rules) + 1), 0)
    return pd.Series(pd.Categorical.from_codes(codes, [otherwise, *rules]), index, name="outcome")


def exceptions(report: EpisodeReport) -> str:
    """The outcomes that an analyst should hear about, as sentences; empty if there are none."""
    sentences = []
    for name, rows in report._tables.items():
        parts = [
            f"{len(labels):,} {outcome!r} ({first_rows(labels)})"
            for outcome, labels in _by_outcome(rows).items()
            if outcome not in _ORDINARY
        ]
        if parts:
            sentences.append(f"Of the {len(rows):,} rows of {name}: {'; '.join(parts)}.")
    return " ".join(sentences)


def _by_outcome(rows: pd.Series) -> dict[str, pd.Index]:
    labels = {outcome: rows.index[rows == outcome] for outcome in rows.cat.categories}
    return {outcome: found for outcome, found in labels.items() if len(found)}
