"""Running the chains with a progress bar and checkpoints, until they finish or the user stops them."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxpf.cli.runtime import progress_bar
from jaxpf.rates.run import Run
from jaxpf.rates.stored import save

# A checkpoint grows with the run. Waiting in proportion to the last one's cost keeps them all to 2% of the time.
SECONDS_BETWEEN_SAVES = 2
WAIT_PER_SAVING_TIME = 50


def sample(run: Run, folder: Path) -> tuple[Run, int | None]:
    """The run as far as it got, which is saved, and the signal that stopped it early, if one did."""
    with _held_signals() as signals, progress_bar(run.length.iterations, "PMMH", initial=run.done) as bar:
        due, saved = _save(run, folder), run
        for longer in run.stretches():
            bar.update(longer.done - run.done)
            run = longer
            if signals:
                break
            if time.monotonic() >= due:
                due, saved = _save(run, folder), run
        if run is not saved:
            save(run, folder)
    return run, signals[0] if signals else None


def _save(run: Run, folder: Path) -> float:
    """Saves, and says when the next checkpoint is due."""
    began = time.monotonic()
    save(run, folder)
    now = time.monotonic()
    return now + max(SECONDS_BETWEEN_SAVES, WAIT_PER_SAVING_TIME * (now - began))


@contextlib.contextmanager
def _held_signals() -> Iterator[list[int]]:
    """Collects a first Ctrl-C or SIGTERM, to be acted on between stretches. A second one ends the process at once."""
    received: list[int] = []

    def hold(number: int, frame: Any) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    with contextlib.ExitStack() as restore:
        for number in numbers:
            restore.callback(signal.signal, number, signal.signal(number, hold))
        yield received
