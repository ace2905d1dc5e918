"""A COM-Poisson result as plain data, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from recsurv_sm.counts.formulas import Specs
from recsurv_sm.counts.sample import Sample
from recsurv_sm.counts.solver.covariance import Covariance
from recsurv_sm.counts.solver.fit import CountFit

if TYPE_CHECKING:
    from recsurv_sm.counts.model import COMPoisson


def _plain(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def to_state(model: COMPoisson, fit: CountFit, covariance: Covariance) -> dict[str, Any]:
    """Everything that a result is rebuilt from."""
    return {
        "parametrization": model.parametrization,
        "specs": None if model._specs is None else model._specs.to_dict(),
        "sample": _plain(model._sample),
        "fit": _plain(fit),
        "covariance": _plain(covariance),
    }


def model_parts(saved: Mapping[str, Any]) -> tuple[Sample, Specs | None, str]:
    """The sample, the formulas and the parametrization."""
    specs = None if saved["specs"] is None else Specs.from_dict(saved["specs"])
    return Sample(**saved["sample"]), specs, saved["parametrization"]


def fit_parts(saved: Mapping[str, Any]) -> tuple[CountFit, Covariance]:
    """The fit and its covariance."""
    return CountFit(**saved["fit"]), Covariance(**saved["covariance"])
