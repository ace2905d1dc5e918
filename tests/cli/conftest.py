import io
import shlex
from dataclasses import dataclass

import pandas as pd
import pytest

import recsurv_sm as rs
from recsurv_sm.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0, self.err
        table = pd.read_csv(io.StringIO(self.out))
        # Before version 3, pandas' own reading of a number can be off in its last digits.
        text = pd.read_csv(io.StringIO(self.out), dtype=object)
        return table.assign(**{name: text[name].map(float) for name in table.select_dtypes(float)})

    @property
    def error(self):
        """The one message of a refusal."""
        assert (self.status, self.out) == (2, "")
        assert self.err.count("error: ") == 1
        return self.err.partition("error: ")[2]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Run a command line, written as in a shell, in this process."""

    def run(line):
        status = main(shlex.split(line))
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def simulated():
    frame = rs.simulate_cohort(2, n=150, share_prior=0.4, frailty_variance=0.5, seed=3)
    return frame.round({"start": 4, "stop": 4, "prior_time": 1}).drop(columns="frailty")


@pytest.fixture
def cohort(simulated, in_empty_folder):
    """A cohort, which is also in cohort.csv."""
    simulated.to_csv("cohort.csv", index=False)
    return simulated.copy()
