"""Reaction networks, as sub-steps for `markov_process`: counts that jump by fixed changes, at rates that they decide.

Gillespie's (1977) direct method draws every event, and is exact. Tau-leaping draws how many of each happen in a whole
sub-step, at its first rates. Its cost does not grow with the counts, and its error is in proportion to the sub-step.
"""

import functools
import itertools
import operator
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxpf.distributions import euler_multinomial, poisson
from jaxpf.engine.tracing import may_fail
from jaxpf.models.state_spaces import check_functions
from jaxpf.protocols import Hazards, Noise, Numbers, Particle, Row, SubStep
from jaxpf.randomness.noise import Purpose, Stream, uniform
from jaxpf.runtime.arguments import check_count, in_float64
from jaxpf.runtime.internal import stored
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import as_pytree, frozen_pytree, static

Changes = ArrayLike | Sequence[Mapping[Hashable, int]]
Counts = list[Array]
"""A scalar for each species. Apart, they are quicker to update than in a vector."""

# The generator gives four words at a time, and an event takes two.
EVENTS_A_TURN = 2


def gillespie(rates: Hazards, changes: Changes, *, max_events: int = 100_000) -> SubStep:
    """The exact `step` of a reaction network, for a `markov_process` with no `noise_shape`.

    `u` and `t` hold their values through a sub-step. If the rates read neither, `dt` may be as long as the longest gap.

    Args:
        rates: `(x, u, t) -> rates`, a list or an array with one for each reaction, in events per unit of time.
        changes: What each reaction adds to the state. For a vector of counts, a matrix with a row for each reaction.
            For a dict, a list such as `[{"S": -1, "I": 1}, {"I": -1}]`; other entries stay as they are.
        max_events: The most events in one sub-step. A particle that needs more becomes NaN, as does one with a negative
            rate. The filter then fails, and its `check()` says so.
    """
    return Gillespie(Network.checked(rates, changes), check_count(max_events, "max_events", 1, 2**30))


def tau_leaping(rates: Hazards, changes: Changes) -> SubStep:
    """An approximate `step` of a reaction network, for `markov_process`. No count falls below zero.

    Reactions that use up the same species compete for them in one `euler_multinomial` draw, and one that uses up none
    has a Poisson count. The step takes a key or, which is quicker, a `noise_shape` of one normal for each reaction.

    Args:
        rates: As in `gillespie`.
        changes: As in `gillespie`.
    """
    return Partial(_leap, Network.checked(rates, changes))


@frozen_pytree
class Network:
    """The user's reactions, on a list of counts."""

    rates: Hazards
    changes: tuple[tuple[int, ...], ...] = static()
    species: tuple[Hashable, ...] | None = static()
    """The keys of a dict state that the changes are of."""

    @classmethod
    def checked(cls, rates: Hazards, changes: Numbers) -> "Network":
        check_functions(rates=rates)
        species = None
        if isinstance(changes, list | tuple) and changes and all(isinstance(x, Mapping) for x in changes):
            species = tuple(dict.fromkeys(itertools.chain(*changes)))
            changes = [[change.get(name, 0) for name in species] for change in changes]
        if isinstance(changes, Mapping):
            raise TypeError('changes is a dict; it must be a list with one for each reaction, as in [{"I": -1}].')
        table = in_float64(changes, "changes cannot be traced. Pass Python or NumPy values from outside jit.")
        if table.ndim not in (1, 2) or not table.size or (table % 1 != 0).any():
            raise ValueError("changes must hold whole numbers, in a row or a dict for each reaction.")
        return cls(as_pytree(rates), tuple(map(tuple, table.astype(int).reshape(len(table), -1).tolist())), species)

    def counts(self, x: Particle) -> Counts:
        if self.species is None:
            if not hasattr(x, "shape") or x.ndim > 1 or x.size != len(self.changes[0]):
                raise ValueError(
                    f"changes is for a vector of {len(self.changes[0])} counts, with a row for each reaction, but the "
                    f"state has shape {jax.tree.map(jnp.shape, x)}. For a dict, give changes as a list of dicts."
                )
            return list(x.astype(jnp.result_type(x, float)).ravel())
        known = [name for name in x if not jnp.ndim(x[name])] if isinstance(x, Mapping) else []
        if unknown := [name for name in self.species if name not in known]:
            raise ValueError(f"changes has {unknown[0]!r}, which is not among the state's scalar entries, {known}.")
        return [jnp.asarray(x[name], jnp.result_type(x[name], float)) for name in self.species]

    def state(self, counts: Counts, like: Particle) -> Particle:
        if self.species is None:
            return jnp.stack(counts).reshape(like.shape)
        return like | dict(zip(self.species, counts, strict=True))

    def hazards(self, x: Particle, u: Row, t: Array) -> list[Array]:
        """A rate that is negative or infinite becomes NaN. Counts have no derivative, so neither have these."""
        given = self.rates(x, u, t)
        rates = list(given if isinstance(given, list | tuple) else jnp.atleast_1d(given))
        if [jnp.shape(rate) for rate in rates] != [()] * len(self.changes):
            raise ValueError(
                f"rates returned shape {jax.tree.map(jnp.shape, given)}; it must return one number for each of the "
                f"{len(self.changes)} reactions, which are the rows of changes."
            )
        return [lax.stop_gradient(jnp.where((x >= 0) & (x < jnp.inf), x, jnp.nan)) for x in rates]

    def after(self, counts: Counts, events: Mapping[int, Array]) -> Counts:
        """With so many events of each of some reactions."""
        terms = lambda species: (self.changes[k][species] * n for k, n in events.items() if self.changes[k][species])
        return [functools.reduce(operator.add, terms(species), count) for species, count in enumerate(counts)]


class _Path(NamedTuple):
    counts: Counts
    time_left: Array
    """Negative once the next event has fallen beyond the sub-step, and NaN after a failure."""
    num_events: Array


@frozen_pytree
class Gillespie:
    """The direct method."""

    network: Network
    max_events: int = static()

    @own_modes()
    def __call__(self, key: Array, x: Particle, u: Row, t: Array, dt: Array) -> Particle:
        if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            raise TypeError(
                "gillespie draws from a key, since the number of events is not known. Leave noise_shape out."
            )
        network, stream = self.network, Stream.start(key)
        counts, dt = lax.stop_gradient((network.counts(x), dt))
        bits = lambda number: stream._replace(step=number).bits(Purpose.EVENTS, 2 * EVENTS_A_TURN, counts[0].dtype)

        def event(path: _Path, words: Array) -> _Path:
            rates = network.hazards(network.state(path.counts, x), u, t)
            *sums, total = itertools.accumulate(rates)
            wait = (-jnp.log(uniform(words[0])) / total).astype(path.time_left.dtype)
            time_left = stored(jnp.where(path.time_left > 0, path.time_left - wait, path.time_left))
            chosen = stored(sum((uniform(words[1]) * total >= below for below in sums), jnp.int32(0)))
            # Rounding must not pick a reaction that cannot happen.
            events = {k: (time_left > 0) & (chosen == k) & (rate > 0) for k, rate in enumerate(rates)}
            return _Path(network.after(path.counts, events), time_left, path.num_events + (time_left > 0))

        def turn(carry: tuple[_Path, Array]) -> tuple[_Path, Array]:
            path, words = carry
            for k in range(EVENTS_A_TURN):
                path = event(path, words[2 * k :])
            return path, bits(path.num_events)

        goes_on = lambda carry: (carry[0].time_left > 0) & (carry[0].num_events <= self.max_events)
        start = _Path(counts, jnp.asarray(dt, counts[0].dtype), jnp.int32(0))
        end, _ = lax.while_loop(goes_on, turn, (start, bits(start.num_events)))
        is_whole = (end.time_left <= 0) & (end.num_events <= self.max_events)
        return network.state([may_fail(jnp.where(is_whole, count, jnp.nan)) for count in end.counts], x)


@own_modes()
def _leap(network: Network, noise: Noise, x: Particle, u: Row, t: Array, dt: Array) -> Particle:
    size, counts = len(network.changes), network.counts(x)
    normals = jax.random.normal(noise, (size,)) if jnp.issubdtype(noise.dtype, jax.dtypes.prng_key) else noise
    if normals.size != size:
        raise ValueError(f"tau_leaping takes one normal for each reaction, so noise_shape must be ({size},).")
    rates, normals = network.hazards(network.state(counts, x), u, t), normals.ravel()
    # The reactions, by the species that they use up and how many of each.
    rivals: dict[tuple[tuple[int, int], ...], list[int]] = {}
    for k, change in enumerate(network.changes):
        rivals.setdefault(tuple((species, -n) for species, n in enumerate(change) if n < 0), []).append(k)

    left, events = list(counts), {k: poisson(normals[k], rates[k] * dt) for k in rivals.pop((), [])}
    for needs, reactions in rivals.items():
        most = lambda counts, needs=needs: functools.reduce(jnp.minimum, (jnp.floor(counts[s] / n) for s, n in needs))
        each = tuple(rates[k] / jnp.maximum(most(counts), 1) for k in reactions)
        drawn = euler_multinomial(jnp.stack([normals[k] for k in reactions]), most(left), each, dt)
        events.update(zip(reactions, drawn, strict=True))
        for species, n in needs:
            left[species] -= n * drawn.sum()
    return network.state(list(map(may_fail, network.after(counts, events))), x)
