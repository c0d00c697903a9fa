"""Runs several chains of any sampler, in one compiled call or in chunks."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxpf.inference.mcmc.stretch import Bounds, Kernel, Record, Stretch
from jaxpf.replicates import Progress
from jaxpf.runtime.arguments import check_count, check_key, check_resume
from jaxpf.runtime.devices import map_on_devices, trace_job
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.staging import is_traced, one_row
from jaxpf.runtime.trees import arranged_like

# A chunk has room for this many iterations, or fewer if their paths would hold more than PATH_BUFFER numbers.
CHUNK = 1000
CHUNK_WITH_PROGRESS = 100
PATH_BUFFER = 2**22


class Chains(NamedTuple):
    """What was stored, with axes (chain, draw) in front; the draw that each path belongs to; and the last states."""

    draws: Any
    paths: Any
    path_draws: Array | None
    state: Any


class Schedule(NamedTuple):
    """How long the chains run, where they go on from, and what they store. The fields are arguments of `pmmh`."""

    num_iterations: int
    burn_in: int
    num_chains: int
    thin_paths: int
    resume: Any

    @classmethod
    def checked(cls, num_iterations: int, burn_in: int | None, num_chains: int, thin: int, resume: Any) -> "Schedule":
        num_iterations = check_count(num_iterations, "num_iterations")
        default_burn_in = num_iterations // 10 if resume is None else 0
        burn_in = default_burn_in if burn_in is None else check_count(burn_in, "burn_in", 0)
        if burn_in >= num_iterations:
            raise ValueError(f"burn_in is {burn_in}; it must be less than num_iterations, {num_iterations}.")
        return cls(
            num_iterations, burn_in, check_count(num_chains, "num_chains"), check_count(thin, "thin_paths"), resume
        )


def run_chains(
    key: Array, kernel: Kernel, initial: Any, starts: Any, schedule: Schedule, progress: Progress | None
) -> Chains:
    """`starts` is like `initial` with an axis of chains in front, or is None."""
    num_iterations, burn_in, num_chains, thin, resume = schedule
    keys = jax.random.split(check_key(key), num_chains)
    state = _start(kernel, initial, starts, num_chains=num_chains)
    done: Any = 0
    if resume is not None:
        same = "sampler, parameters, num_chains, keep_paths, proposal, twist and precision"
        same += "; with correlation, num_particles too"
        state = check_resume(arranged_like(resume, state), state, same)
        done = state.iteration[0] if is_traced(state) else int(state.iteration[0])
    keep_paths = kernel.record(state).paths is not None
    if keep_paths and thin > 1 and is_traced(done):
        raise ValueError("Under jit the number of thinned paths after a resume is unknown. Use thin_paths=1.")
    first_draw = done + burn_in
    path_draws = np.arange(-first_draw % thin if keep_paths and thin > 1 else 0, num_iterations - burn_in, thin)

    room = _room(kernel, state, thin)
    chunk = lambda: trace_job(Stretch(kernel, room, -(-room // thin)), Bounds(0, 0, 0, 0), one_row((keys, state)))
    # Under vmap, the only tracer may be one that a function closes over, which only a trace shows.
    if is_traced((keys, state, kernel)) or is_traced(stretch := chunk()):
        sizes = num_iterations - burn_in, max(1, path_draws.size)
        bounds = Bounds(done + num_iterations, first_draw, first_draw + -first_draw % thin, thin)
        state, record = map_on_devices(Partial(_call, Stretch(kernel, *sizes), bounds), (keys, state))
        record = _head(record, sizes[0], path_draws.size)
    else:
        whole = Bounds(done + num_iterations, first_draw, first_draw, thin)
        state, record = _run_in_chunks(kernel, stretch, keys, state, done, whole, progress)
    return Chains(record.draws, record.paths, jnp.asarray(path_draws) if keep_paths else None, state)


@compiled_afresh
def _start(kernel: Kernel, params: Any, starts: Any, *, num_chains: int) -> Any:
    state = kernel.start(params)
    if starts is None:
        return jax.tree.map(lambda x: jax.lax.broadcast(x, (num_chains,)), state)
    starts = jax.tree.map(lambda x, like: x.astype(like.dtype), starts, state.params)
    return jax.vmap(kernel.moved_to, (None, 0))(state, starts)


def _room(kernel: Kernel, state: Any, thin: int) -> int:
    """How many iterations a chunk holds."""
    path_size = sum(x.size // len(x) for x in jax.tree.leaves(kernel.record(state).paths))
    return int(np.clip(PATH_BUFFER * thin // max(path_size, 1), 1, CHUNK))


def _run_in_chunks(
    kernel: Kernel, stretch: Partial, keys: Array, state: Any, done: int, whole: Any, progress: Progress | None
) -> tuple[Any, Record]:
    end, first_draw, thin, room = whole.end, whole.first_draw, whole.thin, _room(kernel, state, whole.thin)
    records, starting = [], done == 0
    while done < end:
        stop = min(end, done + min(room, CHUNK if progress is None else CHUNK_WITH_PROGRESS))
        first = max(done, first_draw)
        first_path = first + -first % thin
        state, record = map_on_devices(Partial(_call, stretch, Bounds(stop, first, first_path, thin)), (keys, state))
        state, record = jax.device_get((state, record))
        records.append(_head(record, max(0, stop - first), len(range(first_path, stop, thin))))
        if starting and (problem := kernel.start_problem(state)):
            warnings.warn(problem, RuntimeWarning, stacklevel=4)
        if progress is not None:
            progress(stop - done)
        done, starting = stop, False
    return jax.device_put((state, jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *records)))


def _call(stretch: Any, bounds: Bounds, chain: Any) -> Any:
    return stretch(bounds, chain)


def _head(record: Record, num_draws: int, num_paths: int) -> Record:
    first = lambda tree, count: jax.tree.map(lambda x: x[:, :count].copy(), tree)
    return Record(first(record.draws, num_draws), first(record.paths, num_paths))
