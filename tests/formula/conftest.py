import json
from pathlib import Path

import pandas as pd
import pytest

from recsurv_sm.formula import build_design


@pytest.fixture(scope="session")
def frozen():
    return json.loads((Path(__file__).parent / "frozen" / "matrices.json").read_text())


@pytest.fixture(scope="session")
def frozen_table(frozen):
    return pd.DataFrame(frozen["data"])


@pytest.fixture
def data(frozen_table):
    return frozen_table.copy()


@pytest.fixture
def cox(data):
    """Build a Cox model's design from the right side of its formula, or from the whole."""

    def build(formula, table=data, **options):
        whole = formula if "~" in formula else f"Surv(time, status) ~ {formula}"
        return build_design(whole, table, intercept=False, response="surv", **options)

    return build
