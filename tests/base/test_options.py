import threading
import warnings

import pytest

from recsurv_sm.base.errors import RecsurvWarning, collect_warnings, warn
from recsurv_sm.base.options import checks_options


def solve(*, maxiter=5):
    return maxiter


@checks_options(solve, advice={"subset": "Select the rows first."})
def fit(data, *, ties="efron", n_boot=1, **options):
    return solve(**options)


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("tiess", "Did you mean 'ties'"),
        ("N_boot", "Did you mean 'n_boot'"),
        ("iter.max", "Did you mean 'maxiter'"),
        ("subset", "Select the rows first"),
        ("eps", "not supported. Its arguments are data, ties, n_boot, maxiter."),
    ],
)
def test_an_unknown_option_gets_the_right_hint(name, hint):
    with pytest.raises(TypeError, match=f"fit.. has no argument '{name}'.*{hint}"):
        fit([], **{name: 1})


def test_known_options_are_passed_on():
    assert fit([], maxiter=3) == 3


def test_warnings_are_collected_in_one_thread_alone():
    with pytest.warns(RecsurvWarning, match="other thread") as raised:
        filters = list(warnings.filters)
        with collect_warnings() as collected:
            warn("this thread")
            other = threading.Thread(target=warn, args=("other thread",))
            other.start()
            other.join()
            assert warnings.filters == filters
    assert [str(each) for each in collected] == ["this thread"]
    assert len(raised) == 1
