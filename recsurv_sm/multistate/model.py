"""The model for recurrent events with unknown histories, with statsmodels' interface."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from statsmodels.base.model import Model

from recsurv_sm.base import advice, checks
from recsurv_sm.base.compute.progress import show_progress
from recsurv_sm.base.errors import DataError, check_choice, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.episodes.cohort import read_cohort, split_subset
from recsurv_sm.episodes.histories import TimeScale
from recsurv_sm.episodes.notes import prior_time_notes, unit_warnings, unnamed_columns
from recsurv_sm.episodes.subjects import Columns
from recsurv_sm.formula import DesignData, as_frame, caller_env, dropped_note, in_subset
from recsurv_sm.multistate.fitted import FittedEpisodes
from recsurv_sm.multistate.fitting.fit import Fitting, fit_sample
from recsurv_sm.multistate.fitting.sample import are_frequencies, prepare_sample
from recsurv_sm.multistate.fitting.structure import Baseline, ModelOptions
from recsurv_sm.multistate.inference.check import check_fit
from recsurv_sm.multistate.inputs import SPECIALS, read_inputs
from recsurv_sm.multistate.notes import fit_cautions, fit_notes, term_cautions
from recsurv_sm.multistate.results import EpisodeMLEResults
from recsurv_sm.results.covariance import (
    Covariance,
    CovarianceOptions,
    CovType,
    read_covariance_options,
    robust_covariance,
)

_NOT_IMPUTED = "This model imputes nothing and draws no random numbers, so leave it out."
_ADVICE = advice.ANY_MODEL | {
    **dict.fromkeys(("m", "imputer", "seed", "n_imputations"), _NOT_IMPUTED),
    **dict.fromkeys(("death", "terminal"), "Write terminal(death) in the formula."),
    "cluster": "Write cluster(...) in the formula, or pass groups=.",
    "robust": 'Pass cov_type="robust".',
    "ties": "The hazards are smooth, so tied times need no method.",
    "impute_covariates": "Fit each completed data set, and pass the fits to pool().",
}


class EpisodeMLE(Model):
    """Recurrent events with unknown earlier episodes, frailty and death, by maximum likelihood.

    `rec_ev_ml` builds and fits this model in one call, and describes it.

    Parameters
    ----------
    formula, data, id, old_ind, risk_bef, prev_ep, known_prior, min_prior, since_entry
        As for `rec_ev_ml`.
    frailty, max_episode, time_scale, baseline, death_formula, weights, subset
        As for `rec_ev_ml`.
    missing, engine, env
        As for `rec_ev_ml`.
    """

    @checks_options(advice=_ADVICE)
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        id: str,
        old_ind: str | None = None,
        risk_bef: str | None = None,
        prev_ep: str | None = None,
        known_prior: str | None = None,
        min_prior: str | None = None,
        since_entry: str | Sequence[str] = (),
        frailty: bool = True,
        max_episode: int | None = None,
        time_scale: TimeScale | None = None,
        baseline: Baseline = "spline",
        death_formula: str | None = None,
        weights: Any = None,
        subset: Any = None,
        missing: Literal["drop", "raise"] = "drop",
        engine: Literal["patsy", "formulaic"] | None = None,
        env: Mapping[str, Any] | None = None,
    ) -> None:
        check_choice("frailty", frailty, (True, False))
        check_choice("time_scale", time_scale, (None, "counting", "gap"))
        check_choice("baseline", baseline, ("spline", "weibull"))
        if max_episode is not None:
            max_episode = checks.count("max_episode", max_episode, low=0)
        self.formula, frame = formula, as_frame(data)
        env = caller_env() if env is None else env
        kept = (
            np.ones(len(frame), bool) if subset is None else split_subset(frame, subset, id, env)[0]
        )
        self._frame = frame if subset is None else frame.iloc[kept]
        self._in_subset = partial(in_subset, frame=frame, chosen=kept)
        self._options = ModelOptions(bool(frailty), max_episode, time_scale, baseline)
        read = partial(
            read_cohort,
            data=frame,
            id=id,
            old_ind=old_ind,
            risk_bef=risk_bef,
            prev_ep=prev_ep,
            known_prior=known_prior,
            min_prior=min_prior,
            weights=weights,
            subset=subset,
            missing=missing,
            engine=engine,
            env=env,
            specials=SPECIALS,
        )
        self._id = str(id)
        self._inputs = read_inputs(read, formula, death_formula, since_entry, self._frame, frailty)
        columns = Columns(id, old_ind, risk_bef, prev_ep, known_prior, min_prior)
        self._unnamed = unnamed_columns(self._frame, columns, self._inputs.cohort.subjects)
        self._sample = prepare_sample(self._inputs.histories, self._inputs.death_histories)
        super().__init__(None, None)

    def _handle_data(self, *arrays: Any, **options: Any) -> DesignData:
        return DesignData.of(self._inputs.data.design, self._frame)

    @classmethod
    @checks_options(__init__, advice=_ADVICE)
    def from_formula(cls, formula: str, data: Any, **options: Any) -> EpisodeMLE:
        """The same as calling the class, under statsmodels' usual name.

        Parameters
        ----------
        formula, data, **options
            As for `EpisodeMLE`.
        """
        return cls(formula, data, **options)

    @checks_options(advice=_ADVICE)
    def fit(
        self,
        *,
        groups: Any = None,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = 200,
        progress: bool | None = None,
    ) -> EpisodeMLEResults:
        """Maximise the likelihood, check the fit, and warn of any reason to doubt it.

        Parameters
        ----------
        groups, cov_type, cov_kwds, maxiter, progress
            As for `rec_ev_ml`.

        Returns
        -------
        EpisodeMLEResults
            The fitted model.
        """
        inputs, sample, design = self._inputs, self._sample, self._inputs.data.design
        maxiter = checks.count("maxiter", maxiter)
        if cov_kwds and "groups" in cov_kwds:
            cov_kwds = {**cov_kwds, "groups": self._in_subset(cov_kwds["groups"])}
        cov_options = read_covariance_options(
            "robust" if str(cov_type).upper() == "HC0" else cov_type,
            cov_kwds,
            self._in_subset(groups),
            frame=self._frame,
            index=design.index,
            rows=design.rows,
            in_formula=design.clusters,
            subjects=replace(inputs.subjects, name=self._id),
            default="nonrobust" if are_frequencies(sample.weights) else "cluster",
        )
        if cov_options.cov_type == "HC1":
            raise DataError('cov_type="HC1" takes rows to be independent. Pass "robust" instead.')
        with show_progress("Episodes by maximum likelihood", progress=progress):
            fitting = fit_sample(sample, self._options, maxiter)
            cov, covariance = self._covariances(fitting, cov_options)
            fitted = FittedEpisodes(sample, self._options, fitting.fit, cov, check_fit(fitting))
        histories, cohort = inputs.histories, inputs.cohort
        cautions = [*fit_cautions(fitted), *term_cautions(fitted, "beta", histories)]
        if sample.death is not None:
            cautions += term_cautions(fitted, "delta", inputs.death_histories or histories)
        cautions += [*unit_warnings(histories), *covariance.warnings]
        for caution in cautions:
            warn(caution)
        notes = [
            *fit_notes(fitted, histories, inputs.data.since_entry),
            *filter(None, [dropped_note(design), design.spec.status_note]),
            *prior_time_notes(cohort.subjects, cohort.used, histories),
            *covariance.notes,
        ]
        cautions += [*design.doubts, *cohort.episodes.warnings, *self._unnamed]
        covariance = replace(covariance, matrix=fitted.terms("beta")[1])
        notes = list(dict.fromkeys([*notes, *cautions]))
        return EpisodeMLEResults(fitted, inputs.data, covariance, notes, cautions, model=self)

    def _covariances(
        self, fitting: Fitting, options: CovarianceOptions
    ) -> tuple[np.ndarray, Covariance]:
        """The covariance of all the parameters, and the description of the formula's."""
        fit, sample, cohort = fitting.fit, self._sample, self._inputs.cohort
        if not options.is_sandwich:
            return fit.cov, Covariance(fit.cov, options.cov_type)
        scores = fitting.scores - np.average(fitting.scores, axis=0, weights=sample.weights)
        influence = (scores * sample.weights[:, None]) @ fit.peak_cov
        covariance = robust_covariance(
            options,
            influence,
            [f"parameter {j}" for j in range(len(fit.vector))],
            rows=np.unique(cohort.subject, return_index=True)[1],
            n_parameters=sample.episode_covariates.exog.shape[1] - 1,
        )
        # The priors are part of the model, and so of its uncertainty.
        from_priors = (fit.peak_cov * fit.parameters.precision(fit.vector)) @ fit.peak_cov
        from_ridge = fit.cov - fit.peak_cov
        return covariance.matrix + from_priors + from_ridge, covariance


@checks_options(advice=_ADVICE)
def rec_ev_ml(
    formula: str,
    data: Any,
    *,
    id: str,
    old_ind: str | None = None,
    risk_bef: str | None = None,
    prev_ep: str | None = None,
    known_prior: str | None = None,
    min_prior: str | None = None,
    since_entry: str | Sequence[str] = (),
    frailty: bool = True,
    max_episode: int | None = None,
    time_scale: TimeScale | None = None,
    baseline: Baseline = "spline",
    death_formula: str | None = None,
    weights: Any = None,
    subset: Any = None,
    groups: Any = None,
    cov_type: CovType | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    maxiter: int = 200,
    progress: bool | None = None,
    missing: Literal["drop", "raise"] = "drop",
    engine: Literal["patsy", "formulaic"] | None = None,
    env: Mapping[str, Any] | None = None,
) -> EpisodeMLEResults:
    """Hazard ratios for recurrent events when earlier episodes are unknown, by maximum likelihood.

    One likelihood allows for event dependence, frailty, the unseen past and death. Nothing is
    imputed, so the answer has no seed.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, status) ~ treat + age + terminal(death)"``. It may have
        ``strata()``, ``offset()`` and ``cluster()``, and covariates that change during follow-up.
        Before entry, a subject has the covariates of its first row.
    data : table
        One row for each interval at risk.
    id : str
        The column of subjects.
    old_ind : str, optional
        The column of time at risk before entry, in the unit of ``Surv()``. Without it, every
        history is complete.
    risk_bef, prev_ep : str, optional
        As for `rec_ev_fit`.
    known_prior : str, optional
        The column of episodes before entry, missing where they are unknown.
    min_prior : str, optional
        The column of the least number of episodes before entry. A least number that all subjects
        with prior time share is taken as a condition of entry to the study. Above that, it bounds
        ``prior_counts`` and leaves the hazard ratios alone, since the model cannot know how
        complete the records were.
    since_entry : str or list of str
        The columns that act only from entry, such as a trial's treatment. Before entry each is at
        its reference level, or at 0.
    frailty : bool
        Whether subjects have a gamma frailty.
    max_episode : int, optional
        The number of episodes after which more do not change the risk; 0 means that none do. By
        default it follows the data, up to 58.
    time_scale : {None, "counting", "gap"}
        By default the hazard depends on both the time since risk began (``"counting"``) and the
        time since the last episode (``"gap"``).
    baseline : {"spline", "weibull"}
        The shape of the hazard on each clock.
    death_formula : str, optional
        The terms for death, such as ``"~ age"``. By default they are the formula's.
    weights : str or array_like, optional
        The same on all of a subject's rows. Whole numbers count copies of a subject; others are
        sampling weights, and make the errors robust.
    subset : str or array_like, optional
        The rows to use. Episodes in the other rows still count as earlier episodes.
    groups, cov_type, cov_kwds : optional
        Clusters of subjects and small-sample corrections, as for `coxph`. ``"robust"`` is by
        subject.
    maxiter : int
        The maximum number of iterations.
    progress : bool, optional
        By default a fit that takes over two seconds shows progress, in a terminal or notebook.
    missing, engine, env
        As for `coxph`.

    Returns
    -------
    EpisodeMLEResults
        The fitted model.

    Notes
    -----
    With k earlier episodes, time s since risk began and time g since the last episode::

        hazard of an episode    z exp(x'beta) r(k) a(s) b(g)
        hazard of death         z^alpha exp(x'delta) m(s)
        hazard of drop-out      d(k)

    The frailty z is gamma, with mean 1 and variance theta. Before entry the hazard of episodes has
    a factor of its own. A subject's likelihood is summed over z and over its k and g at entry, and
    is divided by the chance of being alive and still there at entry.

    log r is piecewise linear in log(1 + k); log a, log b and log m are splines in log time. Light
    priors keep these smooth, and the standard errors include their uncertainty. When counts are
    unknown, a small penalty offsets the upward bias of theta. Each of up to 8 strata has its own
    level and slopes of these curves; more strata have their own levels alone.

    With complete histories, ``max_episode=0``, ``baseline="weibull"`` and one clock, this is the
    joint frailty model of Liu, Wolfe and Huang, as in R's frailtypack.

    References
    ----------
    Liu L, Wolfe RA, Huang X (2004). Shared frailty models for recurrent events and a terminal
    event. Biometrics 60, 747-756.

    Box-Steffensmeier JM, De Boef S (2006). Repeated events survival models: the conditional
    frailty model. Statistics in Medicine 25, 3518-3533.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> cohort = rs.simulate_cohort(3, n=500, share_prior=0.5, seed=1)
    >>> fit = rs.rec_ev_ml(
    ...     "Surv(start, stop, status) ~ x1 + x2 + x3", cohort,
    ...     id="id", old_ind="prior_time",
    ... )
    >>> list(fit.params.index), fit.converged
    (['x1', 'x2', 'x3'], True)
    """
    model = EpisodeMLE(
        formula,
        data,
        id=id,
        old_ind=old_ind,
        risk_bef=risk_bef,
        prev_ep=prev_ep,
        known_prior=known_prior,
        min_prior=min_prior,
        since_entry=since_entry,
        frailty=frailty,
        max_episode=max_episode,
        time_scale=time_scale,
        baseline=baseline,
        death_formula=death_formula,
        weights=weights,
        subset=subset,
        missing=missing,
        engine=engine,
        env=env,
    )
    return model.fit(
        groups=groups, cov_type=cov_type, cov_kwds=cov_kwds, maxiter=maxiter, progress=progress
    )
