"""Linear constraints on coefficients: reading them, and removing those that repeat others."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, first_rows, warn

_RANK_TOLERANCE = 1e-12
_NAMES_SHOWN = 20


def read_constraints(constraints: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """R and q of the hypothesis R beta = q, from any of the forms that statsmodels takes."""
    try:
        if isinstance(constraints, str):
            constraints = [constraints]
        if isinstance(constraints, pd.Series):
            constraints = constraints.to_frame().T
        if isinstance(constraints, pd.DataFrame) and set(constraints.columns) <= set(names):
            constraints = constraints.reindex(columns=names, fill_value=0.0)
        if isinstance(constraints, list) and all(isinstance(text, str) for text in constraints):
            found = _read_text(constraints, names)
        else:
            found = DesignInfo(list(names)).linear_constraint(constraints)
    except (PatsyError, ValueError) as error:
        listed = ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")
        raise DataError(
            f"Cannot read {constraints!r} as linear constraints on the {len(names)} coefficients "
            f"({getattr(error, 'message', error)}). Their names are: {listed}."
        ) from None
    return found.coefs, found.constants[:, 0]


def _read_text(texts: list[str], names: Sequence[str]) -> Any:
    """Parse with plain stand-ins for the names, which may themselves hold operators."""
    stand_ins = {name: f"\0{position}\0" for position, name in enumerate(names)}
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    whole_name = re.compile(rf"(?<![\w.])(?:{longest_first})(?![\w.])")
    plain = [whole_name.sub(lambda match: stand_ins[match[0]], text) for text in texts]
    return DesignInfo(list(stand_ins.values())).linear_constraint(plain)


def independent_constraints(matrix: Floats, values: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """The same hypothesis, as constraints whose covariance matrix has an inverse.

    The rank is judged on correlations, so that it does not depend on the covariates' units.
    """
    covariance = matrix @ cov @ matrix.T
    variance = np.diag(covariance)
    if not (variance > 0).all():
        at_fault = first_rows(np.flatnonzero(~(variance > 0)), "constraint")
        raise DataError(f"There is no variance to test against in {at_fault}.")
    sd = np.sqrt(variance)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    kept = eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]
    if kept.all():
        return matrix, values
    scaled = matrix * np.sqrt(np.diag(cov)) / sd[:, None]
    solution = np.linalg.lstsq(scaled, values / sd, rcond=None)[0]
    if not np.allclose(scaled @ solution, values / sd):
        raise DataError("The constraints contradict each other.")
    warn(
        f"The covariance of the {len(matrix)} constraints has rank {kept.sum()}, so the test has "
        "only that many degrees of freedom."
    )
    combinations = eigenvectors[:, kept].T / sd
    return combinations @ matrix, combinations @ values
