"""Moving values between rows and the frailty groups that they belong to."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.compute import recycling
from recsurv_sm.base.compute.jit import kernel
from recsurv_sm.numerics.pieces import map_pieces


class Grouping:
    """Each row's group, as a code from 0 below ``n_groups``.

    Rows in order of time visit their groups at random, which is slow once the groups outgrow the
    processor's cache. So inside this class they are numbered in order of their last rows: those
    that reach the same stratum then lie together. Callers see only their own codes.
    """

    def __init__(self, codes: Ints, n_groups: int) -> None:
        self.n_groups = n_groups
        last_row = np.full(n_groups, -1)
        last_row[codes] = np.arange(len(codes))
        self._codes = np.argsort(last_row).astype(np.uint32)
        self._numbers = np.empty(n_groups, np.uint32)
        self._numbers[self._codes] = np.arange(n_groups)
        self._of_rows = self._numbers[codes]

    def sums(self, values: Floats) -> Floats:
        """Add up a value for each row, group by group."""
        return _take(group_sums(self._of_rows, values, self.n_groups), self._numbers)

    def spread(self, of_groups: Floats) -> Floats:
        """From a value for each group, the same for each of its rows."""
        return _take(_take(of_groups, self._codes), self._of_rows)

    def add(self, of_groups: Floats, values: Floats) -> None:
        """``values += spread(of_groups)``, without a temporary for each row."""
        table = _take(of_groups, self._codes)
        map_pieces(lambda own: _look_up(table, self._of_rows[own], values[own], True), len(values))


class Groupings:
    """The groups of any number of random terms, whose values lie end to end in one array."""

    def __init__(self, codes: Sequence[Ints], sizes: Sequence[int], n_rows: int) -> None:
        self.codes = codes
        self.n_rows = n_rows
        self.n_groups = sum(sizes)
        self.slices = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self._terms = [Grouping(*term) for term in zip(codes, sizes, strict=True)]

    def sums(self, values: Floats) -> Floats:
        """Add up a value for each row, group by group."""
        if len(self._terms) == 1:
            return self._terms[0].sums(values)
        return np.concatenate([np.zeros(0), *(term.sums(values) for term in self._terms)])

    def spread(self, of_groups: Floats) -> Floats:
        """From a value for each group, the total over each row's groups."""
        if len(self._terms) == 1:
            return self._terms[0].spread(of_groups)
        values = np.zeros(self.n_rows)
        self.add(of_groups, values)
        return values

    def add(self, of_groups: Floats, values: Floats) -> None:
        """``values += spread(of_groups)``, without a temporary for each row."""
        for term, own in zip(self._terms, self.slices, strict=True):
            term.add(of_groups[own], values)


def group_sums(groups: Ints, values: Floats, n_groups: int) -> Floats:
    """As ``np.bincount``, which would copy narrow codes and hold the GIL."""
    sums = np.zeros(n_groups)
    _add_to_groups(groups, values, sums)
    return sums


def _take(table: Floats, positions: Ints) -> Floats:
    values = recycling.empty(len(positions))
    map_pieces(lambda own: _look_up(table, positions[own], values[own], False), len(values))
    return values


@kernel
def _add_to_groups(groups: Ints, values: Floats, sums: Floats) -> None:
    for i in range(len(values)):
        sums[groups[i]] += values[i]


@kernel
def _look_up(table: Floats, positions: Ints, values: Floats, add: bool) -> None:
    for i in range(len(values)):
        values[i] = values[i] + table[positions[i]] if add else table[positions[i]]
