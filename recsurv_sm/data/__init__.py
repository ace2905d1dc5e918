"""Reading files as people save them, and building (start, stop] rows from dates."""

from recsurv_sm.data.episodes import make_episodes
from recsurv_sm.data.read import read_table
from recsurv_sm.data.report import EpisodeReport

__all__ = ["EpisodeReport", "make_episodes", "read_table"]
