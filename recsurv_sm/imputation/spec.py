"""The user's formula with what the method adds: prior time, strata for episodes and a frailty."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.base.errors import DataError, first_rows
from recsurv_sm.base.schema import State, rebuild, stored
from recsurv_sm.episodes.cohort import with_columns
from recsurv_sm.episodes.subjects import Columns, read_counts, read_prior_risk
from recsurv_sm.formula import DesignSpec, Encoded, Surv, UnseenLevelError, as_frame


def _from_release(state: State) -> State:
    """Release 0.1 stored the parts as dicts, and left out ``arithmetic`` where it was empty."""
    del state["frailty_by_id"]
    arithmetic = state.get("arithmetic", {})
    return state | {
        "base": rebuild(DesignSpec, state["base"]),
        "columns": rebuild(Columns, state["columns"]),
        "arithmetic": {text: rebuild(DesignSpec, spec) for text, spec in arithmetic.items()},
    }


@stored(
    "episode_spec",
    "base columns count_name max_episode time_scale has_prior_time strata arithmetic",
    migrations=[_from_release],
)
@dataclass(frozen=True)
class EpisodeSpec:
    """The terms and strata of the fit of one completed data set, and how new rows get them.

    ``strata`` has a row for each stratum: the formula's own stratum, whether at risk before entry,
    and the number of earlier episodes. With a ``max_episode`` of 0 that number plays no part.
    """

    base: DesignSpec
    columns: Columns
    count_name: str
    max_episode: int | None
    time_scale: str
    has_prior_time: bool
    strata: Ints
    arithmetic: Mapping[str, DesignSpec] = field(default_factory=dict)
    """As `Subjects.arithmetic`."""

    @property
    def column_names(self) -> tuple[str, ...]:
        """The formula's columns, then prior time."""
        return (*self.base.column_names, *[str(self.columns.old_ind)] * self.has_prior_time)

    @property
    def terms(self) -> dict[str, slice]:
        """The columns of each term."""
        size = len(self.base.column_names)
        added = {name: slice(size, size + 1) for name in self.column_names[size:]}
        return self.base.terms | added

    @cached_property
    def strata_labels(self) -> tuple[str, ...]:
        """Such as ``"at_risk_before=True, earlier_episodes=3+"``."""
        return tuple(self._labels(self.strata))

    def _labels(self, strata: Ints) -> list[str]:
        own = (
            [""] if self.base.strata_labels is None else [f"{s}, " for s in self.base.strata_labels]
        )
        risk = [f"{self.columns.risk_bef or 'at_risk_before'}={value}" for value in (False, True)]
        if self.max_episode == 0:
            return [own[j] + risk[r] for j, r, _ in strata.tolist()]
        name, top = self.count_name, self.max_episode
        return [
            f"{own[j]}{risk[r]}, {name}={k}{'+' if k == top else ''}" for j, r, k in strata.tolist()
        ]

    def encode(
        self,
        new_data: Any,
        *,
        env: Mapping[str, Any] | None = None,
        strata: bool = True,
        unseen: Literal["raise", "missing"] = "raise",
    ) -> Encoded:
        """Encode new rows, which give their number of earlier episodes and their prior time."""
        frame = as_frame(new_data)
        exog, offset, own = self.base.encode(frame, env=env, strata=strata, unseen=unseen)
        if not (strata or self.has_prior_time):
            return Encoded(exog, offset, None)
        prior, at_risk = self.prior_risk(frame, env)
        if self.has_prior_time:
            exog = np.column_stack([exog, np.abs(prior)])
            exog[np.isnan(exog).any(axis=1)] = np.nan
        return Encoded(
            exog, offset, self._find_strata(frame, own, at_risk, unseen) if strata else None
        )

    def prior_risk(
        self, frame: pd.DataFrame, env: Mapping[str, Any] | None
    ) -> tuple[Floats, Floats]:
        """Each row's signed prior time, and 1 if it was at risk before entry."""
        columns = self.columns
        for text, spec in self.arithmetic.items():
            readable = text == columns.old_ind or set(spec.variables) <= {*map(str, frame.columns)}
            if readable and text not in frame.columns:
                frame = with_columns(frame, {text: spec.encode(frame, env=env).offset})
        if columns.risk_bef not in frame.columns:
            columns = Columns(columns.id, columns.old_ind)
        return read_prior_risk(frame, columns, {})

    def _find_strata(
        self, frame: pd.DataFrame, own: Ints | None, at_risk: Floats, if_unseen: str
    ) -> Ints:
        counts = np.zeros(len(frame))
        if self.max_episode != 0:
            counts = read_counts(frame, self.count_name, "the number of earlier episodes", {})
        if self.max_episode is not None:
            counts = np.minimum(counts, self.max_episode)
        own = np.zeros(len(frame), int) if own is None else own
        known = (own >= 0) & ~np.isnan(counts + at_risk)
        wanted = np.column_stack([own, at_risk, counts])[known].astype(np.int64)
        codes = np.full(len(frame), -1)
        # The strata are sorted, and so are these keys. A count is at most 2**31.
        place_values = np.array([2**33, 2**32, 1])
        fitted, keys = self.strata @ place_values, wanted @ place_values
        found = np.minimum(np.searchsorted(fitted, keys), len(fitted) - 1)
        codes[known] = np.where(fitted[found] == keys, found, -1)
        unseen = codes[known] < 0
        if unseen.any() and if_unseen == "raise":
            raise UnseenLevelError(
                f"The fit has no stratum {self._labels(wanted[unseen][:1])[0]!r} "
                f"({first_rows(frame.index[known][unseen])}). With max_episode, all later episodes "
                "share one."
            )
        return codes

    def encode_response(
        self, new_data: Any, *, env: Mapping[str, Any] | None = None
    ) -> Surv | Floats | None:
        """The response of new rows, which must be on the clock of the analysis."""
        response = self.base.encode_response(new_data, env=env)
        if self.time_scale == "gap" and isinstance(response, Surv) and response.start is not None:
            raise DataError(
                "The fit is in gap time: give the times since the last episode as times."
            )
        return response
