import gzip
import os
import pickle
import subprocess
import sys
import tracemalloc

import pytest

from jaxpf.io import read_events
from jaxpf.io.events import source


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    events = read("Durée;lieu\r\n1,5;Orléans\r\n2;Köln\r\n".encode(encoding))
    assert (events.times.tolist(), events.column) == ([1.5, 2], "Durée")


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "время"), ("cp932", "時刻"), ("gbk", "时间")])
def test_other_code_pages_affect_only_names(read, refusal, encoding, name):
    data = f"{name},a\n1.5,{name}\n2,x\n".encode(encoding)
    assert read(data).times.tolist() == [1.5, 2]
    assert "encoding= (--encoding)" in refusal(data, name)
    assert read(data, name, encoding=encoding).column == name


def test_gzip(read, refusal):
    data = gzip.compress(b"time\n1\n2\n")
    assert read(data).times.tolist() == [1, 2]
    assert "Cannot read it" in refusal(data[:-5])


@pytest.mark.parametrize("data", [pickle.dumps([1.5]), bytes(range(256)), b"%PDF-1.7\n1 0 obj", b"\xd0\xcf\x11\xe0\0"])
def test_other_formats(refusal, data):
    assert "Save it as" in refusal(data)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(ValueError, match=r"absent\.csv: Cannot read it: No such file"):
        read_events(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="Cannot read it"):
        read_events(tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {"date_order": "uk"},
        {"decimal": ";"},
        {"timezone": "Paris"},
        {"encoding": "zip"},
        {"skip_rows": -1},
        {"sheet": "a"},
    ],
)
def test_bad_options(refusal, options):
    assert "--" + next(iter(options)).replace("_", "-") in refusal("1\n2\n", **options)


def test_a_large_file_is_refused_unread(tmp_path):
    path = tmp_path / "sparse.csv"
    path.touch()
    os.truncate(path, source.MAX_BYTES + 1)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit of 500,000,000 bytes"):
            read_events(path)
        assert tracemalloc.get_traced_memory()[1] < 2**19
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("limit", "data"),
    [("MAX_BYTES", gzip.compress(b"1\n" * 101)), ("MAX_ROWS", b"1\n" * 101), ("MAX_LINE_LENGTH", b"1 " * 101)],
    ids=["bytes", "rows", "line"],
)
def test_limits(refusal, monkeypatch, limit, data):
    monkeypatch.setattr(source, limit, 100)
    assert "limit of 100 " in refusal(data)


def test_only_a_single_row_may_be_very_wide(read, refusal):
    row = "1.5 " * 20_001 + "\n"
    assert len(read(row)) == 20_001
    assert "limit of 20,000 columns" in refusal(row * 2)


def test_pandas_and_openpyxl_wait_for_their_first_use():
    code = "import sys, jaxpf.io; assert not {'pandas', 'openpyxl'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
