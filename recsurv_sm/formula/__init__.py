"""R-style formulas: a formula and a table in, arrays with their names out."""

from recsurv_sm.formula.build import build_design, dropped_note
from recsurv_sm.formula.design import Design, Groups, Surv
from recsurv_sm.formula.inputs.frames import as_frame, make_groups, require_column
from recsurv_sm.formula.language.scope import DOCUMENTED_ONLY, caller_env
from recsurv_sm.formula.language.syntax import in_backticks
from recsurv_sm.formula.spec import DesignSpec, Encoded

__all__ = [
    "DOCUMENTED_ONLY",
    "Design",
    "DesignSpec",
    "Encoded",
    "Groups",
    "Surv",
    "as_frame",
    "build_design",
    "caller_env",
    "dropped_note",
    "in_backticks",
    "make_groups",
    "require_column",
]
