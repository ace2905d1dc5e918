import io
import sys
import threading

import pytest

from recsurv_sm.base.compute import progress
from recsurv_sm.base.compute.parallel import run_tasks
from recsurv_sm.base.errors import warn


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.has_step = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "step 7" in text:
            self.has_step.set()
        return super().write(text)


@pytest.fixture(autouse=True)
def no_wait(monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BEFORE_SHOWING", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_UPDATES", 0.01)


def work(**options):
    return list(run_tasks(lambda _, task: task, None, range(40), label="Tasks", **options))


def test_a_long_fit_shows_one_line_and_clears_it(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.show_progress("Outer"), progress.show_progress("Inner"):
        progress.report_step("step 7")
        assert terminal.has_step.wait(30)
    *_, last, blank, after = terminal.getvalue().split("\r")
    assert last.startswith("Outer: ")
    assert (blank, after) == (" " * len(last), "")
    assert "Inner" not in terminal.getvalue()


def test_a_terminal_has_a_bar_unless_it_is_declined(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.show_progress("Fit", progress=False):
        work()
    assert not terminal.getvalue()
    work()
    assert "100%|" in terminal.getvalue()


def test_a_file_has_plain_lines_and_only_on_request(capsys):
    with progress.show_progress("Fit"):
        work()
    assert not capsys.readouterr().err
    work(progress=True)
    assert capsys.readouterr().err == "".join(f"Tasks: {k}/40\n" for k in range(4, 41, 4))


def test_a_decorated_fits_warning_points_at_its_caller():
    fit = progress.show_progress("Fit")(warn)
    with pytest.warns(UserWarning) as caught:
        fit("Doubtful.")
    assert caught[0].filename == __file__
