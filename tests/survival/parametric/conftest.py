import pytest

import recsurv_sm as rs


@pytest.fixture(scope="session")
def registry():
    return rs.simulate_registry(seed=1)
