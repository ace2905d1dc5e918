"""The combinations of some columns' values that occur in a registry."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Ints
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.base.schema import stored

MISSING = "(missing)"


def sorted_codes(values: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes into the sorted distinct values, which end with `MISSING` if any is."""
    codes, found = pd.factorize(values, sort=True)
    levels = pd.Index(np.asarray(found))
    if (codes < 0).any():
        return np.where(codes < 0, len(levels), codes), levels.append(pd.Index([MISSING]))
    return codes, levels


@stored("registry_groups", "columns levels present")
@dataclass(frozen=True)
class CaseGroups:
    """Groups in sorted order. With no columns there is one group, ``all``."""

    columns: tuple[str, ...]
    levels: tuple[pd.Index, ...]
    present: Ints
    """The positions, in the full cross of the levels, of the combinations that occur."""

    @classmethod
    def of(cls, frame: pd.DataFrame, columns: Sequence[str]) -> CaseGroups:
        if not columns:
            return cls((), (), np.zeros(1, dtype=int))
        codes, levels = zip(*(sorted_codes(frame[name]) for name in columns), strict=True)
        crossed = np.ravel_multi_index(codes, [len(level) for level in levels])
        return cls(tuple(columns), levels, np.unique(crossed))

    def __len__(self) -> int:
        return len(self.present)

    def encode(self, frame: pd.DataFrame) -> Ints:
        """Each row's group."""
        crossed = np.zeros(len(frame), dtype=int)
        if not self.columns:
            return crossed
        known = np.ones(len(frame), dtype=bool)
        for name, level in zip(self.columns, self.levels, strict=True):
            own, found = sorted_codes(frame[name])
            codes = level.get_indexer(found)[own]
            crossed, known = crossed * len(level) + codes, known & (codes >= 0)
        known &= np.isin(crossed, self.present)
        if not known.all():
            raise DataError(
                f"In {first_rows(frame.index[~known])}, the values of {list(self.columns)} match "
                "no case in the registry."
            )
        return np.searchsorted(self.present, crossed)

    @property
    def labels(self) -> list[tuple[object, ...]]:
        """Each group's values."""
        if not self.columns:
            return [()]
        codes = np.unravel_index(self.present, [len(level) for level in self.levels])
        values = (level[code] for level, code in zip(self.levels, codes, strict=True))
        return list(zip(*values, strict=True))

    @property
    def texts(self) -> pd.Index:
        """Such as ``sex=F, region=north``."""
        return pd.Index(
            [", ".join(map("{}={}".format, self.columns, label)) or "all" for label in self.labels]
        )

    @property
    def index(self) -> pd.Index:
        if not self.columns:
            return self.texts
        index = pd.MultiIndex.from_tuples(self.labels, names=self.columns)
        return index if len(self.columns) > 1 else index.get_level_values(0)
