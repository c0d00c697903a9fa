"""The filter for data that arrive one row at a time. For the same key it makes the draws of `particle_filter`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxpf.engine import Settings, State, first_step, next_step, trace_model
from jaxpf.engine.gradients import checkpoint
from jaxpf.filter import prepend, weighted_mean
from jaxpf.model import FeynmanKac, check_model, row
from jaxpf.models.adapted import unadapted
from jaxpf.models.arrivals import as_row, latest_row, look_ahead
from jaxpf.models.simulation import Forecast, forecast
from jaxpf.randomness.noise import Stream
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count, check_function_of_state, check_key
from jaxpf.runtime.failure import check_run
from jaxpf.runtime.tangents import map_living
from jaxpf.smoothing.protocol import Smoother

__all__ = ["Forecast", "OnlineState", "Trace", "forecast", "init", "run", "step"]


class _Options(NamedTuple):
    settings: Settings
    keep_means: Callable[[Any], Any] | None
    smoother: Smoother | None
    smoother_secret: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OnlineState:
    """The filter after the rows so far: a pytree of fixed size. Its weights never include a look-ahead.

    Attributes:
        log_z: The log of an unbiased estimate of Z for the rows so far.
        particles: The latest step's particles.
        log_weights: Their normalised log weights; NaN after a failure.
        failed_at: The first step that failed, else −1.
        ess: The latest step's effective sample size.
        means: The weighted mean of the function `keep_means`, if given.
        smoothed: The estimate of the `smoother`, if given.
    """

    log_z: Array
    particles: Any
    log_weights: Array
    failed_at: Array
    ess: Array
    means: Any
    smoothed: Any
    _filter: State = dataclasses.field(repr=False)
    _carried: Any = dataclasses.field(repr=False)
    _options: _Options = dataclasses.field(repr=False)

    def check(self) -> None:
        """Raises an error that names the step and the likely cause, if this run or any in this batch failed."""
        check_run(self.log_z, self.failed_at)
        if self._options.smoother is not None:
            self._options.smoother.check(self.smoothed)


class Trace(NamedTuple):
    """These attributes of the `OnlineState` after each row, with time in front."""

    log_z: Array
    ess: Array
    means: Any
    smoothed: Any


def init(
    key: Array,
    model: FeynmanKac,
    num_particles: int,
    u: Any,
    *,
    resampler: ResamplerLike = "systematic_partition",
    ess_threshold: ArrayLike | None = None,
    gradient: str = "pathwise",
    discount: ArrayLike = 1.0,
    keep_means: Callable[[Any], Any] | None = None,
    smoother: Smoother | None = None,
) -> OnlineState:
    """Step 0, on the row `u`. The model's own inputs only show what a row looks like.

    For a state-space model in any form, a row is `y`, or `(y, covariates)`. `smoother` is `jaxpf.smoothing.paris(…)`
    or `jaxpf.smoothing.fixed_lag(…)`. The other options are those of `particle_filter`, and the state remembers them.
    """
    check_model(model)
    settings = Settings.checked(model, resampler, ess_threshold, gradient, discount)
    keep_means = check_function_of_state(keep_means, "keep_means")
    if smoother is not None:
        if not isinstance(smoother, Smoother):
            raise TypeError(f"smoother is {smoother!r}; make one with jaxpf.smoothing.paris or fixed_lag.")
        settings.resampler.require_parents("A smoother")
    size, u = check_count(num_particles, "num_particles"), as_row(model, u)
    return _init(check_key(key), _without_inputs(model), size, u, settings, keep_means, smoother)


def step(state: OnlineState, model: FeynmanKac, u: Any) -> OnlineState:
    """The state after one more row. The old state stays valid, and the model's parameters may change between rows."""
    if not isinstance(state, OnlineState):
        raise TypeError(f"state is a {type(state).__name__}; it must come from jaxpf.online.init, step or run.")
    check_model(model)
    u = as_row(model, u)
    return _step(state, _without_inputs(model), u)


def run(key: Array, model: FeynmanKac, num_particles: int, **options: Any) -> tuple[OnlineState, Trace]:
    """`init` and then `step` over the model's own inputs, in one compiled loop. `options` are those of `init`.

    It returns the last state, from which `step` can go on, and what was estimated after each row.
    """
    check_model(model)
    data = unadapted(model).inputs
    return _run(init(key, model, num_particles, row(data, 0), **options), _without_inputs(model), data)


def _without_inputs(model: FeynmanKac) -> FeynmanKac:
    """Their length would otherwise be part of the compiled program."""
    return dataclasses.replace(model, inputs=None)


@functools.partial(jax.jit, static_argnums=2)
def _init(
    key: Array, model: FeynmanKac, size: int, u: Any, settings: Settings, keep_means: Any, smoother: Smoother | None
) -> OnlineState:
    first_row = latest_row(model, u, is_first=True)
    state = first_step(settings, trace_model(model, first_row, settings.uses_densities), key, size, first_row)
    carried = None if smoother is None else smoother.start(unadapted(model), state, u)
    options = _Options(settings, keep_means, smoother, Stream.start(jax.random.fold_in(key, 1)).secret)
    return _report(state, carried, options)


@jax.jit
def _step(old: OnlineState, model: FeynmanKac, u: Any) -> OnlineState:
    options, before, carried = old._options, old._filter, None
    latest = latest_row(model, u)
    traced = trace_model(model, latest, options.settings.uses_densities, before.particles)
    state, ancestors = next_step(options.settings, traced, look_ahead(model, before, u), latest)
    if options.smoother is not None:
        stream = Stream(options.smoother_secret, state.stream.step)
        carried = options.smoother.update(stream, unadapted(model), old._carried, before, state, ancestors, u)
    return _report(state, carried, options)


@jax.jit
def _run(first: OnlineState, model: FeynmanKac, data: Any) -> tuple[OnlineState, Trace]:
    def advance(state: OnlineState, u: Any) -> tuple[OnlineState, Trace]:
        state = _step(state, model, u)
        return state, trace(state)

    trace = lambda state: Trace(state.log_z, state.ess, state.means, state.smoothed)
    last, later = checkpoint.scan(advance, first, row(data, slice(1, None)))
    return last, prepend(trace(first), later)


def _report(state: State, carried: Any, options: _Options) -> OnlineState:
    log_weights, keep_means, smoother = state.log_weights, options.keep_means, options.smoother
    means = (
        None if keep_means is None else weighted_mean(log_weights, map_living(keep_means, log_weights, state.particles))
    )
    smoothed = None if smoother is None else smoother.estimate(carried, state)
    return OnlineState(
        state.log_z, state.particles, log_weights, state.failed_at, state.ess, means, smoothed, state, carried, options
    )
