"""Whether a survival model lets patients outlive the general population, beyond follow-up."""

from __future__ import annotations

import numpy as np
import pandas as pd

from recsurv_sm.base.errors import DataError, collect_warnings
from recsurv_sm.registry.cases.rows import RegistryRows
from recsurv_sm.registry.models.case_models import CaseModels
from recsurv_sm.registry.models.survival import BuiltInSurvival, Survival
from recsurv_sm.survival.parametric.curve import Background, PersonArrays
from recsurv_sm.survival.parametric.dates import YEAR, ages_in_years, decimal_year
from recsurv_sm.survival.parametric.life_table import LifeTable, as_life_table
from recsurv_sm.survival.parametric.likelihood import Regressors

_ROWS = 300
_TIMES = 30


def reference_mortality(
    frame: pd.DataFrame,
    survival: Survival,
    table: LifeTable | None,
    age_column: str | None,
    sex_column: str | None,
    dates: tuple[str, bool | None],
) -> Background | None:
    """The model's own life table, or else the one given or the UK's; None without ages.

    ``dates`` are the column of entry dates, and how it is read.
    """
    if isinstance(survival, BuiltInSurvival) and (own := survival.fitted.spec.curve.background):
        return own
    if age_column is None or age_column not in frame.columns:
        return None
    if table is None:  # Nobody asked for the UK's, so columns that do not suit it are no error.
        try:
            ages_in_years(frame, age_column)
        except DataError:
            return None
    if table is None and sex_column in frame.columns:
        try:
            LifeTable.uk().codes(frame[sex_column].unique())
        except DataError:
            sex_column = None
    table = as_life_table(table)
    if list(table.curves) == ["overall"] or (sex_column == "sex" and "sex" not in frame.columns):
        sex_column = None
    column, dayfirst = dates
    return Background(None, table, age_column, sex_column, table.years and column, dayfirst)


def share_outliving(rows: RegistryRows, models: CaseModels, background: Background) -> float:
    """The share of the living cases from before the registry who owe it to too low a hazard.

    It is how far their number would fall if, after the longest follow-up, nobody's hazard were
    under the life table's. It is worked out for a sample of rows, at constant incidence.
    """
    timeline, follow_up = models.cells.timeline, models.survival.follow_up
    start, longest = timeline.index - rows.period.start, timeline.edges[-1]
    followed = start if follow_up is None else np.nanmax(follow_up.time)
    usable = np.flatnonzero(rows.usable & rows.inside)
    cases = rows.frame.iloc[usable[:: -(-len(usable) // _ROWS)]]
    if longest <= max(start, followed):
        return 0.0
    age, sex, _ = background.read(cases)
    grid = np.linspace(min(start, followed), longest, _TIMES)
    row, time = np.repeat(np.arange(len(cases)), _TIMES), np.tile(grid, len(cases))
    day = np.full(len(time), timeline.index - (start + min(longest, start + 15 * YEAR)) / 2)
    with collect_warnings():
        subjects = models.entering(cases, row, day)
        alive = models.survival.probability(models.survival.fit, subjects, time).reshape(-1, _TIMES)
    none = np.empty((len(row), 0))
    people = PersonArrays(Regressors(none, none), age[row], sex[row], decimal_year(day))
    expected = background.cumulative_hazard(people, 0.0, time).reshape(alive.shape)
    hazard = -np.diff(np.log(np.maximum(alive, 1e-300)), axis=1)
    shortfall = np.where(grid[1:] > followed, np.fmax(np.diff(expected, axis=1) - hazard, 0), 0)
    capped = alive * np.exp(-np.c_[np.zeros(len(alive)), shortfall.cumsum(axis=1)])
    counts = ~models.cells.too_old(age[:, None], grid) & (grid >= start)
    counts = np.where(counts, np.r_[0.5, np.ones(_TIMES - 2), 0.5], 0)
    modelled = (counts * alive).sum()
    return float(1 - (counts * capped).sum() / modelled) if modelled > 0 else 0.0
