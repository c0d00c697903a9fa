"""What the result of every method of inference can do: be checked, print as a table, be drawn, and go on."""

import abc
import contextlib
import dataclasses
import warnings
from typing import TYPE_CHECKING, NamedTuple

import jax
from jax.typing import ArrayLike

from jaxpf.inference.summary import as_text
from jaxpf.inference.witness import MISFIT
from jaxpf.protocols import Params, PyTree
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.staging import is_traced

if TYPE_CHECKING:
    import pandas as pd


class Course(NamedTuple):
    """How a run went, for `plot_result`. Its arrays have axes (line, step) in front: a line is a chain or a search."""

    unit: str
    params: Params
    log_z: tuple[str, ArrayLike] | None = None
    """A label, and the values."""
    best: int | None = None
    """The line to pick out."""
    sds: Params = None


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(abc.ABC):
    """A subclass has a `state`, which `resume` goes on from, and gives `summary` and `_check`."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> PyTree: ...

    _left: int | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def remaining(self) -> int:
        """How many of the iterations, steps or rows that were asked for are still to do: 0 unless interrupted."""
        return self._left or 0

    def check(self) -> None:
        """Raises or warns, with the cause and the fix, if this result or any in this batch should not be trusted."""
        if (witness := getattr(self.state, "witness", None)) and on_host(witness.is_misfit)[0].any():
            raise ValueError(MISFIT)
        if self._left is not None:
            message = f"This run is unfinished, with {self._left:,} to do. Pass it as resume, or repeat its checkpoint."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return
        self._check()

    @abc.abstractmethod
    def summary(self) -> "pd.DataFrame":
        """A table with a row for each parameter, by name and on its natural scale."""

    def __repr__(self) -> str:
        name, unfinished = type(self).__name__, " (unfinished)" * (self._left is not None)
        # Printing must not fail, and JAX lets a batch, tracers or anything else stand in for the arrays.
        with contextlib.suppress(Exception):
            return f"{name}{unfinished}: {self._heading()}".rstrip(": ") + f"\n{as_text(self.summary())}"
        first = next(field.name for field in dataclasses.fields(self) if not field.kw_only)
        return f"{name}({first}={jax.tree.map(lambda x: getattr(x, 'shape', x), getattr(self, first))}, ...)"

    @abc.abstractmethod
    def _check(self) -> None:
        """The method's own diagnostics, of a finished run."""

    def _heading(self) -> str:
        return ""

    def _batch_shape(self) -> tuple[int, ...]:
        """The axes that `vmap` has put in front."""
        return self.state.iteration.shape[:-1]

    def _course(self) -> Course:
        raise TypeError(f"A {type(self).__name__} has no course to draw.")

    def _draws(self) -> tuple[Params, dict[str, ArrayLike]]:
        """Equally weighted draws of the parameters, and statistics of each, with axes (chain, draw) in front."""
        raise TypeError(f"A {type(self).__name__} holds no draws from a posterior. Its summary() is a DataFrame.")

    def _require_one(self, call: str, concrete: bool = True) -> None:
        if concrete and is_traced(self):
            raise TypeError(
                f"{call}() needs concrete values. Return the result from your jit or vmap, and call it then."
            )
        if batch := self._batch_shape():
            raise ValueError(
                f"This is a batch of results, of shape {batch}. {call}() takes one at a time, such as "
                "jax.tree.map(lambda x: x[0], result)."
            )


def object_to(problem: str | None) -> None:
    """Warns of `problem`, if there is one, at the line that called `check()`."""
    if problem:
        warnings.warn(problem, RuntimeWarning, stacklevel=4)
