"""Compiled programs, kept on disk between processes in JAX's own format.

JAX's store never replaces an entry that a kill or a full disk cut short, and it limits its size only with a lock that
every process must wait for. This one takes its place if it can.
"""

import contextlib
import os
import re
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxpf.runtime.internal.jaxprs import optional
from jaxpf.runtime.system.files import replacing

_MODULE = "jax._src.compilation_cache"
# The folder may hold other files too.
_OWN_NAME = re.compile(r".*-[0-9a-f]{64}-cache(\.[0-9a-f]{8}\.partial)?")
# A store that is full is cut to this share of its limit, so that it is seldom listed.
_ROOM = 0.8


def keep_programs_in(folder: Path | None, max_bytes: int) -> None:
    """From now on JAX looks for each program there, and stores those that it compiles."""
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    compilation_cache.reset_cache()
    if folder and optional(_MODULE, "decompress_executable") and optional(_MODULE, "_cache_initialized") is False:
        vars(optional("jax._src", "compilation_cache")).update(_cache=Store(folder, max_bytes), _cache_initialized=True)


class Store:
    """A file for each program. Those that were used longest ago make room. Processes may share the folder."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._path, self.max_bytes, self.is_writable = folder, max_bytes, True
        self.size: int | None = None

    def get(self, key: str) -> bytes | None:
        # Processes that load a program wait for each other for ever (seen on CPUs with JAX 0.12.1).
        if jax.distributed.is_initialized():
            return None
        path = self._path / f"{key}-cache"
        try:
            entry = path.read_bytes()
            # The compressed form ends in a checksum.
            optional(_MODULE, "decompress_executable")(entry)[0]
        except Exception:  # Each kind of compression has an error of its own. `put` will replace the file.
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return entry

    def put(self, key: str, value: bytes) -> None:
        if not self.is_writable or len(value) > self.max_bytes or jax.distributed.is_initialized():
            return
        try:
            if self.size is None or self.size + len(value) > self.max_bytes:
                self.size = self._cut_to(_ROOM * self.max_bytes - len(value))
            with replacing(self._path / f"{key}-cache", durable=False) as file:
                self.size += file.write(value)
        except OSError as error:
            self.is_writable = False
            warn_of_unwritable(self._path, error)

    def _cut_to(self, limit: float) -> int:
        """Removes the oldest entries, and what killed writers left, until the rest fit. It returns their size."""
        self._path.mkdir(parents=True, exist_ok=True)
        entries = []
        for path in filter(lambda path: _OWN_NAME.fullmatch(path.name), self._path.iterdir()):
            with contextlib.suppress(FileNotFoundError):
                entries.append(((status := path.stat()).st_mtime_ns, status.st_size, path))
        size = sum(entry[1] for entry in entries)
        for _, own_size, path in sorted(entries):
            if size > limit:
                path.unlink(missing_ok=True)
                size -= own_size
        return size


def warn_of_unwritable(folder: Path, error: OSError) -> None:
    message = f"Compiled programs are not being kept, since {folder} cannot be written ({error.strerror})."
    warnings.warn(f"{message} Choose another with jaxpf.configure(cache=) or XDG_CACHE_HOME.", RuntimeWarning, 2)
