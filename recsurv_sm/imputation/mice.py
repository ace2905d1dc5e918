"""Fitting the Cox model to each completed data set, and pooling the fits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from recsurv_sm.base import advice, checks
from recsurv_sm.base.compute.parallel import one_blas_thread, run_tasks
from recsurv_sm.base.compute.progress import show_progress
from recsurv_sm.base.errors import DataError, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.cox import RecurrentPHRegResults
from recsurv_sm.cox.data import CoxData, Ties
from recsurv_sm.cox.fitted import FittedCox
from recsurv_sm.cox.notes import fit_warnings
from recsurv_sm.cox.solver.fitting import MAXITER, CoxFit
from recsurv_sm.cox.standard_errors import CoxCovType, choose_covariance
from recsurv_sm.cox.time_varying.transforms import TimeFunctions
from recsurv_sm.episodes.cohort import Cohort
from recsurv_sm.episodes.notes import unit_warnings
from recsurv_sm.formula.language.limits import check_memory
from recsurv_sm.imputation.analysis import AnalysisModel, Completion
from recsurv_sm.imputation.cautions import ImputationBiasWarning
from recsurv_sm.imputation.covariates.chain import Chain
from recsurv_sm.imputation.data import EpisodeMICEData
from recsurv_sm.imputation.frailty import check_drawn_frailty, subject_frailty, with_subject_frailty
from recsurv_sm.imputation.imputers.sampler import Imputation, Sampler, imputer_name
from recsurv_sm.imputation.notes import tally
from recsurv_sm.imputation.results import EpisodeMICEResults
from recsurv_sm.imputation.spec import EpisodeSpec
from recsurv_sm.results.covariance import Covariance

_WORTH_A_PILOT = 10


class EpisodeMICE:
    """The Cox model of recurrent events, fitted to each imputation of the earlier episodes.

    To the formula it adds the prior time at risk, and strata for the number of earlier episodes
    and for having been at risk before entry.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, status) ~ x"``. It may use ``earlier_episodes``.
    imputed_data : EpisodeMICEData
        The source of the completed data sets.
    frailty : bool
        Whether each subject has a gamma frailty.
    ties : {"efron", "breslow", "exact"}
        The method for tied event times, as in `coxph`.
    timefix : bool
        Whether times that differ only by rounding are tied.
    tt : str or callable, optional
        The transform of ``tt()`` terms, as in `coxph`.

    Examples
    --------
    The imputer can have more covariates than the analysis:

    >>> import recsurv_sm as rs
    >>> cohort = rs.simulate_cohort(n=200, seed=1)
    >>> imputed = rs.EpisodeMICEData(
    ...     "Surv(start, stop, status) ~ x1 + x2", cohort, id="id", old_ind="prior_time", seed=1
    ... )
    >>> fit = rs.EpisodeMICE("Surv(start, stop, status) ~ x1", imputed).fit(n_imputations=3)
    >>> list(fit.params.index)
    ['x1', 'prior_time']
    """

    @checks_options(advice=advice.IMPUTATION)
    def __init__(
        self,
        formula: str,
        imputed_data: EpisodeMICEData,
        *,
        frailty: bool = False,
        ties: Ties = "efron",
        timefix: bool = True,
        tt: TimeFunctions = None,
    ) -> None:
        if not isinstance(imputed_data, EpisodeMICEData):
            raise DataError(
                f"imputed_data must be an EpisodeMICEData, not {type(imputed_data).__name__}."
            )
        if frailty not in (True, False):
            raise DataError(f"frailty must be True or False, not {frailty!r}.")
        self.formula = formula
        self.imputed_data = imputed_data
        self.frailty = bool(frailty)
        self.ties = ties
        self.timefix = timefix
        self.tt = tt

    @checks_options(advice=advice.IMPUTATION)
    def fit(
        self,
        n_imputations: int = 5,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
        groups: Any = None,
        cov_type: CoxCovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        maxiter: int = MAXITER,
    ) -> EpisodeMICEResults:
        """Draw the next ``n_imputations`` imputations, fit each, and pool the fits.

        Parameters
        ----------
        n_imputations : int
            The number of imputations.
        n_jobs, progress
            As in `rec_ev_fit`.
        groups, cov_type, cov_kwds, start_params, maxiter
            As in `RecurrentPHReg.fit`. Robust errors are clustered by subject, unless other
            clusters are given or ``"HC0"`` is asked for.

        Returns
        -------
        EpisodeMICEResults
            The pooled fits.
        """
        n_imputations = checks.count("The number of imputations", n_imputations, 2)
        data, cohort = self.imputed_data, self._cohort()
        groups = data._for_kept_rows(groups)
        if cov_kwds is not None and "groups" in cov_kwds:
            cov_kwds = {**cov_kwds, "groups": data._for_kept_rows(cov_kwds["groups"])}
        analysis = self._prepare(cohort, groups, cov_type, cov_kwds, start_params, maxiter)
        _check_room(analysis, n_imputations)
        with show_progress("Imputing", progress=progress):
            sampler = data._sampler
        seeds = data._take_seeds(n_imputations)
        # With nothing to impute, every fit is the same.
        repeats = n_imputations if sampler.fitted is None and not data._incomplete else 1
        if start_params is None and n_imputations // repeats >= _WORTH_A_PILOT:
            with one_blas_thread():
                analysis = analysis.started_from(sampler.draw(np.random.default_rng(seeds[0])))
        answers = run_tasks(
            _impute_and_fit,
            (sampler, analysis),
            seeds[: n_imputations // repeats],
            n_jobs=n_jobs,
            progress=progress,
            label="Imputations",
            size=analysis.template.n_rows,
        )
        draws, fits = [], []
        for draw, completion, fit, covariance in answers:
            fitted = FittedCox(analysis.cox_data(draw, completion), fit, covariance)
            result = RecurrentPHRegResults.from_fitted(fitted)
            draws += [draw] * repeats
            fits += [result] * repeats
        imputations = data._record(draws, cohort)
        results = EpisodeMICEResults(fits, imputations)
        of_imputer = tally([draw.warnings for draw in draws])
        for text in (
            *unit_warnings(data.histories),
            *of_imputer,
            *tally([fit_warnings(fit.fitted) for fit in fits]),
            *results._partly_aliased_notes(),
        ):
            warn(text)
        for text in imputations.cautions:
            if text not in of_imputer:
                warn(text, ImputationBiasWarning)
        return results

    def _cohort(self) -> Cohort:
        data = self.imputed_data
        if self.formula == data.formula:
            return data._cohort
        left_out = ~np.isin(data._subjects.codes, data._cohort.used)
        return data._evaluate(self.formula, {"subjects that the imputation model drops": left_out})

    def _prepare(
        self,
        cohort: Cohort,
        groups: Any,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        start_params: Any,
        maxiter: int,
    ) -> AnalysisModel:
        data, design, subjects = self.imputed_data, cohort.design, cohort.subjects
        by_id = cohort.subject_groups
        codes = subjects.codes[design.rows]
        design = replace(
            design,
            exog=np.column_stack([design.exog, subjects.prior_time[codes]]),
            subject=by_id,
            penalised=with_subject_frailty(design, by_id) if self.frailty else design.penalised,
        )
        if getattr(data._imputer, "needs_frailty", False):
            own = subject_frailty(design, by_id)
            check_drawn_frailty(imputer_name(data._imputer), own, cov_type)
        # A subject's rows are never independent, so a sandwich is over subjects at the least.
        design, options = choose_covariance(design, data._frame, groups, cov_type, cov_kwds, by_id)
        spec = EpisodeSpec(
            base=design.spec,
            columns=data._columns,
            count_name=data._count_name,
            max_episode=data.max_episode,
            time_scale=cohort.time_scale,
            has_prior_time=True,
            strata=np.zeros((0, 3), np.int64),
            arithmetic=subjects.arithmetic,
        )
        tolerance = cohort.tolerance if self.timefix else 0.0
        template = CoxData(design, self.ties, tolerance, episodes=spec, subject=by_id.name)
        template = template.with_transforms(self.tt, data._env)
        read = [name for name in data._frame.columns if str(name) in design.spec.variables]
        imputed = {data._count_name, *(str(column.name) for column in data._incomplete)}
        varies = not imputed.isdisjoint(design.spec.variables)
        return AnalysisModel(
            template=template,
            spec=spec,
            subjects=by_id,
            in_draw=np.searchsorted(data._cohort.used, cohort.used),
            seen=cohort.seen,
            at_risk_before=subjects.at_risk_before[codes],
            frame=data._filled[read].iloc[design.rows] if varies else None,
            timeline=template.timeline(),
            covariance=options,
            start_params=start_params,
            maxiter=maxiter,
        )


def _check_room(analysis: AnalysisModel, n_imputations: int) -> None:
    """Each fit keeps about a number for each row, and all its covariates if any is imputed."""
    n_rows, n_covariates = analysis.template.design.exog.shape
    n_columns = n_imputations * (1 if analysis.frame is None else n_covariates)
    check_memory(n_rows, n_columns, f" Ask for fewer than {n_imputations:,} imputations (m=).")


def _impute_and_fit(
    shared: tuple[Sampler | Chain, AnalysisModel], seed: np.random.SeedSequence
) -> tuple[Imputation, Completion, CoxFit, Covariance]:
    sampler, analysis = shared
    draw = sampler.draw(np.random.default_rng(seed))
    return draw, *analysis.fit(draw)
