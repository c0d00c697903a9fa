"""The one driver of every method of inference. It gives them chunks, progress, interruption, checkpoints and resuming.

A method says how to start, how to advance, and how to report. Outside `jit` the driver advances it in chunks of about
a second, so that Ctrl-C is soon obeyed and a checkpoint is never far behind. Chunks change no draw.
"""

import abc
import contextlib
import dataclasses
import signal
import time
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import jax
import numpy as np

from jaxpf.inference.results import Result
from jaxpf.inference.storage import Checkpoint, PathLike
from jaxpf.protocols import PyTree
from jaxpf.runtime.arguments import check_count
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.staging import is_traced
from jaxpf.runtime.system.progress import Progress, Report, reporting
from jaxpf.runtime.system.signals import noting_signals
from jaxpf.runtime.trees import joined

CHUNK_SECONDS, MAX_GROWTH, FEWEST_REPORTS = 1.0, 4, 20
# A checkpoint grows with the run. Waiting in proportion to the last one's cost keeps them all to 2% of the time.
SECONDS_BETWEEN_SAVES, WAIT_PER_SAVING_TIME = 2, 50
# The processes of a cluster cannot each go by their own clock.
CLUSTER_CHUNK = 100

State = PyTree
Records = PyTree
"""What a method keeps of each iteration, with axes (chain or search, iteration) in front."""
R = TypeVar("R", bound=Result)


class Interrupted(KeyboardInterrupt):
    """What Ctrl-C raises in a method of inference. In a notebook, `sys.last_value` is the last one.

    Attributes:
        result: What was done, which `resume` accepts; None if the run had not yet started.
        signal: The number of the signal. A run that has a checkpoint stops in this way for SIGTERM too.
    """

    def __init__(self, message: str, result: Result | None = None, signal: int = signal.SIGINT) -> None:
        super().__init__(message)
        self.result, self.signal = result, int(signal)


class Method(abc.ABC, Generic[R]):
    """One call of a method of inference. `Iterative` does most of this for one that repeats a compiled step."""

    name: ClassVar[str]
    unit: ClassVar[str] = "iterations"
    advice: str = "This exception's .result holds them, and resume= goes on from that."

    @abc.abstractmethod
    def start(self, earlier: R | State | None) -> State:
        """A new state; or that of `earlier`, once it is known to belong to this call's target."""

    @abc.abstractmethod
    def done(self, state: State) -> int:
        """How many iterations lie behind a state."""

    @abc.abstractmethod
    def advance(self, state: State, begin: int, stop: int) -> tuple[State, Records]:
        """This call's iterations from `begin` up to `stop`. Outside `jit` it may do more or fewer."""

    @abc.abstractmethod
    def report(self, state: State, records: Records, earlier: R | None) -> R:
        """The result so far, with the records of `earlier` in front. It is called for each save, so must be cheap."""

    def finish(self, result: R) -> R:
        """Any last work, such as a likelihood at the end of a search."""
        return result

    def end(self, origin: int, length: int) -> int:
        """Where a call of this `length` ends, if it begins after `origin` iterations."""
        return origin + length

    def options(self) -> dict[str, PyTree]:
        """What two calls must share to share a checkpoint. The witness vouches for fields with `compare=False`."""
        return {"method": self.name} | compared_fields(self)

    def is_staged(self, state: State) -> bool:
        """Whether the call is under `jit`, `vmap` or `grad`, and so runs in one piece."""
        return is_traced(state)


@own_modes()
def drive(
    method: Method[R], length: int, resume: R | State | None, checkpoint: PathLike | None, progress: Progress
) -> R:
    """Runs `length` more iterations than `resume` has."""
    state = method.start(resume)
    if method.is_staged(state):
        if checkpoint is not None:
            raise TypeError(f"A checkpoint cannot be written under jit or vmap. Call {method.name} outside them.")
        return method.finish(method.report(*method.advance(state, 0, length), _as_result(resume)))
    span = range(origin := method.done(state), method.end(origin, length))
    with contextlib.ExitStack() as stack:
        file = (
            None
            if checkpoint is None
            else stack.enter_context(Checkpoint.held(checkpoint, method.options() | {"resume": origin}))
        )
        if file and (saved := file.load()) is not None:
            state = method.start(resume := saved)
            if (done := method.done(state) - origin) > len(span):
                raise ValueError(
                    f"{checkpoint} holds {done:,} {method.unit}, more than the {len(span):,} of this call. Ask for at "
                    "least as many, or open it with jaxpf.load."
                )
        report = stack.enter_context(reporting(progress, len(span), method.name, method.done(state) - origin))
        return in_chunks(
            method, state, span, _as_result(resume), file.save if file else None, report if progress else None
        )


def in_chunks(
    method: Method[R],
    state: State,
    span: range,
    earlier: R | None,
    save: Callable[[R], None] | None,
    progress: Report | None,
) -> R:
    """Advances `state` to the end of `span`, and finishes. `earlier` is the result that it belongs to, if any."""
    count = lambda state: method.done(state) - span.start
    # One name for the state and its records, so that an interrupt cannot come between their changes.
    now: tuple[State, list[Records]] | None = None
    size, due = CLUSTER_CHUNK if jax.process_count() > 1 else 1, 0.0
    largest = -(-len(span) // FEWEST_REPORTS) if progress else len(span)

    def so_far(state: State, records: list[Records]) -> R:
        return dataclasses.replace(method.report(state, joined(records, 1), earlier), _left=len(span) - count(state))

    with noting_signals(at_once=True, terminate=save is not None) as signals:
        try:
            now = state, [method.advance(state, count(state), count(state))[1]]
            while (begin := count(now[0])) < len(span):
                if save and (began := time.monotonic()) >= due:
                    save(so_far(*now))
                    due = time.monotonic() + max(
                        SECONDS_BETWEEN_SAVES, WAIT_PER_SAVING_TIME * (time.monotonic() - began)
                    )
                began = time.monotonic()
                state, records = method.advance(now[0], begin, min(begin + size, len(span)))
                now = state, [*now[1], records]
                if jax.process_count() == 1:
                    growth = min(CHUNK_SECONDS / (time.monotonic() - began + 1e-6), MAX_GROWTH)
                    size = int(np.clip(np.ceil(growth * (count(state) - begin)), 1, largest))
                if progress and count(state) > begin:
                    progress(count(state) - begin)
                if signals:
                    raise KeyboardInterrupt
            result = method.finish(dataclasses.replace(so_far(*now), _left=None))
            if save:
                save(result)
            return _on_device(result)
        except KeyboardInterrupt:
            stopped = earlier if now is None else so_far(*now)
            if save and now and stopped:
                save(stopped)
            done = count(now[0] if now else state)
            message = f"interrupted after {done:,} of {len(span):,} {method.unit}. {method.advice}"
            raise Interrupted(message, _on_device(stopped), *signals[:1]) from None


def check_length(length: int, name: str, resume: object) -> int:
    """A run that was interrupted in its last work has no iteration left to do."""
    return check_count(length, name, 0 if isinstance(resume, Result) else 1)


def state_of(resume: Result | State) -> State:
    return resume.state if isinstance(resume, Result) else resume


def compared_fields(record: Any) -> dict[str, PyTree]:
    found = {field.name: getattr(record, field.name) for field in dataclasses.fields(record) if field.compare}
    return compared_fields(found.pop("target")) | found if "target" in found else found


def _as_result(resume: R | State | None) -> R | None:
    return resume if isinstance(resume, Result) else None  # type: ignore[return-value]


def _on_device(result: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x, result)
