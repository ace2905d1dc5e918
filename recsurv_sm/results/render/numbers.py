"""How many digits of a number to print."""

from __future__ import annotations

import math

_MOST_DECIMALS = 12
_LARGEST_FIXED = 1e7


def _decimals_for(value: float, significant: int) -> int:
    """The decimals that show so many significant digits of a non-zero value."""
    return significant - 1 - int(f"{value:.{significant - 1}e}".partition("e")[2])


def format_number(value: float, decimals: int = 4, *, margin: float = math.nan) -> str:
    """A number to so many decimals, or to more where those would hide it.

    A small number keeps ``decimals - 1`` significant digits, as in 0.00123 and 2.60e-05. Given the
    ``margin`` of its interval, a number shows two digits of that: 1.000026 rather than 1.000.
    """
    if math.isnan(value):
        return "NaN"
    if math.isinf(value) or value == 0:
        return f"{value + 0.0:.{decimals}f}"
    significant = max(decimals - 1, 1)
    if not 1e-3 <= abs(value) < _LARGEST_FIXED:
        return f"{value:.{max(significant - 1, 1)}e}"
    decimals = max(decimals, _decimals_for(value, significant))
    if 0 < margin < math.inf:
        decimals = max(decimals, min(_decimals_for(margin, min(significant, 2)), _MOST_DECIMALS))
    return f"{value:.{decimals}f}"


def format_estimate(value: float, error: float, decimals: int = 3) -> str:
    """A number to the digits that its standard error supports, and at least ``decimals``."""
    if not (math.isfinite(value) and 0 < error < _LARGEST_FIXED and abs(value) < _LARGEST_FIXED):
        return format_number(value, decimals)
    if max(abs(value), error) < 1e-3 and error < 1e-4:
        return format_number(value, decimals)
    decimals = max(decimals, min(_decimals_for(error, max(decimals - 1, 1)), _MOST_DECIMALS))
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def format_pvalue(value: float) -> str:
    """A p-value to four decimals, and never as zero."""
    if math.isnan(value):
        return "NaN"
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def format_percent(fraction: float) -> str:
    """A level of confidence: 0.95 is ``'95%'``."""
    return f"{100 * fraction:.10g}%"
