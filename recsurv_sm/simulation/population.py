"""What a simulated population is: its gaps, drop-out, covariates and their effects."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from recsurv_sm.base import checks
from recsurv_sm.base.errors import DataError, check_choice, did_you_mean
from recsurv_sm.base.options import checks_options
from recsurv_sm.base.schema import State, stored
from recsurv_sm.base.storage import Storable

COHORT_COLUMNS = (
    *("id", "start", "stop", "status", "episode", "risk_before", "prior_time"),
    *("true_prior", "true_episode", "frailty"),
)
_ARGUMENTS = (
    *("events", "drop_out", "effects", "covariates", "effect_scale", "heterogeneity", "duration"),
    *("max_episodes", "follow_up", "max_prior", "name", "episode_effects", "ageing"),
    *("rate_before_entry", "since_entry", "death", "death_effects", "death_alpha"),
)
_LAWS = ("events", "drop_out", "heterogeneity", "duration", "death", "covariates")
_FAIR_COIN = stats.bernoulli(0.5)


@checks_options()
@stored("gap", "family b0 ancillary")
@dataclass(frozen=True)
class Gap:
    """The distribution of a waiting time whose log is ``b0`` plus noise.

    Parameters
    ----------
    family : {"weibull", "loglogistic", "lognormal"}
        The distribution of the time.
    b0 : float
        The log of a Weibull's scale, or of the median for the other two.
    ancillary : float, default 1
        The shape of a Weibull (1 is the exponential), or the scale of the noise for the other two.
    """

    family: Literal["weibull", "loglogistic", "lognormal"]
    b0: float
    ancillary: float = 1.0

    def __post_init__(self) -> None:
        check_choice("family", self.family, ("weibull", "loglogistic", "lognormal"))
        object.__setattr__(self, "b0", checks.number("b0", self.b0))
        object.__setattr__(self, "ancillary", checks.positive("ancillary", self.ancillary))


@stored("scipy_distribution", "name args kwds")
@dataclass(frozen=True)
class _NamedLaw:
    """One of SciPy's own distributions, as it is stored."""

    name: str
    args: tuple[Any, ...]
    kwds: dict[str, Any]


@checks_options()
@stored("population", " ".join(_ARGUMENTS))
@dataclass(frozen=True, eq=False)
class Population(Storable):
    """The process that gives subjects their episodes.

    Wherever an argument has an entry for each episode, the last entry repeats, and a single entry
    needs no list. Event and drop-out times are drawn anew for each episode, and whichever is
    shorter happens.

    Parameters
    ----------
    events : list
        For each episode, the time from the end of the last one: ``(family, b0, ancillary)`` as in
        `Gap`, or a SciPy distribution such as ``scipy.stats.gamma(2, scale=100)``.
    drop_out : list, optional
        The same for the time to leaving the population, which no covariate affects. By default
        nobody leaves.
    effects : dict, optional
        For each covariate's name, its effect beta, or a list with one for each episode. A positive
        effect brings events sooner.
    covariates : dict, optional
        SciPy distributions of the covariates, by name. The rest are Bernoulli(0.5).
    effect_scale : {"time", "hazard"}, default "time"
        Whether times are multiplied by exp(-x'beta), as in the papers, or the hazard by
        exp(x'beta).
    heterogeneity : SciPy distribution or list, optional
        A subject's own factor on its event times. A list gives each subject an independent factor
        for each entry. For a gamma frailty on the hazard, see `simulate_cohort`.
    duration : float, SciPy distribution or list, optional
        How long each episode lasts, during which the subject is not at risk. A number is the
        parameter of a Poisson distribution without its zero.
    max_episodes : int, optional
        A subject leaves at this many episodes, counting those before entry.
    follow_up, max_prior : float, default 1825 and 3650
        The defaults of those arguments of `simulate_cohort`.
    name : str, default "custom"
        The population's label in a study.
    episode_effects : list of float, optional
        The hazard ratio after 0, 1, 2, ... episodes, on top of ``events``. For a risk that keeps
        growing, write ``1.1 ** numpy.arange(20)``.
    ageing : float, default 0
        The log hazard of episodes rises by this much for each unit of time since risk began.
    rate_before_entry : float, default 1
        A factor on the hazard of episodes before entry.
    since_entry : str or list of str, optional
        Covariates that act only from entry, as a trial's treatment does. Before it they are 0.
    death : tuple or SciPy distribution, optional
        The time from the start of risk to death, written as an entry of ``events``.
    death_effects : dict, optional
        Log hazard ratios for death, by covariate. The others have none.
    death_alpha : float, default 1
        The hazard of death is multiplied by the frailty to this power.

    Notes
    -----
    In ``(family, b0, ancillary)``, the log of a gap is b0 + sigma e. For ``"lognormal"`` and
    ``"loglogistic"``, e is standard normal or logistic, and the ancillary is sigma. For
    ``"weibull"``, exp(e) is standard exponential, and the ancillary is the shape 1 / sigma.

    Examples
    --------
    >>> import recsurv_sm as rs
    >>> falling = rs.Population([("weibull", 8.1, 0.7), ("weibull", 7.2, 0.7)], effects={"x": 0.5})
    >>> falling.log_hazard_ratios("gap").to_dict()
    {'x': 0.35}
    """

    events: Any
    drop_out: Any = ()
    _: KW_ONLY
    effects: Mapping[str, Any] = field(default_factory=dict)
    covariates: Mapping[str, Any] = field(default_factory=dict)
    effect_scale: Literal["time", "hazard"] = "time"
    heterogeneity: Any = ()
    duration: Any = ()
    max_episodes: int | None = None
    follow_up: float = 1825.0
    max_prior: float = 3650.0
    name: str = "custom"
    episode_effects: Any = ()
    ageing: float = 0.0
    rate_before_entry: float = 1.0
    since_entry: str | Sequence[str] = ()
    death: Any = None
    death_effects: Mapping[str, float] = field(default_factory=dict)
    death_alpha: float = 1.0

    def __post_init__(self) -> None:
        check_choice("effect_scale", self.effect_scale, ("time", "hazard"))
        covariates, effects = _covariates_and_effects(self.covariates, self.effects)
        limit = self.max_episodes
        tidied = {
            "events": _gaps("events", self.events),
            "drop_out": _gaps("drop_out", self.drop_out),
            "covariates": covariates,
            "effects": effects,
            "heterogeneity": tuple(
                _from_zero_up("heterogeneity", entry) for entry in _entries(self.heterogeneity)
            ),
            "duration": tuple(_duration(entry) for entry in _entries(self.duration)),
            "max_episodes": None if limit is None else checks.count("max_episodes", limit),
            "follow_up": checks.positive("follow_up", self.follow_up),
            "max_prior": checks.number("max_prior", self.max_prior, 0),
            "name": str(self.name),
            "episode_effects": tuple(
                checks.positive("episode_effects", ratio)
                for ratio in _entries(self.episode_effects)
            ),
            "ageing": checks.number("ageing", self.ageing),
            "rate_before_entry": checks.positive("rate_before_entry", self.rate_before_entry),
            "since_entry": _known("since_entry", _entries(self.since_entry), covariates),
            "death": None if self.death is None else _gap("death", self.death),
            "death_effects": _death_effects(self.death, self.death_effects, covariates),
            "death_alpha": checks.number("death_alpha", self.death_alpha),
        }
        if not tidied["events"]:
            raise DataError("events needs at least one entry, such as ('weibull', 7.0, 1.0).")
        for name, value in tidied.items():
            object.__setattr__(self, name, value)

    @checks_options(also=_ARGUMENTS)
    def replace(self, **changes: Any) -> Population:
        """A copy with some arguments changed. New ``effects`` may name other covariates.

        Parameters
        ----------
        **changes
            Any arguments of `Population`.
        """
        if "effects" in changes:
            kept = {
                name: law for name, law in self.covariates.items() if name in changes["effects"]
            }
            changes.setdefault("covariates", kept)
        return replace(self, **changes)

    @checks_options()
    def with_shape(self, shape: float) -> Population:
        """A copy whose event times are all Weibull with this shape, and keep their ``b0``.

        Parameters
        ----------
        shape : float
            Under 1, the hazard falls with the time since the last episode.
        """
        if not all(isinstance(gap, Gap) for gap in self.events):
            raise DataError("with_shape needs events given as (family, b0, ancillary).")
        events = [Gap("weibull", gap.b0, shape) for gap in self.events]
        return replace(self, events=events, name=f"{self.name}, shape {shape:g}")

    @checks_options()
    def log_hazard_ratios(self, time_scale: Literal["counting", "gap"] = "counting") -> pd.Series:
        """The true coefficients of a Cox model stratified by episode, given frailty and age.

        Parameters
        ----------
        time_scale : {"counting", "gap"}
            The model's clock.

        Returns
        -------
        pandas.Series
            A value for each covariate, or NaN where hazards on that clock are not proportional.
            In gap time it is only roughly true of a first gap that began before entry.
        """
        check_choice("time_scale", time_scale, ("counting", "gap"))
        shapes = {_weibull_shape(gap) for gap in self.events}
        shape = shapes.pop() if len(shapes) == 1 else np.nan
        factor = shape if self.effect_scale == "time" else 1.0
        varying = any(len(set(effect)) > 1 for effect in self.effects.values())
        if varying or self.heterogeneity or (time_scale == "counting" and shape != 1):
            factor = np.nan
        return pd.Series(
            {name: factor * beta[0] for name, beta in self.effects.items()}, dtype=float
        )

    @checks_options()
    def to_dict(self) -> dict[str, Any]:
        """Describe the process in plain lists, numbers and text, without its name or defaults."""
        described = {
            "events": _plain(self.events),
            "drop_out": _plain(self.drop_out),
            "covariates": [
                [name, _plain(law), list(self.effects[name])]
                for name, law in self.covariates.items()
            ],
            "effect_scale": self.effect_scale,
            "heterogeneity": _plain(self.heterogeneity),
            "duration": _plain(self.duration),
            "max_episodes": self.max_episodes,
        }
        # A study seeds its cohorts from this, so an option appears only where it is used.
        if self.episode_effects:
            described["episode_effects"] = list(self.episode_effects)
        if self.ageing:
            described["ageing"] = self.ageing
        if self.rate_before_entry != 1:
            described["rate_before_entry"] = self.rate_before_entry
        if self.since_entry:
            described["since_entry"] = list(self.since_entry)
        if self.death is not None:
            described["death"] = [_plain(self.death), dict(self.death_effects), self.death_alpha]
        return described

    @checks_options()
    def to_state(self) -> State:
        """The arguments by name, from which `from_state` makes the population again."""
        state = {name: getattr(self, name) for name in _ARGUMENTS}
        return state | {name: _convert(_to_named, state[name]) for name in _LAWS}

    @classmethod
    @checks_options()
    def from_state(cls, state: State) -> Population:
        """The population that `to_state` described.

        Parameters
        ----------
        state : dict
        """
        return cls(**state | {name: _convert(_from_named, state[name]) for name in _LAWS})

    def __setstate__(self, attributes: State) -> None:
        # Release 0.1 pickled the attributes, which are the arguments that it had.
        type(self).__init__(self, **attributes)

    def __repr__(self) -> str:
        parts = (f"{key}={value!r}" for key, value in self.to_dict().items() if value)
        return f"<Population {self.name}: {', '.join(parts)}>"


def _convert(change: Callable[[Any], Any], laws: Any) -> Any:
    """Change one distribution, or each in a tuple or a dict."""
    if isinstance(laws, Mapping):
        return {name: change(law) for name, law in laws.items()}
    return tuple(map(change, laws)) if isinstance(laws, tuple) else change(laws)


def _to_named(law: Any) -> Any:
    if not isinstance(law, stats.distributions.rv_frozen):
        return law
    name = law.dist.name
    if type(law.dist) is type(getattr(stats, name, None)):
        return _NamedLaw(name, tuple(law.args), dict(law.kwds))
    return law


def _from_named(law: Any) -> Any:
    if not isinstance(law, _NamedLaw):
        return law
    family = getattr(stats, law.name, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise DataError(f"SciPy has no distribution named {law.name!r}.")
    return family(*law.args, **law.kwds)


def _known(argument: str, names: Collection[Any], covariates: Mapping[str, Any]) -> tuple[str, ...]:
    """The names, each once and in the order of the covariates."""
    for name in names:
        if name not in covariates:
            raise DataError(
                f"{argument} names {name!r}, which is not in effects."
                + did_you_mean(name, covariates)
            )
    return tuple(name for name in covariates if name in names)


def _death_effects(death: Any, effects: Any, covariates: Mapping[str, Any]) -> dict[str, float]:
    if not isinstance(effects, Mapping):
        raise DataError(f"death_effects must be a dict by covariate name, not {effects!r}.")
    if death is None and effects:
        raise DataError("death_effects needs death, the distribution of the time to death.")
    if death is not None and "death" in covariates:
        raise DataError("In a population that can die, no covariate can be named 'death'.")
    names = _known("death_effects", effects, covariates)
    return {name: checks.number(f"death_effects[{name!r}]", effects[name]) for name in names}


def _weibull_shape(gap: Any) -> float:
    if isinstance(gap, Gap):
        return gap.ancillary if gap.family == "weibull" else np.nan
    if gap.support()[0] == 0 and gap.dist.name == "weibull_min":
        return float(gap.args[0] if gap.args else gap.kwds["c"])
    return 1.0 if gap.support()[0] == 0 and gap.dist.name == "expon" else np.nan


def _entries(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    several = isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)
    return tuple(value) if several else (value,)


def _gaps(argument: str, value: Any) -> tuple[Any, ...]:
    entries = _entries(value)
    if entries and isinstance(entries[0], str):
        entries = (entries,)
    return tuple(_gap(argument, entry) for entry in entries)


def _gap(argument: str, entry: Any) -> Any:
    if isinstance(entry, Gap):
        return entry
    if hasattr(entry, "rvs"):
        return _from_zero_up(argument, entry)
    if isinstance(entry, list | tuple) and len(entry) in (2, 3):
        return Gap(*entry)
    raise DataError(
        f"Each entry of {argument} must be (family, b0, ancillary) or a SciPy distribution, "
        f"not {entry!r}."
    )


def _distribution(argument: str, law: Any) -> Any:
    if not isinstance(law, stats.distributions.rv_frozen):
        raise DataError(
            f"{argument} must be a SciPy distribution with its parameters, such as "
            f"scipy.stats.uniform(0.8, 0.4), not {law!r}."
        )
    if np.ndim(law.support()[0]) or np.isnan(law.support()[0]):
        raise DataError(f"The parameters of {argument} are not valid: {_plain(law)}.")
    return law


def _from_zero_up(argument: str, law: Any) -> Any:
    if _distribution(argument, law).support()[0] < 0:
        raise DataError(f"{argument} cannot be negative, but {_plain(law)} can.")
    return law


def _duration(entry: Any) -> Any:
    if hasattr(entry, "rvs"):
        return _from_zero_up("duration", entry)
    return checks.positive("duration", entry)


def _covariates_and_effects(covariates: Any, effects: Any) -> tuple[dict, dict]:
    for argument, value in (("covariates", covariates), ("effects", effects)):
        if not isinstance(value, Mapping):
            raise DataError(f"{argument} must be a dict by covariate name, not {value!r}.")
    laws, betas = {}, {}
    for name in {**effects, **covariates}:
        if not isinstance(name, str) or not name.isidentifier() or name in COHORT_COLUMNS:
            raise DataError(
                f"A covariate cannot be named {name!r}. Use letters, digits and underscores, "
                f"and none of {', '.join(COHORT_COLUMNS)}."
            )
        if not _entries(effects.get(name)):
            raise DataError(
                f"effects has nothing for the covariate {name!r}; give 0 for no effect."
                + did_you_mean(name, set(effects) - {name})
            )
        laws[name] = _distribution(f"covariates[{name!r}]", covariates.get(name, _FAIR_COIN))
        betas[name] = tuple(checks.number(f"effects[{name!r}]", b) for b in _entries(effects[name]))
    return laws, betas


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, Gap):
        return [value.family, value.b0, value.ancillary]
    if isinstance(value, float):
        return value
    arguments = [repr(np.asarray(argument, float).tolist()) for argument in value.args]
    arguments += [
        f"{key}={np.asarray(value.kwds[key], float).tolist()}" for key in sorted(value.kwds)
    ]
    if not hasattr(stats, value.dist.name):  # a histogram or a table: its name does not identify it
        arguments.append(f"deciles={np.round(value.ppf(np.arange(1, 10) / 10), 8).tolist()}")
    return f"{value.dist.name}({', '.join(arguments)})"
