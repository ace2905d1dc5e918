"""Two formulas of one model, on the rows that both can use."""

from __future__ import annotations

from collections.abc import Callable

from recsurv_sm.base.errors import warn
from recsurv_sm.formula.build import dropped_note
from recsurv_sm.formula.design import Design


def on_common_rows(
    first: Callable[..., Design], second: Callable[..., Design]
) -> tuple[Design, Design]:
    """Run two partial calls of `build_design`, with one warning of the rows that either drops."""
    one = first(warn_of_dropped=False)
    other = second(required=one.dropped_masks(), warn_of_dropped=False)
    if len(other.rows) < len(one.rows):
        one = first(required=other.dropped_masks(), warn_of_dropped=False)
    if note := dropped_note(one):
        warn(note)
    return one, other
