"""A count regression's two formulas, for the mean and for log nu, on one set of rows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import FormulaError
from recsurv_sm.counts.sample import Sample
from recsurv_sm.formula import (
    DesignSpec,
    as_frame,
    build_design,
    caller_env,
    dropped_note,
    require_column,
    structural_names,
)
from recsurv_sm.formula.two_formulas import on_common_rows

_NAME = re.compile(r"(?<=`)[^`]+(?=`)|[\w.]+")


@dataclass(frozen=True)
class Specs:
    """How to encode new rows. ``dispersion`` is None if nu is the same in every row."""

    mean: DesignSpec
    dispersion: DesignSpec | None

    def terms(self) -> dict[str, slice]:
        """The parameters of each term of both formulas."""
        p = len(self.mean.column_names)
        of_nu = {} if self.dispersion is None else self.dispersion.terms
        shifted = {f"log_nu:{name}": slice(p + s.start, p + s.stop) for name, s in of_nu.items()}
        return self.mean.terms | shifted

    def entangled_terms(self) -> list[str]:
        """The terms whose columns cannot move one at a time, as in x + I(x^2), a:b or ns(x, 3)."""
        found = []
        for spec in filter(None, [self.mean, self.dispersion]):
            uses = {term: set(_NAME.findall(term)) & set(spec.covariates) for term in spec.terms}
            for term, columns in spec.terms.items():
                others = set().union(*(names for name, names in uses.items() if name != term))
                is_basis = columns.stop - columns.start > 1 and not any(
                    each.name == term and each.levels is not None for each in spec.fitted.values()
                )
                if is_basis or uses[term] & others:
                    found.append(term)
        return list(dict.fromkeys(found))

    def to_dict(self) -> dict[str, Any]:
        """Both specifications as plain data."""
        dispersion = self.dispersion and self.dispersion.to_dict()
        return {"mean": self.mean.to_dict(), "dispersion": dispersion}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Specs:
        """Restore what ``to_dict`` gave."""
        dispersion = saved["dispersion"] and DesignSpec.from_dict(saved["dispersion"])
        return cls(DesignSpec.from_dict(saved["mean"]), dispersion)


def from_formulas(
    formula: str,
    dispersion: str,
    frame: pd.DataFrame,
    extras: Mapping[str, Any],
    missing: str,
    engine: str | None,
    env: Mapping[str, Any] | None,
) -> tuple[Sample, Specs]:
    """Evaluate both formulas, leaving out the rows that either cannot use."""
    right_side = _right_side(dispersion)
    columns = {role: given for role, given in extras.items() if isinstance(given, str)}
    build = partial(
        build_design, data=frame, intercept=True, engine=engine, missing=missing, env=env
    )
    for_mean = partial(
        build,
        formula,
        response="numeric",
        extras=extras,
        specials=("offset", "cluster", "multiway"),
    )
    if right_side == "1":
        mean, of_nu = for_mean(), None
    else:
        taken = [*structural_names(formula), *columns.values()]
        for_nu = partial(build, f"~ {right_side}", response="none", specials=(), dot_excludes=taken)
        mean, of_nu = on_common_rows(for_mean, for_nu)
    note = dropped_note(mean)
    sample = Sample(
        counts=np.asarray(mean.response),
        exog=mean.exog,
        dispersion=np.ones((len(mean.rows), 1)) if of_nu is None else of_nu.exog,
        extras=dict(mean.extras),
        response_name=mean.spec.response_names[0],
        exog_names=mean.spec.column_names,
        dispersion_names=("Intercept",) if of_nu is None else of_nu.spec.column_names,
        rows=mean.rows,
        index=mean.index,
        formula_offset=mean.offset,
        clusters=mean.clusters,
        columns=columns,
        notes=(note, *mean.doubts) if note else mean.doubts,
    )
    return sample, Specs(mean.spec, None if of_nu is None else of_nu.spec)


def _right_side(dispersion: Any) -> str:
    text = dispersion.strip().removeprefix("~").strip() if isinstance(dispersion, str) else ""
    if not text or "~" in text:
        raise FormulaError(
            f'dispersion must be the right side of a formula, such as "1" or "~ sex", '
            f"not {dispersion!r:.60}."
        )
    return text


def encode_new(
    specs: Specs, data: Any, given: Mapping[str, Any]
) -> tuple[Floats, Floats, Floats | None, dict[str, Any], pd.Index]:
    """New rows' two matrices, the formula's offset, ``given`` with its columns read, and labels."""
    frame, env = as_frame(data), caller_env()
    mean = specs.mean.encode(frame, env=env)
    of_nu = np.ones((len(frame), 1))
    if specs.dispersion is not None:
        of_nu = specs.dispersion.encode(frame, env=env).exog
    values = {
        role: require_column(frame, value, role) if isinstance(value, str) else value
        for role, value in given.items()
    }
    return mean.exog, of_nu, mean.offset, values, frame.index
