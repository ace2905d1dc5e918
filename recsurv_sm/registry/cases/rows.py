"""A registry's rows, once their dates and vital status have been read and checked."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.registry.cases.days import Period
from recsurv_sm.registry.cases.vital_status import VitalStatus


@dataclass(frozen=True)
class RegistryRows:
    """``inside`` marks the rows that entered in the period, and ``usable`` those without gaps.

    Without ``vital``, nobody is counted. With ``project_lost`` false, a case that is lost to
    follow-up is taken as alive while follow-up lasts.
    """

    frame: pd.DataFrame
    entry: Floats
    period: Period
    inside: Bools
    usable: Bools
    vital: VitalStatus | None
    project_lost: bool
