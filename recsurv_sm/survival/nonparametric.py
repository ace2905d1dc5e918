"""Descriptions of a cohort that need no model: Kaplan-Meier, the mean count, and episodes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base import advice
from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.errors import DataError, FormulaError, first_rows, warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.episodes import same_time
from recsurv_sm.formula import Design, Surv, as_frame, build_design, in_backticks, require_column
from recsurv_sm.formula.language.terms import make_plan, parse
from recsurv_sm.formula.response import response_rows
from recsurv_sm.numerics.times import rounding_tolerance
from recsurv_sm.results.doubts import FEWEST_CLUSTERS, cluster_warning
from recsurv_sm.survival import bands
from recsurv_sm.survival.inputs import check_weights, overlapping, stratum_column
from recsurv_sm.survival.risk.influence import cluster_variance, cumulate, slot_strata
from recsurv_sm.survival.risk.risk_sets import RiskSets, Timeline
from recsurv_sm.survival.risk.sweeps import sum_at_risk


@checks_options(advice=advice.CURVES)
def kaplan_meier(
    formula: str,
    data: Any,
    *,
    id: str | None = None,
    weights: Any = None,
    alpha: float = 0.05,
    conf_type: str = "log",
    missing: str = "drop",
    env: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The Kaplan-Meier curve of each group, as R's ``survfit`` gives it.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ treat"``; ``~ 1`` gives one curve.
    data : table
    id : str, optional
        The column of subjects, like ``cluster(id)``. With it, or with weights that are not whole
        numbers, the errors are robust; otherwise they are Greenwood's.
    weights : str or array_like, optional
    alpha : float
        Pointwise bands have level ``1 - alpha``.
    conf_type : {"log", "log-log"}
        The scale on which the limits are symmetric.
    missing : {"drop", "raise"}
    env : mapping, optional
        Variables and functions that the formula may use; by default the caller's.

    Returns
    -------
    DataFrame
        A line for each time at which a row ends: ``stratum`` (if there are groups), ``time``,
        ``n_at_risk``, ``n_events``, ``n_censored``, ``survival``, ``se``, ``lower`` and ``upper``.
        Once the curve is at 0 it has no band. With ``id``, a row is not censored if the same
        subject's next row in the group starts where it stops.
    """
    bands.check_band(alpha, conf_type)
    design = _design(formula, data, id, weights, missing, env, same_time_events="none")
    _warn_of_few_clusters(design)
    counts = _Counts.build(design)
    sets, clusters = counts.sets, counts.clusters
    survivors = np.where(counts.all_fail, 0, counts.at_risk - counts.events)
    with np.errstate(divide="ignore"):
        hazard = cumulate(sets, np.log1p(counts.events / survivors))
    per_survivor = np.divide(1, survivors, out=np.zeros_like(survivors), where=survivors > 0)
    if clusters is None and (counts.weights != np.round(counts.weights)).any():
        clusters = np.arange(len(sets.rows))
    if clusters is None:
        variance = cumulate(sets, per_survivor * counts.events / counts.at_risk)
    else:
        variance = counts.robust_variance(clusters, per_survivor)
    se = np.where(hazard < np.inf, np.sqrt(variance), np.nan)
    band = bands.hazard_band(hazard, se, bands.quantile(alpha, None), conf_type)
    return counts.frame(bands.survival_band(hazard, band))


@checks_options(advice=advice.CURVES)
def mean_cumulative_function(
    formula: str,
    data: Any,
    *,
    id: str | None = None,
    weights: Any = None,
    alpha: float = 0.05,
    missing: str = "drop",
    env: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The mean number of episodes by each time, with bands that are robust by subject.

    It is the Nelson-Aalen estimate, and describes subjects for as long as they stay at risk. An
    event in a row of no length counts if its subject is at risk then, as for a second on one day.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, status) ~ treat"``, in counting-process time.
    data : table
    id : str
        The column of subjects, unless the formula has ``cluster(id)``.
    weights, alpha, missing, env
        As for `kaplan_meier`.

    Returns
    -------
    DataFrame
        As for `kaplan_meier`, with ``mcf`` for ``survival``. Limits are symmetric in its log.
    """
    bands.check_band(alpha, "log-log")
    design = _design(formula, data, id, weights, missing, env, same_time_events="while at risk")
    if len(early := _overlapping_rows(design)):
        raise DataError(
            f"A subject is at risk twice at once ({first_rows(design.index[design.rows[early]])}). "
            "The mean count needs Surv(start, stop, status) on a clock that does not restart."
        )
    counts = _Counts.build(design)
    assert counts.clusters is not None
    mean = cumulate(counts.sets, counts.events / counts.at_risk)
    se = np.sqrt(counts.robust_variance(counts.clusters, 1 / counts.at_risk))
    band = bands.hazard_band(mean, se, bands.quantile(alpha, None), "log-log")
    return counts.frame({"mcf": mean, **band})


@checks_options(advice=advice.ANY_MODEL)
def episode_table(
    formula: str,
    data: Any,
    *,
    id: str | None = None,
    missing: str = "drop",
    env: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Subjects, events and time at risk for each episode, which show where to set a limit.

    Episodes are counted from each subject's events, in order of time. If a subject's rows overlap,
    as they do in gap time, their order in the data is that order.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, status) ~ 1"``. Variables on the right split the table.
    data : table
    id : str
        The column of subjects, unless the formula has ``cluster(id)``.
    missing : {"drop", "raise"}
    env : mapping, optional
        Variables and functions that the formula may use; by default the caller's.

    Returns
    -------
    DataFrame
        Indexed by ``episode``, from 1: ``earlier_episodes``, ``subjects``, ``events``,
        ``time_at_risk``, ``rate``, and ``events_from_here``, the events that the last stratum
        would hold if ``max_episode`` were this line's ``earlier_episodes``.
    """
    frame = as_frame(data)
    design = _design(formula, frame, id, None, missing, env, same_time_events="all")
    response, subjects = design.response, _subjects(design)
    assert isinstance(response, Surv) and isinstance(design.whole_response, Surv)
    if (lost := np.setdiff1d(np.flatnonzero(design.whole_response.status == 1), design.rows)).size:
        warn(
            f"The table leaves out the events in dropped rows ({first_rows(design.index[lost])}), "
            "so it numbers those subjects' later episodes lower than rec_ev_fit does."
        )
    start = 0 if response.start is None else response.start
    rows = pd.DataFrame(
        {"subject": subjects, "events": response.status.astype(int), "time": response.stop - start}
    )
    keys = ["episode"]
    if design.strata is not None:
        rows["stratum"] = stratum_column(design.strata.labels, design.strata.codes)
        keys.insert(0, "stratum")
    if not len(_overlapping_rows(design)):
        rows = rows.iloc[np.lexsort((-rows["time"], response.stop))]
    elif response.start is not None and len(early := _before_their_turn(response, subjects)):
        warn(
            "Some subject is at risk twice at once, so the order of the rows is taken as that of "
            "the episodes. Yet the clock goes back without an event in "
            f"{first_rows(design.index[design.rows[early]])}: correct the overlap, or the order."
        )
    rows = rows.assign(episode=rows.groupby("subject")["events"].cumsum() - rows["events"] + 1)
    table = rows.groupby(keys, observed=True).agg(
        subjects=("subject", "nunique"), events=("events", "sum"), time_at_risk=("time", "sum")
    )
    table.insert(0, "earlier_episodes", table.index.get_level_values("episode") - 1)
    backward = table["events"].iloc[::-1]
    if design.strata is not None:
        backward = backward.groupby("stratum", observed=True)
    return table.assign(
        rate=table["events"] / table["time_at_risk"], events_from_here=backward.cumsum()
    )


def _design(
    formula: str,
    data: Any,
    id: str | None,
    weights: Any,
    missing: str,
    env: Mapping[str, Any] | None,
    same_time_events: Literal["none", "while at risk", "all"],
) -> Design:
    """The design in which every variable on the right is a stratifier.

    ``same_time_events`` says which of the events in rows of no length to keep.
    """
    if any(node.kind == "dot" for node in parse(formula)[1].walk()):
        raise FormulaError('Name the variables that make the groups, in place of ".".')
    frame, plan = as_frame(data), make_plan(formula, ())
    if plan.response is None:
        raise FormulaError("The formula needs a response, as in Surv(time, status) ~ 1.")
    groups = [in_backticks(n.text) if n.kind == "name" else n.text for n in plan.special(None)]
    terms = [f"strata({group})" for group in groups]
    terms += [
        n.text for kind in ("strata", "cluster", "frailty", "offset") for n in plan.special(kind)
    ]
    if id is not None:
        if plan.special("cluster"):
            raise DataError("Subjects are given twice: use id= or cluster(), not both.")
        require_column(frame, id, "id")
        terms.append(f"cluster({in_backticks(str(id))})")
    build = partial(
        build_design,
        f"{plan.response.text} ~ {' + '.join(terms) or 1}",
        frame,
        intercept=False,
        missing=missing,
        env=env,
        extras={"weights": weights},
        specials=("strata", "cluster"),
        warn_of_dropped=False,
    )
    design = build(response="surv")
    if same_time_events != "none" and len(lost := same_time.lost_events(design)):
        _subjects(design)
        wider = _with_rows(design, lost, build)
        if same_time_events == "while at risk":
            countable = same_time.while_at_risk(wider, _instants(wider))
            wider = _with_rows(design, wider.rows[countable], build)
        design = wider
    same_time.warn_about_design(design)
    check_weights(design)
    given = design.extras.get("weights", np.ones(len(design.rows)))
    return replace(design, extras={"weights": given})


def _with_rows(design: Design, rows: Ints, build: Callable[..., Design]) -> Design:
    """The design with some of its rows of no length put back, as (stop, stop]."""
    dropped = design.dropped_masks()
    for mask in dropped.values():
        mask[rows] = False
    wider = build(response="none", required=dropped)
    response = response_rows(
        design.whole_response, np.isin(np.arange(len(design.index)), wider.rows)
    )
    assert isinstance(response, Surv) and response.start is not None
    start = np.where(np.isin(wider.rows, rows), response.stop, response.start)
    return replace(
        wider,
        response=replace(response, start=start),
        whole_response=design.whole_response,
        doubts=design.doubts,
    )


def _instants(design: Design) -> Bools:
    """Whether each row is one that `_with_rows` put back."""
    response = design.response
    assert isinstance(response, Surv)
    if response.start is None:
        return np.zeros(len(response.stop), dtype=bool)
    return np.asarray(response.start == response.stop)


def _overlapping_rows(design: Design) -> Ints:
    """`overlapping`, among the rows that have a length."""
    timed = ~_instants(design)
    response = design.response if timed.all() else response_rows(design.response, timed)
    assert isinstance(response, Surv)
    return np.flatnonzero(timed)[overlapping(response, _subjects(design)[timed])]


def _warn_of_few_clusters(design: Design) -> None:
    """Say so if a curve's robust band rests on too few clusters.

    Where the clusters are single subjects, ``n_at_risk`` shows how few they are, as it does for
    Greenwood's band.
    """
    clusters, strata = design.cluster, design.strata
    if clusters is None:
        return
    curves = np.zeros(len(design.rows), np.intp) if strata is None else strata.codes
    counts = pd.Series(clusters.codes).groupby(curves).nunique()
    counts = counts[(counts > 1) & (counts < FEWEST_CLUSTERS)]  # One cluster gives no band at all.
    if counts.empty or not len(_overlapping_rows(design)):
        return
    name = clusters.name
    if strata is not None:
        name = f"In the curve for {strata.labels[counts.idxmin()]}, {name}"
    warn(str(cluster_warning(name, clusters.codes[curves == counts.idxmin()])))


def _subjects(design: Design) -> Ints:
    if design.cluster is None:
        raise DataError('Name the column of subjects, as in id="patient".')
    return design.cluster.codes


def _before_their_turn(response: Surv, subjects: Ints) -> Ints:
    """The rows that start before the subject's row above them stops, though it had no event."""
    assert response.start is not None
    order = np.argsort(subjects, kind="stable")
    above, below = order[:-1], order[1:]
    back = response.start[below] < response.stop[above] - rounding_tolerance(np.sort(response.stop))
    return np.sort(below[back & (response.status[above] == 0) & (np.diff(subjects[order]) == 0)])


def _carried_on(design: Design) -> Bools:
    """Whether each row stops where its subject's next row in the same group starts."""
    response, carried = design.response, np.zeros(len(design.rows), dtype=bool)
    assert isinstance(response, Surv)
    if design.cluster is None or response.start is None:
        return carried
    subjects = design.cluster.codes
    timed = np.flatnonzero(~_instants(design))
    order = timed[np.lexsort((response.start[timed], subjects[timed]))]
    gaps = response.start[order[1:]] - response.stop[order[:-1]]
    joined = (gaps <= rounding_tolerance(np.sort(response.stop))) & (np.diff(subjects[order]) == 0)
    if design.strata is not None:
        joined &= np.diff(design.strata.codes[order]) == 0
    carried[order[:-1]] = joined
    # A cluster whose rows overlap may be several people, one entering as another leaves.
    return carried & ~np.isin(subjects, subjects[_overlapping_rows(design)])


@dataclass(frozen=True)
class _Counts:
    """Weighted counts at every time at which a row ends."""

    design: Design
    sets: RiskSets
    weights: Floats
    """What each row adds to those at risk: nothing, if it has no length."""
    observed: Floats
    clusters: Ints | None
    at_risk: Floats
    events: Floats
    all_fail: Bools

    @classmethod
    def build(cls, design: Design) -> _Counts:
        response, everyone = design.response, np.ones(len(design.rows))
        assert isinstance(response, Surv)
        timeline = Timeline.build(response.start, response.stop, everyone)
        strata = None if design.strata is None else design.strata.codes
        sets = RiskSets.build(timeline, everyone, strata)
        weights, status = design.extras["weights"][sets.rows], response.status[sets.rows]
        observed = weights * status
        weights[_instants(design)[sets.rows]] = 0
        real = sets.n_tied > 0
        return cls(
            design,
            sets,
            weights,
            observed,
            None if design.cluster is None else design.cluster.codes[sets.rows],
            np.where(real, sum_at_risk(sets, weights, careful=True), 1),
            sets.sum_over_events(observed),
            real & (sets.sum_over_events(status) == sets.n_at_risk),
        )

    def robust_variance(self, clusters: Ints, per_event: Floats) -> Floats:
        """The variance of a sum whose steps change by ``per_event`` for each surplus event.

        It is NaN for a curve of one cluster, which has no others to differ from.
        """
        jumps, steps = self.observed * per_event[self.sets.exit], per_event * self.events
        variance = cluster_variance(self.sets, clusters, self.weights, jumps, steps / self.at_risk)
        curves = slot_strata(self.sets)
        # The rows are in order of curve, and every curve has some.
        firsts = np.searchsorted(self.sets.exit, self.sets.first_slot[:-1])
        alone = np.minimum.reduceat(clusters, firsts) == np.maximum.reduceat(clusters, firsts)
        return np.where(alone[curves], np.nan, variance)

    def frame(self, estimates: dict[str, Floats]) -> pd.DataFrame:
        sets, strata = self.sets, self.design.strata
        no_event = (self.observed == 0) & ~_carried_on(self.design)[sets.rows]
        censored = np.where(no_event, self.weights, 0.0)
        counts = {
            "n_at_risk": self.at_risk,
            "n_events": self.events,
            "n_censored": sets.sum_over_events(censored),
        }
        if (self.design.extras["weights"] == 1).all():
            counts = {name: values.astype(int) for name, values in counts.items()}
        frame = pd.DataFrame({"time": sets.times, **counts, **estimates})
        if strata is not None:
            frame.insert(0, "stratum", stratum_column(strata.labels, slot_strata(sets)))
        return frame[sets.n_tied > 0].reset_index(drop=True)
