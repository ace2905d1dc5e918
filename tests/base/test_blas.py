import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np  # noqa: F401 (it loads BLAS)
import pytest
from threadpoolctl import threadpool_limits

from recsurv_sm.base.compute import blas


def counts():
    return {library.get_num_threads() for library in blas._libraries()}


def overlap(look):
    """Two threads that enter and leave in the same order: what each sees, inside and after."""
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        contexts = {first: blas.one_blas_thread(), second: blas.one_blas_thread()}
        for thread, context in contexts.items():
            thread.submit(context.__enter__).result()
        inside = []
        for thread, context in contexts.items():
            inside.append(thread.submit(look).result())
            thread.submit(context.__exit__, None, None, None).result()
        return inside, [thread.submit(look).result() for thread in contexts]


@pytest.mark.parametrize("state", [SimpleNamespace, threading.local], ids=["process", "thread"])
def test_overlapping_threads_have_one_each_and_put_the_count_back(monkeypatch, state):
    class Library:
        setting = state()

        def get_num_threads(self):
            return getattr(self.setting, "count", 8)

        def set_num_threads(self, count):
            self.setting.count = count

    library = Library()
    monkeypatch.setattr(blas, "_libraries", lambda: [library])
    assert overlap(library.get_num_threads) == ([1, 1], [8, 8])


def test_the_real_library_is_left_as_it_was_found():
    if not blas._libraries():
        pytest.skip("this BLAS has no count of threads")
    with threadpool_limits(2, "blas"):
        for library in blas._libraries():
            blas._set_threads(library, 2)
        before = counts()
        assert overlap(counts)[0] == [{1}, {1}]
        assert counts() == before
        with blas.one_blas_thread():
            with blas.one_blas_thread():
                pass
            assert counts() == {1}
        assert counts() == before
