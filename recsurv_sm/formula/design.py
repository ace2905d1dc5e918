"""What a formula and a frame become: arrays, with their names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from recsurv_sm.formula.spec import DesignSpec


@dataclass(frozen=True)
class Surv:
    """A survival response. ``start`` is None for ``Surv(time, status)``; ``status`` is 0 or 1."""

    start: Floats | None
    stop: Floats
    status: Floats


@dataclass(frozen=True)
class Groups:
    """Rows sorted into strata, clusters or frailty groups.

    ``codes`` index ``labels``, which are in sorted order and all in use. A stratum's label is text
    such as ``"sex=F, k=2"``; a cluster's or frailty group's is its own value.
    """

    name: str
    codes: Ints
    labels: pd.Index


@dataclass(frozen=True)
class Design:
    """The arrays of a model, for the rows that it uses, in the frame's order."""

    spec: DesignSpec
    exog: Floats
    response: Surv | Floats | None
    offset: Floats | None
    strata: Groups | None
    cluster: Groups | None
    frailty: Groups | None
    frailty_theta: float | None
    extras: Mapping[str, Floats]
    """Weights, exposure and the like, which lose the same rows as the formula's variables."""
    rows: Ints
    """Positions in the frame of the rows used."""
    index: pd.Index
    """The frame's whole index."""
    dropped: Mapping[str, Ints]
    """Positions of the other rows, under a reason such as ``"missing values in age"``."""
    whole_response: Surv | Floats | None
    """The response for every row of the frame, with NaN where it is missing."""
    doubts: tuple[str, ...] = ()
    """Ways in which the formula may not mean what was meant, each of which was a warning."""

    def dropped_masks(self) -> dict[str, Bools]:
        """`dropped` as `build_design` takes ``required``, for another model of the same rows."""
        positions = np.arange(len(self.index))
        return {reason: np.isin(positions, rows) for reason, rows in self.dropped.items()}
