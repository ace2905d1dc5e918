"""Imputing missing covariates by chained equations, and then the episodes before entry."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats, Ints
from recsurv_sm.cox.solver.fitting import CoxProblem
from recsurv_sm.episodes.cohort import Cohort, with_columns
from recsurv_sm.episodes.histories import Histories
from recsurv_sm.episodes.since_entry import encode_before_entry
from recsurv_sm.formula.parts import PenalisedColumns
from recsurv_sm.imputation.covariates.logit import LogitPosterior, fit_logit
from recsurv_sm.imputation.covariates.matching import match_means
from recsurv_sm.imputation.covariates.missing import MAX_LEVELS, Incomplete, as_amounts
from recsurv_sm.imputation.imputers.protocol import Imputer
from recsurv_sm.imputation.imputers.sampler import Imputation, Sampler
from recsurv_sm.imputation.imputers.splines import with_smooth_splines
from recsurv_sm.survival.risk.risk_sets import Timeline

_CYCLES = 10
_EPISODE_LIMIT = 3


class Chain:
    """Each imputation is a chain of its own, so that imputations can run side by side.

    A covariate is drawn given the others and the subject's follow-up. The unknown count is not
    among its predictors: that is drawn last, from an imputer fitted to the completed covariates.
    """

    # For pickles from before these were kept.
    since_entry: Mapping[Any, Any] | None = None
    penalised: Sequence[PenalisedColumns] = ()
    logits: Mapping[int, LogitPosterior] = MappingProxyType({})

    def __init__(
        self,
        imputer: Imputer,
        histories: Histories,
        incomplete: Sequence[Incomplete],
        filled: pd.DataFrame,
        cohort: Cohort,
        count_name: str,
        seed: np.random.SeedSequence,
    ) -> None:
        self.imputer, self.histories, self.seed = imputer, histories, seed
        self.spec = spec = cohort.design.spec
        self.incomplete = [replace(c, codes=c.codes[cohort.used]) for c in incomplete]
        read = sorted((name for name in filled.columns if str(name) in spec.variables), key=str)
        rows = filled[read].iloc[cohort.design.rows[cohort.spells[0]]]
        known = np.nan_to_num(histories.known_prior)[histories.subject]
        self.rows = with_columns(rows, {count_name: histories.seen + known.astype(np.int64)})

        self.penalised = cohort.design.penalised_columns
        self.since_entry = cohort.since_entry
        at_entry = rows.iloc[histories.first_row]
        others = {histories.ids.name, *(column.name for column in incomplete)}
        complete = [
            _coded(at_entry[name], as_amounts(at_entry[name], name, spec.formula))
            for name in read
            if name not in others
        ]
        self.complete = np.column_stack([np.zeros((len(at_entry), 0)), *complete])
        self.outcomes, self.hazard = _outcomes(histories)
        covariates, self.logits = self._covariates(np.random.default_rng(seed))
        self.fitted = self._refit(covariates).fitted

    def draw(self, rng: np.random.Generator) -> Imputation:
        """One imputation of the covariates and the counts."""
        covariates, _ = self._covariates(rng)
        return replace(self._refit(covariates).draw(rng), covariates=covariates)

    def _covariates(
        self, rng: np.random.Generator
    ) -> tuple[dict[str, Any], dict[int, LogitPosterior]]:
        """Run one chain. It gives the completed columns, and the last model of each factor."""
        columns, logits = self.incomplete, dict(self.logits)
        codes = [_random_start(rng, column.codes) for column in columns]
        lacking = [j for j, column in enumerate(columns) if (column.codes < 0).any()]
        is_alone = len(lacking) == 1
        for j in lacking * (1 if is_alone else _CYCLES):
            column, missing = columns[j], columns[j].codes < 0
            exog = self._predictors(j, codes)
            if column.amounts is not None and len(column.values) > 2:
                values = column.amounts[codes[j]]
                codes[j][missing] = codes[j][match_means(rng, exog, values, missing)]
                continue
            levels, observed = np.unique(codes[j][~missing], return_inverse=True)
            if len(levels) == 1:
                continue
            # With nothing else to impute, every chain has the same predictors and the same fit.
            if not (is_alone and j in logits):
                logits[j] = fit_logit(exog[~missing], observed, len(levels), logits.get(j))
            codes[j][missing] = levels[logits[j].draw_codes(rng, exog[missing])]
        completed = {c.name: c.values.take(own) for c, own in zip(columns, codes, strict=True)}
        return completed, logits

    def _predictors(self, j: int, codes: Sequence[Ints]) -> Floats:
        """An intercept and the standardised predictors of covariate j, given the others' codes."""
        columns = self.incomplete
        rest = [_coded(c.values, c.amounts)[codes[k]] for k, c in enumerate(columns) if k != j]
        others = _standardised(np.column_stack([self.complete, *rest]))
        parts = [np.ones(len(others)), others, _standardised(self.outcomes)]
        # The other covariates multiply the hazard, so its effect depends on them. Products are
        # left out where there are too few subjects to estimate them.
        n_observed = np.count_nonzero(columns[j].codes >= 0)
        if 20 * (2 * others.shape[1] + self.outcomes.shape[1]) <= n_observed:
            parts.append(_standardised(others * self.hazard[:, None]))
        return np.column_stack(parts)

    def _refit(self, covariates: dict[str, Any]) -> Sampler:
        histories = self.histories
        by_row = {name: values.take(histories.subject) for name, values in covariates.items()}
        rows = with_columns(self.rows, by_row)
        encoded = self.spec.encode(rows, strata=False)
        offset = histories.offset if encoded.offset is None else encoded.offset
        before = None
        if self.since_entry:
            first_rows = rows.iloc[histories.first_row]
            before = encode_before_entry(self.spec, first_rows, self.since_entry)
        histories = replace(
            histories,
            exog=encoded.exog,
            exog_names=self.spec.column_names,
            offset=offset,
            before_entry=before,
        )
        histories = with_smooth_splines(histories, self.penalised)
        return Sampler.fit(self.imputer, histories, np.random.default_rng(self.seed))


def _standardised(predictors: Floats) -> Floats:
    """Each predictor that varies, with mean 0 and variance 1."""
    mean = predictors.mean(axis=0)
    centred = predictors - mean
    spread = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred))
    varying = spread > 1e-12 * np.abs(mean)
    if not varying.all():
        centred = centred[:, varying]
    centred /= spread[varying]
    return centred


def _random_start(rng: np.random.Generator, codes: Ints) -> Ints:
    return np.where(codes < 0, rng.choice(codes[codes >= 0], len(codes)), codes)


def _coded(values: Any, amounts: Floats | None) -> Floats:
    """A column as predictors: its amounts, or an indicator of each level but the first."""
    if amounts is not None:
        numbers = amounts[:, None]
        return numbers if np.isfinite(numbers).all() else numbers[:, :0]
    codes, levels = pd.factorize(values, sort=True)
    return (codes[:, None] == np.arange(1, len(levels) if len(levels) <= MAX_LEVELS else 1)) * 1.0


def _outcomes(histories: Histories) -> tuple[Floats, Floats]:
    """What each subject's follow-up says of its covariates; and its cumulative hazard alone.

    Under a Cox model the events and the baseline cumulative hazard are sufficient. The baseline is
    unknown, so two Nelson-Aalen estimates stand in: one for all episodes, and one by episode.
    """
    known = np.nan_to_num(histories.known_prior)
    level = np.minimum(histories.seen + known[histories.subject], _EPISODE_LIMIT).astype(int)
    before = histories.at_risk_before[histories.subject].astype(int)
    timeline = Timeline.build(histories.start, histories.stop, histories.status)
    events, columns = histories.n_events, []
    for strata in (before + 2 * level, before):
        problem = CoxProblem(timeline, histories.status, histories.exog[:, :0], strata=strata)
        hazard = histories.total(problem.sets.unsort(problem.at(np.zeros(0)).expected, len(level)))
        columns += [hazard, np.log((events + 0.5) / (hazard + 0.5))]
    columns += [events, histories.at_risk_before, histories.prior_time]
    return np.column_stack([*columns, histories.unknown, np.log1p(known)]), columns[0]
