"""A coarse and a fine filter that run together (Jasra, Kamatani, Law and Zhou, 2017; Sen, Thiery and Jasra, 2018).

They start from the same particles, share their noise, and resample at the same times with coupled ancestors. Each
filter alone is exact, and only their difference gains.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine import Randomness, Settings, State, first_step, next_step, over_rows, prepend
from jaxpf.engine.settings import ALWAYS
from jaxpf.means import statistic_at, weighted_mean
from jaxpf.model import data_of, row
from jaxpf.models.arrivals import latest_row
from jaxpf.models.halving import Levels
from jaxpf.protocols import Noise, PyTree, Row
from jaxpf.randomness.noise import Purpose, uniform
from jaxpf.resampling.coupling import Given, coupled_ancestors
from jaxpf.resampling.protocol import identity
from jaxpf.runtime.internal import either
from jaxpf.runtime.tangents import map_living

COARSE, FINE = 0, 1
Pair = tuple[State, ...]


def run_pair(levels: Levels, keep_means: PyTree, size: int, key: Array) -> tuple[Array, PyTree]:
    """The two filters' log Z; and if means are kept, log Z and those at each of the model's rows. Coarse is first."""
    data, settings = data_of(levels.model.inputs), Settings.checked(levels.model, "systematic")
    first_rows = [latest_row(levels.model, levels.first_row(row(data, 0), level), True) for level in (COARSE, FINE)]
    traced = [levels.traced(level, u) for level, u in enumerate(first_rows)]
    first = tuple(first_step(settings, model, key, size, u) for model, u in zip(traced, first_rows, strict=True))

    def coarse_step(u: Row, number: Array, pair: Pair) -> Pair:
        stream = pair[COARSE].stream.advance()
        noise, fine_noise = levels.noise(stream, pair[COARSE].particles)
        bits = stream.bits(Purpose.DECIDE_AHEAD, 1, traced[COARSE].weight_dtype)[0]
        part = lambda level, number: latest_row(levels.model, levels.part(u, level, number))
        # Resampling equal weights would only part some pairs.
        is_due = jnp.fmax(*(state.weights.relative_variance for state in pair)) > 0
        if (may_resample := traced[COARSE].may_resample) is not None:
            is_due &= may_resample(part(COARSE, number))
        coupled = lambda: coupled_ancestors([x.particles for x in pair], [x.log_weights for x in pair], uniform(bits))
        ancestors = either(is_due, coupled, lambda: [identity(size)] * 2)

        def step(level: int, state: State, number: Array, noise: Noise, resamples: Array) -> State:
            now = dataclasses.replace(settings, resampler=Given(ancestors[level]), ess_threshold=ALWAYS * resamples)
            return next_step(now, traced[level], state, part(level, number), Randomness(noise, bits))[0]

        def fine_step(state: State, at: tuple[Array, Noise]) -> tuple[State, None]:
            return step(FINE, state, levels.fine_steps * number + at[0], at[1], is_due & (at[0] == 0)), None

        fine = over_rows(fine_step, pair[FINE], (jnp.arange(levels.fine_steps), fine_noise))[0]
        return step(COARSE, pair[COARSE], number, noise, is_due), fine

    def means(pair: Pair, u: Row) -> PyTree:
        if keep_means is None:
            return None
        of_state = lambda x: statistic_at(keep_means, x, u)
        of = lambda x: weighted_mean(x.log_weights, map_living(of_state, x.log_weights, x.particles))
        return jax.tree.map(lambda *x: jnp.stack(x), *((state.log_z, of(state)) for state in pair))

    def through_row(pair: Pair, u: Row) -> tuple[Pair, PyTree]:
        pair = lax.fori_loop(0, levels.coarse_steps, lambda number, pair: coarse_step(u, number, pair), pair)
        return pair, means(pair, u)

    last, kept = over_rows(through_row, first, row(data, slice(1, None)))
    return jnp.stack([x.log_z for x in last]), jax.tree.map(
        lambda x: x.swapaxes(0, 1), prepend(means(first, row(data, 0)), kept)
    )
