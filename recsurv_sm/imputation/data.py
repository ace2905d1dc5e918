"""A cohort whose episodes before entry are imputed, with the interface of statsmodels' MICEData."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.imputation.mice import MICE, MICEData

from recsurv_sm.base import advice, checks
from recsurv_sm.base.arrays import Bools
from recsurv_sm.base.choices import IMPUTER_NAMES, ImputerName
from recsurv_sm.base.compute.parallel import Seed, one_blas_thread, seed_sequence
from recsurv_sm.base.errors import DataError, outside_caller, unavailable, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.cox.model import Engine, Missing
from recsurv_sm.episodes.cohort import Cohort, free_name, split_subset, with_columns
from recsurv_sm.episodes.histories import Histories, TimeScale
from recsurv_sm.episodes.notes import unnamed_columns
from recsurv_sm.episodes.since_entry import column_list
from recsurv_sm.episodes.subjects import Columns, read_subjects
from recsurv_sm.formula import as_frame, caller_env, covariate_columns, in_subset
from recsurv_sm.formula.language.terms import ALL_SPECIALS
from recsurv_sm.imputation.cautions import bias_cautions
from recsurv_sm.imputation.completed import Imputations
from recsurv_sm.imputation.covariates.chain import Chain
from recsurv_sm.imputation.covariates.missing import find_incomplete, without_unknown_prior
from recsurv_sm.imputation.imputers.protocol import Imputer
from recsurv_sm.imputation.imputers.sampler import (
    Imputation,
    Sampler,
    child_seed,
    find_imputer,
    imputer_name,
)
from recsurv_sm.imputation.imputers.splines import with_smooth_splines
from recsurv_sm.imputation.notes import cohort_notes, tally

_NO_MATCHING = "It matches no predictive means. See next_sample, histories and imputation_model."
_PLOTS = "Use recsurv_sm.plots.imputed_counts on the pooled result."
# So that threads that share an EpisodeMICEData never take the same imputation.
_DRAWING = Lock()


class EpisodeMICEData(MICEData):
    """Imputes each subject's number of episodes before entry.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, status) ~ x"``. The imputer learns from its response and terms.
    data : table
        A row for each interval at risk. It is not changed.
    id, old_ind, risk_bef, prev_ep, known_prior, min_prior, since_entry
        The columns, as in `rec_ev_fit`.
    imputer, max_episode, time_scale, impute_covariates, seed, subset
        As in `rec_ev_fit`.
    weights, missing, engine, env
        As in `RecurrentPHReg.from_formula`.

    Attributes
    ----------
    data : DataFrame
        The current completed data set: the caller's columns, then ``prior_episodes`` (before entry)
        and ``earlier_episodes`` (before the row's start, both imputed and observed). A name that
        the data already use gets the suffix ``_imputed``.
    histories : Histories
        What the imputer is given.
    imputation_model : results or None
        The imputer's fitted model.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> cohort = rs.simulate_cohort(n=200, seed=1)
    >>> imputed = rs.EpisodeMICEData(
    ...     "Surv(start, stop, status) ~ x1", cohort, id="id", old_ind="prior_time", seed=1
    ... )
    >>> list(imputed.next_sample().columns[-2:])
    ['prior_episodes', 'earlier_episodes']
    """

    # The defaults are for pickles of release 0.1.
    _since_entry: Sequence[str] = ()
    _in_subset: pd.Series | None = None

    @checks_options(advice=advice.IMPUTATION)
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        id: str,
        old_ind: str,
        risk_bef: str | None = None,
        prev_ep: str | None = None,
        known_prior: str | None = None,
        min_prior: str | None = None,
        since_entry: str | Sequence[str] = (),
        imputer: ImputerName | Imputer = "cmp",
        max_episode: int | None = None,
        time_scale: TimeScale | None = None,
        impute_covariates: bool | Sequence[str] = False,
        seed: Seed = None,
        subset: Any = None,
        weights: Any = None,
        missing: Missing = "drop",
        engine: Engine | None = None,
        env: Mapping[str, Any] | None = None,
    ) -> None:
        if max_episode is not None:
            max_episode = checks.count("max_episode", max_episode)
        if isinstance(data, str) and not isinstance(formula, str):
            raise DataError("The formula comes first, and then the data.")
        if old_ind is None:
            raise DataError("old_ind must name the column of time at risk before entry.")
        self.formula = formula
        self._root = seed_sequence(seed)
        self._imputer = find_imputer(imputer)
        self._max_episode = max_episode
        self._since_entry = column_list(since_entry)
        self._frame = as_frame(data).copy()
        self._columns = Columns(id, old_ind, risk_bef, prev_ep, known_prior, min_prior)
        self._env = caller_env() if env is None else env
        self._env_is_callers = env is None
        outside: dict[str, Bools] = {}
        if subset is not None:
            kept, outside = split_subset(self._frame, subset, id, self._env)
            weights = in_subset(weights, self._frame, kept)
            self._in_subset = pd.Series(kept, self._frame.index)
            self._frame = self._frame[kept]
        self._options = {"weights": weights, "missing": missing, "engine": engine}
        self._time_scale = time_scale
        subjects = read_subjects(self._frame, self._columns, self._env)
        self._subjects = replace(subjects, unusable=outside | subjects.unusable)
        self._prior_name = free_name(self._frame, "prior_episodes")
        self._count_name = free_name(self._frame, "earlier_episodes")
        self._incomplete = find_incomplete(
            impute_covariates, formula, self._frame, self._subjects, self._columns, weights
        )
        self._subjects = without_unknown_prior(self._subjects, self._incomplete, old_ind)
        filled = {column.name: column.provisional(self._subjects) for column in self._incomplete}
        self._filled = with_columns(self._frame, filled)
        self._cohort = self._evaluate(formula, {}, self._since_entry)
        self._n_drawn = 0
        unnamed = unnamed_columns(self._frame, self._columns, self._subjects)
        for message in (*self._cohort.episodes.warnings, *unnamed):
            warn(message)

    def __getstate__(self) -> dict[str, Any]:
        # The caller's variables include modules, which cannot be pickled.
        return vars(self) | ({"_env": None} if self._env_is_callers else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _env=caller_env() if state["_env"] is None else state["_env"])

    def _evaluate(
        self, formula: str, unusable: Mapping[str, Bools], since_entry: Sequence[str] = ()
    ) -> Cohort:
        return Cohort.build(
            formula,
            self._filled,
            self._columns,
            self._subjects,
            time_scale=self._time_scale,
            unusable=unusable,
            env=self._env,
            since_entry=since_entry,
            specials=ALL_SPECIALS,
            **self._options,
        )

    def _for_kept_rows(self, values: Any) -> Any:
        """An argument that has a value for each of the caller's rows, less those not kept."""
        if self._in_subset is None:
            return values
        return in_subset(values, self._in_subset.to_frame(), self._in_subset.to_numpy())

    def _in_gap_time(self) -> EpisodeMICEData:
        """The same rows and seed on the other clock, without warning again of dropped rows."""
        other = copy(self)
        other._cohort, other._time_scale, other._n_drawn = self._cohort.in_gap_time(), "gap", 0
        other.set_imputer()
        return other

    @property
    def max_episode(self) -> int | None:
        """The limit that was given, or else the imputer's own."""
        return self._max_episode or getattr(self._imputer, "max_episode", None)

    @cached_property
    def histories(self) -> Histories:
        """What the imputer is given."""
        histories = self._cohort.histories(self.max_episode)
        return with_smooth_splines(histories, self._cohort.design.penalised_columns)

    @cached_property
    def _sampler(self) -> Sampler | Chain:
        if self._cohort.since_entry and "since_entry" not in getattr(self._imputer, "honours", ()):
            warn(
                f"The {imputer_name(self._imputer)!r} imputer does not say that it honours "
                "since_entry, so those columns may act before entry too. See Imputer."
            )
        seed = child_seed(self._root, 0)
        with one_blas_thread():
            if not self._incomplete:
                return Sampler.fit(self._imputer, self.histories, np.random.default_rng(seed))
            parts = (self._incomplete, self._filled, self._cohort, self._count_name)
            return Chain(self._imputer, self.histories, *parts, seed)

    @property
    def imputation_model(self) -> Any:
        """The imputer's fitted model; None if it has none, or if no count is to be imputed.

        With imputed covariates each imputation has its own, and this is one more like them.
        """
        return getattr(self._sampler.fitted, "model", None)

    @checks_options()
    def set_imputer(
        self, endog_name: Any = None, formula: str | None = None, imputer: Any = None
    ) -> None:
        """Change how the episodes before entry are imputed.

        Parameters
        ----------
        endog_name : str or imputer, optional
            ``"prior_episodes"``, or the imputer itself.
        formula : str, optional
            The imputation model's covariates, as the right side of a formula. They should include
            those of the analysis.
        imputer : str or imputer, optional
            As in `rec_ev_fit`.
        """
        if endog_name in IMPUTER_NAMES or not isinstance(endog_name, str | None):
            imputer = endog_name
        elif endog_name is not None:
            self._check_imputed(endog_name)
        if imputer is not None:
            self._imputer = find_imputer(imputer)
        if formula is not None:
            whole = f"{self.formula.partition('~')[0]}~ {formula.rpartition('~')[2]}"
            read = covariate_columns(whole, self._frame)
            since_entry = [name for name in self._since_entry if name in read]
            self._cohort = self._evaluate(whole, {}, since_entry)
            self.formula = whole
        for name in ("histories", "_sampler"):
            self.__dict__.pop(name, None)

    def _check_imputed(self, name: str) -> None:
        if name != self._prior_name:
            raise DataError(
                f"{name!r} is neither the imputed column, {self._prior_name!r}, nor an imputer "
                f"({', '.join(IMPUTER_NAMES)})."
            )

    def _take_seeds(self, count: int) -> list[np.random.SeedSequence]:
        """The streams of the next imputations."""
        with _DRAWING:
            first = self._n_drawn + 1
            self._n_drawn += count
        return [child_seed(self._root, first + k) for k in range(count)]

    @property
    def data(self) -> pd.DataFrame:
        """The current completed data set. Before any update, it is the first imputation."""
        self._check_mice_analysis()
        return self._completed(child_seed(self._root, max(self._n_drawn, 1)))

    def _check_mice_analysis(self) -> None:
        """Warn if statsmodels' MICE is about to fit a model that ignores what is imputed.

        MICE tells its data nothing of the model, so it is recognised as the caller.
        """
        frame, _ = outside_caller()
        mice = None if frame is None else frame.f_locals.get("self")
        if not isinstance(mice, MICE) or mice.data is not self or mice.results_list:
            return
        named = [value for value in mice.init_kwds.values() if isinstance(value, str)]
        text = " ".join([str(mice.model_formula), *named])
        if self._count_name not in text and self._prior_name not in text:
            warn(
                f"statsmodels' MICE fits its formula as it stands, and this one does not use "
                f"{self._count_name}. The fit has no strata for episodes, so the imputed counts "
                "play no part. Use EpisodeMICE, which adds the strata and prior time, or write "
                f"strata({self._count_name}) in the formula."
            )

    def _completed(self, seed: np.random.SeedSequence) -> pd.DataFrame:
        with one_blas_thread():
            draw = self._sampler.draw(np.random.default_rng(seed))
        for message in draw.warnings:
            warn(message)
        return self._record([draw], self._cohort).completed(0)

    def _record(self, draws: Sequence[Imputation], cohort: Cohort) -> Imputations:
        """What a result keeps of some imputations, analysed on the rows of ``cohort``."""
        position = np.full(len(self._subjects.ids) + 1, -1)
        position[self._cohort.used] = np.arange(len(self._cohort.used))
        thetas = [draw.theta for draw in draws if draw.theta is not None]
        largest = max(int(draw.prior_counts.max()) for draw in draws)
        compact = np.min_scalar_type(largest)
        return Imputations(
            frame=self._frame,
            subject=position[self._subjects.codes],
            seen=cohort.episodes.seen,
            ids=self.histories.ids,
            imputed=self.histories.unknown,
            counts=np.array([draw.prior_counts.astype(compact) for draw in draws]).T,
            covariates=[dict(draw.covariates) for draw in draws],
            n_subjects=len(cohort.used),
            imputer=imputer_name(self._imputer),
            model=self.imputation_model,
            theta=float(np.mean(thetas)) if thetas else None,
            notes=(
                *cohort_notes(cohort, self.histories, self._sampler.fitted),
                *unnamed_columns(self._frame, self._columns, self._subjects),
                *(column.note(self._cohort.used) for column in self._incomplete),
            ),
            cautions=(
                *bias_cautions(imputer_name(self._imputer), self.histories, self.imputation_model),
                *tally([draw.warnings for draw in draws]),
            ),
        )

    @checks_options()
    def update_all(self, n_iter: int = 1) -> None:
        """Move on by ``n_iter`` imputations. They are independent, so none is needed as burn-in.

        Parameters
        ----------
        n_iter : int
            The number of updates.
        """
        with _DRAWING:
            self._n_drawn += checks.count("n_iter", n_iter, 0)

    @checks_options()
    def update(self, vname: str) -> None:
        """`update_all`, for the one column that is imputed.

        Parameters
        ----------
        vname : str
            ``"prior_episodes"``.
        """
        self._check_imputed(vname)
        self.update_all()

    @checks_options()
    def next_sample(self) -> pd.DataFrame:
        """Draw the next imputation, and return a copy of the completed data set."""
        return self._completed(self._take_seeds(1)[0])

    get_fitting_data = unavailable("get_fitting_data", _NO_MATCHING)
    get_split_data = unavailable("get_split_data", _NO_MATCHING)
    impute = unavailable("impute", _NO_MATCHING)
    impute_pmm = unavailable("impute_pmm", _NO_MATCHING)
    perturb_params = unavailable("perturb_params", _NO_MATCHING)
    plot_bivariate = unavailable("plot_bivariate", _PLOTS)
    plot_fit_obs = unavailable("plot_fit_obs", _PLOTS)
    plot_imputed_hist = unavailable("plot_imputed_hist", _PLOTS)
    plot_missing_pattern = unavailable("plot_missing_pattern", _PLOTS)
