"""One run at a time in a folder."""

import contextlib
import errno
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

# What a lock that another process holds answers. File systems that have no locks answer in many other ways.
_HELD = (errno.EWOULDBLOCK, errno.EACCES)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Creates `folder` and holds it for this run, or raises a ValueError if another run holds it.

    The operating system frees the lock when its process dies, so none is ever stale. The file `.lock` stays:
    removing it would let two later runs lock two different files of that name.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise ValueError(f"Cannot write in {folder}: {cause}. Choose another --out.") from None
    try:
        _acquire(descriptor, folder)
        yield
    finally:
        os.close(descriptor)


def _acquire(descriptor: int, folder: Path) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _HELD:
            raise ValueError(f"Another run is using {folder}. Wait for it, or choose another --out.") from None
        message = f"{folder} cannot be locked ({error.strerror}). Start no other run in it."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
