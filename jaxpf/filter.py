"""The particle filter: the step of `jaxpf.engine`, applied to each row of a model's inputs.

It gives an unbiased estimate of Z and, if asked, the filtering means, each row's term of log Z, and the whole history.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.engine import (
    Settings,
    State,
    TracedModel,
    before_start,
    first_step,
    next_from_origin,
    next_step,
    over_rows,
    prepend,
    trace_model,
)
from jaxpf.engine.adaptation import tilt_of
from jaxpf.engine.gradients import checkpoint
from jaxpf.engine.gradients.refusals import watch_proposal
from jaxpf.engine.origin import origin_of, with_one_transition
from jaxpf.engine.quasi import first_quasi_step, next_quasi_step, quasi_resampler
from jaxpf.history import History
from jaxpf.means import KeepMeans, as_statistic, statistic_at, weighted_mean
from jaxpf.model import (
    FeynmanKac,
    Model,
    Panel,
    check_model,
    data_of,
    first_rows,
    require_whole_particles,
    row,
    unfinished_rows,
    untwisted,
    with_room,
)
from jaxpf.panels import each_series, keys_for
from jaxpf.protocols import Numbers, Particles, PyTree, Row
from jaxpf.randomness.noise import Purpose, Stream, noise_type
from jaxpf.resampling.few import for_few
from jaxpf.resampling.protocol import Scheme, identity
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.resampling.weights import log_product
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.failure import check_blocks, check_collapse, check_counts, check_run, check_states
from jaxpf.runtime.internal import as_data, is_plain_call, map_constant, unless_differentiated, vmap_size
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
        block_log_z: For a blocked model, each block's term of `log_z`. Its particles are equally weighted, and its
            `ess` is the least of the blocks'.
        block_ess: Each block's effective sample size, with axes (step, block), if `ess` is kept.
        block_log_increments: Each block's terms of `log_increments`, likewise.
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
    block_log_z: Array | None = None
    block_ess: Array | None = None
    block_log_increments: Array | None = None
    _collapses: Array | None = dataclasses.field(default=None, repr=False)

    def check(self) -> None:
        """Raises an error that names the step and the likely cause, if this run or any in this batch failed.

        It also objects to states or means that are NaN although the weights are sound, to counts that are too large
        for float32, and to last weights that have collapsed onto a few particles.
        """
        if self.block_log_z is not None:
            check_blocks(self.block_log_z, self._collapses, self.failed_at)
        if self.series_log_z is None:
            check_run(self.log_z, self.failed_at, particles=self.particles)
        else:
            check_run(self.series_log_z, self.failed_at, is_panel=True, particles=self.particles)
        check_states(self.particles, self.log_weights, self.means)
        check_counts(self.particles, self.log_weights)
        check_collapse(self.log_weights)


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
    keep_means: KeepMeans = None,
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
        ess_threshold: None resamples at every step; t in [0, 1] resamples when ESS < t·N. An array has a t for each
            step, and 0 forbids resampling before that step.
        gradient: The estimator that derivatives use: "pathwise", "score" or "marginal". It changes no value.
        discount: Below 1, each resampling shrinks the derivative carried from earlier steps: less variance, some bias.
        keep_ess: Keep each step's effective sample size.
        keep_means: A function of one state. Keep its weighted mean at each step. It may take `(x, u)`, to see that
            step's row of the model's `inputs`, or in a state-space model `(x, y, u)`, as `log_observation` does.
        keep_history: Keep every particle, weight and ancestor, from which `history.paths()` traces paths.
        keep_increments: Keep each observation's conditional log-likelihood, as `log_increments`.
        quasi: Sequential quasi-Monte Carlo, for a model with `noise_shape`. Ẑ is still unbiased, and in a few
            dimensions its variance falls far faster with N. The default resampler then keeps the particles' order, and
            so is plain systematic resampling.
    """
    options = {"resampler": resampler, "ess_threshold": ess_threshold, "gradient": gradient, "discount": discount}
    keeps = {"keep_ess": keep_ess, "keep_history": keep_history, "keep_increments": keep_increments, "quasi": quasi}
    given: dict[str, Any] = {"num_particles": num_particles, "keep_means": keep_means, **options, **keeps}
    if isinstance(model, Panel) or keep_history or not is_plain_call():
        return run_filter(key, model, **given)
    result = run_filter(key, model, is_padded=True, **given)
    return dataclasses.replace(result, **first_rows({name: getattr(result, name) for name in _BY_ROW}, model.num_steps))


_BY_ROW = "ess", "means", "log_increments", "block_ess", "block_log_increments"
# Padding that is shorter than this takes less time to run than to skip.
_LONG = 64


def run_filter(
    key: Array,
    model: Model,
    num_particles: int,
    *,
    is_padded: bool = False,
    resampler: ResamplerLike = "systematic_partition",
    ess_threshold: ArrayLike | None = None,
    gradient: str = "pathwise",
    discount: ArrayLike = 1.0,
    keep_means: KeepMeans = None,
    **flags: bool,
) -> FilterResult:
    """`particle_filter`. If it `is_padded`, one program serves many numbers of rows, but it has no derivative.

    What it keeps of each row then has further rows, which mean nothing. With `skips_padding` only log Z means
    anything, and a long series of a panel may stop after its last observation.
    """
    if isinstance(model, Panel):
        options = {"resampler": resampler, "ess_threshold": ess_threshold, "gradient": gradient, "discount": discount}
        given: dict[str, Any] = {"keep_means": keep_means, **options, **flags}
        one = lambda series, key: run_filter(key, series, num_particles, **given)
        size = check_count(num_particles, "num_particles")
        runs = each_series(one, model, keys_for(model, check_key(key)), num_particles=size)
        return dataclasses.replace(runs, log_z=runs.log_z.sum(), series_log_z=runs.log_z)
    check_model(model)
    size, has_origin = check_count(num_particles, "num_particles"), origin_of(model) is not None
    plan = _Plan(size, vmap_size(), has_origin, **{name: bool(on) for name, on in flags.items()})
    keep_means = as_statistic(keep_means, model)
    resampler = quasi_resampler(model, resampler) if plan.quasi else resampler
    settings = Settings.checked(model, resampler, ess_threshold, gradient, discount)
    if settings.uses_densities and not is_plain_call():
        watch_proposal(model, gradient)
    if plan.keep_history:
        require_whole_particles(model, "Tracing paths")
        settings.resampler.require_parents("Tracing paths")
    model, num_rows = with_room(model) if is_padded else (model, None)
    return _filter(check_key(key), model, num_rows, settings, keep_means, plan=plan)


class _Plan(NamedTuple):
    """The options that shape the compiled program."""

    size: int
    batch: int | None
    """The filters that run together under `vmap`, as far as that shows."""
    has_origin: bool
    keep_ess: bool = False
    keep_history: bool = False
    keep_increments: bool = False
    quasi: bool = False
    skips_padding: bool = False


@compiled_afresh
def _filter(
    key: Array, model: FeynmanKac, num_rows: Numbers | None, settings: Settings, statistic: PyTree, *, plan: _Plan
) -> FilterResult:
    """`num_rows` holds how many of the rows count, if not all."""
    model, stop = with_one_transition(model) if plan.has_origin else model, None if num_rows is None else num_rows[0]
    needs_filtering_law = statistic is not None or plan.keep_increments
    is_padded = model.observation is not None and model.observation.is_padded
    is_needed = unfinished_rows(model) if plan.skips_padding and is_padded and model.num_steps > _LONG else None

    def traced_run(model: FeynmanKac) -> FilterResult:
        """If the user's functions trace to programs seen before, the filter around them is not traced again."""
        u, tilt = one_row(model.inputs), tilt_of(model) if needs_filtering_law else None
        traced = trace_model(
            model, u, settings.uses_densities, with_origin=plan.has_origin and not plan.quasi, takes_blocks=True
        )
        x, ready = traced.initial.result, settings.traced(plan.size, traced.weight_dtype)
        of_row = None if statistic is None else as_data(Partial(statistic_at, statistic), x, u)
        kept = of_row, None if tilt is None else as_data(tilt, x, u)
        run = functools.partial(_run_from_origin if traced.origin and stop is None else _run, plan)
        result = with_automatic_axes(run, key, traced, model.inputs, stop, is_needed, ready, kept)
        return dataclasses.replace(result, log_increments=_at_readings(model, result.log_increments))

    run = traced_run(model)
    means, ess = run.means or (None, None)
    if model.steering is not None and needs_filtering_law:
        # Twisted particles lie where later data will want them, which can be far from the filtering law. So a plain
        # run gives the increments and, at each step but the last, the mean too if its weights are the more even.
        plain = traced_run(untwisted(model))
        run = dataclasses.replace(run, log_increments=plain.log_increments)
        if statistic is not None:
            is_plain = (plain.means[1] > ess).at[-1 if stop is None else stop - 1].set(False)
            means = jax.vmap(select)(is_plain, plain.means[0], means)
    return dataclasses.replace(run, means=means)


def _run_from_origin(plan: _Plan, *arguments: PyTree) -> FilterResult:
    """A loop that begins at an origin has no derivative, so that is the ordinary loop's."""
    return unless_differentiated(functools.partial(_run, plan), _Ordinary(plan), *arguments)


@dataclasses.dataclass(frozen=True)
class _Ordinary:
    plan: _Plan

    def __call__(self, key: Array, model: TracedModel, *others: PyTree) -> FilterResult:
        return _run(self.plan, key, dataclasses.replace(model, origin=None), *others)


@jax.jit(static_argnums=0)
def _run(
    plan: _Plan,
    key: Array,
    model: TracedModel,
    inputs: Row,
    stop: Array | None,
    is_needed: Array | None,
    settings: Settings,
    kept: PyTree,
) -> FilterResult:
    """`kept` is the function `keep_means` and the model's tilt. Each mean comes with its effective sample size."""
    keep_means, tilt = kept
    num_steps, is_scheme = len(jax.tree.leaves(inputs)[0]), isinstance(settings.resampler, Scheme)
    if (weighed := model.weighed) is not None and not settings.uses_densities:
        x = model.initial.result
        weighed = weighed.for_run(
            plan.size, plan.batch, num_steps, noise_type(model.noise_shape, x), x, one_row(inputs)
        )
        model = dataclasses.replace(model, weighed=weighed)
        settings = dataclasses.replace(settings, resampler=for_few(settings.resampler)) if weighed.is_few else settings
    start, advance = (first_quasi_step, next_quasi_step) if plan.quasi else (first_step, next_step)

    def untilted(state: State, u: Row) -> tuple[Array, ArrayLike]:
        """The normalised log weights of the filtering law, and what taking a look-ahead out adds to log Z."""
        if tilt is None:
            return state.log_weights, 0
        tilts = map_living(lambda x: tilt(x, u), state.log_weights, state.particles)
        log_weights = log_product(state.log_weights, -tilts)
        return jax.nn.log_softmax(log_weights), jax.nn.logsumexp(log_weights)

    def means(state: State, log_weights: Array, u: Row) -> PyTree:
        if keep_means is None:
            return None
        mean = weighted_mean(log_weights, map_living(lambda x: keep_means(x, u), log_weights, state.particles))
        return state.unless_failed((mean, 1 / jnp.exp(2 * lax.stop_gradient(log_weights)).sum()))

    def keep(state: State, ancestors: Array, u: Row) -> PyTree:
        log_weights, log_factor = untilted(state, u)
        history = History(state.particles, state.log_weights, ancestors) if plan.keep_history else None
        log_z = (state.banked, state.weights.log_mean + log_factor) if plan.keep_increments else None
        by_block = state.blocks and (
            state.blocks.ess if plan.keep_ess else None,
            state.blocks.increments if plan.keep_increments else None,
        )
        return state.ess if plan.keep_ess else None, means(state, log_weights, u), history, log_z, by_block

    def step(state: State, u: Row) -> tuple[State, PyTree]:
        if model.origin is None:
            state, ancestors = advance(settings, model, state, u)
        else:
            own = select(state.stream.step < 0, model.origin.first_row(u), u)
            state, ancestors = next_from_origin(settings, model, state, own, first_noise)
        return state, keep(state, ancestors, u)

    first_row = row(inputs, 0)
    if model.origin is not None:
        stream = Stream.start(key)
        origin = map_constant(lambda key: model.origin.origin(key, first_row))
        first_noise, particles = origin(stream.keys(Purpose.MOVE, plan.size))
        span = None if stop is None else (0, stop)
        last, kept = over_rows(step, before_start(model, stream, particles), inputs, span=span)
    else:
        first = start(settings, model, key, plan.size, first_row)
        # What a derivative stores of a step is known only for a plain scheme, with no function of a user's to keep.
        is_plain = keep_means is None and plan.batch is None and checkpoint.is_small(first, num_steps)
        is_small = is_scheme and is_needed is None and (is_plain or (weighed is not None and weighed.fits_whole))
        span = None if stop is None else (0, stop - 1)
        rows, is_needed = row((inputs, is_needed), slice(1, None))
        last, kept = over_rows(step, first, rows, span=span, in_segments=not is_small, is_needed=is_needed)
        kept = prepend(keep(first, identity(plan.size), first_row), kept)
    ess, kept_means, history, log_zs, by_block = kept
    whole = last.log_z, last.particles, last.log_weights, last.failed_at, ess, kept_means, history
    blocks = () if last.blocks is None else (last.blocks.log_z, *by_block, last.blocks.collapses)
    return FilterResult(*whole, log_zs and _increments(last, *log_zs), None, *blocks)


def _increments(last: State, banked: CompensatedSum, rest: Array) -> Array:
    """From the parts of each step's log Z, since differences of their sum would lose digits. NaN after a failure."""
    change = lambda x: jnp.diff(x, prepend=jnp.zeros(1, x.dtype))
    increments, steps = change(banked.value) - change(banked.error) + change(rest), jnp.arange(rest.size)
    failed = jnp.where(steps == last.failed_at, last.failure, jnp.nan)
    return jnp.where((last.failed_at < 0) | (steps < last.failed_at), increments, failed)


def _at_readings(model: FeynmanKac, increments: Array | None) -> Array | None:
    """The terms of the steps towards a reading mean nothing apart, so they go to that reading."""
    if increments is None or model.proposal is None or model.proposal.is_under_way is None:
        return increments
    is_under_way, steps = jax.vmap(model.proposal.is_under_way)(data_of(model.inputs)), jnp.arange(len(increments))
    arrivals = lax.cummin(jnp.where(is_under_way, steps[-1], steps), reverse=True)
    return jnp.zeros_like(increments).at[arrivals].add(increments)
