import ast
import re
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import grimp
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


def test_no_module_imports_itself_by_way_of_others():
    """Unlike the contracts in pyproject.toml, this sees a module import its own package."""
    graph = grimp.build_graph("recsurv_sm", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "recsurv_sm.cox" in imports["recsurv_sm"], "imports for type checking must count"
    TopologicalSorter(imports).prepare()  # Its error lists the circle.


def test_no_class_name_is_defined_twice():
    homes = defaultdict(list)
    for path in sorted((ROOT / "recsurv_sm").rglob("*.py")):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(str(path.relative_to(ROOT)))
    assert len(homes["EpisodeMLE"]) == 1
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
