"""R-style formulas: a formula and a table in, arrays with their names out."""

from recsurv_sm.formula.build import build_design, dropped_note
from recsurv_sm.formula.design import NO_LENGTH, Design
from recsurv_sm.formula.evaluation.evaluator import evaluate_text
from recsurv_sm.formula.evaluation.expressions import (
    covariate_columns,
    numeric_column,
    structural_names,
    survival_response,
)
from recsurv_sm.formula.evaluation.response import response_nodes, response_rows
from recsurv_sm.formula.evaluation.subset import in_subset, subset_rows
from recsurv_sm.formula.inputs.frames import as_frame, make_groups, require_column
from recsurv_sm.formula.language.scope import DOCUMENTED_ONLY, caller_env
from recsurv_sm.formula.language.syntax import in_backticks
from recsurv_sm.formula.language.terms import ALL_SPECIALS, SPECIALS
from recsurv_sm.formula.language.values import UnseenLevelError
from recsurv_sm.formula.model_data import DesignData, named_matrix
from recsurv_sm.formula.parts import Groups, PenalisedColumns, RandomTerm, Surv, TimeTerm
from recsurv_sm.formula.spec import DesignSpec, Encoded

__all__ = [
    "ALL_SPECIALS",
    "DOCUMENTED_ONLY",
    "NO_LENGTH",
    "SPECIALS",
    "Design",
    "DesignData",
    "DesignSpec",
    "Encoded",
    "Groups",
    "PenalisedColumns",
    "RandomTerm",
    "Surv",
    "TimeTerm",
    "UnseenLevelError",
    "as_frame",
    "build_design",
    "caller_env",
    "covariate_columns",
    "dropped_note",
    "evaluate_text",
    "in_backticks",
    "in_subset",
    "make_groups",
    "named_matrix",
    "numeric_column",
    "require_column",
    "response_nodes",
    "response_rows",
    "structural_names",
    "subset_rows",
    "survival_response",
]
