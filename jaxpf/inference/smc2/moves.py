"""Resampling the parameter particles, and moving each by PMMH on the rows so far.

A proposal is either a draw from a Student-t fitted to the population, or a step of a random walk with its covariance.
The first forgets the old position at once where it fits. The second works where it does not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.inference.eager import quick_jit, repeat
from jaxpf.inference.smc2.filters import Run
from jaxpf.inference.smc2.state import Members, Population, ess_of
from jaxpf.means import weighted_mean
from jaxpf.model import row
from jaxpf.resampling._systematic import systematic_by_search
from jaxpf.runtime.trees import select

Estimate = Callable[[Population, Array], tuple[Run, Array]]
"""New filters at these positions, and their `log_z_before`. It may use the population's next two draws."""

DEGREES_OF_FREEDOM = 8
# Unless their number is given, moves go on until the positions have this correlation with those that were resampled.
CORRELATION = 0.3
MAX_MOVES = 20
# The least share of either kind of proposal.
LEAST_SHARE = 0.1


class Shape(NamedTuple):
    """The population's mean, and a root of its covariance with the inverse."""

    mean: Array
    root: Array
    inverse: Array

    @classmethod
    def of(cls, positions: Array, log_weights: Array) -> "Shape":
        size = positions.shape[1]
        # Too few survivors would span no volume, and those that did not survive then give the scale.
        everyone = jnp.where(jnp.isfinite(positions).all(axis=1), 0, -jnp.inf)
        spread = jax.nn.log_softmax(jnp.where(ess_of(log_weights) < size + 1, everyone, log_weights))
        offsets = jnp.where(spread[:, None] > -jnp.inf, positions - weighted_mean(spread, positions), 0)
        offsets *= jnp.exp(spread / 2)[:, None]
        sds = jnp.sqrt((offsets**2).sum(axis=0)).clip(min=float(jnp.finfo(offsets.dtype).tiny) ** 0.5)
        root = jnp.linalg.cholesky(_times((offsets / sds).T, (offsets / sds).T) + 1e-5 * jnp.eye(size))
        inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(size, dtype=root.dtype), lower=True)
        return cls(weighted_mean(log_weights, positions), sds[:, None] * root, inverse / sds)

    def squares(self, offsets: Array) -> Array:
        """Squared lengths, in standard deviations."""
        return (_times(offsets, self.inverse) ** 2).sum(axis=1)

    def log_student(self, positions: Array) -> Array:
        power = (DEGREES_OF_FREEDOM + self.mean.size) / 2
        return -power * jnp.log1p(self.squares(positions - self.mean) / DEGREES_OF_FREEDOM)


class Sweeps(NamedTuple):
    population: Population
    shape: Shape
    origins: Array
    num_moves: Array
    accepted: Array
    """The sum of each sweep's acceptance rate."""
    jumps: Array
    """The mean squared jump of each kind of proposal, summed over the sweeps: the Student-t's, then the walk's."""
    goes_on: Array


class Proposals(NamedTuple):
    positions: Array
    is_independent: Array
    levels: Array
    """What the log ratio of the target's densities must exceed."""


def rejuvenate(key: Array, population: Population, power: Array, estimate: Estimate, num_moves: int | None) -> Sweeps:
    """The population with equal weights, for the target at this `power`."""

    def sweep(sweeps: Sweeps) -> Sweeps:
        proposals = _propose(key, sweeps)
        return _decide(sweeps, proposals, *estimate(sweeps.population, proposals.positions), power, num_moves or 0)

    return repeat(lambda sweeps: sweeps.goes_on, sweep, _resample(key, population))


@quick_jit
def _resample(key: Array, population: Population) -> Sweeps:
    members, log_weights = population.members, population.log_weights
    ancestors = systematic_by_search(jax.random.fold_in(key, population.draw), log_weights)
    shape, members, zero = Shape.of(members.positions, log_weights), row(members, ancestors), jnp.zeros((), float)
    equal = jnp.full_like(log_weights, -jnp.log(log_weights.size))
    population = population._replace(members=members, log_weights=equal, draw=population.draw + 1)
    return Sweeps(population, shape, members.positions, jnp.int32(0), zero, jnp.zeros(2, float), jnp.ones((), bool))


@quick_jit
def _propose(key: Array, sweeps: Sweeps) -> Proposals:
    shape, old = sweeps.shape, sweeps.population.members.positions
    count, size = old.shape
    key = jax.random.fold_in(key, sweeps.population.draw + 2)
    uniforms = jax.random.uniform(key, (count, size + DEGREES_OF_FREEDOM // 2 + 3), minval=jnp.finfo(float).eps)
    (kind, length, level), rest = uniforms[:, :3].T, uniforms[:, 3:]
    steps = _times(2**0.5 * jax.lax.erf_inv(2 * rest[:, :size] - 1), shape.root)
    chi_squared = -2 * jnp.log(rest[:, size:]).sum(axis=1)
    independent = shape.mean + steps * jnp.sqrt(DEGREES_OF_FREEDOM / chi_squared)[:, None]
    # Some steps are up to ten times shorter, for a posterior that is curved or has several modes.
    walked = old + steps * (2.38 / size**0.5 * 0.1 ** (length**3))[:, None]

    share = jnp.where(sweeps.jumps.sum() > 0, sweeps.jumps[0] / sweeps.jumps.sum(), 0.5)
    is_independent = kind < share.clip(LEAST_SHARE, 1 - LEAST_SHARE)
    correction = jnp.where(is_independent, shape.log_student(independent) - shape.log_student(old), 0)
    return Proposals(
        jnp.where(is_independent[:, None], independent, walked), is_independent, jnp.log(level) + correction
    )


@quick_jit
def _decide(sweeps: Sweeps, proposals: Proposals, runs: Run, log_z_before: Array, power: Array, wanted: int) -> Sweeps:
    population, shape = sweeps.population.counting(runs), sweeps.shape
    old, new = population.members, Members.of(proposals.positions, runs, log_z_before)
    accept = new.log_density(power) - old.log_density(power) > proposals.levels
    members = jax.vmap(select)(accept, new, old)

    kinds = jnp.stack([proposals.is_independent, ~proposals.is_independent])
    jumps = (kinds * shape.squares(members.positions - old.positions)).sum(axis=1) / kinds.sum(axis=1).clip(min=1)
    # Two independent draws lie 2 apart in mean square, for each parameter.
    correlation = 1 - shape.squares(members.positions - sweeps.origins).mean() / (2 * shape.mean.size)
    count = sweeps.num_moves + 1
    goes_on = jnp.where(wanted > 0, count < wanted, (correlation > CORRELATION) & (count < MAX_MOVES))
    population = population._replace(members=members, draw=population.draw + 3)
    accepted = sweeps.accepted + accept.mean(dtype=float)
    return Sweeps(population, shape, sweeps.origins, count, accepted, sweeps.jumps + jumps, goes_on)


def _times(rows: Array, matrix: Array) -> Array:
    return jnp.matmul(rows, matrix.T, precision="highest")
