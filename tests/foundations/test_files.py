"""Writing over what is there."""

import errno
import os
import stat

import pytest

import mfgjax
from mfgjax.foundations.files import replace_together, write_text

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it needs links, modes and pipes")


def staged(folder, *names):
    (stage := folder.parent / "stage").mkdir(exist_ok=True)
    for name in names:
        (stage / name).write_text("new")
    return stage, folder


@pytest.fixture(params=["alone", "with others"])
def write(request):
    if request.param == "alone":
        return lambda path: write_text(path, "new")
    return lambda path: replace_together(*staged(path.parent, path.name))


@pytest.fixture
def link(tmp_path):
    for name in ("out", "kept"):
        (tmp_path / name).mkdir()
    (path := tmp_path / "out" / "a").symlink_to("../kept/real")
    return path


def test_a_link_stays_and_its_file_keeps_its_mode(write, link):
    write(link)  # Its file does not exist yet.
    link.write_text("old")
    link.chmod(0o640)
    write(link)
    assert link.is_symlink() and link.read_text() == "new"
    assert stat.S_IMODE(link.stat().st_mode) == 0o640
    assert (os.listdir(link.parent), os.listdir(link.resolve().parent)) == (["a"], ["real"])


def test_a_name_may_be_as_long_as_the_disk_allows(write, link):
    write(path := link.with_name("x" * 255))
    assert path.read_text() == "new"


def test_a_link_to_another_disk_is_followed_and_undone(link, monkeypatch):
    def across_disks(*_):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    monkeypatch.setattr(os, "rename", across_disks)
    link.write_text("old")
    (link.parent / "b").mkdir()
    with pytest.raises(mfgjax.InputError, match="b: it is a folder"):
        replace_together(*staged(link.parent, "a", "b"))
    assert link.read_text() == "old" and os.listdir(link.resolve().parent) == ["real"]
    (link.parent / "b").rmdir()
    replace_together(*staged(link.parent, "a", "b"))
    assert link.is_symlink() and link.read_text() == "new"


def test_a_pipe_is_never_replaced(link):
    os.mkfifo(link.resolve())
    with open(os.open(link, os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        write_text(link, "new")
        assert pipe.read() == "new"
    with pytest.raises(mfgjax.InputError, match="no ordinary file"):
        replace_together(*staged(link.parent, "a"))
    assert link.is_fifo()
