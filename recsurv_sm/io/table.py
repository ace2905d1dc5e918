"""The former place of `io.columns.raw_table`."""

from recsurv_sm.io.columns.raw_table import *  # noqa: F403
