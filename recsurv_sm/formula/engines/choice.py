"""Which engine builds a matrix."""

from __future__ import annotations

from recsurv_sm.base.errors import check_choice

ENGINES = ("patsy", "formulaic")


def choose_engine(engine: str | None) -> str:
    """The engine asked for, or else statsmodels' own, which before version 0.15 is patsy."""
    if engine is None:
        import statsmodels.formula

        options = getattr(statsmodels.formula, "options", None)
        engine = getattr(options, "formula_engine", "patsy")
    check_choice("engine", engine, ENGINES)
    return str(engine)
