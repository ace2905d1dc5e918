"""The options that are passed on, so that a type checker knows their names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from numpy.typing import ArrayLike

from recsurv_sm.cox.data import Ties
from recsurv_sm.cox.model import Engine, Missing
from recsurv_sm.cox.standard_errors import CoxCovType
from recsurv_sm.cox.time_varying.transforms import TimeFunctions
from recsurv_sm.episodes.histories import TimeScale


class CoxOptions(TypedDict, total=False):
    """What `rec_ev_fit` takes of `coxph`'s arguments."""

    ties: Ties
    weights: str | ArrayLike | None
    tt: TimeFunctions
    missing: Missing
    groups: Any
    cov_type: CoxCovType | None
    cov_kwds: Mapping[str, Any] | None
    start_params: ArrayLike | None
    maxiter: int
    timefix: bool
    engine: Engine | None
    env: Mapping[str, Any] | None
    method: Ties
    cluster: Any
    robust: bool
    init: ArrayLike
    iter_max: int
    eps: float
    disp: bool


class FitOptions(CoxOptions, total=False):
    """What `compare_imputers` passes to `rec_ev_fit`."""

    id: str
    old_ind: str
    risk_bef: str | None
    prev_ep: str | None
    known_prior: str | None
    min_prior: str | None
    since_entry: str | Sequence[str]
    frailty: bool
    m: int
    max_episode: int | None
    time_scale: TimeScale | None
    impute_covariates: bool | Sequence[str]
    subset: str | ArrayLike | None
    n_jobs: int | None
    progress: bool | None
