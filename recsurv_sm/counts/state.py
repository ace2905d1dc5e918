"""A COM-Poisson result as plain data, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recsurv_sm.counts.covariance import Covariance
from recsurv_sm.counts.fit import CountFit
from recsurv_sm.counts.formulas import Specs
from recsurv_sm.counts.sample import Sample

if TYPE_CHECKING:
    from recsurv_sm.counts.model import COMPoisson


def _plain(record: Any) -> dict[str, Any]:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def _restored(saved: Mapping[str, Any]) -> dict[str, Any]:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in saved.items()}


def _plain_labels(labels: pd.Index) -> Any:
    """Numbers and naive dates keep their type; other labels become text."""
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biufmM":
        return labels.to_numpy()
    return [x if type(x) in (str, int, float, bool) else str(x) for x in labels.tolist()]


def to_state(model: COMPoisson, fit: CountFit, covariance: Covariance) -> dict[str, Any]:
    """Everything that a result is rebuilt from."""
    index = model._sample.index
    labels = {
        "levels": [_plain_labels(index.get_level_values(j)) for j in range(index.nlevels)],
        "names": _plain_labels(pd.Index([n or "" for n in index.names], dtype=object)),
    }
    return {
        "parametrization": model.parametrization,
        "specs": None if model._specs is None else model._specs.to_dict(),
        "sample": _plain(model._sample) | {"index": labels},
        "fit": _plain(fit),
        "covariance": _plain(covariance),
    }


def model_parts(saved: Mapping[str, Any]) -> tuple[Sample, Specs | None, str]:
    """The sample, the formulas and the parametrization."""
    levels, names = (saved["sample"]["index"][key] for key in ("levels", "names"))
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    index.names = [name or None for name in names]
    sample = Sample(**_restored(saved["sample"]) | {"index": index})
    specs = None if saved["specs"] is None else Specs.from_dict(saved["specs"])
    return sample, specs, saved["parametrization"]


def fit_parts(saved: Mapping[str, Any]) -> tuple[CountFit, Covariance]:
    """The fit and its covariance."""
    return CountFit(**saved["fit"]), Covariance(**_restored(saved["covariance"]))
