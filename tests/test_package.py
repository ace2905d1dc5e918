import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import recsurv_sm as rs

ROOT = Path(__file__).resolve().parents[1]


def test_the_api_page_lists_exactly_the_public_names():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^::: (\S+)\.(\w+)$", page, re.MULTILINE)
    assert sorted(name for _, name in listed) == rs.__all__
    for module, name in listed:
        assert getattr(import_module(module), name) is getattr(rs, name)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="recEvFit"):
        _ = rs.recEvFit


def test_importing_the_package_loads_no_dependency():
    code = "import sys, recsurv_sm; print({'numpy', 'pandas'} & set(sys.modules))"
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert found.stdout == "set()\n"
