"""Linear constraints on coefficients: reading them, and removing those that repeat others."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.errors import DataError, did_you_mean, first_rows, warn

_RANK_TOLERANCE = 1e-12
_NEGATIVE = 1e-6
_NAMES_SHOWN = 20
_CHARACTERS_SHOWN = 200


class IndefiniteError(DataError):
    """Some combination of the constraints has a negative variance."""


def read_constraints(constraints: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """R and q of the hypothesis R beta = q, from any of the forms that statsmodels takes."""
    given = [constraints] if isinstance(constraints, str) else constraints
    if isinstance(given, tuple) and len(given) == 2:
        given = _by_name(given[0], names), given[1]
    else:
        given = _by_name(given, names)
    try:
        with np.errstate(all="ignore"):
            if isinstance(given, list) and all(isinstance(text, str) for text in given):
                found = _read_text(given, names)
            else:
                found = DesignInfo(list(names)).linear_constraint(given)
    except RecursionError:
        raise DataError(
            "The constraints have too many terms to be read from text. Give them as a matrix, with "
            "a column for each coefficient, or as a Series of weights under their names."
        ) from None
    except (PatsyError, ValueError) as error:
        listed = ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")
        raise DataError(
            f"Cannot read {constraints!r:.{_CHARACTERS_SHOWN}} as linear constraints on the "
            f"{len(names)} coefficients ({getattr(error, 'message', error)}). Their names are: "
            f"{listed}."
        ) from None
    matrix, values = found.coefs, found.constants[:, 0]
    if len(faulty := np.flatnonzero(~(np.isfinite(matrix).all(axis=1) & np.isfinite(values)))):
        raise DataError(f"A number is not finite in {first_rows(faulty, 'constraint')}.")
    return matrix, values


def _by_name(rows: Any, names: Sequence[str]) -> Any:
    """Weights that are labelled with names, in the coefficients' order. Any not named is 0."""
    if isinstance(rows, list):
        return [np.ravel(_by_name(r, names)) if isinstance(r, pd.Series) else r for r in rows]
    frame = rows.to_frame().T if isinstance(rows, pd.Series) else rows
    if not isinstance(frame, pd.DataFrame) or not any(isinstance(c, str) for c in frame.columns):
        return rows
    if unknown := [label for label in frame.columns if label not in names]:
        raise DataError(
            f"The fit has no coefficient {unknown[0]!r}.{did_you_mean(unknown[0], names)}"
        )
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"The constraints have more than one weight for {repeated!r}.")
    return frame.reindex(columns=names, fill_value=0.0).to_numpy()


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
    if eigenvalues[0] < -_NEGATIVE * eigenvalues[-1]:
        raise IndefiniteError(
            "The covariance of these constraints is not positive semi-definite, so they cannot be "
            "tested jointly. If errors are clustered in several ways, test fewer coefficients, or "
            'fit with cov_kwds={"fix": True}.'
        )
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
