"""One likelihood for recurrent events with unknown earlier episodes, frailty and death."""

from recsurv_sm.multistate.inference.check import FitCheck
from recsurv_sm.multistate.model import EpisodeMLE, rec_ev_ml
from recsurv_sm.multistate.results import EpisodeMLEResults

__all__ = ["EpisodeMLE", "EpisodeMLEResults", "FitCheck", "rec_ev_ml"]
