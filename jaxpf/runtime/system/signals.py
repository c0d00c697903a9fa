"""Ctrl-C and SIGTERM, noted so that a run can stop in good order."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator

_UNHANDLED = (signal.default_int_handler, signal.SIG_DFL, signal.SIG_IGN)


@contextlib.contextmanager
def noting_signals(*, at_once: bool, terminate: bool = False) -> Iterator[list[int]]:
    """The signals received so far. A second of one kind has its usual effect, and a caller's own handler stays.

    Args:
        at_once: Also raise KeyboardInterrupt. The note still matters, since JAX's garbage collection may swallow that.
        terminate: Treat SIGTERM, and a SIGINT that the process was started to ignore, in the same way.
    """
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        received.append(number)
        signal.signal(number, usual[number])
        if at_once:
            raise KeyboardInterrupt

    def unless_noted(ignored: "sys.UnraisableHookArgs") -> None:
        """Python would print a traceback for an interrupt that lands in the garbage collector."""
        if not (received and ignored.exc_type is KeyboardInterrupt):
            usual_hook(ignored)

    wanted = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    free = _UNHANDLED if terminate else _UNHANDLED[:1]
    usual = {int(number): signal.signal(number, note) for number in wanted if signal.getsignal(number) in free}
    if usual:
        usual_hook, sys.unraisablehook = sys.unraisablehook, unless_noted
    try:
        yield received
    finally:
        if usual:
            sys.unraisablehook = usual_hook
        for number, handler in usual.items():
            signal.signal(number, handler)
