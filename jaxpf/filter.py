"""The particle filter: the step of `jaxpf.engine`, applied to each row of a model's inputs.

It gives an unbiased estimate of Z and, if asked, the filtering means, each row's term of log Z, and the whole history.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.engine import Settings, State, TracedModel, first_step, next_step, over_rows, prepend, trace_model
from jaxpf.engine.adaptation import tilt_of
from jaxpf.engine.gradients import checkpoint
from jaxpf.engine.quasi import first_quasi_step, next_quasi_step, quasi_resampler
from jaxpf.history import History
from jaxpf.model import FeynmanKac, Model, Panel, check_model, row, untwisted
from jaxpf.panels import each_series, keys_for
from jaxpf.protocols import Function, Particles, PyTree, Row, Statistic
from jaxpf.resampling.protocol import Scheme, identity
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.resampling.weights import log_product
from jaxpf.runtime.arguments import check_count, check_function_of_state, check_key
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.failure import check_run, check_states
from jaxpf.runtime.internal import as_data, under_vmap
from jaxpf.runtime.reductions import CompensatedSum
from jaxpf.runtime.sharding import with_automatic_axes
from jaxpf.runtime.tangents import map_living
from jaxpf.runtime.trees import frozen_pytree, one_row, select


@frozen_pytree
class FilterResult:
    """What `particle_filter` returns. For a panel, all but `log_z` have a row for each series in front.

    Attributes:
        log_z: The log of an unbiased estimate of Z. It is −inf if every weight was zero, NaN if one was NaN or +inf.
        particles: The last step's particles.
        log_weights: Their normalised log weights; NaN after a failure.
        failed_at: The first step that failed, else −1.
        ess: The effective sample size at each step, if kept.
        means: The weighted mean at each step of the function `keep_means`, if given.
        history: Every step's particles, weights and ancestors, if kept.
        log_increments: Each step's term of `log_z`, if kept: the log-likelihood of an observation given those before.
        series_log_z: For a panel, each series' term of `log_z`.
    """

    log_z: Array
    particles: Particles
    log_weights: Array
    failed_at: Array
    ess: Array | None = None
    means: PyTree = None
    history: History | None = None
    log_increments: Array | None = None
    series_log_z: Array | None = None

    def check(self) -> None:
        """Raises an error that names the step and the likely cause, if this run or any in this batch failed.

        It also objects to states or means that are NaN although the weights are sound.
        """
        if self.series_log_z is None:
            check_run(self.log_z, self.failed_at)
        else:
            check_run(self.series_log_z, self.failed_at, is_panel=True)
        check_states(self.particles, self.log_weights, self.means)


def particle_filter(
    key: Array,
    model: Model,
    num_particles: int,
    *,
    resampler: ResamplerLike = "systematic_partition",
    ess_threshold: ArrayLike | None = None,
    gradient: str = "pathwise",
    discount: ArrayLike = 1.0,
    keep_ess: bool = False,
    keep_means: Statistic | None = None,
    keep_history: bool = False,
    keep_increments: bool = False,
    quasi: bool = False,
) -> FilterResult:
    """Runs a particle filter. Unless something is kept, memory does not grow with the number of steps.

    Args:
        key: A PRNG key.
        model: The model. Each series of a panel gets a filter of its own, and they spread over JAX's devices.
        num_particles: N, the number of particles.
        resampler: A name in `jaxpf.resampling.SCHEMES`, or a function `(key, log_weights) -> ancestors`.
        ess_threshold: None resamples at every step; t in [0, 1] resamples when ESS < t·N.
        gradient: The estimator that derivatives use: "pathwise", "score" or "marginal". It changes no value.
        discount: Below 1, each resampling shrinks the derivative carried from earlier steps: less variance, some bias.
        keep_ess: Keep each step's effective sample size.
        keep_means: A function of one state. Keep its weighted mean at each step.
        keep_history: Keep every particle, weight and ancestor, from which `history.paths()` traces paths.
        keep_increments: Keep each observation's conditional log-likelihood, as `log_increments`.
        quasi: Sequential quasi-Monte Carlo, for a model with `noise_shape`. Ẑ is still unbiased, and in a few
            dimensions its variance falls far faster with N. The default resampler then keeps the particles' order, and
            so is plain systematic resampling.
    """
    keeps = {"keep_ess": keep_ess, "keep_history": keep_history, "keep_increments": keep_increments, "quasi": quasi}
    if isinstance(model, Panel):
        options = {"resampler": resampler, "ess_threshold": ess_threshold, "gradient": gradient, "discount": discount}
        run: Function = functools.partial(particle_filter, keep_means=keep_means)
        one = lambda series, key: run(key, series, num_particles, **options, **keeps)
        runs = each_series(one, model, keys_for(model, check_key(key)))
        return dataclasses.replace(runs, log_z=runs.log_z.sum(), series_log_z=runs.log_z)
    check_model(model)
    keep_means = check_function_of_state(keep_means, "keep_means")
    resampler = quasi_resampler(model, resampler) if quasi else resampler
    settings = Settings.checked(model, resampler, ess_threshold, gradient, discount)
    if keep_history:
        settings.resampler.require_parents("Tracing paths")
    size, flags = check_count(num_particles, "num_particles"), {name: bool(on) for name, on in keeps.items()}
    return _filter(check_key(key), model, settings, keep_means, plan=_Plan(size, under_vmap(), **flags))


def weighted_mean(log_weights: Array, values: PyTree) -> PyTree:
    """The mean over the leading axis of each leaf. A particle of zero weight counts for nothing, even if it is NaN."""
    weights = jnp.exp(log_weights)

    def mean(x: Array) -> Array:
        column = weights.reshape(-1, *[1] * (x.ndim - 1))
        return (column * jnp.where(column == 0, 0, x)).sum(axis=0)

    return jax.tree.map(mean, values)


class _Plan(NamedTuple):
    """The options that shape the compiled program."""

    size: int
    is_batched: bool
    keep_ess: bool
    keep_history: bool
    keep_increments: bool
    quasi: bool


@compiled_afresh
def _filter(key: Array, model: FeynmanKac, settings: Settings, statistic: PyTree, *, plan: _Plan) -> FilterResult:
    needs_filtering_law = statistic is not None or plan.keep_increments

    def traced_run(model: FeynmanKac) -> FilterResult:
        """If the user's functions trace to programs seen before, the filter around them is not traced again."""
        u, tilt = one_row(model.inputs), tilt_of(model) if needs_filtering_law else None
        traced = trace_model(model, u, settings.uses_densities)
        x, ready = traced.initial.result, settings.traced(plan.size, traced.weight_dtype)
        kept = None if statistic is None else as_data(statistic, x), None if tilt is None else as_data(tilt, x, u)
        return with_automatic_axes(functools.partial(_run, plan=plan), key, traced, model.inputs, ready, kept)

    run = traced_run(model)
    means, ess = run.means or (None, None)
    if model.steering is not None and needs_filtering_law:
        # Twisted particles lie where later data will want them, which can be far from the filtering law. So a plain
        # run gives the increments and, at each step but the last, the mean too if its weights are the more even.
        plain = traced_run(untwisted(model))
        run = dataclasses.replace(run, log_increments=plain.log_increments)
        if statistic is not None:
            means = jax.vmap(select)((plain.means[1] > ess).at[-1].set(False), plain.means[0], means)
    return dataclasses.replace(run, means=means)


@jax.jit(static_argnames="plan")
def _run(key: Array, model: TracedModel, inputs: Row, settings: Settings, kept: PyTree, plan: _Plan) -> FilterResult:
    """`kept` is the function `keep_means` and the model's tilt. Each mean comes with its effective sample size."""
    keep_means, tilt = kept
    start, advance = (first_quasi_step, next_quasi_step) if plan.quasi else (first_step, next_step)

    def untilted(state: State, u: Row) -> tuple[Array, ArrayLike]:
        """The normalised log weights of the filtering law, and what taking a look-ahead out adds to log Z."""
        if tilt is None:
            return state.log_weights, 0
        tilts = map_living(lambda x: tilt(x, u), state.log_weights, state.particles)
        log_weights = log_product(state.log_weights, -tilts)
        return jax.nn.log_softmax(log_weights), jax.nn.logsumexp(log_weights)

    def means(state: State, log_weights: Array) -> PyTree:
        if keep_means is None:
            return None
        mean = weighted_mean(log_weights, map_living(keep_means, log_weights, state.particles))
        return state.unless_failed((mean, 1 / jnp.exp(2 * lax.stop_gradient(log_weights)).sum()))

    def keep(state: State, ancestors: Array, u: Row) -> PyTree:
        log_weights, log_factor = untilted(state, u)
        history = History(state.particles, state.log_weights, ancestors) if plan.keep_history else None
        log_z = (state.banked, state.weights.log_mean + log_factor) if plan.keep_increments else None
        return state.ess if plan.keep_ess else None, means(state, log_weights), history, log_z

    def step(state: State, u: Row) -> tuple[State, PyTree]:
        state, ancestors = advance(settings, model, state, u)
        return state, keep(state, ancestors, u)

    first_row = row(inputs, 0)
    first = start(settings, model, key, plan.size, first_row)
    # What a derivative stores of a step is known only for a plain scheme, with no function of a user's to keep.
    is_plain = isinstance(settings.resampler, Scheme) and keep_means is None and not plan.is_batched
    is_small = is_plain and checkpoint.is_small(first, len(jax.tree.leaves(inputs)[0]))
    last, kept = over_rows(step, first, row(inputs, slice(1, None)), in_segments=not is_small)
    ess, kept_means, history, log_zs = prepend(keep(first, identity(plan.size), first_row), kept)
    increments = log_zs and _increments(last, *log_zs)
    return FilterResult(
        last.log_z, last.particles, last.log_weights, last.failed_at, ess, kept_means, history, increments
    )


def _increments(last: State, banked: CompensatedSum, rest: Array) -> Array:
    """From the parts of each step's log Z, since differences of their sum would lose digits. NaN after a failure."""
    change = lambda x: jnp.diff(x, prepend=jnp.zeros(1, x.dtype))
    increments, steps = change(banked.value) - change(banked.error) + change(rest), jnp.arange(rest.size)
    failed = jnp.where(steps == last.failed_at, last.failure, jnp.nan)
    return jnp.where((last.failed_at < 0) | (steps < last.failed_at), increments, failed)
