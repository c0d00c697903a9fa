"""`multilevel`: how far a model's time step takes its answers from those of continuous time."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.inference.evaluation import log_sums_without_each
from jaxpf.inference.multilevel.estimates import Estimate, Extrapolation, extrapolate
from jaxpf.inference.multilevel.pairs import run_pair
from jaxpf.inference.multilevel.result import MultilevelResult
from jaxpf.means import KeepMeans, as_statistic
from jaxpf.model import FeynmanKac
from jaxpf.models.halving import levels_of
from jaxpf.protocols import PyTree
from jaxpf.replicates import replicate
from jaxpf.runtime.arguments import check_count
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.system.progress import Progress


@own_modes()
def multilevel(
    key: Array,
    model: FeynmanKac,
    *,
    num_levels: int,
    num_particles: int,
    num_replicates: int,
    keep_means: KeepMeans = None,
    progress: Progress = None,
) -> MultilevelResult:
    """How log Z changes as the time step is halved, and its value for a step of zero, by coupled pairs of filters.

    Args:
        key: A PRNG key.
        model: One from `sde`, `bridge`, `path_integral`, `ou_box`, `cox` or `markov_process`. It may be guided.
        num_levels: Level l cuts each of the model's time steps in 2^l, for l from 0 to this. Each doubles the time.
        num_particles: N, for each filter. log Z should have a standard deviation of 1 or less.
        num_replicates: The number of pairs of filters for each difference. With under 20 the errors are rough.
        keep_means: As in `particle_filter`. Its filtering means are to be treated as log Z is.
        progress: As in `replicate`.
    """
    num_levels, size = check_count(num_levels, "num_levels", 1, 20), check_count(num_particles, "num_particles")
    levels, keep_means = levels_of(model), as_statistic(keep_means, model)

    def every_pair(key: Array) -> tuple[Array, PyTree]:
        pair = lambda at: run_pair(dataclasses.replace(levels, parts=at[1]), keep_means, size, at[0])
        return lax.map(pair, (jax.random.split(key, num_levels), 2 ** jnp.arange(num_levels, dtype=jnp.int32)))

    runs = replicate(every_pair, key, check_count(num_replicates, "num_replicates", 2), progress=progress)
    return _result(*runs, levels.longest_step)


@jax.jit
def _result(log_z: Array, by_row: PyTree, step: Array) -> MultilevelResult:
    """From estimates with the axes (replicate, pair, coarse or fine) in front."""
    means = by_row and by_row[1]
    of_z, of_means = _of_log_z(log_z), jax.tree.map(lambda x: _of_means(by_row[0], x), means)
    each = lambda name: jax.tree.map(lambda _, x: getattr(x, name), means, of_means)
    return MultilevelResult(
        of_z.limit,
        of_z.limit_error,
        of_z.differences,
        of_z.difference_errors,
        step / 2 ** jnp.arange(len(of_z.biases)),
        of_z.biases,
        of_z.bias_errors,
        log_z.swapaxes(0, 1),
        *map(each, ("limit", "limit_error", "differences", "difference_errors")),
    )


def _of_log_z(log_z: Array) -> Extrapolation:
    """It is Ẑ that is unbiased, so that is what the replicates average. The top is set aside to keep more digits."""
    top, count = log_z.max(axis=(0, 2), keepdims=True), len(log_z)
    whole, left_out = jax.nn.logsumexp(log_z - top, axis=0), log_sums_without_each(log_z - top)
    return extrapolate(Estimate(whole - jnp.log(count), left_out - jnp.log(count - 1)), top[0, -1, 0])


def _of_means(log_z: Array, means: Array) -> Extrapolation:
    """A filter's mean is biased, but not its product with Ẑ so far. So the replicates are weighted by that."""
    weights = jax.nn.softmax(log_z, axis=0).reshape(log_z.shape + (1,) * (means.ndim - log_z.ndim))
    means = jnp.where(weights == 0, 0, means)
    mean = (weights * means).sum(axis=0)
    return extrapolate(Estimate(mean, weights * (mean - means) / (1 - weights)))
