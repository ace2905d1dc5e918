"""The vector of parameters: what each stands for, and the prior that steadies it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recsurv_sm.base.arrays import Bools, Floats, Ints
from recsurv_sm.base.schema import stored
from recsurv_sm.multistate.likelihood.clocks import Clocks
from recsurv_sm.multistate.likelihood.rates import Rates

# The frailty's parameter is u = sqrt(theta + _SHIFT). In sigma itself, 0 would be a saddle point.
_SHIFT = 0.04
_LEAST_THETA = 1e-4
LOWEST_U = float(np.sqrt(_SHIFT + _LEAST_THETA))
_THETA_KNEE = 0.02


def u_of_theta(theta: float) -> float:
    return float(np.sqrt(theta + _SHIFT))


@stored(
    "episode_parameters",
    "blocks centre scale heavy_tailed is_free clocks ladder drop_out shaped theta_penalty",
)
@dataclass(frozen=True)
class Parameters:
    """The layout of the vector, and its priors.

    Each parameter has a normal prior, or Student's t with 3 degrees of freedom if it is
    ``heavy_tailed``: that holds it near its centre until the data show otherwise.
    """

    blocks: dict[str, tuple[int, int]]
    centre: Floats
    scale: Floats
    heavy_tailed: Bools
    is_free: Bools
    """The others stay at their centres."""
    clocks: Clocks
    ladder: Floats
    """log r(k) is this matrix times the block ``ladder``."""
    drop_out: Floats
    """log d(k) is this matrix times the block ``drop_out``."""
    shaped: Ints
    """The parameters to which each stratum but the first adds its row of the block ``strata``."""
    theta_penalty: float
    """The weight of log(theta + 0.02), which offsets the upward bias of theta."""

    @cached_property
    def at(self) -> dict[str, slice]:
        return {name: slice(*ends) for name, ends in self.blocks.items()}

    def index(self, block: str) -> int | None:
        """The position of a block's first parameter, if it has any."""
        start, stop = self.blocks[block]
        return start if stop > start else None

    def theta(self, vector: Floats) -> float:
        """The frailty variance, which is 0 without a frailty."""
        u = vector[self.at["frailty"]]
        return float(u[0] ** 2 - _SHIFT) if len(u) else 0.0

    def _own_row(self, stratum: int) -> slice:
        start = self.blocks["strata"][0] + (stratum - 1) * len(self.shaped)
        return slice(start, start + len(self.shaped))

    def rates(self, vector: Floats, stratum: int = 0) -> Rates:
        at = self.at
        if stratum:
            vector = vector.copy()
            vector[self.shaped] += vector[self._own_row(stratum)]
        return Rates(
            beta=vector[at["beta"]],
            clock=vector[at["clock"]],
            log_ladder=self.ladder @ vector[at["ladder"]],
            log_past=vector[at["past"]].sum(),
            sigma=np.sqrt(self.theta(vector)),
            drop_out=np.exp(self.drop_out @ vector[at["drop_out"]]) * bool(self.drop_out.size),
            exits=np.exp(vector[at["exits"]]),
            delta=vector[at["delta"]],
            death_clock=vector[at["death_clock"]],
            alpha=vector[at["alpha"]].sum(),
        )

    def gradient(self, vector: Floats, stratum: int, rates: Rates, on_rates: Rates) -> Floats:
        """The adjoint of `rates`."""
        at, gradient = self.at, np.zeros(len(vector))
        for name in ("beta", "clock", "delta", "death_clock", "alpha"):
            gradient[at[name]] = getattr(on_rates, name)
        gradient[at["ladder"]] = on_rates.log_ladder @ self.ladder
        gradient[at["past"]] = on_rates.log_past
        gradient[at["frailty"]] = on_rates.sigma * vector[at["frailty"]] / rates.sigma
        gradient[at["drop_out"]] = (on_rates.drop_out * rates.drop_out) @ self.drop_out
        gradient[at["exits"]] = on_rates.exits * rates.exits
        if stratum:
            gradient[self._own_row(stratum)] = gradient[self.shaped]
        return gradient

    def precision(self, vector: Floats) -> Floats:
        """The precision of the normal prior that pulls each parameter as hard as its own does."""
        distance = vector - self.centre
        return np.where(self.heavy_tailed, 4 / (3 * self.scale**2 + distance**2), self.scale**-2.0)

    def log_prior(self, vector: Floats) -> tuple[float, Floats]:
        """The log of the priors and its gradient, without the penalty on theta."""
        squares = ((vector - self.centre) / self.scale) ** 2
        value = np.where(self.heavy_tailed, 2 * np.log1p(squares / 3), squares / 2).sum()
        return -float(value), -self.precision(vector) * (vector - self.centre)

    def penalty(self, vector: Floats) -> tuple[float, Floats]:
        """The penalty on theta, and its gradient."""
        shifted, gradient = self.theta(vector) + _THETA_KNEE, np.zeros(len(vector))
        gradient[self.at["frailty"]] = 2 * self.theta_penalty * vector[self.at["frailty"]] / shifted
        return self.theta_penalty * float(np.log(shifted)), gradient
