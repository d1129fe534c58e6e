import errno
import io
import os

import pytest

from reach.errors import InputError, NetworkError
from reach.io.files import atomic_write, check_writable, read_bytes

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "côte.run"
    path.write_bytes(b"earlier")
    return path


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


def test_the_limit_is_inclusive(file):
    assert read_bytes(file, 7) == b"earlier"
    with pytest.raises(NetworkError, match="limit of 6 bytes"):
        read_bytes(file, 6, NetworkError)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cote.run", "no such file. Did you mean 'côte.run'"),
        ("côte.run/x", "no such file"),
        ("", "a folder"),
        ("a\0b", "cannot be read"),
        ("x" * 5000, "cannot be read|no such file"),
    ],
    ids=range(5),
)
def test_unreadable_paths(file, name, message):
    with pytest.raises(InputError, match=message):
        read_bytes(file.parent / name, 100)


def test_no_permission_to_read(file, monkeypatch):
    monkeypatch.setattr("reach.io.files.open", failing(errno.EACCES), raising=False)
    with pytest.raises(InputError, match="permission"):
        read_bytes(file, 100)


@posix
def test_a_pipe_is_neither_read_nor_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe or socket"):
        read_bytes(tmp_path / "pipe", 100)
    with pytest.raises(InputError, match="pipe or socket"), atomic_write(tmp_path / "pipe"):
        pass
    assert (tmp_path / "pipe").is_fifo()


def test_the_file_changes_only_at_the_end(file):
    with atomic_write(file) as stream:
        stream.write(b"later")
        stream.flush()
        assert file.read_bytes() == b"earlier"
    assert file.read_bytes() == b"later"
    assert list(file.parent.iterdir()) == [file]


def test_a_wrapper_may_close_the_stream(file):
    with atomic_write(file) as stream, io.TextIOWrapper(stream, "utf-8") as text:
        text.write("later")
    assert file.read_bytes() == b"later"


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_full_disk_leaves_the_earlier_file(file, monkeypatch, step):
    monkeypatch.setattr(os, step, failing(errno.ENOSPC))
    with pytest.raises(InputError, match=r"côte.run.*Free some space"), atomic_write(file) as stream:
        stream.write(b"later")
    assert file.read_bytes() == b"earlier"
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize("kind", [KeyboardInterrupt, ValueError])
def test_other_exceptions_pass_through(file, kind):
    with pytest.raises(kind), atomic_write(file) as stream:
        stream.write(b"later")
        raise kind
    assert file.read_bytes() == b"earlier"
    assert list(file.parent.iterdir()) == [file]


@posix
def test_permissions_and_links(file):
    before = os.umask(0o027)
    try:
        with atomic_write(file.with_name("new")):
            pass
    finally:
        os.umask(before)
    assert file.with_name("new").stat().st_mode & 0o777 == 0o640
    file.chmod(0o600)
    file.with_name("link").symlink_to(file)
    with atomic_write(file.with_name("link")) as stream:
        stream.write(b"later")
    assert (file.read_bytes(), file.stat().st_mode & 0o777) == (b"later", 0o600)


def test_check_writable(file, monkeypatch):
    check_writable(file)
    check_writable(file.with_name("new"))
    assert list(file.parent.iterdir()) == [file]
    assert file.read_bytes() == b"earlier"
    for path, message in [
        (file.parent, "a folder"),
        (file.parent / "absent" / "x", "folder does not exist"),
        (f"{file.parent}/absent/", "names no file"),
    ]:
        with pytest.raises(InputError, match=message):
            check_writable(path)
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(InputError, match="read-only"):
        check_writable(file)
