import os
from pathlib import Path

import pytest

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


@pytest.fixture(scope="session")
def reference():
    """The folder of other people's data and R's answers, which is not part of the project."""
    if not REFERENCE.is_dir():
        if os.environ.get("RECSURV_REQUIRE_REFERENCE"):
            pytest.fail(f"the reference folder {REFERENCE} is required and absent")
        pytest.skip("the reference folder ../shared/reference is absent")
    return REFERENCE
