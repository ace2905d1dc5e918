"""Imputers that learn a subject's earlier episodes from the ones that it goes on to have."""

from recsurv_sm.imputation.history.imputers import HistoryImputer, JointImputer

__all__ = ["HistoryImputer", "JointImputer"]
