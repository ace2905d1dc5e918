"""Imputing, fitting and pooling in one call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from recsurv_sm.base import advice
from recsurv_sm.base.compute.parallel import Seed
from recsurv_sm.base.options import checks_options
from recsurv_sm.cox import RecurrentPHReg, inputs
from recsurv_sm.imputation.data import EpisodeMICEData
from recsurv_sm.imputation.imputers.protocol import Imputer
from recsurv_sm.imputation.mice import EpisodeMICE
from recsurv_sm.imputation.results import EpisodeMICEResults

_DATA_OPTIONS = ("weights", "missing", "engine", "env")


@checks_options(RecurrentPHReg.from_formula, RecurrentPHReg.fit, advice=advice.IMPUTATION)
def rec_ev_fit(
    formula: str,
    data: Any,
    *,
    id: str,
    old_ind: str,
    risk_bef: str | None = None,
    prev_ep: str | None = None,
    known_prior: str | None = None,
    frailty: bool = False,
    m: int = 5,
    seed: Seed = None,
    imputer: str | Imputer = "cmp",
    max_episode: int | None = None,
    time_scale: str | None = None,
    impute_covariates: bool | Sequence[str] = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **cox_options: Any,
) -> EpisodeMICEResults:
    """Impute the episodes before entry, fit a Cox model to each imputation, and pool the fits.

    The model is the formula, plus the prior time at risk, with a baseline hazard for each number
    of earlier episodes, apart for those who were and were not at risk before entry.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, status) ~ x + sex"``. It may use ``earlier_episodes``, the
        number of episodes before the row's start, for effects that differ by episode.
    data : table
        A pandas, Polars or Arrow table with a row for each interval at risk. It is not changed.
    id : str
        The column that identifies subjects.
    old_ind : str
        The column of time at risk before entry, in the unit of the times in ``Surv``, or arithmetic
        on columns such as ``"age * 365.25"``. Either sign; zero or missing if there was none.
    risk_bef : str, optional
        The column that says whether a subject was at risk before entry. By default, whether
        ``old_ind`` is not zero.
    prev_ep : str, optional
        A running count of the observed episodes, from 0 or from 1. By default the events are
        counted in order of time or, with ``Surv(time, status)``, in the order of the rows.
    known_prior : str, optional
        The episodes before entry, where they are known. Only the missing ones are imputed.
    frailty : bool
        Whether each subject has a gamma frailty.
    m : int
        The number of imputations.
    seed : int, SeedSequence or Generator, optional
    imputer : {"cmp", "history", "joint", "mirecsurv"} or imputer
    max_episode : int, optional
        Rows with this many earlier episodes or more share a baseline hazard. By default there is no
        limit, except for ``"history"`` and ``"joint"``, where it is 3.
    time_scale : {"counting", "gap"}, optional
        ``"gap"`` restarts the clock at each event; the first gap runs from entry. By default,
        ``"counting"`` for ``Surv(start, stop, status)`` and ``"gap"`` for ``Surv(time, status)``.
    impute_covariates : bool or list of str
        Impute the missing values of these covariates, instead of dropping their rows. Each must be
        constant within a subject. True stands for all such covariates in the formula.
    n_jobs : int, optional
        The number of workers, or -1 for all cores. By default one, or as
        ``joblib.parallel_config`` says. A seeded answer does not depend on it.
    progress : bool, optional
        Whether to show a progress bar; by default, once the work has taken two seconds.
    **cox_options
        ``ties``, ``weights``, ``missing``, ``engine``, ``timefix``, ``env``, ``groups``,
        ``cov_type``, ``cov_kwds``, ``start_params`` and ``maxiter``, as in `coxph`.

    Returns
    -------
    EpisodeMICEResults
    """
    cox_options.pop("disp", None)
    for_data = {name: cox_options.pop(name) for name in _DATA_OPTIONS if name in cox_options}
    for_fit = {name: cox_options.pop(name) for name in inputs.FIT_OPTIONS if name in cox_options}
    imputed = EpisodeMICEData(
        formula,
        data,
        id=id,
        old_ind=old_ind,
        risk_bef=risk_bef,
        prev_ep=prev_ep,
        known_prior=known_prior,
        imputer=imputer,
        max_episode=max_episode,
        time_scale=time_scale,
        impute_covariates=impute_covariates,
        seed=seed,
        **for_data,
    )
    model = EpisodeMICE(formula, imputed, frailty=frailty, **cox_options)
    return model.fit(m, n_jobs=n_jobs, progress=progress, **for_fit)
