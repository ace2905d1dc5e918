"""Every public function, constructor and method answers an option that it does not know."""

import inspect

import pytest

import recsurv_sm as rs

# Users do not call these constructors: they are what the package's functions return.
BUILT_INTERNALLY = {
    *("COMPoissonResults", "EpisodeMICEResults", "IncidenceResults", "PrevalenceResults"),
    *("RecurrentPHRegResults", "RegressionTable", "StudyResults", "SurvivalResults"),
    *("EpisodeReport", "FitCheck", "GroupTest", "MarginalEffects"),
}


def is_ours(function):
    module = getattr(function, "__module__", None) or ""
    return inspect.isroutine(function) and module.startswith("recsurv_sm")


def public_calls():
    for name in rs.plots.__all__:
        yield f"plots.{name}", getattr(rs.plots, name)
    for name in rs.__all__:
        value = getattr(rs, name)
        if is_ours(value):
            yield name, value
        # A protocol only describes what users write themselves.
        elif inspect.isclass(value) and not getattr(value, "_is_protocol", False):
            if name not in BUILT_INTERNALLY and not issubclass(value, Exception):
                yield name, value
            for member in (member for member in dir(value) if not member.startswith("_")):
                method = getattr(value, member, None)
                if is_ours(method) and not (method.__doc__ or "").startswith("Not available"):
                    yield f"{name}.{member}", method


def answer(call, **options):
    with pytest.raises((TypeError, ValueError, NotImplementedError)) as raised:
        call(**options)
    return str(raised.value)


def test_an_unknown_option_is_not_supported():
    calls = dict(public_calls())
    assert len(calls) > 100
    raw = [name for name, call in calls.items() if "not supported" not in answer(call, qqq=1)]
    assert not raw, " ".join(raw)
