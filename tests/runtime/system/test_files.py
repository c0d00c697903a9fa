import errno
import fcntl

import pytest

from jaxpf.runtime.system.files import locked, replacing


def test_a_folder_has_one_holder_at_a_time(tmp_path):
    folder = tmp_path / "new" / "run"
    with locked(folder), pytest.raises(ValueError, match="Another run is using"), locked(folder):
        pass
    with locked(folder):
        assert folder.is_dir()


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(ValueError, match=r"it is a file.*--out"), locked(tmp_path / "taken"):
        pass
    assert (tmp_path / "taken").read_text() == "mine"


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EINVAL, 524])
def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.warns(RuntimeWarning, match="cannot be locked"), locked(tmp_path):
        pass


def test_of_two_writers_at_once_the_later_wins_whole(tmp_path):
    with replacing(path := tmp_path / "file") as slow:
        slow.write(b"AAAA")
        slow.flush()
        with replacing(path) as quick:
            quick.write(b"B" * 8)
        slow.write(b"AAAA")
    assert path.read_bytes() == b"A" * 8 and list(tmp_path.iterdir()) == [path]


def test_a_holder_clears_away_only_what_a_killed_writer_of_its_own_file_left(tmp_path):
    for name in ".run.0123abcd.partial", ".other.0123abcd.partial":
        (tmp_path / name).touch()
    with locked(tmp_path, "run"), locked(tmp_path, "another"):
        assert [path.name for path in tmp_path.glob("*.partial")] == [".other.0123abcd.partial"]
