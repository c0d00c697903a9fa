"""Running the chains with a progress bar and checkpoints, until they finish or the user stops them."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxpf.io.progress import progress_bar
from jaxpf.rates.run import Run
from jaxpf.rates.stored import save

# A checkpoint grows with the run. Waiting in proportion to the last one's cost keeps them all to 2% of the time.
SECONDS_BETWEEN_SAVES = 2
WAIT_PER_SAVING_TIME = 50


class Interrupted(KeyboardInterrupt):
    """A run that a signal stopped, and that was saved first."""

    def __init__(self, run: Run, number: int) -> None:
        super().__init__(
            f"interrupted after {run.done:,} of {run.length.iterations:,} iterations. Go on with --resume."
        )
        self.signal = number


def sample(start: Run, folder: Path | None, verbose: bool) -> Run:
    """The finished run. If there is a folder it is saved there as it goes, and before a signal stops it."""
    run = start
    with progress_bar(run.length.iterations, "PMMH", verbose, initial=run.done) as bar:
        if folder is None:
            for run in start.stretches():
                bar.update(run.done - bar.n)
            return run
        with _held_signals() as signals:
            due, saved = _save(run, folder), run
            for run in start.stretches():
                bar.update(run.done - bar.n)
                if signals:
                    break
                if time.monotonic() >= due:
                    due, saved = _save(run, folder), run
            if run is not saved:
                save(run, folder)
    if signals:
        raise Interrupted(run, signals[0])
    return run


def _save(run: Run, folder: Path) -> float:
    """Saves, and says when the next checkpoint is due."""
    began = time.monotonic()
    save(run, folder)
    now = time.monotonic()
    return now + max(SECONDS_BETWEEN_SAVES, WAIT_PER_SAVING_TIME * (now - began))


@contextlib.contextmanager
def _held_signals() -> Iterator[list[int]]:
    """Collects a first Ctrl-C or SIGTERM, to be acted on between stretches. A second one has its usual effect."""
    received: list[int] = []

    def hold(number: int, frame: Any) -> None:
        received.append(number)
        signal.signal(number, usual[number])

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    usual: dict[int, Any] = {number: signal.signal(number, hold) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
