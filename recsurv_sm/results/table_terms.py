"""Which coefficients a table of fits shows, in what order, and under what labels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from recsurv_sm.base.errors import DataError, did_you_mean
from recsurv_sm.results import any_result as foreign

Names = str | Iterable[str] | None


def as_list(names: Names) -> list[str]:
    """None, one name or several, as a list."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else [str(name) for name in names]


def row_labels(
    fits: dict[str, Any],
    frames: dict[str, pd.DataFrame],
    keep: Names,
    drop: Names,
    order: Names,
    rename: Mapping[str, str],
) -> dict[str, str]:
    """The label of each coefficient that is shown, in the order of the rows."""
    groups = _name_groups(fits, frames)
    return _renamed(groups, _choose(frames, groups, keep, drop, order), rename)


def _name_groups(fits: dict[str, Any], frames: dict[str, pd.DataFrame]) -> dict[str, list[str]]:
    """The coefficients that each name of a coefficient or of a term stands for."""
    groups: dict[str, list[str]] = {}
    for fit, frame in zip(fits.values(), frames.values(), strict=True):
        for name in frame.index:
            groups.setdefault(name, []).append(name)
        for term, columns in foreign.term_slices(fit, frame.index).items():
            groups.setdefault(term, []).extend(frame.index[columns])
    return groups


def _expand(argument: str, names: Names, groups: dict[str, list[str]]) -> list[str]:
    for name in as_list(names):
        if name not in groups:
            raise DataError(
                f"{argument} names {name!r}, which is in no model.{did_you_mean(name, groups)}"
            )
    return [coefficient for name in as_list(names) for coefficient in groups[name]]


def _choose(
    frames: dict[str, pd.DataFrame],
    groups: dict[str, list[str]],
    keep: Names,
    drop: Names,
    order: Names,
) -> list[str]:
    """The coefficients to show, in order."""
    everything = [name for frame in frames.values() for name in frame.index]
    kept = everything if keep is None else _expand("keep", as_list(keep), groups)
    shown = set(kept) - set(_expand("drop", as_list(drop), groups))
    ordered = dict.fromkeys([*_expand("order", as_list(order), groups), *kept])
    return [name for name in ordered if name in shown]


def _renamed(
    groups: dict[str, list[str]], chosen: list[str], rename: Mapping[str, str]
) -> dict[str, str]:
    labels = {}
    for name, label in rename.items():
        coefficients = set(_expand("rename", [name], groups))
        if len(coefficients) > 1 and str(name) not in coefficients:
            listed = ", ".join(sorted(coefficients))
            raise DataError(f"{name!r} has several coefficients. Rename each of them: {listed}.")
        labels[coefficients.pop() if len(coefficients) == 1 else str(name)] = str(label)
    return {name: labels.get(name, name) for name in chosen}


def relabelled(model: str, frame: pd.DataFrame, labels: dict[str, str]) -> pd.DataFrame:
    """One fit's estimates in the rows that `row_labels` chose, under their labels."""
    shown = frame.loc[[name for name in labels if name in frame.index]].rename(index=labels)
    if shown.index.has_duplicates:
        repeated = shown.index[shown.index.duplicated()][0]
        raise DataError(f"rename gives two coefficients of model {model} the label {repeated!r}.")
    return shown
