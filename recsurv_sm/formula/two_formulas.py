"""Two formulas of one model, on the rows that both can use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from recsurv_sm.formula.build import warn_about
from recsurv_sm.formula.design import Design
from recsurv_sm.formula.doubts import outcome_doubts


def on_common_rows(
    first: Callable[..., Design], second: Callable[..., Design]
) -> tuple[Design, Design]:
    """Run two partial calls of `build_design`, with one warning of the rows that either drops.

    The first design has the doubts about both.
    """
    one = first(warn_of_dropped=False)
    other = second(required=one.dropped_masks(), warn_of_dropped=False)
    if len(other.rows) < len(one.rows):
        one = first(required=other.dropped_masks(), warn_of_dropped=False)
    doubts = [*one.doubts, *other.doubts, *outcome_doubts(one, other, is_cox=False)]
    one = replace(one, doubts=tuple(dict.fromkeys(doubts)))
    warn_about(one)
    return one, other
