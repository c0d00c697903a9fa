"""A method that repeats one compiled step, in each of several independent chains or searches.

The number of steps is data to the compiled loop, and its records go into buffers of a fixed size. So one program, which
is traced once in a call, serves every chunk of a run of any length.
"""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.inference.driver import Method, R, Records, State, state_of
from jaxpf.inference.eager import call, call_once, traced
from jaxpf.inference.results import Result
from jaxpf.inference.target import Target
from jaxpf.inference.witness import Recipe, compared, witness_of
from jaxpf.model import row
from jaxpf.protocols import Params, PyTree
from jaxpf.runtime.devices import map_on_devices
from jaxpf.runtime.entry import call_compiled
from jaxpf.runtime.internal import closure_converted, result_of
from jaxpf.runtime.platforms import devices, on_accelerator
from jaxpf.runtime.trees import (
    arranged_like,
    array_module,
    frozen_pytree,
    is_traced,
    joined,
    layout,
    one_row,
    repeated,
    static,
)
from jaxpf.twisting.twisted import with_tails

# A chunk has room for this many iterations, or for fewer if its records would hold more than this many numbers.
MAX_CHUNK, MAX_NUMBERS = 2**14, 2**22
# On a CPU, a chunk of a single slow iteration is cut further, into at most this many groups of jobs.
MAX_GROUPS = 32


@dataclasses.dataclass(frozen=True)
class Kept:
    """A record is stored at this call's iterations `first`, `first + every`, …"""

    first: int = 0
    every: int = 1

    def within(self, begin: int, stop: int) -> range:
        """Those iterations, counted from `begin`."""
        return range(max(self.first - begin, (self.first - begin) % self.every), stop - begin, self.every)


@frozen_pytree
class Iterative(Method[R]):
    """A subclass is a `frozen_pytree`, and gives `first_state`, `step` and `report`.

    Its state is a named tuple with `iteration`, the number done, and a last field `witness = None`.

    Attributes:
        key: It is split into a key for each job.
        target: What the jobs work on.
        starts: The free parameters that each job starts at, with the jobs in front.
    """

    key: Array
    target: Target
    starts: Params

    same: ClassVar[str] = "parameters, number of starts and precision"
    """The arguments that decide how a state is laid out."""
    is_sampler: ClassVar[bool] = False
    """Whether it relies on an unbiased estimate of Z."""

    @abc.abstractmethod
    def first_state(self, params: Params) -> State:
        """That of one job. An `iteration` of −1 asks for a first step that only evaluates the start."""

    @abc.abstractmethod
    def step(self, key: Array, state: State) -> tuple[State, PyTree]:
        """One iteration of one job, and what to record of it. Fold the iteration into `key`, which is the job's."""

    @property
    def kept(self) -> PyTree:
        """When records are stored: a `Kept` for all, or one for each part."""
        return Kept()

    @property
    def position(self) -> Params:
        """Free parameters at which the model makes sense."""
        return _first(self.starts)

    @functools.cached_property
    def keys(self) -> Array:
        return jax.random.split(self.key, self.num_jobs)

    @property
    def num_jobs(self) -> int:
        return len(jax.tree.leaves(self.starts)[0])

    @property
    def is_spread(self) -> bool:
        """Whether the jobs take the devices. If not there is one job, whose step may take them."""
        return True

    @functools.cached_property
    def for_compiling(self) -> Self:
        """The method as `first_state` and `step` get it. If it holds no user's function, they are traced only once."""
        return self

    @functools.cached_property
    def fresh(self) -> State:
        return jax.device_get(call_once(Partial(_first_states, self.for_compiling)))

    def start(self, earlier: R | State | None) -> State:
        state = self.fresh if earlier is None else self.fitting(state_of(earlier))
        old = getattr(state_of(earlier), "witness", None)
        position = self.position if old is None else arranged_like(_first(old.position), self.position)
        witness = witness_of(self.target, position, self.name if self.is_sampler else None)._replace(
            update=self.update_recipe()
        )
        if old is not None:
            # A state alone may go on by another update. It is draws of two kinds that must not be joined.
            witness = compared(_first(old if isinstance(earlier, Result) else old._replace(update=None)), witness)
        return state._replace(witness=repeated(witness, self.num_jobs))

    def update_recipe(self) -> Recipe | None:
        """That of any further function of the user's that decides what the records mean."""
        return None

    def done(self, state: State) -> int:
        return max(0, int(np.asarray(state.iteration)[0]))

    def is_staged(self, state: State) -> bool:
        # Under vmap the only tracer may be one that a function closes over, which only a trace shows.
        return is_traced((self.keys, state)) or is_traced(self._chunk)

    def advance(self, state: State, begin: int, stop: int) -> tuple[State, Records]:
        is_staged, witness, state = self.is_staged(state), state.witness, state._replace(witness=None)
        program = self._traced(stop) if is_staged else self._chunk
        record = one_row(result_of(program)[1])
        stop = stop if is_staged else min(stop, begin + _room(self, record))
        wanted = jax.tree.map(lambda kept: kept.within(begin, stop), self.kept)
        run = Partial(call, program, jax.tree.map(lambda at: np.int32(at.start), wanted))
        ends = array_module(state).maximum(state.iteration, 0) + np.int32(stop - begin)
        if stop == begin:
            records = jax.tree.map(lambda x: np.zeros((self.num_jobs, 0, *x.shape), x.dtype), record)
        elif stop == begin + 1 and not is_staged:
            state, records = self._in_groups(run, state, ends)
        else:
            state, records = self._map(run, state, ends)
        head = lambda at, part: jax.tree.map(lambda x: x[:, : len(at)].copy(), part)
        return state._replace(witness=witness), jax.tree.map(head, wanted, records)

    def fitting(self, state: State) -> State:
        """An earlier state in this call's classes, which a file does not keep."""
        if isinstance(state, type(self.fresh)):
            state = arranged_like(with_tails(state._replace(witness=None)), self.fresh)
            if layout(state) == layout(self.fresh):
                return jax.device_get(state)
        raise ValueError(f"resume does not fit this call. Pass a result of {self.name}, with the same {self.same}.")

    def _in_groups(self, run: Partial, state: State, ends: Array) -> tuple[State, Records]:
        """Python, which alone can heed Ctrl-C, has its turn between the groups. Each time, the others stand still."""
        groups, parts = np.arange(self.num_jobs) // group_size(self.num_jobs), []
        for group in range(groups[-1] + 1):
            state, records = self._map(run, state, np.where(groups == group, ends, np.int32(-1)))
            parts.append(row(records, (groups == group, slice(1))))
        return state, joined(parts)

    def _map(self, run: Partial, state: State, ends: ArrayLike) -> tuple[State, Records]:
        jobs, one_job = (self.keys, state, ends), Partial(_as_one_job, run)
        return jax.device_get(map_on_devices(run, jobs) if self.is_spread else call_compiled(one_job, jobs))

    @functools.cached_property
    def _chunk(self) -> Partial:
        return self._traced(None)

    def _traced(self, length: int | None) -> Partial:
        index, loop = jax.ShapeDtypeStruct((), np.int32), _Loop(self.for_compiling, length)
        examples = jax.tree.map(lambda _: index, self.kept), (*one_row((self.keys, self.fresh)), index)
        return (traced if self.is_spread else closure_converted)(loop, *examples)


def group_size(num_jobs: int) -> int:
    """How many slow jobs to run in one call. An accelerator takes about as long for all as for one."""
    count = len(devices())
    return num_jobs if on_accelerator() else count * -(-num_jobs // (MAX_GROUPS * count))


def _first_states(method: Iterative[R]) -> State:
    return lax.map(method.first_state, method.starts)


@frozen_pytree
class _Loop:
    """Takes one job up to the iteration `end`. Its buffers hold a call of this `length`, or else a chunk."""

    method: Iterative[Any]
    length: int | None = static()

    def __call__(self, firsts: PyTree, job: tuple[Array, State, Array]) -> PyTree:
        (key, state, end), method, length = job, self.method, self.length
        # Under jit the step is traced once, for its shapes and for the loop.
        step, origin = jax.jit(lambda state: method.step(key, state)), jnp.maximum(state.iteration, 0)
        record = step.eval_shape(state)[1]
        kept, firsts = (jax.tree.broadcast(tree, record) for tree in (method.kept, firsts))

        def buffer(x: jax.ShapeDtypeStruct, kept: Kept) -> Array:
            slots = range(0, _room(method, record), kept.every) if length is None else kept.within(0, length)
            return jnp.zeros((max(len(slots), 1), *x.shape), x.dtype)

        def iterate(carry: tuple[State, PyTree]) -> tuple[State, PyTree]:
            index, (state, record) = carry[0].iteration - origin, step(carry[0])
            # A value that is not wanted goes to the slot of the next one that is, or off the end.
            store = lambda buffer, x, first, kept: buffer.at[jnp.maximum(-((first - index) // kept.every), 0)].set(x)
            return state, jax.tree.map(store, carry[1], record, firsts, kept)

        blank = jax.tree.map(buffer, record, kept)
        return lax.while_loop(lambda carry: carry[0].iteration < end, iterate, (state, blank))


def _room(method: Iterative[R], record: PyTree) -> int:
    sizes = jax.tree.map(lambda x, kept: x.size / kept.every, record, jax.tree.broadcast(method.kept, record))
    return int(np.clip(MAX_NUMBERS / max(1, method.num_jobs * sum(jax.tree.leaves(sizes))), 1, MAX_CHUNK))


def _as_one_job(run: Partial, jobs: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[None], run(row(jobs, 0)))


def _first(tree: PyTree) -> PyTree:
    return row(jax.device_get(tree), 0)
