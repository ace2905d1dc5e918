"""What a formula and a frame become: arrays, with their names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.schema import State, rebuild, stored
from recsurv_sm.formula.parts import (
    Groups,
    PenalisedColumns,
    PenalisedTerm,
    RandomTerm,
    Surv,
    TimeTerm,
)
from recsurv_sm.formula.spec import DesignSpec

NO_LENGTH = "start equal to stop"
"""The reason under which rows that are at risk for no time are dropped."""


def _from_release(state: State) -> State:
    """Release 0.1 had one gamma frailty and no other special term, and stored parts as dicts."""
    classes = {"spec": DesignSpec, "response": Surv, "whole_response": Surv}
    classes |= dict.fromkeys(["strata", "cluster", "frailty"], Groups)
    state |= {name: rebuild(cls, state[name]) for name, cls in classes.items()}
    frailty = state.pop("frailty")
    theta = state.pop("frailty_theta")
    state["penalised"] = () if frailty is None else (RandomTerm(frailty, "gamma", theta),)
    return state


@stored(
    "design",
    "spec exog response offset strata cluster subject penalised time_terms terminal extras rows "
    "index dropped whole_response whole_terminal doubts",
    migrations=[_from_release],
)
@dataclass(frozen=True, kw_only=True)
class Design:
    """The arrays of a model, for the rows that it uses, in the frame's order."""

    spec: DesignSpec
    exog: Floats
    response: Surv | Floats | None
    offset: Floats | None = None
    strata: Groups | None = None
    cluster: Groups | None = None
    subject: Groups | None = None
    """The subjects, if the model was told of them. See also `likely_subject`."""
    penalised: tuple[PenalisedTerm, ...] = ()
    """The random terms, nested ones from the inside out, and then the penalised columns."""
    time_terms: tuple[TimeTerm, ...] = ()
    terminal: Floats | None = None
    """1 on a row that ends in death, and otherwise 0."""
    extras: Mapping[str, Floats] = field(default_factory=dict)
    """Weights, exposure and the like, which lose the same rows as the formula's variables."""
    rows: Ints
    """Positions in the frame of the rows used."""
    index: pd.Index
    """The frame's whole index."""
    dropped: Mapping[str, Ints] = field(default_factory=dict)
    """Positions of the other rows, under a reason such as ``"missing values in age"``."""
    whole_response: Surv | Floats | None
    """The response for every row of the frame, with NaN where it is missing."""
    whole_terminal: Floats | None = None
    """The same for `terminal`: a death may stand on a row that was dropped."""
    doubts: tuple[str, ...] = ()
    """Ways in which the formula may not mean what was meant, each of which was a warning."""

    @property
    def random_terms(self) -> tuple[RandomTerm, ...]:
        """The frailties and other random intercepts."""
        return tuple(term for term in self.penalised if isinstance(term, RandomTerm))

    @property
    def penalised_columns(self) -> tuple[PenalisedColumns, ...]:
        """The ``pspline()`` and ``ridge()`` terms."""
        return tuple(term for term in self.penalised if isinstance(term, PenalisedColumns))

    @property
    def clusters(self) -> tuple[Groups, ...]:
        """The clusters of each way of clustering."""
        return () if self.cluster is None else self.cluster.ways or (self.cluster,)

    @property
    def likely_subject(self) -> Groups | None:
        """`subject`, or else the random term of most groups, or else the clusters of most."""
        if self.subject is not None:
            return self.subject
        candidates = [term.groups for term in self.random_terms] or self.clusters
        return max(candidates, key=lambda groups: len(groups.labels), default=None)

    @property
    def no_length_rows(self) -> Ints:
        """Positions in the frame of the rows that were dropped because start equals stop."""
        return self.dropped.get(NO_LENGTH, np.zeros(0, np.intp))

    def dropped_masks(self) -> dict[str, Bools]:
        """`dropped` as `build_design` takes ``required``, for another model of the same rows."""
        positions = np.arange(len(self.index))
        return {reason: np.isin(positions, rows) for reason, rows in self.dropped.items()}
