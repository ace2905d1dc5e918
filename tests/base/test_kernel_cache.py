import errno
import importlib
import sys
from pathlib import Path

import numba
import pytest

from recsurv_sm.base.compute import kernel_cache

CALLED = """
from recsurv_sm.base.compute.jit import kernel

@kernel
def inner(x):
    return x + {}
"""
CALLER = """
from recsurv_sm.base.compute.jit import kernel
from toy import constants
from toy.called import inner

@kernel
def outer(x):
    return inner(x) * constants.FACTOR
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import a small package afresh. Give a kernel's answer, and whether it came from the cache."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "toy").mkdir()

    def run(added=1, factor=2, x=10):
        sources = {"called": CALLED.format(added), "constants": f"FACTOR = {factor}"}
        for name, source in (sources | {"caller": CALLER}).items():
            (tmp_path / "toy" / f"{name}.py").write_text(source)
        importlib.invalidate_caches()
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]
        outer = importlib.import_module("toy.caller").outer
        return outer(x), bool(outer.stats.cache_hits)

    return run


def test_code_is_kept_until_anything_that_it_was_compiled_from_changes(run, tmp_path):
    assert [run(), run()] == [(22, False), (22, True)]
    assert run(added=5) == (30, False)
    assert [run(added=5, factor=3), run(added=5, factor=3)] == [(45, False), (45, True)]
    assert len(list(tmp_path.rglob("*.nbc"))) == 2
    assert run(added=5, factor=3, x=0.5) == (16.5, False)


@pytest.mark.parametrize(
    "tear",
    [
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 2],
        lambda whole: whole[:500] + bytes(500) + whole[1000:],
    ],
    ids=["empty", "half", "hole"],
)
def test_a_torn_file_is_compiled_again_and_mended(run, tmp_path, tear):
    run()
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(tear(file.read_bytes()))
    assert [run(), run()] == [(22, False), (22, True)]


def test_without_room_it_compiles_each_time_and_says_so_once(run, tmp_path, monkeypatch, caplog):
    def fill_the_disk(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    assert [run(), run()] == [(22, False), (22, False)]
    assert caplog.text.count("No space left on device") == 1
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_a_folder_that_cannot_be_made_stops_nothing(run, tmp_path, caplog):
    (tmp_path / "cache").touch()
    assert run() == (22, False)
    assert "NUMBA_CACHE_DIR" in caplog.text


@pytest.mark.parametrize("installer", ["pip", "conda", None])
def test_the_cache_is_never_left_inside_an_installed_package(tmp_path, monkeypatch, installer):
    package, about = tmp_path / "recsurv_sm", tmp_path / "recsurv_sm-1.0.dist-info"
    package.mkdir()
    monkeypatch.setattr(kernel_cache, "_PACKAGE", package)
    if installer:
        about.mkdir()
        (about / "INSTALLER").write_text(f"{installer}\n")
        (about / "RECORD").write_text("recsurv_sm/__init__.py,,\n")
    folder, again = (kernel_cache._folder.__wrapped__("") for _ in range(2))
    assert folder == again
    if installer == "pip":
        assert folder.parent == tmp_path and not folder.name.isidentifier()
        assert (about / "RECORD").read_text() == f"recsurv_sm/__init__.py,,\n{folder.name},,\n"
    elif installer == "conda":
        assert tmp_path not in folder.parents
        assert (about / "RECORD").read_text() == "recsurv_sm/__init__.py,,\n"
    else:
        assert folder == package / "__pycache__"
