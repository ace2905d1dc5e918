"""Tests that groups share a survival curve, or a mean number of episodes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base import advice, checks
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, FormulaError, first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import stored
from recsurv_sm.base.storage import Storable
from recsurv_sm.episodes.same_time import dropped_rows_note
from recsurv_sm.formula import Design, Groups, as_frame, build_design
from recsurv_sm.results.doubts import FEWEST_CLUSTERS
from recsurv_sm.results.render.numbers import format_pvalue
from recsurv_sm.results.render.summary import Summary, build_summary
from recsurv_sm.survival.follow_up import FollowUpRows
from recsurv_sm.survival.inputs import grouped_design, grouping_terms, warn_of_ignored_starts
from recsurv_sm.survival.mean_function import MeanFunction
from recsurv_sm.survival.risk_table import RiskTable

_MOST_GROUPS = 200
# Of the correlations between the groups' scores, a smaller eigenvalue is rounding error.
_ROUNDING = 1e-9
_SURVDIFF_ADVICE = advice.ANY_MODEL | dict.fromkeys(
    ("id", "cluster"), "The log-rank test is for one event a subject. Use compare_means()."
)


@stored("group_test", "title statistic df pvalue table notes")
@dataclass(frozen=True, repr=False, eq=False)
class GroupTest(Storable):
    """A chi-square test that groups are alike, from `compare_means` or `survdiff`.

    Parameters
    ----------
    title : str
        The test's name.
    statistic : float
        The chi-square.
    df : int
        Its degrees of freedom: usually one less than the number of groups.
    pvalue : float
        The p-value.
    table : DataFrame
        A line for each group.
    notes : tuple of str
        What the summary says under its table.
    """

    title: str
    statistic: float
    df: int
    pvalue: float
    table: pd.DataFrame
    notes: tuple[str, ...]

    @checks_options()
    def summary(self) -> Summary:
        """The test, its table and its notes."""
        facts = [
            ("Chi-square", f"{self.statistic:.2f}"),
            ("Degrees of freedom", str(self.df)),
            ("p-value", format_pvalue(self.pvalue)),
        ]
        return build_summary(self.title, facts, [("", self.table)], self.notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@checks_options(advice=advice.ANY_MODEL)
def compare_means(
    formula: str,
    data: Any,
    *,
    id: str | None = None,
    missing: Literal["drop", "raise"] = "drop",
    env: Mapping[str, Any] | None = None,
) -> GroupTest:
    """Test that groups have the same mean number of episodes at every time.

    Parameters
    ----------
    formula : str
        As for `mean_cumulative_function`, with or without ``terminal(death)``. With ``strata()``,
        groups are compared within each stratum.
    data : table
        The table that holds the formula's columns.
    id : str
        The column of subjects, unless the formula has ``cluster(id)``.
    missing, env
        As for `kaplan_meier`.

    Returns
    -------
    GroupTest
        With ``statistic``, ``df`` and ``pvalue``. In its ``table``, a positive ``score`` marks a
        group with more episodes than the others.

    Notes
    -----
    With Y_k at risk in group k and Y in all, the group's score is the sum over times of

        Y_k (dmu_k - sum over g of Y_g dmu_g / Y).

    For two groups this is the sum of Y_1 Y_2 / Y (dmu_1 - dmu_2). The covariance is robust by
    subject. Like the log-rank test, it has little power where the curves cross.

    References
    ----------
    Lawless JF, Nadeau C (1995). Some simple robust methods for the analysis of recurrent events.
    Technometrics 37, 158-168.

    Ghosh D, Lin DY (2000). Nonparametric analysis of recurrent events and death. Biometrics 56,
    554-562.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> cohort = rs.simulate_cohort(3, n=300, clock="entry", seed=1)
    >>> test = rs.compare_means("Surv(start, stop, status) ~ x3", cohort, id="id")
    >>> test.df, test.pvalue < 0.05
    (1, True)
    """
    frame = as_frame(data)
    design = grouped_design(
        formula, frame, id=id, missing=missing, env=env, same_time_events="while at risk"
    )
    groups, strata = _groups_and_strata(formula, frame, design, env)
    follow_up = FollowUpRows.of(design)
    mean = MeanFunction(RiskTable(follow_up, design.strata))
    scores, influence = _mean_scores(mean, RiskTable(follow_up, strata), groups)

    rows = pd.DataFrame({"subjects": follow_up.subject, "episodes": follow_up.status.astype(int)})
    totals = {"subjects": "nunique", "episodes": "sum"}
    if follow_up.terminal is not None:
        rows["deaths"] = follow_up.terminal.astype(int)
        totals["deaths"] = "sum"
    table = rows.groupby(groups.codes).agg(totals).assign(score=scores)
    table.index = groups.labels.rename("group")

    notes = mean.cautions()
    if strata is not None and design.strata is not None:
        notes += _small_cells(len(design.strata.labels), len(follow_up.first_rows))
    for caution in notes:
        warn(caution)
    if len(small := table.index[table["subjects"] < FEWEST_CLUSTERS]):
        notes.append(
            f"There are fewer than {FEWEST_CLUSTERS} subjects in {first_rows(small, 'group')}, so "
            "the robust variance is unreliable and the p-value may be far too small."
        )
    title = "Test of equal mean numbers of episodes"
    if follow_up.terminal is not None:
        title += ", allowing for death"
    return _chi_square(title, scores, influence @ influence.T, table, design, notes)


def _small_cells(n_cells: int, n_subjects: int) -> list[str]:
    """Each curve that is estimated takes one subject's worth of variance from the residuals."""
    if n_subjects >= FEWEST_CLUSTERS * n_cells:
        return []
    return [
        f"A group has on average {n_subjects / n_cells:.1f} subjects in a stratum. With so few, "
        "the robust variance and the p-value are too small. Use fewer strata, or ghosh_lin()."
    ]


def _mean_scores(mean: MeanFunction, pooled: RiskTable, groups: Groups) -> tuple[Floats, Floats]:
    """Each group's score, and each subject's influence on it.

    ``mean`` has a curve for each group within each stratum, and ``pooled`` counts whole strata.
    """
    cells = mean.table
    pooled_slot = np.zeros(len(groups.codes), np.intp)
    pooled_slot[pooled.sets.rows] = pooled.sets.exit
    to_pooled = np.zeros(len(cells.at_risk), np.intp)
    to_pooled[cells.sets.exit] = pooled_slot[cells.sets.rows]
    slot_group = np.zeros(len(cells.at_risk), np.intp)
    slot_group[cells.sets.exit] = groups.codes[cells.sets.rows]

    scores, influence = [], []
    for k in range(len(groups.labels)):
        share = _at_risk_in_group(pooled, groups, k) / pooled.at_risk
        weights = cells.at_risk * ((slot_group == k) - share[to_pooled])
        scores.append(weights @ mean.steps)
        influence.append(np.bincount(cells.subject, mean.influence(weights)))
    return np.array(scores), np.array(influence)


@checks_options(advice=_SURVDIFF_ADVICE)
def survdiff(
    formula: str,
    data: Any,
    *,
    rho: float = 0.0,
    missing: Literal["drop", "raise"] = "drop",
    env: Mapping[str, Any] | None = None,
) -> GroupTest:
    """The log-rank test that groups have the same survival curve.

    Each subject has at most one event. For recurrent events, use `compare_means`.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ treat + strata(centre)"``. For delayed entry, write
        ``Surv(entry, time, status)``.
    data : table
        The table that holds the formula's columns.
    rho : float
        Each time has the weight S(t-) ** rho, where S is the stratum's Kaplan-Meier curve. 0 is
        the log-rank test, and 1 is Peto and Peto's test, which stresses early differences.
    missing, env
        As for `kaplan_meier`.

    Returns
    -------
    GroupTest
        With ``statistic``, ``df`` and ``pvalue``. Its ``table`` has each group's ``observed`` and
        ``expected`` events, weighted as ``rho`` says.

    Notes
    -----
    At a time with d events among Y at risk, of whom the share p_k are in group k, that group
    expects d p_k events. The covariance is d (Y - d) / (Y - 1) (diag(p) - p p').

    References
    ----------
    Harrington DP, Fleming TR (1982). A class of rank test procedures for censored survival data.
    Biometrika 69, 553-566.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> rows = {"time": [1, 2, 3, 4], "status": [1, 1, 1, 0], "arm": list("aabb")}
    >>> round(rs.survdiff("Surv(time, status) ~ arm", rows).statistic, 3)
    2.882
    """
    rho = checks.number("rho", rho, 0)
    frame = as_frame(data)
    design = grouped_design(
        formula, frame, id=None, missing=missing, env=env, same_time_events="none"
    )
    warn_of_ignored_starts(design, frame)
    if design.cluster is not None:
        raise FormulaError(f"survdiff takes no cluster(). {_SURVDIFF_ADVICE['id']}")
    groups, strata = _groups_and_strata(formula, frame, design, env)
    follow_up = FollowUpRows.of(design)
    pooled = RiskTable(follow_up, strata)

    weights = np.roll(np.exp(-pooled.minus_log_survival(follow_up.status == 1)), 1) ** rho
    n_groups = len(groups.labels)
    row_groups = groups.codes[pooled.sets.rows]
    observed = np.bincount(
        row_groups, pooled.observed * weights[pooled.sets.exit], n_groups
    ).astype(float)
    slots = np.flatnonzero(pooled.events)
    events, at_risk, weights = pooled.events[slots], pooled.at_risk[slots], weights[slots]
    shares = np.array([_at_risk_in_group(pooled, groups, k)[slots] for k in range(n_groups)])
    shares /= at_risk
    expected = shares @ (weights * events)
    spread = weights**2 * events * (at_risk - events) / np.maximum(at_risk - 1, 1)
    covariance = np.diag(shares @ spread) - (shares * spread) @ shares.T

    columns = {"rows": np.bincount(groups.codes), "observed": observed, "expected": expected}
    if rho == 0:
        columns["observed"] = observed.round().astype(int)
    table = pd.DataFrame(columns, groups.labels.rename("group"))
    notes = []
    if design.terminal is not None:
        notes.append("terminal() ends follow-up: the test is of hazards among those still alive.")
    title = "Log-rank test" if rho == 0 else f"Weighted log-rank test, rho = {rho:g}"
    return _chi_square(title, observed - expected, covariance, table, design, notes)


def _groups_and_strata(
    formula: str, frame: pd.DataFrame, design: Design, env: Mapping[str, Any] | None
) -> tuple[Groups, Groups | None]:
    """The two parts of the design's strata: the groups to compare, and the formula's own."""

    def read(terms: list[str]) -> Groups | None:
        return build_design(
            f"~ {' + '.join(terms)}",
            frame,
            intercept=False,
            response="none",
            env=env,
            required=design.dropped_masks(),
            warn_of_dropped=False,
        ).strata

    of_groups, of_strata = grouping_terms(formula)
    if not of_groups:
        raise FormulaError("Name the groups to compare, as in Surv(time, status) ~ treat.")
    groups = read(of_groups) if of_strata else design.strata
    assert groups is not None
    if len(groups.labels) < 2:
        raise DataError(f"There is only one group, {groups.labels[0]}, so nothing to compare.")
    if len(groups.labels) > _MOST_GROUPS:
        raise DataError(
            f"{groups.name} makes {len(groups.labels):,} groups. For a number such as age, use "
            "cut() or a regression."
        )
    return groups, read(of_strata) if of_strata else None


def _at_risk_in_group(pooled: RiskTable, groups: Groups, k: int) -> Floats:
    return pooled.sum_at_risk(np.where(groups.codes[pooled.sets.rows] == k, pooled.exposed, 0.0))


def _chi_square(
    title: str,
    scores: Floats,
    covariance: Floats,
    table: pd.DataFrame,
    design: Design,
    notes: list[str],
) -> GroupTest:
    """The quadratic form of scores that sum to 0, in the directions in which they vary."""
    variances = np.diag(covariance)
    varies = variances > _ROUNDING**2 * max(variances.max(), 1)
    scale = np.sqrt(variances[varies])
    correlations = covariance[np.ix_(varies, varies)] / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(correlations)
    kept = values > _ROUNDING
    df = int(kept.sum())
    if not df:
        raise DataError(
            "The groups cannot be compared: no event happens while two of them are at risk in one "
            "stratum, or too few subjects are at risk to estimate a variance."
        )
    statistic = float(np.sum((scores[varies] / scale @ vectors[:, kept]) ** 2 / values[kept]))
    if df < len(scores) - 1:
        notes.append("Some groups cannot be compared, so there are fewer degrees of freedom.")
    if dropped := dropped_rows_note(design):
        notes.insert(0, dropped)
    pvalue = float(stats.chi2.sf(statistic, df))
    return GroupTest(title, statistic, df, pvalue, table, (*design.doubts, *notes))
