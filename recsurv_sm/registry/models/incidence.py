"""A model of incidence as `prevalence` sees it: refitted to row weights, then drawn from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.schema import stored
from recsurv_sm.registry.cases.cells import Segments, TallyCells
from recsurv_sm.registry.cases.days import as_date
from recsurv_sm.registry.cases.rows import RegistryRows
from recsurv_sm.registry.incidence.intensity import Intensity, draw_arrivals
from recsurv_sm.registry.incidence.results import IncidenceResults, fit_of
from recsurv_sm.registry.models import protocols
from recsurv_sm.registry.models.case_mix import CaseMix
from recsurv_sm.registry.models.survival import KeptRegistry, Refits, refit_each


@stored("built_in_incidence", "model mix")
@dataclass(frozen=True)
class BuiltInIncidence:
    """Poisson incidence, with the registry's kinds of case.

    A fit is the trend and season, and then the log of a resample's total rate over the registry's.
    Known earlier counts are divided by that ratio, since they do not vary with the registry's size.
    """

    model: IncidenceResults
    mix: CaseMix

    @classmethod
    def of(
        cls,
        model: IncidenceResults,
        rows: RegistryRows,
        cells: TallyCells,
        covars: Sequence[str],
        dated: Sequence[str],
    ) -> BuiltInIncidence:
        """A kind of case has the survival model's ``covars``, but for those that are ``dated``."""
        fit = fit_of(model)
        strata = fit.sample.grouping.columns
        columns = list(dict.fromkeys([*strata, *covars, *cells.columns]))
        key = [name for name in columns if name not in dated or name in (*strata, *cells.columns)]
        cases = rows.frame[columns][rows.inside]
        crossed = fit.sample.strata * len(cells.grouping) + cells.grouping.encode(cases)
        pool = pd.factorize(crossed, sort=True)[0]
        daily = 1 / fit.exposure[fit.sample.strata]
        return cls(
            model, CaseMix.of(cases, key, rows.usable[rows.inside], pool, daily, rows.inside)
        )

    def under(self, model: IncidenceResults) -> BuiltInIncidence:
        """The same kinds of case under another fit, to the same rows and strata."""
        fit = fit_of(model)
        return BuiltInIncidence(model, replace(self.mix, daily=1 / fit.exposure[fit.sample.strata]))

    @property
    def title(self) -> str:
        return fit_of(self.model).title

    @property
    def intensity(self) -> Intensity:
        return fit_of(self.model).intensity

    @property
    def fit(self) -> Floats:
        return np.r_[fit_of(self.model).shape, 0][None]

    def relative(self, fits: Floats, day: Floats) -> Floats:
        """For each fit, the rate on each day over its mean in the registry's period."""
        rate = self.intensity.relative(fits[:, :-1], day)
        if (earlier := self.intensity.earlier) is None:
            return rate
        return np.where(day < earlier.edges[-1], rate * np.exp(-fits[:, -1:]), rate)

    def refit(self, weights: Floats) -> Refits:
        inside = weights.compress(self.mix.inside, axis=1)
        found = self.intensity.refit(self.fit[0, :-1], fit_of(self.model).sample.entry, inside)
        size = np.log(np.maximum(inside @ self.mix.daily / self.mix.daily.sum(), 1e-9))
        fault = "the incidence model did not converge"
        faults = ["" if converged else fault for converged in found.converged]
        return Refits(np.column_stack([found.params, size]), faults)

    def influence(self) -> Floats:
        """How far each row moves the fit."""
        fit, mix = fit_of(self.model), self.mix
        values = np.zeros((len(mix.inside), len(fit.shape) + 1))
        if len(fit.shape):
            values[mix.inside, :-1] = fit.intensity.influence(fit.shape, fit.sample.entry)
        values[mix.inside, -1] = mix.daily / mix.daily.sum()
        return values

    def draw(
        self, timeline: Segments, weights: Floats, fit: Floats, rng: np.random.Generator
    ) -> tuple[Floats, pd.DataFrame]:
        """One resample's drawn cases: their days before the index date, and their covariates."""
        length = timeline.edges[-1]
        rates = self.mix.rates(weights[None])[:, 0]
        origin = timeline.index - length
        rows, time = draw_arrivals(
            lambda day: self.relative(fit[None], day)[0], rates, origin, length, rng
        )
        return length - time, self.mix.kinds.iloc[rows].reset_index(drop=True)


@stored("users_incidence", "model title covars registry inside is_donor")
@dataclass(frozen=True)
class UsersIncidence:
    """Any model that follows `protocols.IncidenceModel`. It can only be drawn from."""

    model: Any
    title: str
    covars: list[str]
    registry: KeptRegistry
    inside: Bools
    is_donor: Bools

    @classmethod
    def of(
        cls, model: Any, rows: RegistryRows, cells: TallyCells, covars: Sequence[str]
    ) -> UsersIncidence:
        """The model, checked, and fitted to the registry."""
        frame, every = rows.frame, np.ones(len(rows.frame))
        covars = list(dict.fromkeys([*covars, *cells.columns]))
        donors = rows.inside & rows.usable & frame[covars].notna().all(axis=1).to_numpy()
        protocols.warn_if_shared(model, "inc_model")
        registry = KeptRegistry(frame.copy())
        given = cls(model, type(model).__name__, covars, registry, rows.inside, donors)
        fitted = replace(given, model=given._refit(every))
        # A model that cannot draw at all is an error now, not a failure in every resample.
        fitted.draw(cells.timeline, every, fitted.model, np.random.default_rng(0))
        return fitted

    def _refit(self, weights: Floats) -> Any:
        rows = self.registry.resample(np.where(self.inside, weights, 0))
        return protocols.refit(self.model, rows, "inc_model", protocols.INCIDENCE_METHODS)

    def refit(self, weights: Floats) -> Refits:
        return refit_each(self._refit, weights)

    def draw(
        self, timeline: Segments, weights: Floats, fit: Any, rng: np.random.Generator
    ) -> tuple[Floats, pd.DataFrame]:
        """One resample's drawn cases: their days before the index date, and their covariates."""
        length = float(timeline.edges[-1])
        donors = self.registry.resample(np.where(self.is_donor, weights, 0))
        origin = as_date(timeline.index - length)
        time, cases = protocols.draw(fit, donors, length, self.covars, rng, origin)
        return length - time, cases


Incidence: TypeAlias = BuiltInIncidence | UsersIncidence
