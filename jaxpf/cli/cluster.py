"""Commands that run as several processes, of which one touches the files."""

import argparse
import contextlib
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxpf.cli.runtime import is_writer
from jaxpf.runtime.system.files import locked
from jaxpf.runtime.system.signals import noting_signals


def add_distributed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--distributed", action="store_true", help="share the work among a cluster's processes")


def writers_flags(flags: list[bool]) -> NDArray[np.bool_]:
    """The writer's values, on every process."""
    if jax.process_count() == 1:
        return np.array(flags)
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.broadcast_one_to_all(np.array(flags)), bool)


def summed(rows: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The sum of all the processes' rows, on every process."""
    if jax.process_count() == 1:
        return rows
    from jax.experimental import multihost_utils

    return list(map(tuple, multihost_utils.process_allgather(np.array(rows, np.int32)).sum(axis=0).tolist()))


def sent_to_writer(arrays: dict[str, Any], source: int) -> dict[str, Any]:
    """On the writer, the arrays that the process `source` gave. Every process must call this."""
    if source == 0:
        return arrays
    from jax.experimental import multihost_utils

    is_source, archive = jax.process_index() == source, io.BytesIO()
    np.savez(archive, **arrays)
    # As bytes, since only the source knows the names and shapes.
    data = np.frombuffer(archive.getvalue(), np.uint8)
    size = int(multihost_utils.broadcast_one_to_all(np.int32(data.size), is_source))
    data = multihost_utils.broadcast_one_to_all(data if is_source else np.zeros(size, np.uint8), is_source)
    with np.load(io.BytesIO(np.asarray(data, np.uint8).tobytes())) as received:
        return dict(received)


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Tells whether Ctrl-C was pressed, so that the processes can agree to stop. A second one raises at once.

    So does the end of the block, if the first came too late to be acted on.
    """
    with noting_signals(at_once=False) as signals:
        yield lambda: bool(signals)
    if signals:
        raise KeyboardInterrupt


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """If the writer fails in this block, the other processes stop too, rather than wait for it for ever."""
    try:
        yield
    except (ValueError, OSError):
        writers_flags([True])
        raise
    if writers_flags([False])[0]:
        raise SystemExit(2)


@contextlib.contextmanager
def output_folder(folder: Path) -> Iterator[None]:
    """The writer creates `folder` and holds it for this run."""
    with contextlib.ExitStack() as stack:
        with failing_together():
            if is_writer():
                stack.enter_context(locked(folder))
        yield
