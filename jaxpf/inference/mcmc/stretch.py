"""A stretch of any Markov chain on parameters and paths, as a compiled loop."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


class Record(NamedTuple):
    """What a chain stores: `draws` at every iteration, `paths` perhaps less often."""

    draws: Any
    paths: Any


class Kernel(Protocol):
    """A sampler, as a pytree. Its state has `iteration`, the number done, which is −1 before the start is evaluated."""

    def start(self, params: Any) -> Any:
        """The state at iteration −1."""

    def moved_to(self, state: Any, params: Any) -> Any:
        """That state, for a chain that starts at other parameters."""

    def iterate(self, key: Array, state: Any) -> Any:
        """The next state. `key` is the chain's own, the same at every iteration."""

    def record(self, state: Any) -> Record:
        """What to store of a state."""

    def start_problem(self, state: Any) -> str | None:
        """On the host: why some chain of this batch began badly, if one did."""


class Bounds(NamedTuple):
    """A chain runs to iteration `end`, storing draws from `first_draw` and every `thin`-th path from `first_path`."""

    end: ArrayLike
    first_draw: ArrayLike
    first_path: ArrayLike
    thin: ArrayLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stretch:
    """Runs a chain. The bounds are data and the buffers have fixed sizes, so one program serves a run of any length."""

    kernel: Kernel
    max_draws: int = dataclasses.field(metadata={"static": True})
    max_paths: int = dataclasses.field(metadata={"static": True})

    def __call__(self, bounds: Bounds, chain: tuple[Array, Any]) -> tuple[Any, Record]:
        key, state = chain

        def iterate(carry: tuple[Any, Record]) -> tuple[Any, Record]:
            before, record = carry
            state = self.kernel.iterate(key, before)
            # Values that are not wanted go to the slot of the next one that is, or off the end.
            draw = jnp.maximum(before.iteration - bounds.first_draw, 0)
            path = jnp.maximum(-((bounds.first_path - before.iteration) // bounds.thin), 0)
            store = lambda buffers, values, slot: jax.tree.map(lambda b, x: b.at[slot].set(x), buffers, values)
            new = self.kernel.record(state)
            return state, Record(store(record.draws, new.draws, draw), store(record.paths, new.paths, path))

        empty = lambda tree, rows: jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), tree)
        one = self.kernel.record(state)
        record = Record(empty(one.draws, self.max_draws), empty(one.paths, self.max_paths))
        return lax.while_loop(lambda carry: carry[0].iteration < bounds.end, iterate, (state, record))
