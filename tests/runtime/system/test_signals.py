import signal
import sys

from jaxpf.runtime.system.signals import noting_signals


def test_an_interrupt_that_python_cannot_raise_is_noted_and_prints_nothing(monkeypatch):
    class Interrupting:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    class Failing:
        def __del__(self):
            raise ValueError

    printed = []
    monkeypatch.setattr(sys, "unraisablehook", hook := lambda ignored: printed.append(ignored.exc_type))
    with noting_signals(at_once=True) as received:
        Interrupting(), Failing()
    assert (received, printed, sys.unraisablehook) == ([signal.SIGINT], [ValueError], hook)
