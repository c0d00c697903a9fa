"""The particle filter's limit in continuous time (the paper's sections 5 and 6), simulated exactly by thinning.

The particles move independently, and at random times, the jumps, one is replaced by a copy of another.

Candidate times arrive at a rate Λ that bounds the overall rate plus the mean potential V̄. At each, Z is multiplied by
1 − V̄/Λ and a jump happens with probability rate/(Λ − V̄). The product of the two is rate/Λ, so the weighted process has
the generator of the paper's limit less V̄, and Z is unbiased. A probability of rate/Λ would give too few jumps.

A constant c can be taken off the potential, since the intensities ignore it and its factor exp(−c·t) is known. Between
candidates we take off the last V̄ seen. That keeps the factors close to 1, which removes most of their noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.engine.tracing import cast_like, settle_types, trace_move, warn_if_rounded
from jaxpf.limit.intensities import find_limit
from jaxpf.protocols import Particle, Particles, PyTree
from jaxpf.randomness.noise import Purpose, Stream, key_type, noise_dtype, uniform
from jaxpf.runtime.arguments import check_count, check_key, check_positive, check_range
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.failure import check_paths, on_host
from jaxpf.runtime.internal import as_data, result_of
from jaxpf.runtime.reductions import CompensatedSum
from jaxpf.runtime.trees import as_pytree

# The counters are 32-bit, and a run of this length takes hours.
MAX_CANDIDATES = 1e9

MAX_SETTING = 1e30


class LimitResult(NamedTuple):
    """The particles at the horizon, equally weighted, and the log of an unbiased estimate of Z.

    `num_events` counts the jumps, and `num_candidates` the times at which one was considered. If the potential leaves
    [0, bound], the run stops there: `log_z` is NaN, `failed_at` is the time and `failed_potential` the value.
    Otherwise `failed_at` is −1. A traced setting out of its range fails at time 0, with `num_candidates` −1.
    """

    log_z: Array
    particles: Particles
    num_events: Array
    num_candidates: Array
    failed_at: Array
    failed_potential: Array

    def check(self) -> None:
        """Raises `ValueError` if the run, or any run of a batch, failed. Call it outside `jit`."""
        times, values, counts = on_host(self.failed_at, self.failed_potential, self.num_candidates)
        failed = np.flatnonzero(times >= 0)
        if not failed.size:
            return check_paths(self.particles)
        time, value, candidates = (field.flat[failed[0]] for field in (times, values, counts))
        if candidates < 0:
            cause = (
                "The run could not start. It needs bound ≥ 0, horizon > 0 and oversampling ≥ 1, "
                f"small enough to give under {MAX_CANDIDATES:.0e} candidate times."
            )
        elif np.isnan(value):
            cause = f"The potential was NaN at time {time:g}. Check the potential, and the states it is given."
        elif value < 0:
            cause = f"The potential was {value:g} at time {time:g}. Add a constant to it, so that it is never negative."
        else:
            cause = f"The potential was {value:g} at time {time:g}, above its stated bound. Raise the bound."
        if times.ndim:
            cause = f"{failed.size} of {times.size} runs failed; the first is run {failed[0]}. {cause}"
        raise ValueError(cause)


def simulate(
    key: Array,
    num_particles: int,
    *,
    initial: Callable[[Array], Particle],
    transition: Callable[[Array, Particle, Array, Array], Particle],
    potential: Callable[[Particle, Array], ArrayLike],
    bound: ArrayLike,
    horizon: ArrayLike,
    scheme: str = "ssp_partition",
    noise_shape: tuple[int, ...] | None = None,
    oversampling: ArrayLike | None = None,
) -> LimitResult:
    """Runs N copies of a Markov process from time 0 to `horizon`, resampling at the intensities of `scheme`.

    The three functions are for one particle, whose state is any pytree:

    - `initial(key)` draws the state at time 0.
    - `transition(noise, x, t, dt)` draws the state at t + dt from x at t, exactly for every dt. `noise` is a key, or
      a standard normal array if `noise_shape` is given.
    - `potential(x, t)` is V, which must lie in [0, `bound`].

    `oversampling`, 1 or more, multiplies the rate of candidate times, and so the cost, to lessen the noise that
    thinning adds. By default it is 1, or with few particles enough to make that rate 16 times `bound`.
    """
    n = check_count(num_particles, "num_particles")
    least_rate = find_limit(scheme).rate_bound(n) + 1
    if oversampling is None:
        oversampling = max(1.0, 16 / least_rate)
    check_positive(horizon=horizon)
    check_range(bound, "bound", 0, MAX_SETTING)
    check_range(oversampling, "oversampling", 1, MAX_SETTING)
    functions = as_pytree(initial), as_pytree(transition), as_pytree(potential)
    shape = None if noise_shape is None else tuple(noise_shape)
    return _run(check_key(key), functions, (bound, horizon, oversampling), n=n, scheme=scheme, noise_shape=shape)


def thin(rate: Array, mean_potential: Array, candidate_rate: Array) -> tuple[Array, Array]:
    """The log of Z's factor at a candidate time, and the probability of a jump."""
    return jnp.log1p(-mean_potential / candidate_rate), rate / (candidate_rate - mean_potential)


class _State(NamedTuple):
    stream: Stream
    particles: Particles
    v: Array
    time: CompensatedSum
    log_z: CompensatedSum
    num_events: Array
    num_candidates: Array
    running: Array


@compiled_afresh
def _run(
    key: Array,
    functions: tuple[Partial, Partial, Partial],
    settings: PyTree,
    *,
    n: int,
    scheme: str,
    noise_shape: tuple[int, ...] | None,
) -> LimitResult:
    (initial, transition, potential), (bound, horizon, oversampling) = functions, settings
    limit = find_limit(scheme)
    candidate_rate = jnp.asarray(oversampling, float) * bound * (limit.rate_bound(n) + 1)
    can_start = (bound >= 0) & (horizon > 0) & (oversampling >= 1) & (candidate_rate * horizon < MAX_CANDIDATES)
    in_bounds = lambda v: (v >= 0) & (v <= bound)

    def draw(stream: Stream) -> Array:
        if noise_shape is None:
            return stream.keys(Purpose.MOVE, n)
        return stream.normal(Purpose.MOVE, (n, *noise_shape), noise_dtype(x))

    def evaluate(particles: Particles, time: Array) -> Array:
        v = jax.vmap(lambda x: jnp.asarray(potential(x, time), float))(particles)
        if v.shape != (n,):
            raise ValueError(f"potential returned shape {v.shape[1:]} for one particle; it must return a scalar.")
        return v

    def jump(u: Array, particles: Particles, v: Array) -> tuple[Particles, Array]:
        removed, duplicated = limit.draw_event(u, v)
        return jax.tree.map(lambda leaf: leaf.at[removed].set(leaf[duplicated]), (particles, v))

    def advance(state: _State) -> _State:
        stream = state.stream.advance()
        u = uniform(stream.bits(Purpose.DECIDE, 4, candidate_rate.dtype))
        wait, remaining = -jnp.log(u[0]) / candidate_rate, jnp.maximum(horizon - state.time.value, 0)
        # The horizon is not a candidate: the particles move up to it, with no thinning there.
        is_candidate = wait < remaining
        dt = jnp.where(is_candidate, wait, remaining)
        time = state.time.add(dt)

        moved = jax.vmap(transition, (0, 0, None, None))(draw(stream), state.particles, state.time.value, dt)
        v = evaluate(moved, time.value)
        running = is_candidate & in_bounds(v).all()

        offset = state.v.mean()
        log_factor, jump_probability = thin(limit.overall_rate(v), v.mean() - offset, candidate_rate)
        jumps = running & (u[1] < jump_probability)
        moved, v = lax.cond(jumps, jump, lambda _, *unchanged: unchanged, u[2:], moved, v)
        log_z = state.log_z.add(jnp.where(running, log_factor, 0) - offset * dt)
        return _State(stream, moved, v, time, log_z, state.num_events + jumps, state.num_candidates + running, running)

    stream = Stream.start(key)
    initial = as_data(initial, key_type())
    zero = CompensatedSum(jnp.zeros(()), jnp.zeros(()))
    move_from = lambda x: trace_move(transition, noise_shape, x, zero.value, zero.value)
    x, transition = settle_types(result_of(initial), move_from)
    warn_if_rounded(initial, x, key_type())
    potential = as_data(potential, x, zero.value)
    particles = cast_like(jax.vmap(initial)(stream.keys(Purpose.MOVE, n)), x)
    v = evaluate(particles, zero.value)
    start = _State(stream, particles, v, zero, zero, jnp.int32(0), jnp.int32(0), can_start & in_bounds(v).all())
    end = lax.while_loop(lambda state: state.running, advance, start)

    succeeded = can_start & in_bounds(end.v).all()
    return LimitResult(
        log_z=jnp.where(succeeded, end.log_z.value, jnp.nan),
        particles=end.particles,
        num_events=end.num_events,
        num_candidates=jnp.where(can_start, end.num_candidates, -1),
        failed_at=jnp.where(succeeded, -1, end.time.value),
        failed_potential=jnp.where(succeeded, 0, end.v[jnp.argmin(in_bounds(end.v))]),
    )
