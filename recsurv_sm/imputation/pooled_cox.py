"""Prediction and diagnostics for Cox fits pooled over imputations."""

from __future__ import annotations

from typing import Any


class PooledCoxMethods:
    """The pooled counterparts of a Cox result's methods. It needs only ``fits``."""

    fits: list[Any]
