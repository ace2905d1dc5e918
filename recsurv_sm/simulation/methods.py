"""The methods that a study compares, and fitting one of them to one cohort."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from recsurv_sm.base import checks
from recsurv_sm.base.choices import IMPUTER_NAMES
from recsurv_sm.base.errors import DataError, check_choice, did_you_mean
from recsurv_sm.base.options import checks_options
from recsurv_sm.cox import coxph
from recsurv_sm.imputation import rec_ev_fit
from recsurv_sm.imputation.imputers.sampler import find_imputer
from recsurv_sm.multistate import rec_ev_ml
from recsurv_sm.simulation.listening import any_warnings, our_warnings
from recsurv_sm.simulation.population import Population

_COMMON = "CHFM.strata"
_TRUE_COUNTS = "true_counts"
_ML = "ml"
_TOLD_THE_COUNTS = {"known_prior": "true_prior"}
# An imputer's revision rises when its numbers change, so that a study file never mixes two.
_REVISIONS = {"history": 2, "joint": 2}
_PAPER_NAMES = {"SHFMI.CP": "counting", "SHFMI.GT": "gap"}
_WORDS: dict[str, dict[str, Any]] = {
    "counting": {"time_scale": "counting"},
    "gap": {"time_scale": "gap"},
    "frailty": {"frailty": True},
    "no_frailty": {"frailty": False},
}
# The options that change a Cox fit's answer, and so must be the same with the true counts.
_COX_OPTIONS = ("ties", "weights", "timefix", "groups", "cov_type", "cov_kwds")


@checks_options(
    advice=dict.fromkeys(_COX_OPTIONS, "Put it in options={...}.") | {"imputer": "Pass model=."}
)
@dataclass(frozen=True, eq=False)
class Method:
    """One way to analyse a simulated cohort.

    A study also takes these as text: the model's name, then any of ``gap``, ``no_frailty``,
    ``m=10`` and ``max_episode=3``, joined by colons, as in ``"history:gap:m=10"``. The papers'
    ``"SHFMI.CP"`` and ``"SHFMI.GT"`` are ``"cmp"`` and ``"cmp:gap"`` under those names.

    Parameters
    ----------
    model : str, imputer or callable
        ``"ml"`` is `rec_ev_ml`. ``"CHFM.strata"`` has one baseline hazard for those previously at
        risk and one for the rest. ``"true_counts"`` is `rec_ev_fit` told the true number of earlier
        episodes. An imputer, by name or as an object, is given to `rec_ev_fit`. These are all told
        of the population's deaths and of its ``since_entry``. A callable is given the cohort, and
        ``seed`` if it has that argument, and returns a result with ``params``, ``bse`` and
        ``conf_int(alpha)`` labelled by covariate.
    time_scale : {"counting", "gap"}, default "counting"
        The clock of the analysis. For a callable, this and the next say which true value and which
        fit with the true counts it is judged against. ``"ml"`` has both clocks, unless it is
        written ``"ml:gap"`` or ``"ml:counting"``.
    frailty : bool, default True
        Whether the model has a gamma frailty for each subject.
    m : int, default 5
        The number of imputations.
    max_episode : int, optional
        As in `rec_ev_fit`; by default the imputer's own.
    options : dict, optional
        Further arguments of `rec_ev_ml`, `rec_ev_fit`, `coxph` or the callable.
    name : str, optional
        The label in tables, figures and the study file. By default, the method as text.
    """

    model: Any = "cmp"
    _: KW_ONLY
    time_scale: Literal["counting", "gap"] = "counting"
    frailty: bool = True
    m: int = 5
    max_episode: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    name: str = ""

    def __post_init__(self) -> None:
        _check_model(self.model)
        check_choice("time_scale", self.time_scale, ("counting", "gap"))
        check_choice("frailty", self.frailty, (True, False))
        if not self.frailty and (self.model == "joint" or getattr(self.model, "needs_frailty", 0)):
            raise DataError(f"The imputer {_label(self.model)!r} needs frailty=True.")
        object.__setattr__(self, "frailty", bool(self.frailty))
        object.__setattr__(self, "m", checks.count("m", self.m, 2))
        if self.max_episode is not None:
            if self.model == _COMMON:
                raise DataError(f"{_COMMON} has no strata by episode, so it has no max_episode.")
            least = 0 if self.model == _ML else 1
            limit = checks.count("max_episode", self.max_episode, least)
            object.__setattr__(self, "max_episode", limit)
        if self.model == _ML and self.m != 5:
            raise DataError(f"{_ML} imputes nothing, so it has no m.")
        object.__setattr__(self, "name", str(self.name or _as_text(self)))


def as_method(method: Any) -> Method:
    """A method given as itself, as text, or as an imputer or callable."""
    if not isinstance(method, str):
        return method if isinstance(method, Method) else Method(method)
    model, *words = (word.strip() for word in method.split(":"))
    settings: dict[str, Any] = {}
    if model in _PAPER_NAMES:
        model, settings = "cmp", {"time_scale": _PAPER_NAMES[model], "name": method}
    for word in words:
        key, _, value = word.partition("=")
        if model == _ML and word in ("counting", _TRUE_COUNTS):
            option = {"time_scale": word} if word == "counting" else _TOLD_THE_COUNTS
            settings["options"] = settings.get("options", {}) | option
        elif word in _WORDS:
            settings |= _WORDS[word]
        elif key in ("m", "max_episode") and value.isdecimal():
            settings[key] = int(value)
        else:
            raise DataError(
                f"Cannot read {word!r} in the method {method!r}. After the model's name may come "
                "gap, no_frailty, m=NUMBER and max_episode=NUMBER, joined by colons."
            )
    return Method(model, **settings)


def reference_for(method: Method) -> Method:
    """The same model as the method's, with the true counts."""
    if method.model == _TRUE_COUNTS:
        return method
    if method.model == _ML:
        if _TOLD_THE_COUNTS.items() <= method.options.items():
            return method
        return replace(method, options={**method.options, **_TOLD_THE_COUNTS}, name="")
    named = isinstance(method.model, str)
    imputer = find_imputer(method.model) if method.model in IMPUTER_NAMES else method.model
    default = getattr(imputer, "max_episode", None)
    options = method.options if named or hasattr(method.model, "fit") else {}
    return Method(
        _TRUE_COUNTS,
        time_scale=method.time_scale,
        frailty=method.frailty,
        max_episode=method.max_episode or default,
        options={key: value for key, value in options.items() if key in _COX_OPTIONS},
    )


def describe(method: Method) -> dict[str, Any]:
    """All that decides a method's answers, in plain values, to tell whether it has changed."""
    described = {key: _plain(value) for key, value in vars(method).items() if key != "name"}
    described["reference"] = reference_for(method).name
    if method.model == _ML and method.options.get("time_scale") is None:
        described["time_scale"] = "gap"  # With both clocks, the truth is that of the gap clock.
    if (current := _revision(described)) > 1:
        described["revision"] = current
    return described


def is_outdated(definition: Mapping[str, Any]) -> bool:
    """Whether a study file's method was fitted by a revision that gives other numbers."""
    return definition.get("revision", 1) != _revision(definition)


def _revision(definition: Mapping[str, Any]) -> int:
    """Today's revision of the method that `describe` described."""
    model = definition.get("model")
    if isinstance(model, Mapping):  # An imputer given as an object.
        model = str(model.get("class")).removesuffix("Imputer").lower()
    return _REVISIONS.get(model, 1) if isinstance(model, str) else 1


def try_fit(
    method: Method, cohort: pd.DataFrame, population: Population, seed: int, alpha: float
) -> dict[str, Any]:
    """Fit a method, and record its estimates or why it failed, and its warnings."""
    listen = our_warnings if isinstance(method.model, str) else any_warnings
    with listen() as messages:
        try:
            record = _estimates(
                _fit(method, cohort.copy(), population, seed), list(population.effects), alpha
            )
        except Exception as error:  # whatever stops one fit is an outcome of the study
            record = {"error": f"{type(error).__name__}: {error}"}
    return record | {"warnings": list(dict.fromkeys(messages))} if messages else record


def _fit(method: Method, cohort: pd.DataFrame, population: Population, seed: int) -> Any:
    model = method.model
    options = dict(method.options)
    terms = list(population.effects)
    if model == _COMMON:
        times = "stop - start" if method.time_scale == "gap" else "start, stop"
        if cohort["risk_before"].any():
            terms += ["prior_time", "strata(risk_before)"]
        if method.frailty:
            terms.append("frailty(id)")
        return coxph(f"Surv({times}, status) ~ {' + '.join(terms)}", cohort, **options)
    if not isinstance(model, str) and not hasattr(model, "fit"):
        seeded = {"seed": seed} if "seed" in inspect.signature(model).parameters else {}
        return model(cohort, **seeded, **options)

    if population.death is not None:
        terms.append("terminal(death)")
    if population.since_entry:
        options.setdefault("since_entry", list(population.since_entry))
    formula = f"Surv(start, stop, status) ~ {' + '.join(terms)}"
    shared: dict[str, Any] = {
        "id": "id",
        "old_ind": "prior_time",
        "risk_bef": "risk_before",
        "frailty": method.frailty,
        "max_episode": method.max_episode,
    }
    if model == _ML:
        if method.time_scale == "gap":
            options.setdefault("time_scale", "gap")
        return rec_ev_ml(formula, cohort, **shared, **options)
    options |= _TOLD_THE_COUNTS if model == _TRUE_COUNTS else {"imputer": model}
    return rec_ev_fit(
        formula,
        cohort,
        m=method.m,
        time_scale=method.time_scale,
        seed=seed,
        n_jobs=1,
        progress=False,
        **shared,
        **options,
    )


def _estimates(result: Any, terms: list[str], alpha: float) -> dict[str, Any]:
    if not isinstance(getattr(result, "params", None), pd.Series):
        raise DataError(
            f"the method returned a {type(result).__name__}, not a result whose params are a "
            "pandas Series labelled by covariate."
        )
    table = np.column_stack([result.params, result.bse, result.conf_int(alpha=alpha)])
    table = pd.DataFrame(table, index=result.params.index).reindex(terms).to_numpy(float)
    if lacking := [t for t, row in zip(terms, table, strict=True) if not np.isfinite(row).all()]:
        raise DataError(f"no finite estimate and interval for {', '.join(lacking)}.")
    record = dict(zip(("coef", "se", "lower", "upper"), table.T.tolist(), strict=True))
    theta = getattr(result, "theta", None)
    return record | {"theta": float(theta)} if theta is not None and np.isfinite(theta) else record


def _check_model(model: Any) -> None:
    names = [_ML, _COMMON, _TRUE_COUNTS, *IMPUTER_NAMES]
    if isinstance(model, type):
        raise DataError(f"A method must be an object, not its class: write {model.__name__}().")
    if not (model in names if isinstance(model, str) else callable(getattr(model, "fit", model))):
        raise DataError(
            f"A method must be one of {', '.join(names)}, an imputer or a function of the cohort, "
            f"not {model!r}.{did_you_mean(model, names)}"
        )


def _label(model: Any) -> str:
    if isinstance(model, str):
        return model
    model = model.func if isinstance(model, partial) else model
    return str(getattr(model, "name", None) or getattr(model, "__name__", type(model).__name__))


def _as_text(method: Method) -> str:
    words = [
        _label(method.model),
        "gap" if method.time_scale == "gap" else "",
        "" if method.frailty else "no_frailty",
        "" if method.m == 5 else f"m={method.m}",
        "" if method.max_episode is None else f"max_episode={method.max_episode}",
        *(f"{key}={_plain(value)}" for key, value in method.options.items()),
    ]
    if method.model == _ML:
        short = {"known_prior=true_prior": _TRUE_COUNTS, "time_scale=counting": "counting"}
        words = [short.get(word, word) for word in words]
    return ":".join(filter(None, words))


def _plain(value: Any, depth: int = 0) -> Any:
    """A value as JSON that is the same in every process: no addresses, no order of hashing."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, np.ndarray | np.generic | pd.Series):
        return _plain(value.tolist(), depth)
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    if depth > 5:
        return type(value).__name__
    if isinstance(value, Mapping):
        return {str(key): _plain(entry, depth + 1) for key, entry in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        entries = sorted(value, key=str) if isinstance(value, set | frozenset) else value
        return [_plain(entry, depth + 1) for entry in entries]
    if isinstance(value, partial):
        return _plain([value.func, value.args, value.keywords], depth)
    if inspect.ismethod(value):
        return _plain([value.__self__, value.__func__], depth)
    if inspect.isfunction(value):
        return _plain(_function(value), depth)
    public = {key: entry for key, entry in getattr(value, "__dict__", {}).items() if key[0] != "_"}
    return {"class": type(value).__name__, **_plain(public, depth)}


def _function(function: Any) -> dict[str, Any]:
    """A function's name, a digest of its code, and the plain values that it takes from outside."""
    compiled = function.__code__
    constants = [constant for constant in compiled.co_consts if not inspect.iscode(constant)]
    code = repr([compiled.co_code, compiled.co_names, _plain(constants)])
    # Source outlasts a change of Python, but a lambda's is the whole line that it stands on.
    if function.__name__ != "<lambda>":
        with suppress(OSError):  # A function typed at a prompt has none; its bytecode serves.
            code = " ".join(inspect.getsource(function).split())
    closed = inspect.getclosurevars(function)
    outside = {**closed.globals, **closed.nonlocals}
    return {
        "function": function.__name__,
        "code": hashlib.sha256(code.encode()).hexdigest()[:12],
        "defaults": [function.__defaults__, function.__kwdefaults__],
        "values": {k: v for k, v in outside.items() if isinstance(v, int | float | str)},
    }
