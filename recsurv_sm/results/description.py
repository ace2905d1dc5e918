"""What every result tells a table about itself, besides its numbers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from recsurv_sm.base.schema import stored

Ratio: TypeAlias = Literal["hazard", "excess hazard", "time", "mean", "rate", "odds"]


@stored("description", "ratio errors clusters correction absorbed cautions rows ancillary")
@dataclass(frozen=True)
class Description:
    """How a model was fitted, as `regression_table` reports it.

    Attributes
    ----------
    ratio : str or None
        What ``exp(coef)`` is a ratio of: ``"hazard"``, ``"excess hazard"``, ``"time"``,
        ``"mean"``, ``"rate"`` or ``"odds"``.
    errors : str
        The kind of standard error, such as ``"model-based"`` or ``"robust, by state"``.
    clusters : dict
        The number of clusters in each way of clustering, by name.
    correction : str
        The small-sample factor of clustered errors, if there is one.
    absorbed : tuple of str
        The variables whose effects are absorbed by ``strata()``.
    cautions : tuple of str
        Reasons not to trust the numbers. Each was a warning when the model was fitted.
    rows : dict
        Further facts for the foot of a table, such as ``{"Imputer": "cmp"}``.
    ancillary : tuple of str
        The coefficients, other than an intercept, whose exponential is not such a ratio.
    """

    ratio: Ratio | None = None
    errors: str = ""
    clusters: Mapping[str, int] = field(default_factory=dict)
    correction: str = ""
    absorbed: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    rows: Mapping[str, str] = field(default_factory=dict)
    ancillary: tuple[str, ...] = ()
