"""A contrast that is not one of the documented ones: an array, or an object of either engine."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from recsurv_sm.base.arrays import Floats
from recsurv_sm.formula.language.values import Factor, Misuse, label, level_numbers, listed


def engine_contrast(name: str) -> Any:
    """The class that an engine knows by this name, such as ``Poly`` or ``contr.SAS``, or None."""
    if name in ("Poly", "ContrastMatrix"):
        return getattr(patsy, name)
    if name.startswith("contr.") and not name.startswith("contr._"):
        from formulaic.transforms.contrasts import ContrastsRegistry

        return getattr(ContrastsRegistry, name.removeprefix("contr."), None)
    return None


def code_levels(contrast: Any, factor: Factor, used: Factor) -> tuple[Floats, list[str]]:
    """The contrast's row for each level of ``used``, and the suffix of each column's name.

    A matrix may also have rows for the levels of ``factor`` that are not in use.
    """
    if isinstance(contrast, pd.DataFrame):
        contrast = _by_label(contrast, used)
    matrix, suffixes = _code(contrast, _as_given(used))
    if len(matrix) == len(factor.levels):
        matrix = matrix[[factor.levels.index(level) for level in used.levels]]
    if len(matrix) != len(used.levels) or not matrix.size:
        raise Misuse(
            f"the contrast has {len(matrix)} rows, and needs one for each of the levels "
            f"{listed(used.levels)}"
        )
    if not np.isfinite(matrix).all():
        raise Misuse("the contrast has values that are missing or infinite")
    return matrix, suffixes


def _by_label(table: pd.DataFrame, factor: Factor) -> patsy.ContrastMatrix:
    """A table's rows are matched to the levels by label, if it has their labels."""
    labels = [label(item) for item in table.index]
    if set(factor.levels) <= set(labels) and not isinstance(table.index, pd.RangeIndex):
        table = table.iloc[[labels.index(level) for level in factor.levels]]
    return patsy.ContrastMatrix(table.to_numpy(dtype=float), [f"[{name}]" for name in table])


def _as_given(factor: Factor) -> list[Any]:
    """Levels that spell numbers are numbers to a contrast's class, as they are in patsy."""
    numbers = level_numbers(factor)
    if not np.isfinite(numbers).all() or tuple(map(label, numbers)) != factor.levels:
        return list(factor.levels)
    return [int(number) if number.is_integer() else number for number in numbers.tolist()]


def _code(contrast: Any, levels: list[Any]) -> tuple[Floats, list[str]]:
    if isinstance(contrast, type):
        contrast = contrast()
    if isinstance(contrast, Mapping):
        contrast = engine_contrast("contr.custom")(contrast)
    if hasattr(contrast, "get_coding_matrix"):
        return _code_by_formulaic(contrast, levels)
    is_patsys = hasattr(contrast, "code_without_intercept") or callable(contrast)
    if not (is_patsys or isinstance(contrast, patsy.ContrastMatrix)):
        if not pd.api.types.is_list_like(contrast):
            raise Misuse(
                "the contrast must be Treatment, Sum, Helmert, Poly or Diff, a matrix with a row "
                "for each level, or a contrast of patsy or formulaic"
            )
        contrast = np.column_stack([np.asarray(contrast, dtype=float)])
    try:
        coded = patsy.contrasts.code_contrast_matrix(False, levels, contrast)
    except patsy.PatsyError as error:
        raise Misuse(error.message) from None
    return np.asarray(coded.matrix, dtype=float), list(coded.column_suffixes)


def _code_by_formulaic(contrast: Any, levels: list[Any]) -> tuple[Floats, list[str]]:
    table = contrast.get_coding_matrix(levels)
    pattern = contrast.get_factor_format(levels, reduced_rank=True)
    return table.to_numpy(dtype=float), [pattern.format(name="", field=name) for name in table]
