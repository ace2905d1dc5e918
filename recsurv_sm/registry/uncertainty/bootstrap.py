"""Variances by resampling a registry, refitting its models, and tallying the living cases again."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.base.compute.parallel import run_tasks
from recsurv_sm.base.errors import DataError
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.registry.cases.cells import Margin
from recsurv_sm.registry.models.case_models import Seeds
from recsurv_sm.registry.uncertainty.tallies import Tallier, Tallies

_WORDS_A_SEED = 50


def _tally_chunk(tallier: Tallier, seeds: Seeds) -> tuple[Floats, list[str]]:
    tallies, reasons = [], []
    for batch, faults in tallier.models.resamples(seeds) if tallier.models else ():
        tally = np.full((len(Tallies._fields), len(faults), tallier.cells.size), np.nan)
        fault = "a refitted model gave no finite prevalence"
        if (fitted := np.equal(faults, "")).any():
            try:
                tally[:, fitted] = tallier.tally(batch.take(fitted))
            except DataError as error:
                fault = str(error)
        finite = np.isfinite(tally).all(axis=(0, 2))
        tallies.append(tally[:, finite])
        reasons += ["" if ok else own or fault for ok, own in zip(finite, faults, strict=True)]
    return np.concatenate(tallies, axis=1), reasons


def check_resamples_fit(n_boot: int, n_cells: int) -> None:
    """Refuse more seeds and tallies than memory can hold."""
    advice = " Pass a smaller n_boot, or ask for fewer groups, age_bands or spans of years."
    check_memory(n_boot + 1, len(Tallies._fields) * n_cells + _WORDS_A_SEED, advice)


def bootstrap(
    tallier: Tallier, seeds: Seeds, n_jobs: int | None, progress: bool | None
) -> tuple[Tallies, list[str]]:
    """The tallies of the resamples that could be fitted, and for every resample its fault or ''."""
    tallies, faults = [np.empty((len(Tallies._fields), 0, tallier.cells.size))], []
    if tallier.models is not None and seeds:
        built_in = tallier.models.are_built_in
        size = 100 if built_in else 10
        for tally, reasons in run_tasks(
            _tally_chunk,
            tallier,
            [seeds[first : first + size] for first in range(0, len(seeds), size)],
            n_jobs=n_jobs,
            progress=progress,
            label=f"Bootstraps, {size} at a time",
            prefer="threads" if built_in else "processes",
            size=tallier.n_rows if built_in else 0,
        ):
            tallies.append(tally)
            faults += reasons
    return Tallies(*np.concatenate(tallies, axis=1)), faults


@dataclass(frozen=True)
class BootstrapVariance:
    """An `inference.SumVariance`, from the tallies of the registry and its resamples."""

    fitted: Tallies
    resampled: Tallies

    def _totals(self, seen: Bools, unseen: Bools, margin: Margin) -> Tallies:
        """The registry's own come first."""
        parts = zip(self.fitted, self.resampled, [seen] * 3 + [unseen] * 2, strict=True)
        return Tallies(*(margin.total(np.vstack([own, rest]), mask) for own, rest, mask in parts))

    def of_prevalence(self, seen: Bools, unseen: Bools, margin: Margin) -> Floats:
        """The count's variance is known to be the count, so the resamples give only the rest."""
        parts = self._totals(seen, unseen, margin)
        count, modelled = parts.counted, parts.projected + parts.simulated
        slope = np.zeros(count.shape[1])
        if len(count) > 3:
            centred = count[1:] - count[1:].mean(axis=0)
            slope = (centred * modelled[1:]).sum(axis=0) / np.maximum(
                (centred**2).sum(axis=0), 1e-9
            )
        poisson = margin.squared().total(self.fitted.counted, seen)[0]
        return (1 + slope) ** 2 * poisson + _variance(modelled - slope * count, parts)

    def of_models(self, seen: Bools, unseen: Bools, margin: Margin) -> Floats:
        parts = self._totals(seen, unseen, margin)
        return _variance(parts.projected_as_registered + parts.simulated, parts)

    def of_misfit(self, segments: Bools, margin: Margin) -> Floats:
        parts = self._totals(segments, segments, margin)
        return _variance(parts.counted + parts.projected - parts.simulated, parts)


def _variance(values: Floats, parts: Tallies) -> Floats:
    """Over the resamples, less what is due to drawing cases. Nothing varies where all are 0."""
    if len(values) < 3:
        return np.where(values.any(axis=0), np.nan, 0)
    drawing = np.mean(parts.simulation_error[1:] ** 2, axis=0)
    return np.maximum(values[1:].var(axis=0, ddof=1) - drawing, 0)
