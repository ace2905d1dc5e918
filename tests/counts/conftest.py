import json
from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture(scope="session")
def glmmtmb():
    return json.loads((Path(__file__).parent / "frozen" / "glmmtmb.json").read_text())


@pytest.fixture
def data(glmmtmb):
    """120 simulated counts y, with x, group, years and w."""
    return pd.DataFrame(glmmtmb["data"])


@pytest.fixture(params=["mean", "rate"])
def parametrization(request):
    return request.param
