"""The mean number of episodes by each time, with or without death."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base import advice
from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import warn
from recsurv_sm.base.options import checks_options
from recsurv_sm.formula import as_frame
from recsurv_sm.survival import bands
from recsurv_sm.survival.follow_up import FollowUpRows
from recsurv_sm.survival.inputs import grouped_design
from recsurv_sm.survival.risk.influence import cumulate
from recsurv_sm.survival.risk_table import RiskTable, at_times


@checks_options(advice=advice.CURVES)
def mean_cumulative_function(
    formula: str,
    data: Any,
    *,
    id: str | None = None,
    weights: Any = None,
    times: Any = None,
    alpha: float = 0.05,
    missing: Literal["drop", "raise"] = "drop",
    env: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The mean number of episodes by each time, with bands that are robust by subject.

    With ``terminal(death)`` in the formula, the dead have no further episodes. Without it, the
    mean describes subjects for as long as they stay at risk, as if nobody died.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(start, stop, status) ~ treat + terminal(death)"``, on a clock that does not
        restart. The variables on the right make the groups.
    data : table
        The table that holds the formula's columns.
    id : str
        The column of subjects, unless the formula has ``cluster(id)``.
    weights, times, alpha, missing, env
        As for `kaplan_meier`.

    Returns
    -------
    DataFrame
        As for `kaplan_meier`, with ``mcf`` for ``survival``. Limits are symmetric in its log. With
        ``terminal()``, there is a column ``n_deaths`` too.

    Notes
    -----
    With Y subjects at risk, dN episodes, and S the Kaplan-Meier curve of death (or 1),

        mu(t) = sum over u <= t of S(u-) dN(u) / Y(u).

    A subject's influence is the sum of S(u-) dM(u) / Y(u), less the sum of
    (mu(t) - mu(u)) dM_death(u) / Y(u). The variance is the sum of its squares.

    An episode and a death at the same time both count. An episode in a row of no length counts if
    its subject is at risk then, as for a second on one day. If the formula has ``terminal()`` and
    every episode ends its subject's follow-up, the two are competing risks, and the mean is the
    Aalen-Johansen cumulative incidence.

    References
    ----------
    Lawless JF, Nadeau C (1995). Some simple robust methods for the analysis of recurrent events.
    Technometrics 37, 158-168.

    Ghosh D, Lin DY (2000). Nonparametric analysis of recurrent events and death. Biometrics 56,
    554-562.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> rows = {
    ...     "id": [1, 2, 2], "start": [0, 0, 3], "stop": [2, 3, 5],
    ...     "status": [0, 1, 0], "death": [1, 0, 0],
    ... }
    >>> formula = "Surv(start, stop, status) ~ terminal(death)"
    >>> rs.mean_cumulative_function(formula, rows, id="id")["mcf"].tolist()
    [0.0, 0.5, 0.5]
    """
    bands.check_band(alpha, "log-log")
    design = grouped_design(
        formula,
        as_frame(data),
        id=id,
        weights=weights,
        missing=missing,
        env=env,
        same_time_events="while at risk",
    )
    follow_up = FollowUpRows.of(design)
    mean = MeanFunction(RiskTable(follow_up, design.strata))
    for caution in mean.cautions():
        warn(caution)
    se = np.sqrt(mean.variance())
    band = bands.hazard_band(mean.values, se, bands.quantile(alpha, None), "log-log")
    curves = mean.table.frame({"mcf": mean.values, **band})
    return curves if times is None else at_times(curves, "mcf", bands.read_times(times))


class MeanFunction:
    """The estimate at each slot of a risk table, and the influence of the rows on it."""

    def __init__(self, table: RiskTable) -> None:
        self.table = table
        died = table.follow_up.died
        self.deaths = np.where(died[table.sets.rows], table.weights, 0.0)
        self.has_deaths = bool(died.any())
        self.alive = np.ones(len(table.at_risk))
        """S(u-), at each slot."""
        if self.has_deaths:
            self.alive[1:] = np.exp(-table.minus_log_survival(died)[:-1])
        self.steps = self.alive * table.events / table.at_risk
        self.values = cumulate(table.sets, self.steps)

    def variance(self) -> Floats:
        """The robust variance at each slot."""
        table = self.table
        jumps, steps = table.martingale(table.observed, self.alive / table.at_risk)
        if not self.has_deaths:
            return table.variance(jumps, steps)
        # The influence is P(t) - mu(t) B(t), where P and B are sums up to t. So its square needs
        # the sums of P^2, of B^2 and of P B, and the last comes from that of (P + B)^2.
        death_jumps, death_steps = table.martingale(self.deaths, 1 / table.at_risk)
        jumps = jumps + death_jumps * self.values[table.sets.exit]
        steps = steps + death_steps * self.values
        of_p = table.variance(jumps, steps)
        of_b = table.variance(death_jumps, death_steps)
        of_sum = table.variance(jumps + death_jumps, steps + death_steps)
        mean = self.values
        return np.maximum(of_p - mean * (of_sum - of_p - of_b) + mean**2 * of_b, 0)

    def influence(self, weights: Floats) -> Floats:
        """Each row's influence on the sum of ``weights`` times the steps."""
        table = self.table
        jumps, steps = table.martingale(table.observed, weights * self.alive / table.at_risk)
        if self.has_deaths:
            so_far = cumulate(table.sets, weights * self.steps)
            still_to_come = so_far[table.sets.first_slot[1:] - 1][table.slot_strata] - so_far
            death_jumps, death_steps = table.martingale(self.deaths, still_to_come / table.at_risk)
            jumps = jumps - death_jumps
            steps = steps - death_steps
        return table.residuals(jumps, steps)

    def cautions(self) -> list[str]:
        """Reasons why a mean that allows for death may mislead."""
        table = self.table
        if table.follow_up.terminal is None:
            return []
        found = [note] if (note := table.follow_up.gaps_note) else []
        ignored = np.flatnonzero(table.is_time & (self.alive == 0))
        if len(ignored):
            found.append(
                f"Everyone at risk died at time {table.sets.times[ignored[0] - 1]:g}, before "
                "others entered, so the mean stays level from then on. Begin the analysis at a "
                "later time, when more are at risk."
            )
        return found
