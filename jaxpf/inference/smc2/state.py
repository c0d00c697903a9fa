"""Where a run of SMC² stands, and what it has recorded."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpf.engine import State
from jaxpf.inference.eager import quick_jit
from jaxpf.inference.smc2.filters import Run
from jaxpf.inference.witness import Witness
from jaxpf.means import weighted_mean
from jaxpf.protocols import PyTree
from jaxpf.resampling.weights import log_product
from jaxpf.runtime.trees import frozen_pytree, static
from jaxpf.twisting.twisted import Twist


class Members(NamedTuple):
    """The parameter particles. Each keeps the estimates that it was accepted with."""

    positions: Array
    values: Array
    """The natural parameters, flat."""
    log_prior: Array
    log_z_before: Array
    """log Ẑ at the row that the population's weights belong to."""
    log_z: Array
    filters: State

    @classmethod
    def of(cls, positions: Array, runs: Run, log_z_before: Array) -> "Members":
        return cls(positions, runs.values, runs.log_prior, log_z_before, runs.trail[:, -1], runs.filter)

    @property
    def log_gains(self) -> Array:
        return jnp.where(self.log_z == -jnp.inf, -jnp.inf, self.log_z - self.log_z_before)

    def log_density(self, power: Array) -> Array:
        """On the way from one row to a later one, the target has Ẑ(before)^(1 − power) · Ẑ^power."""
        log_density = self.log_prior + jnp.where(power < 1, (1 - power) * self.log_z_before, 0) + power * self.log_z
        return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)


class Record(NamedTuple):
    """Of one row, or of each."""

    log_evidence: Array
    means: Array
    sds: Array
    ess: Array
    acceptance_rate: Array
    num_moves: Array
    num_particles: Array

    @classmethod
    def of(cls, members: Members, log_weights: Array, log_evidence: Array) -> "Record":
        """From weights that need not be normalised: their sum is a factor of the evidence."""
        log_sum, size = jax.nn.logsumexp(log_weights), members.filters.weights.log.shape[1]
        log_weights = jax.nn.log_softmax(log_weights)
        means = weighted_mean(log_weights, members.values)
        sds = jnp.sqrt(weighted_mean(log_weights, (members.values - means) ** 2))
        nothing = jnp.full_like(log_sum, jnp.nan)
        return cls(log_evidence + log_sum, means, sds, ess_of(log_weights), nothing, jnp.int32(0), jnp.int32(size))


class Population(NamedTuple):
    members: Members
    log_weights: Array
    log_evidence: Array
    """These two are brought up to date only when the ESS falls. Since then, the members have had their `log_gains`."""
    done: Array
    """How many rows the filters have taken."""
    draw: Array
    """How many times the key has been used."""
    failed_at: Array
    failures: Array
    """How many filters have died, and how many became NaN."""
    num_outside: Array
    """How many of the prior's draws had no density."""
    records: Record
    num_kept: Array
    """The records of so many rows were made with a smaller N, and stay."""
    twist: Twist | None
    twist_rows: Array
    """The number of rows for which `twist` was fitted."""

    @property
    def current_log_weights(self) -> Array:
        """Not normalised."""
        return log_product(self.log_weights, self.members.log_gains)

    def recording(self, rows: Array, records: Record, is_wanted: ArrayLike = True) -> "Population":
        slots = jnp.where(is_wanted & (rows >= self.num_kept), rows, len(self.records.ess))
        put = lambda old, new: old.at[slots].set(new, mode="drop")
        return self._replace(records=jax.tree.map(put, self.records, records))

    def counting(self, runs: Run) -> "Population":
        return self._replace(failures=self.failures + runs.failures.sum(axis=0, dtype=jnp.int32))


@frozen_pytree
class SMC2State:
    """All that a run needs to go on. Its fields may change between releases."""

    population: Population
    witness: Witness
    is_misfit: Array
    """Whether it was resumed with other rows or another prior, under a `jit` that could not raise."""
    min_acceptance: Array
    has_fixed_moves: Array
    options: tuple[tuple[str, object], ...] = static()
    """Those that a resumed run must share."""
    earlier: tuple[Population, ...] = ()
    """Those at a few of the last rows, to go back to if a row is revised."""


def ess_of(log_weights: Array) -> Array:
    """Zero if every weight is."""
    weights = jnp.exp(log_weights - log_weights.max())
    return jnp.where(log_weights.max() > -jnp.inf, weights.sum() ** 2 / (weights**2).sum(), 0)


@functools.partial(quick_jit, static_argnames=("types", "room"))
def unstarted(positions: Array, values: Array, types: PyTree, room: int) -> Population:
    """Draws from the prior. `values` are like one member's, and `types` those of a filter and a twist, flattened."""
    held, twist = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.tree.unflatten(types[1], types[0]))
    each = lambda x, count=positions.shape[0]: jax.lax.broadcast(x, (count,))
    zero, none, nan = jnp.zeros((), float), jnp.int32(0), jnp.full((), jnp.nan, float)
    members = Members(positions, each(values), each(zero), each(zero), each(zero), jax.tree.map(each, held))
    records = jax.tree.map(lambda x: each(x, room), Record(nan, nan * values, nan * values, nan, nan, none, none))
    counts = none, none + 1, none - 1, each(none, 2), none
    return Population(members, each(zero), zero, *counts, records, none, twist, none)
