"""Programs written for a release keep working, and what it stored keeps opening."""

import gzip
import json
import pickle
import runpy
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

FROZEN = Path(__file__).parent / "frozen"
RELEASE = FROZEN / "release_0_1"
RECORDER = runpy.run_path(str(FROZEN / "record_release.py"))
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# The package builds these itself, from objects that have never been public.
BUILT_INTERNALLY = {
    *("COMPoissonResults", "EpisodeMICEResults", "IncidenceResults", "PrevalenceResults"),
    *("RecurrentPHRegResults", "RegressionTable", "StudyResults", "SurvivalResults"),
}
# The release's model of histories was biased, so these give other numbers now.
CORRECTED = ("history", "joint", "working_model")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@cache
def recorded(name):
    return json.loads((RELEASE / f"{name}.json").read_text(encoding="utf-8"))


@cache
def pickles(pandas_version):
    packed = (RELEASE / f"pandas_{pandas_version}.pickles.gz").read_bytes()
    return pickle.loads(gzip.decompress(packed))


def incompatibilities(old, new):
    """Why a call that suits the old parameters might not suit the new ones."""
    now = {name: (kind, default) for name, kind, default in new}
    kinds = {kind for kind, _ in now.values()}
    for position, (name, kind, default) in enumerate(old):
        if kind == "VAR_POSITIONAL" and kind not in kinds:
            yield f"*{name} is gone"
        elif kind.startswith("VAR_"):
            continue
        elif name not in now:
            yield f"{name} is gone"
        elif kind in BY_POSITION and new[position][:2] != [name, kind]:
            yield f"{name} has moved"
        elif default is not None and now[name][1] != default:
            yield f"{name} has another default"
    old_names = {name for name, _, _ in old}
    for name, (kind, default) in now.items():
        if name not in old_names and default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


def test_an_incompatible_signature_is_noticed():
    old = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]]
    new = [["c", "POSITIONAL_OR_KEYWORD", None], *old[:1], ["b", "KEYWORD_ONLY", "2"]]
    found = list(incompatibilities(old, new))
    assert found == ["a has moved", "b has another default", "c is new and required"]


def test_every_released_call_still_fits():
    today, faults = RECORDER["signatures"](), []
    for name, old in recorded("signatures").items():
        if name not in today:
            faults.append(f"{name} is gone")
        elif old and today[name] is None:
            faults.append(f"{name} is no longer one of our functions")
        # A method that only refused, whatever it was given, may since have been written.
        elif old and name not in BUILT_INTERNALLY and old[-2:][0][0] != "args":
            faults += [f"{name}: {fault}" for fault in incompatibilities(old, today[name])]
    assert not faults


def test_every_released_flag_still_works():
    today = RECORDER["flags"]()
    for command, flags in recorded("flags").items():
        for flag, (nargs, choices) in flags.items():
            now_nargs, now_choices = today[command][flag]
            assert now_nargs == nargs, (command, flag)
            assert not now_choices or set(choices) <= set(now_choices), (command, flag)


def check(result, kind):
    found = RECORDER["answers"](result)
    # A cure model's information comes from differences, whose rounding varies with NumPy's version.
    rtol = 1e-4 if kind == "survreg_cure" else 2e-5
    for name, values in recorded("answers")[kind].items():
        assert_allclose(found[name], values, rtol=rtol, atol=1e-8, err_msg=name)
    assert set(recorded("attributes")[kind]) <= set(RECORDER["attributes"](result))
    assert repr(result)


@pytest.mark.parametrize("kind", [kind for kind in RECORDER["MAKERS"] if kind not in CORRECTED])
def test_seeded_answers_are_the_releases(kind):
    result = RECORDER["MAKERS"][kind]()
    if kind == "comparison":  # It has gained a last model since.
        result = type(result)(dict(list(result.items())[:-1]), {}, "")
    check(result, kind)


@pytest.mark.parametrize("kind", CORRECTED)
def test_a_corrected_result_has_all_that_it_had(kind):
    result = RECORDER["MAKERS"][kind]()
    assert RECORDER["answers"](result).keys() >= recorded("answers")[kind].keys()
    assert set(recorded("attributes")[kind]) - set(RECORDER["attributes"](result)) == set()


@pytest.mark.parametrize("pandas_version", [2, 3])
@pytest.mark.parametrize("kind", RECORDER["MAKERS"])
def test_a_pickle_from_the_release_opens_whole(kind, pandas_version):
    if int(pd.__version__.partition(".")[0]) < pandas_version:
        pytest.skip("an older pandas cannot read a newer one's pickles")
    result = pickle.loads(pickles(pandas_version)[kind])
    check(result, kind)
    check(pickle.loads(pickle.dumps(result)), kind)
