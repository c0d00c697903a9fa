"""Progress bars, and the `progress` option of long calls."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

Report = Callable[[int], object]
Progress = Report | bool | None
"""True draws a bar. A function is called with the amount of work just finished, as tqdm's `update` is."""


def progress_bar(total: float, description: str, shown: bool = True, **options: Any) -> Any:
    """A tqdm bar on standard error, if that is a terminal and this is the first process of its job."""
    from tqdm import tqdm

    is_shown = shown and jax.process_index() == 0
    return tqdm(total=total, desc=description, **{"disable": None if is_shown else True, "leave": False} | options)


@contextlib.contextmanager
def reporting(progress: Progress, total: float, description: str, done: int = 0) -> Iterator[Report]:
    """A user's `progress` as a function. A bar that was asked for is drawn in a notebook or a log too."""
    if callable(progress):
        yield progress
    elif progress is True:
        with progress_bar(total, description, initial=done, disable=jax.process_index() > 0, leave=True) as bar:
            yield bar.update
    elif progress is None or progress is False:
        yield lambda count: None
    else:
        raise TypeError(f"progress is {progress!r}; it must be True, for a bar, or a function of the count just done.")
