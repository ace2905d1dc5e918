import json
import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import recsurv_sm as rs

FROZEN = Path(__file__).parent / "frozen"


@pytest.mark.parametrize("version", ["format_1"])
@pytest.mark.parametrize("kind", ["cox", "compoisson", "cmp", "history", "joint"])
def test_a_file_from_an_earlier_release_still_predicts(version, kind):
    result = rs.load(FROZEN / version / f"{kind}.zip")
    found = runpy.run_path(str(FROZEN / "save_results.py"))["answers"](result)
    expected = json.loads((FROZEN / version / "answers.json").read_text())[kind]
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-5, atol=1e-9, err_msg=name)
    assert result.params.index[-1] in str(result.summary())
