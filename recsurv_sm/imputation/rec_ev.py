"""Imputing, fitting and pooling in one call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from recsurv_sm.base import advice
from recsurv_sm.base.choices import ImputerName
from recsurv_sm.base.compute.parallel import Seed
from recsurv_sm.base.options import checks_options
from recsurv_sm.cox import inputs
from recsurv_sm.episodes.histories import TimeScale
from recsurv_sm.imputation.data import EpisodeMICEData
from recsurv_sm.imputation.imputers.protocol import Imputer
from recsurv_sm.imputation.mice import EpisodeMICE
from recsurv_sm.imputation.options import CoxOptions
from recsurv_sm.imputation.results import EpisodeMICEResults

if TYPE_CHECKING:
    from typing_extensions import Unpack

_DATA_OPTIONS = ("weights", "missing", "engine", "env")


@checks_options(also=CoxOptions.__annotations__, advice=advice.IMPUTATION)
def rec_ev_fit(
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
    frailty: bool = False,
    m: int = 5,
    seed: Seed = None,
    imputer: ImputerName | Imputer = "cmp",
    max_episode: int | None = None,
    time_scale: TimeScale | None = None,
    impute_covariates: bool | Sequence[str] = False,
    subset: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **cox_options: Unpack[CoxOptions],
) -> EpisodeMICEResults:
    """Impute the episodes before entry, fit a Cox model to each imputation, and pool the fits.

    The model is the formula, plus the prior time at risk, with a baseline hazard for each number
    of earlier episodes, apart for those who were and were not at risk before entry.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, status) ~ x + sex"``. It may use ``earlier_episodes``, the
        number of episodes before the row's start, for effects that differ by episode. It takes
        every term that `coxph` takes. With ``terminal(death)``, a death ends follow-up.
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
    min_prior : str, optional
        The least number of episodes before entry, such as those on record. A count is drawn given
        that it is at least this.
    since_entry : str or list of str
        The columns that act only from entry, such as a trial's treatment. Counts are imputed with
        each at its reference level, or at 0 if it is a number, in every term that has it.
    frailty : bool
        Whether each subject has a gamma frailty.
    m : int
        The number of imputations.
    seed : int, SeedSequence or Generator, optional
        The seed of the random numbers.
    imputer : {"cmp", "history", "joint", "mirecsurv"} or imputer
        How the earlier episodes are imputed.
    max_episode : int, optional
        Rows with this many earlier episodes or more share a baseline hazard. By default there is no
        limit, except for ``"history"`` and ``"joint"``, where it is 3.
    time_scale : {"counting", "gap"}, optional
        ``"gap"`` restarts the clock at each event; the first gap runs from entry. By default,
        ``"counting"`` for ``Surv(start, stop, status)`` and ``"gap"`` for ``Surv(time, status)``.
    impute_covariates : bool or list of str
        Impute the missing values of these covariates, instead of dropping their rows. Each must be
        constant within a subject. True stands for all such covariates in the formula.
    subset : str or array_like, optional
        The rows to fit, as in `coxph`. Events in their subjects' other rows still count as earlier
        episodes.
    n_jobs : int, optional
        The number of workers, or -1 for all cores. By default as ``joblib.parallel_config``
        says, or else all cores for a large cohort. A seeded answer does not depend on it.
    progress : bool, optional
        Whether to show a progress bar; by default, once the work has taken two seconds.
    **cox_options
        Any other argument of `coxph`, such as ``ties``, ``weights``, ``tt``, ``groups`` or
        ``cov_type``. Robust errors are clustered by subject, unless other clusters are given.

    Returns
    -------
    EpisodeMICEResults
        The pooled fits.

    Warns
    -----
    ImputationBiasWarning
        If a quarter or more of the subjects have imputed counts, and the imputer is known to be
        biased in such cohorts. `rec_ev_ml` is then the better estimator.

    Notes
    -----
    A subject with frailty z, prior time T and k earlier episodes has the hazard::

        z * baseline[k, r](t) * exp(x'beta + gamma * T)

    where r says whether it was at risk before entry, and k is the imputed count plus the episodes
    seen since entry. The ``"cmp"`` imputer fits a COM-Poisson regression of the observed counts,
    whose mean is proportional to time at risk. Each imputation draws its parameters, and then a
    count for each prior time. The fits are pooled by Rubin's rules.

    With ``Surv(start, stop, status)``, a seeded answer does not depend on the order of the rows,
    on where they are split, or on the unit of time, unless a term takes its knots or centre from
    the rows. Subjects draw in sorted order of ``id``, so ids that sort differently act as another
    seed.

    An event in a dropped row is lost to the Cox fit, but still counts as an earlier episode and
    restarts the gap clock. Where the status is missing, a rise in ``prev_ep`` shows an event. If
    ``risk_bef`` is true and ``old_ind`` is missing, the rows are dropped.

    References
    ----------
    Hernández-Herrera, Moriña and Navarro. Left-censored recurrent event analysis in
    epidemiological studies: a proposal when the number of previous episodes is unknown.

    Moriña, Hernández-Herrera and Navarro. miRecSurv Package: Prentice-Williams-Peterson Models
    with Multiple Imputation of Unknown Number of Previous Episodes.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> cohort = rs.simulate_cohort(n=300, seed=1)
    >>> fit = rs.rec_ev_fit(
    ...     "Surv(start, stop, status) ~ x1 + x2", cohort,
    ...     id="id", old_ind="prior_time", frailty=True, max_episode=5, seed=1,
    ... )
    >>> list(fit.params.index)
    ['x1', 'x2', 'prior_time']
    """
    options = inputs.from_r_arguments(cox_options)
    options.pop("disp", None)
    for_data = {name: options.pop(name) for name in _DATA_OPTIONS if name in options}
    for_fit = {name: options.pop(name) for name in inputs.FIT_OPTIONS if name in options}
    imputed = EpisodeMICEData(
        formula,
        data,
        id=id,
        old_ind=old_ind,
        risk_bef=risk_bef,
        prev_ep=prev_ep,
        known_prior=known_prior,
        min_prior=min_prior,
        since_entry=since_entry,
        imputer=imputer,
        max_episode=max_episode,
        time_scale=time_scale,
        impute_covariates=impute_covariates,
        seed=seed,
        subset=subset,
        **for_data,
    )
    model = EpisodeMICE(formula, imputed, frailty=frailty, **options)
    return model.fit(m, n_jobs=n_jobs, progress=progress, **for_fit)
