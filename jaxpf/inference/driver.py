"""The one driver of every method of inference. It gives them chunks, progress, interruption, checkpoints and resuming.

A method says how to start, how to advance, and how to report. Outside `jit` the driver advances it in chunks of about
a second, so that Ctrl-C is soon obeyed and a checkpoint is never far behind. Chunks change no draw.
"""

import abc
import dataclasses
import signal
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, ClassVar, Generic, TypeVar

import jax
import numpy as np

from jaxpf.inference.results import Result
from jaxpf.inference.storage import Checkpoint, PathLike
from jaxpf.protocols import PyTree
from jaxpf.runtime.arguments import check_count
from jaxpf.runtime.internal import is_plain_call
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.system.progress import Progress, announcing, reporting
from jaxpf.runtime.system.signals import noting_signals
from jaxpf.runtime.trees import is_traced, joined

CHUNK_SECONDS, MAX_GROWTH, FEWEST_REPORTS = 1.0, 4, 20
# A checkpoint grows with the run. Waiting in proportion to the last one's cost keeps them all to 2% of the time.
SECONDS_BETWEEN_SAVES, WAIT_PER_SAVING_TIME = 2, 50
# The processes of a cluster cannot each go by their own clock.
CLUSTER_CHUNK = 100

State = PyTree
Records = PyTree
"""What a method keeps of each iteration, with axes (chain or search, iteration) in front."""
R = TypeVar("R", bound=Result)
Save = Callable[[R], None]


class Interrupted(KeyboardInterrupt):
    """What Ctrl-C raises in a method of inference. In a notebook, `sys.last_value` is the last one.

    Attributes:
        result: What was done, which `resume` accepts. It is None if a new run had not yet started.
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
        return {"method": self.name} | _compared_fields(self)

    def is_staged(self, state: State) -> bool:
        """Whether the call is under `jit`, `vmap` or `grad`, and so runs in one piece."""
        return is_traced(state)


@own_modes()
def drive(
    method: Method[R], length: int, resume: R | State | None, checkpoint: PathLike | None, progress: Progress
) -> R:
    """Runs `length` more iterations than `resume` has."""
    try:
        with announcing(progress if is_plain_call() else None, method.name):
            is_staged = method.is_staged(state := method.start(resume))
    except KeyboardInterrupt:
        raise Interrupted("interrupted before the first iteration.", _as_result(resume)) from None
    if is_staged:
        if checkpoint is not None:
            raise TypeError(f"A checkpoint cannot be written under jit or vmap. Call {method.name} outside them.")
        return method.finish(method.report(*method.advance(state, 0, length), _as_result(resume)))
    span = range(origin := method.done(state), method.end(origin, length))
    with nullcontext() if checkpoint is None else Checkpoint.held(checkpoint, method.options(), resume) as file:
        if file and (saved := file.load()) is not None:
            state = method.start(resume := saved)
            # A shorter call may have a shorter burn-in, whose draws were not kept.
            if (length := method.done(state) + saved.remaining - origin) > len(span):
                raise ValueError(
                    f"{checkpoint} is that of a call for {length:,} {method.unit}. Ask for at least as many, or open "
                    "it with jaxpf.load."
                )
        return in_chunks(method, state, span, _as_result(resume), file.save if file else None, progress)


def in_chunks(
    method: Method[R], state: State, span: range, earlier: R | None, save: Save[R] | None, progress: Progress
) -> R:
    """Advances `state` to the end of `span`, and finishes. `earlier` is the result that it belongs to, if any."""
    count = lambda state: method.done(state) - span.start
    size, due = CLUSTER_CHUNK if jax.process_count() > 1 else 1, 0.0
    largest = -(-len(span) // FEWEST_REPORTS) if progress else len(span)
    # One name for the state and its records, so that an interrupt cannot come between their changes.
    now = state, [method.advance(state, count(state), count(state))[1]]

    def so_far() -> R:
        return dataclasses.replace(method.report(now[0], joined(now[1], 1), earlier), _left=len(span) - count(now[0]))

    bar = reporting(progress, len(span), method.name, count(state))
    with bar as report, noting_signals(at_once=True, terminate=save is not None) as signals:
        try:
            while (begin := count(now[0])) < len(span):
                if save and time.monotonic() >= due:
                    seconds, _ = _timed(lambda: save(so_far()))
                    due = time.monotonic() + max(SECONDS_BETWEEN_SAVES, WAIT_PER_SAVING_TIME * seconds)
                seconds, (state, records) = _timed(method.advance, now[0], begin, min(begin + size, len(span)))
                now, done = (state, [*now[1], records]), count(state) - begin
                if jax.process_count() == 1:
                    size = int(np.clip(np.ceil(done * min(CHUNK_SECONDS / seconds, MAX_GROWTH)), 1, largest))
                if done:
                    report(done)
                if signals:
                    raise KeyboardInterrupt
            result = method.finish(dataclasses.replace(so_far(), _left=None))
            if save:
                save(result)
            return _on_device(result)
        except KeyboardInterrupt:
            result = so_far()
            if save:
                save(result)
            message = f"interrupted after {count(now[0]):,} of {len(span):,} {method.unit}. {method.advice}"
            raise Interrupted(message, _on_device(result), *signals[:1]) from None


def check_length(length: int, name: str, resume: object) -> int:
    """A run that was interrupted in its last work has no iteration left to do."""
    return check_count(length, name, 0 if isinstance(resume, Result) else 1)


def state_of(resume: Result | State) -> State:
    return resume.state if isinstance(resume, Result) else resume


def _timed(fn: Callable[..., PyTree], *arguments: PyTree) -> tuple[float, PyTree]:
    began, value = time.perf_counter(), fn(*arguments)
    return time.perf_counter() - began, value


def _compared_fields(record: Any) -> dict[str, PyTree]:
    found = {field.name: getattr(record, field.name) for field in dataclasses.fields(record) if field.compare}
    return _compared_fields(found.pop("target")) | found if "target" in found else found


def _as_result(resume: R | State | None) -> R | None:
    return resume if isinstance(resume, Result) else None  # type: ignore[return-value]


def _on_device(result: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x, result)
