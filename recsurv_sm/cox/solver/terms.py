"""A design's penalised terms, as the solver needs them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.formula.parts import Groups, PenalisedColumns, PenalisedTerm, RandomTerm


class SolverTerms:
    """The random terms and the penalised columns, for covariates divided by ``scale``."""

    def __init__(self, terms: Sequence[PenalisedTerm], scale: Floats) -> None:
        self.random = [term for term in terms if isinstance(term, RandomTerm)]
        self.penalised = [term for term in terms if isinstance(term, PenalisedColumns)]
        self._scale = scale

    @property
    def is_lone_gamma(self) -> bool:
        """Whether the EM algorithm serves."""
        if self.penalised or len(self.random) != 1:
            return False
        return self.random[0].distribution == "gamma" and self.random[0].df is None

    def matrices(self, is_estimable: Bools) -> list[Floats]:
        """Each penalty at a strength of 1, over all of the estimable columns."""
        found = []
        for term in self.penalised:
            matrix = np.zeros((len(self._scale), len(self._scale)))
            matrix[term.columns, term.columns] = term.matrix
            matrix /= np.outer(self._scale, self._scale)
            found.append(matrix[np.ix_(is_estimable, is_estimable)])
        return found

    def penalty(self, is_estimable: Bools, strengths: Floats) -> Floats:
        """The sum of `matrices`, at these strengths."""
        total = np.zeros((is_estimable.sum(), is_estimable.sum()))
        for strength, matrix in zip(strengths, self.matrices(is_estimable), strict=True):
            total += strength * matrix
        return total

    def blocks(self, is_estimable: Bools) -> list[Ints]:
        """Where each penalised term's columns stand among the estimable ones."""
        return [estimable_positions(is_estimable, term.columns) for term in self.penalised]

    def first_strengths(self, total_events: float) -> Floats:
        """Those that are given, and for the others a penalty about as strong as the data."""
        strengths = np.ones(len(self.penalised))
        for k, term in enumerate(self.penalised):
            size = np.median(term.matrix.diagonal() / self._scale[term.columns] ** 2)
            if term.theta is not None:
                strengths[k] = term.strength(term.theta)
            elif size > 0:
                strengths[k] = total_events / size
        return strengths

    def group_clusters(self, clusters: Ints) -> Ints:
        """Each group's cluster, from each row's."""
        found = []
        for term in self.random:
            of_groups, is_split = _outer_codes(term.groups, clusters)
            if is_split.any():
                split = first_rows(term.groups.labels[is_split], "group")
                raise DataError(
                    f"Robust errors need each group of {term.name} to lie within one cluster, and "
                    f"the clusters split its {split}. Use clusters that hold whole groups, or "
                    "model-based errors."
                )
            found.append(of_groups)
        return np.concatenate([np.zeros(0, np.intp), *found])


def estimable_positions(is_estimable: Bools, columns: slice) -> Ints:
    """Where some columns stand among the estimable ones, leaving out the aliased."""
    return (np.cumsum(is_estimable) - 1)[columns][is_estimable[columns]]


def _outer_codes(groups: Groups, outer: Ints) -> tuple[Ints, Bools]:
    """Each group's code in another grouping of the rows, and whether it has several."""
    of_groups = np.zeros(len(groups.labels), np.intp)
    of_groups[groups.codes] = outer
    is_split = np.zeros(len(of_groups), dtype=bool)
    is_split[groups.codes[of_groups[groups.codes] != outer]] = True
    return of_groups, is_split
