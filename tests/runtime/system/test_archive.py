import zipfile

import numpy as np
import pytest

from jaxpf.inference.storage import ADVICE
from jaxpf.runtime.system.archive import read_archive, write_archive

ARRAYS = {"x": np.float32([[1.5, np.nan], [-np.inf, 0]]), "flags": np.array([True, False])}


@pytest.fixture
def path(tmp_path):
    write_archive(tmp_path / "saved.npz", "test", 2, {"seed": 7}, ARRAYS)
    return tmp_path / "saved.npz"


def test_every_flipped_byte_and_truncation_is_refused_or_harmless(path):
    whole, refused = path.read_bytes(), 0
    flipped = (whole[:k] + bytes([whole[k] ^ 0x55]) + whole[k + 1 :] for k in range(len(whole)))
    for data in (whole, *flipped, *(whole[:k] for k in range(0, len(whole), 7))):
        path.write_bytes(data)
        try:
            header, arrays = read_archive(path, {"test": 2}, ADVICE)
        except ValueError as error:
            refused += 1
            assert data != whole
            assert "is damaged" in str(error)
        else:
            assert header["seed"] == 7
            np.testing.assert_equal(arrays, ARRAYS)
    assert refused > len(whole) / 2


def test_an_older_version_opens_and_a_newer_one_or_another_kind_does_not(path):
    assert read_archive(path, {"test": 3}, ADVICE)[0]["version"] == 2
    with pytest.raises(ValueError, match="version 2, newer than the 1"):
        read_archive(path, {"test": 1}, ADVICE)
    with pytest.raises(ValueError, match="is not a diary"):
        read_archive(path, {"diary": 2}, ADVICE)


def test_pickles_are_neither_written_nor_read(path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="pickle"):
        write_archive(path, "test", 2, {}, {"x": np.array([{}])})
    assert path.read_bytes() == before
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", '{"format": "test", "version": 2, "arrays": ["x"]}')
        with archive.open("x.npy", "w") as member:
            np.save(member, np.array([{}]))
    with pytest.raises(ValueError, match="is damaged"):
        read_archive(path, {"test": 2}, ADVICE)
