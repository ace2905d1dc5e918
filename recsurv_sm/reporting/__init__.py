"""Tables and figures for publication."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from recsurv_sm.reporting.table import regression_table
from recsurv_sm.reporting.table_output import RegressionTable

__all__ = ["RegressionTable", "plots", "regression_table"]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module(f"{__name__}.plots")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
