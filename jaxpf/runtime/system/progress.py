"""Progress bars, and the `progress` option of long calls."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax

Report = Callable[[int], object]
Progress = Report | bool | None
"""True draws a bar. A function is called with the amount of work just finished, as tqdm's `update` is."""

_COMPILING, _COMPILE_STARTS = "{desc}: compiling...", "/jax/core/compile/backend_compile_duration"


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
        with _bar_that_tells_of_compiling(total, description, initial=done, leave=True) as report:
            yield report
    elif progress is None or progress is False:
        yield lambda count: None
    else:
        raise TypeError(f"progress is {progress!r}; it must be True, for a bar, or a function of the count just done.")


@contextlib.contextmanager
def announcing(progress: Progress, description: str) -> Iterator[None]:
    """If a bar was asked for, says that the work before it is compiling."""
    with _bar_that_tells_of_compiling(1, description) if progress is True else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def _bar_that_tells_of_compiling(total: float, description: str, **options: Any) -> Iterator[Report]:
    """It shows a word in the place of a bar until the first report, and beside the bar during any later compile."""
    with progress_bar(total, description, disable=jax.process_index() > 0, bar_format=_COMPILING, **options) as bar:

        def notice(event: str, *values: object, **details: object) -> None:
            if event == _COMPILE_STARTS and not getattr(bar, "postfix", None):
                bar.set_postfix_str("compiling")

        def report(count: int) -> None:
            was_compiling = getattr(bar, "bar_format", None) or getattr(bar, "postfix", None)
            bar.bar_format = bar.postfix = None
            bar.update(count)
            if was_compiling:
                bar.refresh()

        jax.monitoring.register_scalar_listener(notice)
        try:
            yield report
        finally:
            jax.monitoring.unregister_scalar_listener(notice)
            bar.bar_format = bar.postfix = None
