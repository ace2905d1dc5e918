"""`ghosh_lin`: from a formula and a table to a fitted model for the mean number of episodes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base import advice, checks
from recsurv_sm.base.arrays import Ints
from recsurv_sm.base.compute.progress import show_progress
from recsurv_sm.base.errors import DataError, first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.episodes.same_time import warn_about_design
from recsurv_sm.formula import Design, Groups, as_frame, build_design, make_groups, require_column
from recsurv_sm.formula.inputs.clusters import intersection
from recsurv_sm.marginal.equations import MeanEquations
from recsurv_sm.marginal.fitted import FittedMeans
from recsurv_sm.marginal.results import GhoshLinResults
from recsurv_sm.results.covariance import read_covariance_options
from recsurv_sm.survival.inputs import read_design, subjects_of, surv_of

_ADVICE = advice.ANY_MODEL | {
    **dict.fromkeys(("cens_model", "censoring"), "Name the columns in censoring_strata=."),
    **dict.fromkeys(("death", "death_code", "terminal"), "Write terminal(death) in the formula."),
    "cluster": "Write cluster(...) in the formula, or pass groups=.",
    "robust": "The standard errors are always robust.",
    "ties": "Tied times are always grouped, as in Breslow's method.",
}


@checks_options(advice=_ADVICE)
def ghosh_lin(
    formula: str,
    data: Any,
    *,
    id: str,
    censoring_strata: str | Sequence[str] | None = None,
    weights: Any = None,
    groups: Any = None,
    cov_type: Literal["robust", "cluster"] | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    maxiter: int = 100,
    missing: Literal["drop", "raise"] = "drop",
    engine: Literal["patsy", "formulaic"] | None = None,
    env: Mapping[str, Any] | None = None,
) -> GhoshLinResults:
    """Ghosh and Lin's regression for the mean number of episodes, allowing for death.

    Each exp(coef) is a ratio of mean numbers of episodes, in which the dead have no more of them.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, status) ~ treat + age + terminal(death)"``, on a clock that
        does not restart. It may have ``strata()``, ``offset()`` and ``cluster()``. Without
        ``terminal()``, this is the proportional means model of Lin, Wei, Yang and Ying.
    data : table
        The table that holds the formula's columns.
    id : str
        The column of subjects.
    censoring_strata : str or list of str, optional
        Columns on which censoring depends, such as the arm of a trial. By default, censoring is
        taken to be the same for everyone.
    weights : str or array_like, optional
        Such as inverse probabilities of treatment. The errors take them as known.
    groups, cov_type, cov_kwds : optional
        Clusters of subjects and small-sample corrections, as for `coxph`. The errors are always
        robust, by subject unless there are clusters.
    maxiter : int
        The maximum number of iterations.
    missing, engine, env
        As for `coxph`.

    Returns
    -------
    GhoshLinResults
        The fitted model.

    Notes
    -----
    The model is E[N(t) | x] = mu0(t) exp(x'beta). A subject who died at D stays in the risk sets
    with the weight G(t-) / G(D-), where G is the Kaplan-Meier curve of censoring. The estimates
    solve Cox's score equations with those weights, and tied times grouped; in G, a death is at
    risk of censoring at its own time. The sandwich includes the term for estimating G.

    Delayed entry, and gaps between a subject's rows, enter the weights as in Geskus (2011). Like
    censoring, they must not depend on covariates outside ``censoring_strata``.

    If every episode ends its subject's follow-up, and ``terminal()`` marks the competing events,
    this is Fine and Gray's model.

    References
    ----------
    Ghosh D, Lin DY (2002). Marginal regression models for recurrent and terminal events.
    Statistica Sinica 12, 663-688.

    Fine JP, Gray RJ (1999). A proportional hazards model for the subdistribution of a competing
    risk. Journal of the American Statistical Association 94, 496-509.

    Geskus RB (2011). Cause-specific cumulative incidence estimation and the Fine and Gray model
    under both left truncation and right censoring. Biometrics 67, 39-49.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> mortal = rs.populations[3].replace(death=("weibull", 8.0, 1.0))
    >>> cohort = rs.simulate_cohort(mortal, n=300, clock="entry", seed=1)
    >>> formula = "Surv(start, stop, status) ~ x3 + terminal(death)"
    >>> fit = rs.ghosh_lin(formula, cohort, id="id")
    >>> list(fit.predict_episodes({"x3": [0, 1]}, times=365))
    ['time', 'episodes', 'se', 'lower', 'upper']
    """
    maxiter = checks.count("maxiter", maxiter)
    if str(cov_type).lower() in ("nonrobust", "hc0", "hc1"):
        raise DataError(
            f"cov_type={cov_type!r} takes a subject's episodes to be independent, which this model "
            "does not. Leave it out, for errors that are robust by subject."
        )
    frame = as_frame(data)
    require_column(frame, id, "id")
    names = [censoring_strata] if isinstance(censoring_strata, str) else censoring_strata or []
    censoring = {name: require_column(frame, name, "censoring_strata") for name in names}
    build = partial(
        build_design,
        formula,
        frame,
        intercept=False,
        missing=missing,
        engine=engine,
        env=env,
        extras={"weights": weights},
        subject=id,
        specials=("strata", "cluster", "multiway", "offset", "terminal"),
        warn_of_dropped=False,
    )
    design = read_design(build, "while at risk")
    warn_about_design(design)
    if not surv_of(design).status.any():
        raise DataError("There are no episodes in the rows used, so there is nothing to fit.")
    cov_options = read_covariance_options(
        cov_type,
        cov_kwds,
        groups,
        frame=frame,
        index=design.index,
        rows=design.rows,
        in_formula=design.clusters,
        subjects=design.subject,
        default="cluster",
    )
    strata_of_censoring = _censoring_groups(censoring, design)

    with show_progress("Ghosh-Lin regression"):
        equations = MeanEquations(design, strata_of_censoring)
        solution, evaluation = equations.solve(maxiter)
        cohort = _cohort(frame, design, equations.follow_up.first_rows)
        fit = FittedMeans(design, strata_of_censoring, cohort, cov_options, *solution)
        vars(fit)["evaluation"] = evaluation  # It need not be worked out again.
        result = GhoshLinResults.from_fitted(fit)
    result.model.data.frame = frame
    for caution in result.cautions:
        warn(caution)
    return result


def _censoring_groups(columns: Mapping[str, pd.Series], design: Design) -> Groups | None:
    subjects, ways = subjects_of(design), []
    for name, column in columns.items():
        values = column.iloc[design.rows]
        if values.isna().any():
            raise DataError(
                f"{name} (censoring_strata) is missing in {first_rows(values.index[values.isna()])}"
                ". Fill it in, or leave those subjects out."
            )
        way = make_groups(name, values)
        n_levels = pd.Series(way.codes).groupby(subjects.codes).nunique().to_numpy()
        if (n_levels > 1).any():
            who = first_rows(subjects.labels[n_levels > 1], "subject")
            raise DataError(f"{name} (censoring_strata) changes within {who}. Use its first value.")
        ways.append(way)
    if len(ways) <= 1:
        return next(iter(ways), None)
    return replace(intersection(ways), name=", ".join(columns))


def _cohort(frame: pd.DataFrame, design: Design, first_rows: Ints) -> pd.DataFrame:
    """The columns that the right side reads, in each subject's first row."""
    is_read = np.isin(frame.columns.astype(str), design.spec.variables)
    return frame.iloc[design.rows[first_rows], is_read].reset_index(drop=True)
