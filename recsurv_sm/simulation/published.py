"""The populations of the two papers. Time is in days.

Hernández-Herrera, Moriña and Navarro (2021), arXiv:2102.11279, has populations 1 to 6. The other is
from the example code of Moriña, Hernández-Herrera and Navarro's paper on the R package miRecSurv.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from recsurv_sm.base.errors import DataError
from recsurv_sm.simulation.population import Population

_W, _LL, _LN = "weibull", "loglogistic", "lognormal"

# For each episode: the event's family, b0 and ancillary, then the Weibull drop-out's b0 and shape.
_EPISODES: dict[int | str, list[tuple[str, float, float, float, float]]] = {
    "package_paper": [
        (_LL, 5.843, 0.700, 7.398, 1.178),
        (_W, 5.944, 0.797, 7.061, 1.246),
        (_W, 5.782, 0.822, 6.947, 1.207),
        (_W, 5.469, 0.858, 6.657, 1.422),
    ],
    1: [(_W, 8.109, 1, 8.909, 1), (_W, 7.927, 1, 8.427, 1), (_W, 7.745, 1, 7.995, 1)],
    2: [(_W, 8.109, 1, 8.909, 1), (_W, 7.703, 1, 8.203, 1), (_W, 7.298, 1, 7.548, 1)],
    3: [(_W, 8.109, 1, 8.909, 1), (_W, 7.193, 1, 7.693, 1), (_W, 6.276, 1, 6.526, 1)],
    4: [
        (_LN, 7.195, 1.498, 7.315, 1.272),
        (_LL, 6.583, 0.924, 6.975, 1.218),
        (_W, 6.678, 0.923, 6.712, 1.341),
    ],
    5: [
        (_LL, 7.974, 0.836, 7.283, 1.332),
        (_W, 7.109, 0.758, 6.900, 1.156),
        (_LN, 5.853, 1.989, 6.507, 1.498),
    ],
    6: [
        (_LN, 8.924, 1.545, 7.287, 1.352),
        (_LN, 6.650, 2.399, 6.530, 1.177),
        (_LN, 6.696, 2.246, 6.212, 1.991),
    ],
}


def _population(name: int | str) -> Population:
    follow_up, max_prior = (1095, 5475) if name == "package_paper" else (1825, 3650)
    return Population(
        events=[episode[:3] for episode in _EPISODES[name]],
        drop_out=[(_W, *episode[3:]) for episode in _EPISODES[name]],
        effects={"x1": 0.25, "x2": 0.5, "x3": 0.75},
        follow_up=follow_up,
        max_prior=max_prior,
        name=str(name),
    )


#: The papers' populations, by the keys ``"package_paper"`` and 1 to 6.
populations: Mapping[int | str, Population] = MappingProxyType(
    {name: _population(name) for name in _EPISODES}
)
"""The populations of the two papers on the imputation method: 1 to 6, and ``"package_paper"``."""


def as_population(population: Any) -> Population:
    """A population given as itself or by its key; ``"3"`` is as good as 3."""
    if isinstance(population, Population):
        return population
    for known in populations.values():
        if str(population) == known.name:
            return known
    raise DataError(
        f"population must be 'package_paper', a number from 1 to 6 or a Population, "
        f"not {population!r}."
    )
