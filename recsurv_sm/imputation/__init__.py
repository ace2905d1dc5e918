"""Imputing the episodes before entry, and pooling the fits."""

from recsurv_sm.episodes.histories import Histories
from recsurv_sm.imputation.cautions import ImputationBiasWarning
from recsurv_sm.imputation.compare import Comparison, compare_imputers, compare_models
from recsurv_sm.imputation.data import EpisodeMICEData
from recsurv_sm.imputation.imputers.protocol import Draw, FittedImputer, Imputer
from recsurv_sm.imputation.mice import EpisodeMICE
from recsurv_sm.imputation.pooled.cox import PooledCoxResults
from recsurv_sm.imputation.pooled.pooling import pool
from recsurv_sm.imputation.pooled.results import PooledResults
from recsurv_sm.imputation.rec_ev import rec_ev_fit
from recsurv_sm.imputation.results import EpisodeMICEResults

__all__ = [
    "Comparison",
    "Draw",
    "EpisodeMICE",
    "EpisodeMICEData",
    "EpisodeMICEResults",
    "FittedImputer",
    "Histories",
    "ImputationBiasWarning",
    "Imputer",
    "PooledCoxResults",
    "PooledResults",
    "compare_imputers",
    "compare_models",
    "pool",
    "rec_ev_fit",
]
