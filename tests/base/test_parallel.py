import signal
import sys

import pytest
from joblib.externals.loky import get_reusable_executor

from recsurv_sm.base.compute import parallel

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture(autouse=True)
def usual_handler():
    """A process started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_only_the_calling_process_hears_ctrl_c():
    def hears(_shared=None, _task=None):
        return signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, [])

    get_reusable_executor().shutdown()
    assert not any(parallel.run_tasks(hears, None, range(4), n_jobs=2, prefer="processes"))
    assert hears()
    assert all(parallel.run_tasks(hears, None, range(2), prefer="processes"))


def test_ctrl_c_while_workers_start_is_put_off_but_not_lost():
    started = False
    with pytest.raises(KeyboardInterrupt), parallel._ctrl_c_held_back():
        signal.raise_signal(signal.SIGINT)
        started = True
    assert started
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
