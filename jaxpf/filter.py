"""The particle filter: the step of `jaxpf.engine`, scanned over a model's inputs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.engine import Settings, State, TracedModel, first_step, next_step, trace_model
from jaxpf.engine.gradients import checkpoint
from jaxpf.engine.quasi import first_quasi_step, next_quasi_step, quasi_resampler
from jaxpf.history import History
from jaxpf.model import FeynmanKac, TiltedPotential, TwistedPotential, check_model, row, untwisted
from jaxpf.resampling.protocol import Scheme, identity
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.resampling.weights import log_product
from jaxpf.runtime.arguments import check_count, check_function_of_state, check_key
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.failure import check_run, check_states
from jaxpf.runtime.layout import particle_axes, turned, turned_back
from jaxpf.runtime.programs import as_data
from jaxpf.runtime.sharding import with_automatic_axes
from jaxpf.runtime.staging import one_row
from jaxpf.runtime.tangents import map_living
from jaxpf.runtime.traces import under_vmap
from jaxpf.runtime.trees import select


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FilterResult:
    """What `particle_filter` returns.

    Attributes:
        log_z: The log of an unbiased estimate of Z. It is −inf if every weight was zero, NaN if one was NaN or +inf.
        particles: The last step's particles.
        log_weights: Their normalised log weights; NaN after a failure.
        failed_at: The first step that failed, else −1.
        ess: The effective sample size at each step, if kept.
        means: The weighted mean at each step of the function `keep_means`, if given.
        history: Every step's particles, weights and ancestors, if kept.
    """

    log_z: Array
    particles: Any
    log_weights: Array
    failed_at: Array
    ess: Array | None = None
    means: Any = None
    history: History | None = None

    def check(self) -> None:
        """Raises an error that names the step and the likely cause, if this run or any in this batch failed.

        It also objects to states or means that are NaN although the weights are sound.
        """
        check_run(self.log_z, self.failed_at)
        check_states(self.particles, self.log_weights, self.means)


def particle_filter(
    key: Array,
    model: FeynmanKac,
    num_particles: int,
    *,
    resampler: ResamplerLike = "systematic_partition",
    ess_threshold: ArrayLike | None = None,
    gradient: str = "pathwise",
    discount: ArrayLike = 1.0,
    keep_ess: bool = False,
    keep_means: Callable[[Any], Any] | None = None,
    keep_history: bool = False,
    quasi: bool = False,
) -> FilterResult:
    """Runs a particle filter. Unless something is kept, memory does not grow with the number of steps.

    Args:
        key: A PRNG key.
        model: The model.
        num_particles: N, the number of particles.
        resampler: A name in `jaxpf.resampling.SCHEMES`, or a function `(key, log_weights) -> ancestors`.
        ess_threshold: None resamples at every step; t in [0, 1] resamples when ESS < t·N.
        gradient: The estimator that derivatives use: "pathwise", "score" or "marginal". It changes no value.
        discount: Below 1, each resampling shrinks the derivative carried from earlier steps: less variance, some bias.
        keep_ess: Keep each step's effective sample size.
        keep_means: A function of one state. Keep its weighted mean at each step.
        keep_history: Keep every particle, weight and ancestor, from which `history.paths()` traces paths.
        quasi: Sequential quasi-Monte Carlo, for a model with `noise_shape`. Ẑ is still unbiased, and in a few
            dimensions its variance falls far faster with N. The default resampler then keeps the particles' order, and
            so is plain systematic resampling.
    """
    check_model(model)
    keep_means = check_function_of_state(keep_means, "keep_means")
    resampler = quasi_resampler(model, resampler) if quasi else resampler
    settings = Settings.checked(model, resampler, ess_threshold, gradient, discount)
    if keep_history:
        settings.resampler.require_parents("Tracing paths")
    size = check_count(num_particles, "num_particles")
    flags = {"keep_ess": keep_ess, "keep_history": keep_history, "is_batched": under_vmap()}
    return _filter(check_key(key), model, settings, keep_means, size=size, quasi=bool(quasi), **flags)


def weighted_mean(log_weights: Array, values: Any) -> Any:
    """The mean over the leading axis of each leaf. A particle of zero weight counts for nothing, even if it is NaN."""
    weights = jnp.exp(log_weights)

    def mean(x: Array) -> Array:
        column = weights.reshape(-1, *[1] * (x.ndim - 1))
        return (column * jnp.where(column == 0, 0, x)).sum(axis=0)

    return jax.tree.map(mean, values)


@compiled_afresh
def _filter(
    key: Array, model: FeynmanKac, settings: Settings, keep_means: Any, *, size: int, **flags: bool
) -> FilterResult:
    run = _traced_run(key, model, settings, keep_means, size, **flags)
    if keep_means is None:
        return run
    means, ess = run.means
    if isinstance(model.log_potential, TwistedPotential):
        # Twisted particles lie where later data will want them, which can be far from the filtering law. So at each
        # step but the last, a plain run gives the mean instead if its weights are the more even.
        plain_means, plain_ess = _traced_run(key, untwisted(model), settings, keep_means, size, **flags).means
        is_better = (plain_ess > ess).at[-1].set(False)
        means = jax.vmap(select)(is_better, plain_means, means)
    return dataclasses.replace(run, means=means)


def _traced_run(
    key: Array, model: FeynmanKac, settings: Settings, keep_means: Any, size: int, **flags: bool
) -> FilterResult:
    """Traces the user's functions. If they give programs seen before, the filter around them is not traced again."""
    u, tilt = one_row(model.inputs), None
    traced = trace_model(model, u, settings.uses_densities)
    if keep_means is not None:
        keep_means = as_data(keep_means, traced.initial.result)
        if isinstance(model.log_potential, TiltedPotential):
            tilt = as_data(Partial(type(model.log_potential).tilt, model.log_potential), traced.initial.result, u)
    run, settings = functools.partial(_run, num_particles=size, **flags), settings.traced(size, traced.weight_dtype)
    return with_automatic_axes(run, key, traced, model.inputs, settings, keep_means, tilt)


@functools.partial(jax.jit, static_argnames=("num_particles", "keep_ess", "keep_history", "is_batched", "quasi"))
def _run(
    key: Array,
    model: TracedModel,
    inputs: Any,
    settings: Settings,
    keep_means: Callable[[Any], Any] | None,
    tilt: Any,
    num_particles: int,
    keep_ess: bool,
    keep_history: bool,
    is_batched: bool,
    quasi: bool,
) -> FilterResult:
    """Its `means` come with the effective sample size behind each."""
    start, advance = (first_quasi_step, next_quasi_step) if quasi else (first_step, next_step)

    def means(state: State, u: Any) -> Any:
        if keep_means is None:
            return None
        log_weights = state.log_weights
        if tilt is not None:
            tilts = map_living(lambda x: tilt(x, u), log_weights, state.particles)
            log_weights = jax.nn.log_softmax(log_product(log_weights, -tilts))
        mean = weighted_mean(log_weights, map_living(keep_means, log_weights, state.particles))
        return state.unless_failed((mean, 1 / jnp.exp(2 * lax.stop_gradient(log_weights)).sum()))

    def keep(state: State, ancestors: Array, u: Any) -> tuple[Any, Any, Any]:
        ess = state.ess if keep_ess else None
        return ess, means(state, u), History(state.particles, state.log_weights, ancestors) if keep_history else None

    def step(state: State, u: Any) -> tuple[State, Any]:
        state, ancestors = advance(settings, model, turn(turned_back, state), u)
        return turn(turned, state), keep(state, ancestors, u)

    first_row = row(inputs, 0)
    first = start(settings, model, key, num_particles, first_row)
    turn = lambda way, state: state._replace(particles=way(state.particles, particle_axes(first.particles)))
    # What a derivative stores of a step is known only for a plain scheme, with no function of a user's to keep.
    is_plain = isinstance(settings.resampler, Scheme) and keep_means is None and not is_batched
    scan = lax.scan if is_plain and checkpoint.is_small(first, len(jax.tree.leaves(inputs)[0])) else checkpoint.scan
    last, kept = scan(step, turn(turned, first), row(inputs, slice(1, None)))
    last = turn(turned_back, last)
    kept = prepend(keep(first, identity(num_particles), first_row), kept)
    return FilterResult(last.log_z, last.particles, last.log_weights, last.failed_at, *kept)


def prepend(first: Any, rest: Any) -> Any:
    """Step 0's values in front of those that a scan stacked."""
    return jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), first, rest)
