"""What the analyst is told about a COM-Poisson fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats
from recsurv_sm.counts.solver.fit import CountFit
from recsurv_sm.results.doubts import extreme_value_warning

_GEOMETRIC = (
    "nu tends to 0, its boundary: the counts are at least as dispersed as geometric ones, the most "
    "that COM-Poisson allows. This is the geometric fit. If the counts are more dispersed still, "
    'its standard errors are too small: use cov_type="HC0" or a negative binomial model.'
)
_BOUNDARIES = {
    "zero": "0, its boundary, in some rows: their counts are at least as dispersed as geometric "
    "ones",
    "infinity": "infinity, its boundary, in some or all rows: their counts vary as little as whole "
    "numbers can, as when they are all 0 or 1",
    "both": "its boundaries: 0 in some rows and infinity in others",
}


def _listed(names: Sequence[str], chosen: Bools) -> str:
    return ", ".join(name for name, wanted in zip(names, chosen, strict=True) if wanted)


def problems(fit: CountFit, names: Sequence[str], exog: Floats) -> tuple[str, ...]:
    """What deserves a warning as well as a note."""
    found = []
    if not fit.converged:
        found.append(
            f"The COM-Poisson fit did not converge (it stopped at step {fit.n_iter}). Do not rely "
            "on the estimates: simplify the model, or raise maxiter."
        )
    of_nu = np.arange(len(names)) >= fit.n_coef
    unexplained = fit.infinite.copy() if fit.boundary is None else fit.infinite & ~of_nu
    for j in np.flatnonzero(fit.infinite[: fit.n_coef]).tolist():
        if extreme := extreme_value_warning(names[j], exog[:, j]):
            found.append(extreme)
            unexplained[j] = False
    if np.isneginf(fit.params).any():
        found.append(_GEOMETRIC)
    elif fit.boundary is not None:
        found.append(
            f"nu tends to {_BOUNDARIES[fit.boundary]}. There is no finite estimate of "
            f"{_listed(names, fit.infinite & of_nu)}: the values shown are where the search "
            "stopped. The other standard errors may not hold at a boundary."
        )
    if unexplained.any():
        cause = "when every count in a group is 0"
        if fit.boundary in ("infinity", "both"):
            cause += ", or lambda grows with nu"
        found.append(
            f"The estimate is infinite or undefined for {_listed(names, unexplained)}, as {cause}. "
            "The value shown is where the search stopped, and has no standard error."
        )
    return tuple(found)


def aliased_notes(fit: CountFit, names: Sequence[str]) -> list[str]:
    """A note on the aliased terms, if there are any."""
    if not fit.aliased.any():
        return []
    return [f"Not estimated, because aliased with earlier terms: {_listed(names, fit.aliased)}."]
