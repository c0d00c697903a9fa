import errno
import fcntl

import pytest

from jaxpf.runtime.system.files import locked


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
