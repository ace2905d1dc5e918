"""The frailty distributions that a formula can name."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce

from recsurv_sm.survival.frailty.distribution import (
    FrailtyDistribution,
    FrailtyFamily,
    ProductFrailty,
)
from recsurv_sm.survival.frailty.gamma import GammaFrailty
from recsurv_sm.survival.frailty.lognormal import LogNormalFrailty

FAMILIES: dict[str, type[FrailtyFamily]] = {"gamma": GammaFrailty, "gaussian": LogNormalFrailty}


def total_frailty(terms: Iterable[FrailtyFamily]) -> FrailtyDistribution:
    """The distribution of the product of independent frailties, one from each of ``terms``."""
    parts: list[FrailtyDistribution] = []
    variances = []
    for term in terms:
        if isinstance(term, LogNormalFrailty):
            variances.append(term.theta)
        else:
            parts.append(term)
    if variances:
        parts.append(LogNormalFrailty(sum(variances)))
    return reduce(ProductFrailty, parts)
