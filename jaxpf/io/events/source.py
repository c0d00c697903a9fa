"""From a path to bytes and from bytes to lines, within the limits."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from functools import partial

from jaxpf.io.events.options import Options
from jaxpf.runtime.system.naming import option

MAX_BYTES = 500_000_000
MAX_ROWS = 10_000_000
MAX_COLUMNS = 20_000
MAX_LINE_LENGTH = 50_000_000

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL_BYTES = bytes([*range(1, 9), *range(14, 26)])
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"It is over the limit of {limit:,} {what}. Save the time column alone, or a shorter period.")


def load(path: str) -> bytes:
    """The file's bytes, unpacked if it is gzipped."""
    try:
        with open(path, "rb") as file:
            check_limit(os.fstat(file.fileno()).st_size, MAX_BYTES, "bytes")
            data = _drain(file)
        return _drain(gzip.GzipFile(fileobj=io.BytesIO(data))) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"Cannot read it: {getattr(error, 'strerror', None) or error}.") from None


def _drain(stream: io.BufferedIOBase) -> bytes:
    """Pipes and gzip streams do not tell their size, so it is counted on the way."""
    data = io.BytesIO()
    while chunk := stream.read(2**20):
        check_limit(data.tell() + len(chunk), MAX_BYTES, "bytes")
        data.write(chunk)
    return data.getvalue()


def lines(data: bytes, options: Options) -> Iterator[tuple[int, str]]:
    """The lines after `skip_rows`, numbered as an editor numbers them."""
    encoding = options.encoding or _detect_encoding(data)
    # A byte that cannot be decoded becomes U+FFFD: harmless in other columns, and refused in a time.
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace")
    try:
        for number, line in enumerate(iter(partial(stream.readline, MAX_LINE_LENGTH + 1), ""), 1):
            if number > MAX_ROWS or len(line) > MAX_LINE_LENGTH:
                check_limit(number, MAX_ROWS, "rows")
                check_limit(len(line), MAX_LINE_LENGTH, "characters in a row")
            if number > options.skip_rows:
                yield number, line.strip("\ufeff\n\x1a")  # DOS programs end a file with Ctrl-Z.
    except UnicodeError:
        raise ValueError(f"It is not in {encoding}. Give another {option('encoding')}.") from None


def decoded(data: bytes, options: Options, size: int | None = None) -> str:
    """The text of the first `size` bytes, or of all."""
    encoding = options.encoding or _detect_encoding(data[:size])
    try:
        return data[:size].decode(encoding, errors="replace").lstrip("\ufeff")
    except UnicodeError:
        return ""  # `lines` says why.


def _detect_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    if start.startswith(_OLD_OFFICE):
        raise ValueError("It is an .xls or password-protected workbook. Save it as plain .xlsx or CSV.")
    if len(start.translate(None, _CONTROL_BYTES)) < 0.99 * len(start) or start.startswith((b"%PDF", b"\x80")):
        raise ValueError(
            f"It is not text, .xlsx, Parquet or .npy. Save it as one of these; for text, give {option('encoding')}."
        )
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"  # Digits and separators are the same in every Windows code page; only names can differ.
    return "utf-8"
