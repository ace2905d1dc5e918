import errno
import os
from pathlib import Path

import pytest

from recsurv_sm.base.files import whole_file

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs file modes and named pipes")


def mode(path):
    return path.stat().st_mode & 0o777


@pytest.mark.parametrize("rights", [0o600, 0o640, 0o664])
def test_a_partial_copy_is_never_more_readable_than_its_target(tmp_path, rights):
    target = tmp_path / "a.csv"
    target.touch()
    target.chmod(rights)
    with whole_file(target) as scratch:
        scratch.write_text("new")
        assert not mode(scratch) & 0o077
    assert mode(target) == rights and target.read_text() == "new"


def test_a_new_file_has_the_usual_rights(tmp_path):
    (tmp_path / "usual").touch()
    with whole_file(tmp_path / "new") as scratch:
        scratch.write_text("new")
    assert mode(tmp_path / "new") == mode(tmp_path / "usual")


def test_a_groups_rights_do_not_pass_to_another_group(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    target = tmp_path / "a.csv"
    target.touch()
    target.chmod(0o640)
    groups = {*os.getgroups(), *([12345] if os.geteuid() == 0 else [])} - {target.stat().st_gid}
    if not groups:
        pytest.skip("needs a second group")
    os.chown(target, -1, min(groups))
    with whole_file(target):
        pass
    assert (target.stat().st_gid, mode(target)) == (min(groups), 0o640)
    monkeypatch.setattr(os, "chown", refuse)
    with whole_file(target):
        pass
    assert mode(target) == 0o600


@pytest.mark.parametrize(
    ("code", "kind"), [(errno.ENOSPC, OSError), (errno.EACCES, PermissionError)]
)
def test_a_failure_names_the_users_path(tmp_path, monkeypatch, code, kind):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(kind) as failure, whole_file("a.csv") as scratch:
        raise OSError(code, os.strerror(code), str(scratch))
    assert str(failure.value) == f"Cannot write a.csv: {os.strerror(code)}."
    assert failure.value.errno == code and not list(Path().iterdir())


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    with whole_file(tmp_path / "pipe") as scratch:
        scratch.write_text("new")
    assert os.read(reader, 9) == b"new" and (tmp_path / "pipe").is_fifo()
    os.close(reader)
