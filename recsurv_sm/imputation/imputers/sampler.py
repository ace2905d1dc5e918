"""Choosing an imputer, and drawing checked imputations from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.choices import IMPUTER_NAMES
from recsurv_sm.base.errors import DataError, check_choice
from recsurv_sm.episodes.histories import Histories
from recsurv_sm.imputation.imputers.protocol import Draw, FittedImputer, Imputer

# They are imported on first use: the likelihood behind two of them takes time to load.
_HOMES = {
    "cmp": "imputers.cmp:CMPImputer",
    "history": "imputers.history:HistoryImputer",
    "joint": "imputers.history:JointImputer",
    "mirecsurv": "imputers.cmp:MiRecSurvImputer",
}


def find_imputer(imputer: Any) -> Imputer:
    """An imputer from its name, its class or itself."""
    if isinstance(imputer, str):
        check_choice("imputer", imputer, IMPUTER_NAMES)
        module, name = _HOMES[imputer].split(":")
        imputer = getattr(import_module(f"recsurv_sm.imputation.{module}"), name)
    if isinstance(imputer, type):
        imputer = imputer()
    if not isinstance(imputer, Imputer):
        raise DataError(
            f"imputer must be one of {', '.join(map(repr, _HOMES))}, or an object with "
            f"fit(histories), not {imputer!r}."
        )
    return imputer


def imputer_name(imputer: Any) -> str:
    """What the summary calls an imputer."""
    return str(getattr(imputer, "name", type(imputer).__name__))


def child_seed(root: np.random.SeedSequence, number: int) -> np.random.SeedSequence:
    """Stream 0 is for what all imputations share, and imputation i has stream i."""
    return np.random.SeedSequence(root.entropy, spawn_key=(*root.spawn_key, number))


@dataclass(frozen=True)
class Imputation(Draw):
    """A checked draw, with what the imputer warned of and any covariates that were completed."""

    covariates: Mapping[str, Any] = field(default_factory=dict)
    """Under each column's name, an array with a value for each subject."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Sampler:
    """A fitted imputer, or None if none is needed, and the counts that are known."""

    fitted: FittedImputer | None
    known_prior: Floats
    min_prior: Floats | float = 0.0

    @classmethod
    def fit(cls, imputer: Imputer, histories: Histories, rng: np.random.Generator) -> Sampler:
        """Fit the imputer, unless every count is known and it has no frailties to draw."""
        if not (histories.unknown.any() or getattr(imputer, "needs_frailty", False)):
            return cls(None, histories.known_prior)
        fitted = imputer.fit(histories)
        if not isinstance(fitted, FittedImputer):
            raise DataError(
                f"{imputer_name(imputer)}.fit() must return an object with a draw(rng) method."
            )
        return cls(fitted, histories.known_prior, histories.min_prior).start(rng)

    def start(self, rng: np.random.Generator) -> Sampler:
        """Let the imputer make any draws that all imputations share."""
        start = getattr(self.fitted, "start", None)
        return self if start is None else replace(self, fitted=start(rng))

    def draw(self, rng: np.random.Generator) -> Imputation:
        """One imputation, with the known counts in place."""
        if self.fitted is None:
            return Imputation(self.known_prior.astype(np.int64))
        draw, size = self.fitted.draw(rng), len(self.known_prior)
        if not isinstance(draw, Draw):
            draw = Draw(draw)
        counts = _per_subject(draw.prior_counts, size, "prior_counts")
        counts = np.where(np.isnan(self.known_prior), counts, self.known_prior)
        if not (np.isfinite(counts).all() and (counts >= 0).all() and (counts % 1 == 0).all()):
            raise DataError("The imputer's prior_counts must be whole numbers from 0 up.")
        warnings = tuple(getattr(self.fitted, "warnings", ()))
        if (counts < self.min_prior).any():
            counts = np.maximum(counts, self.min_prior)
            warnings += ("The imputer drew counts below min_prior, which were raised to it.",)
        if draw.log_frailty is None:
            return Imputation(counts.astype(np.int64), warnings=warnings)
        log_frailty = _per_subject(draw.log_frailty, size, "log_frailty")
        if not np.isfinite(log_frailty).all():
            raise DataError("The imputer's log_frailty must be finite.")
        return Imputation(counts.astype(np.int64), log_frailty, draw.theta, warnings=warnings)


def _per_subject(values: Any, size: int, name: str) -> np.ndarray:
    if np.shape(values) != (size,):
        raise DataError(
            f"The imputer's {name} must have one value for each of the {size:,} subjects, but its "
            f"shape is {np.shape(values)}."
        )
    return np.asarray(values, dtype=float)
