import errno
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import recsurv_sm as rs
from recsurv_sm.base.errors import warn
from recsurv_sm.simulation.listening import our_warnings
from recsurv_sm.simulation.methods import try_fit

TERMS = ["x1", "x2", "x3"]


@pytest.fixture(scope="module")
def cohort():
    return rs.simulate_cohort(n=60, seed=1)


def test_each_thread_keeps_its_own_warnings(cohort):
    step = threading.Barrier(3, timeout=30)

    def method(cohort, name):
        step.wait()
        warnings.warn(f"from {name}", stacklevel=1)
        warnings.warn("about code", DeprecationWarning, stacklevel=1)
        step.wait()

    def fit(name):
        return try_fit(
            rs.Method(method, options={"name": name}, name=name), cohort, rs.populations[3], 1, 0.05
        )

    with pytest.warns(UserWarning) as caught, ThreadPoolExecutor(2) as pool:
        filters = list(warnings.filters)
        records = pool.map(fit, "ab")
        step.wait()
        warnings.warn("meanwhile", stacklevel=1)
        step.wait()
        assert [record["warnings"] for record in records] == [["from a"], ["from b"]]
        assert warnings.filters == filters
        warnings.warn("afterwards", stacklevel=1)
    assert [str(warning.message) for warning in caught] == ["meanwhile", "afterwards"]


def test_a_warning_that_was_shown_once_is_still_recorded(cohort):
    def method(cohort):
        warnings.warn("the same", stacklevel=1)

    with warnings.catch_warnings(record=True):
        warnings.simplefilter("default")
        method(cohort)
        assert try_fit(rs.Method(method), cohort, rs.populations[3], 1, 0.05)["warnings"] == [
            "the same"
        ]


def test_our_own_methods_never_touch_the_filters(cohort, monkeypatch):
    filters, content = warnings.filters, list(warnings.filters)

    def coxph(*arguments, **options):
        warn(f"untouched: {warnings.filters is filters and filters == content}")

    monkeypatch.setattr("recsurv_sm.simulation.methods.coxph", coxph)
    record = try_fit(rs.Method("CHFM.strata"), cohort, rs.populations[3], 1, 0.05)
    assert record["warnings"] == ["untouched: True"]


def test_faults_of_arithmetic_are_recorded():
    with our_warnings() as messages:
        np.log(np.zeros(1))
    assert messages == ["divide by zero encountered"]


@pytest.mark.skipif(sys.platform == "win32", reason="there are no locks")
def test_a_study_file_without_a_lock_is_not_used_in_silence(study, tmp_path, monkeypatch):
    def refuse(file, operation):
        raise OSError(reasons.pop(), "refused")

    reasons = [errno.EIO, errno.ENOLCK]
    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(rs.RecsurvWarning, match="has no locks"):
        study(path=tmp_path / "study.jsonl", replicates=1)
    with pytest.raises(OSError, match="refused"):
        study(path=tmp_path / "study.jsonl", replicates=1)
