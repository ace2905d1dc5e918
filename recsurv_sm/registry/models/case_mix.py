"""The kinds of case in a registry (distinct rows of covariates), and how often each recurs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.schema import stored
from recsurv_sm.registry.models.points import summing

# With more distinct values than this, a function of a column is interpolated along it.
_MANY_VALUES = 10_000
_FIRST_KNOTS = 500
_SHORTEST_RUN = 20
_TOLERANCE = 1e-6


@stored("case_mix", "kinds kind pool daily inside", not_stored="along")
@dataclass(frozen=True)
class CaseMix:
    """For each row ``inside`` the registry's period: its kind, its pool and its cases a day.

    A pool is a stratum of incidence within a group. A row with gaps has the kind -1, and its rate
    is shared among the kinds of its pool, or else among all.
    """

    kinds: pd.DataFrame
    kind: Ints
    pool: Ints
    daily: Floats
    inside: Bools
    along: tuple[Ints, Floats] | None = None
    """If the kinds are many: runs of them that differ in one column, and that column's values."""

    @classmethod
    def of(
        cls,
        cases: pd.DataFrame,
        key: Sequence[str],
        usable: Bools,
        pool: Ints,
        daily: Floats,
        inside: Bools,
    ) -> CaseMix:
        """Rows are of one kind if they agree in the columns of ``key``."""
        rows = np.flatnonzero(usable)
        first, of_usable, along = _distinct_rows(cases[list(key)].take(rows))
        kind = np.full(len(cases), -1)
        kind[rows] = of_usable
        return cls(cases.take(rows[first]).reset_index(drop=True), kind, pool, daily, inside, along)

    @cached_property
    def _sums(self) -> tuple[sparse.csc_array, sparse.csc_array, Ints]:
        usable = self.kind >= 0
        pool_of_kind = np.zeros(len(self.kinds), int)
        pool_of_kind[self.kind[usable]] = self.pool[usable]
        by_kind = summing(
            np.maximum(self.kind, 0), len(self.kinds), np.where(usable, self.daily, 0)
        )
        return by_kind, summing(self.pool, self.pool.max() + 1, self.daily), pool_of_kind

    def rates(self, weights: Floats) -> Floats:
        """Cases a day, of each kind (rows) in each resample (columns)."""
        by_kind, by_pool, pool = self._sums
        weights = np.ascontiguousarray(weights.compress(self.inside, axis=1).T)
        rates, whole = by_kind @ weights, by_pool @ weights
        usable = summing(pool, len(whole)) @ rates
        rates *= np.divide(whole, usable, out=np.zeros_like(whole), where=usable > 0)[pool]
        return rates * (whole.sum(axis=0) / np.maximum(rates.sum(axis=0), 1e-300))

    def influence(self, values: Floats) -> Floats:
        """What each row adds to ``rates @ values``: the derivative by its weight."""
        usable = self.kind >= 0
        if usable.all():
            return self.daily * values[self.kind]
        whole = np.bincount(self.pool, self.daily)
        known = np.bincount(self.pool, np.where(usable, self.daily, 0))
        own = np.where(usable, values[self.kind], 0)
        inverse = np.divide(1, known, out=np.zeros_like(known), where=known > 0)
        mean = (np.bincount(self.pool, self.daily * own) * inverse)[self.pool]
        beyond_mean = np.where(usable, (own - mean) * (whole * inverse)[self.pool], 0)
        return self.daily * (mean + beyond_mean) * whole.sum() / whole[known > 0].sum()

    def tabulate(self, function: Callable[[Ints], Floats]) -> Floats:
        """A function of the kinds, for them all.

        If they are many, it is interpolated between some of them. Each gap is halved until the
        line is right at its middle, so that a jump or a kink is found.
        """
        if self.along is None:
            return function(np.arange(len(self.kinds)))
        run, x = self.along
        changes = np.flatnonzero(np.diff(run))
        evenly = np.linspace(0, len(x) - 1, _FIRST_KNOTS).astype(int)
        knots = np.unique(np.r_[changes, changes + 1, evenly])
        values = np.full(len(x), np.nan)
        values[knots] = function(knots)
        tolerance = _TOLERANCE * values[knots].max()
        left, right = knots[:-1], knots[1:]
        while (wide := right - left > 1).any():
            left, right = left[wide], right[wide]
            middle = (left + right) // 2
            values[middle] = function(middle)
            share = (x[middle] - x[left]) / (x[right] - x[left])
            line = values[left] + share * (values[right] - values[left])
            off = np.abs(values[middle] - line) > tolerance
            left, right = np.r_[left[off], middle[off]], np.r_[middle[off], right[off]]
        for start, end in pairwise([0, *(changes + 1), len(x)]):
            known = start + np.flatnonzero(~np.isnan(values[start:end]))
            values[start:end] = np.interp(x[start:end], x[known], values[known])
        return values


def _distinct_rows(frame: pd.DataFrame) -> tuple[Ints, Ints, tuple[Ints, Floats] | None]:
    """Where each distinct row first occurs, in sorted order; which each row is; and their runs."""
    last = next((name for name, values in frame.items() if _has_many_values(values)), None)
    kind = np.zeros(len(frame), int)
    for name, values in frame.items():
        if name != last:
            codes = pd.factorize(values, sort=True, use_na_sentinel=False)[0]
            kind = pd.factorize(kind * len(frame) + codes, sort=True)[0]
    x = np.zeros(len(frame)) if last is None else frame[last].to_numpy(float)
    order = np.argsort(x)
    narrow = kind[order].astype(np.min_scalar_type(kind.max()))  # Short integers sort faster.
    order = order[np.argsort(narrow, kind="stable")]
    run, x = kind[order], x[order]
    is_new = np.r_[True, (np.diff(run) != 0) | (np.diff(x) != 0)]
    kind[order] = is_new.cumsum() - 1
    has_long_runs = last is not None and is_new.sum() > _SHORTEST_RUN * (run[-1] + 1)
    return order[is_new], kind, (run[is_new], x[is_new]) if has_long_runs else None


def _has_many_values(values: pd.Series) -> bool:
    if len(values) <= _MANY_VALUES or not pd.api.types.is_numeric_dtype(values) or values.hasnans:
        return False
    return values.iloc[: 5 * _MANY_VALUES].nunique() > _MANY_VALUES
