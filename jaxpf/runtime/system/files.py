"""Files that are replaced whole or not at all, and that one run at a time writes."""

import contextlib
import errno
import glob
import os
import sys
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# What a lock that another process holds answers. File systems that have no locks answer in many other ways.
_HELD = (errno.EWOULDBLOCK, errno.EACCES)


@contextlib.contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block has ended and, if `durable`, the data are on disk.

    Each writer has a temporary file of its own, so of two at once the later wins whole.
    """
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(folder: Path, name: str = "", option: str = "--out") -> Iterator[None]:
    """Creates `folder`, and holds it or its file `name` for this run. It raises a ValueError if another run does.

    The operating system frees the lock when its process dies, so none is ever stale. The lock's file stays:
    removing it would let two later runs lock two different files of that name.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / f"{name and '.'}{name}.lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise ValueError(f"Cannot write in {folder}: {cause}. Choose another {option}.") from None
    try:
        _acquire(descriptor, folder / name, option)
        # What a killed run was writing.
        for partial in folder.glob(f".{glob.escape(name) or '*'}.{'[0-9a-f]' * 8}.partial"):
            partial.unlink(missing_ok=True)
        yield
    finally:
        os.close(descriptor)


def _acquire(descriptor: int, held: Path, option: str) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _HELD:
            raise ValueError(f"Another run is using {held}. Wait for it, or choose another {option}.") from None
        message = f"{held} cannot be locked ({error.strerror}). Start no other run on it."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
