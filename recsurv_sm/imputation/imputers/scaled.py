"""A sensitivity analysis: another imputer's counts, multiplied by a constant."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from recsurv_sm.episodes.histories import Histories
from recsurv_sm.imputation.imputers.protocol import Draw, Imputer
from recsurv_sm.imputation.imputers.sampler import Sampler, imputer_name


class ScaledImputer:
    """An imputer whose counts are multiplied by a constant, and rounded up or down at random."""

    def __init__(self, imputer: Imputer, scale: float) -> None:
        self.imputer, self.scale = imputer, scale
        self.name = f"{imputer_name(imputer)} x {scale:g}"
        self.max_episode = getattr(imputer, "max_episode", None)
        self.needs_frailty = getattr(imputer, "needs_frailty", False)
        self.honours = getattr(imputer, "honours", ())

    def fit(self, histories: Histories) -> _FittedScaled:
        """Fit the other imputer."""
        sampler = Sampler(self.imputer.fit(histories), histories.known_prior, histories.min_prior)
        return _FittedScaled(sampler, self.scale)


@dataclass(frozen=True)
class _FittedScaled:
    sampler: Sampler
    scale: float

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(getattr(self.sampler.fitted, "warnings", ()))

    def start(self, rng: np.random.Generator) -> _FittedScaled:
        return replace(self, sampler=self.sampler.start(rng))

    def draw(self, rng: np.random.Generator) -> Draw:
        draw = self.sampler.draw(rng)
        counts = np.floor(self.scale * draw.prior_counts + rng.random(len(draw.prior_counts)))
        counts = np.maximum(counts, self.sampler.min_prior)
        return replace(draw, prior_counts=counts.astype(np.int64))
