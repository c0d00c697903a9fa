"""SMC²: the posterior of a model's parameters, and its evidence, after each observation."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.inference.constraints import Constraints
from jaxpf.inference.smc2 import driver
from jaxpf.inference.smc2.advance import Tuning
from jaxpf.inference.smc2.control import call_once, quick_jit
from jaxpf.inference.smc2.diagnostics import doubts, failure
from jaxpf.inference.smc2.filters import Filters
from jaxpf.inference.smc2.futures import Posterior, forecast_from
from jaxpf.inference.smc2.resuming import resumed, size_of
from jaxpf.inference.smc2.rows import Rows
from jaxpf.inference.smc2.state import Population, SMC2State
from jaxpf.inference.smc2.target import Target
from jaxpf.inference.summary import as_text, summarise
from jaxpf.model import FeynmanKac, row
from jaxpf.models.simulation import Forecast
from jaxpf.replicates import Progress
from jaxpf.resampling.schemes import ResamplerLike, as_resampler
from jaxpf.runtime.arguments import check_count, check_key, check_range
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.staging import is_traced
from jaxpf.twisting.diagnostics import warn_of

if TYPE_CHECKING:
    import pandas as pd

# By default, N may grow by this factor.
GROWTH = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SMC2Result:
    """What `smc2` returns. What is given for each step covers all the model's rows, those of a resumed run included.

    Attributes:
        samples: The parameter particles after the last row: a pytree like a draw of the prior, with an axis in front.
        log_weights: Their normalised log weights; NaN after a failure.
        log_evidence: For each step, the log marginal likelihood of the rows so far.
        means: For each step, the parameters' posterior means given the rows so far.
        sds: Their posterior standard deviations.
        ess: For each step, the parameter particles' effective sample size before any resampling.
        acceptance_rate: For each step, the share of its PMMH moves that were accepted; NaN if it had none.
        num_moves: For each step, how many moves each parameter particle made.
        num_particles: For each step, the filters' N.
        num_died: How many filters lost all their particles, those of proposals included.
        failed_at: The step at which no parameter particle had weight left, else −1.
        state: What `smc2(..., resume=state)` goes on from.
    """

    samples: Any
    log_weights: Array
    log_evidence: Array
    means: Any
    sds: Any
    ess: Array
    acceptance_rate: Array
    num_moves: Array
    num_particles: Array
    num_died: Array
    failed_at: Array
    state: SMC2State = dataclasses.field(repr=False)

    def __repr__(self) -> str:
        weights: Any = self.log_weights
        if not isinstance(weights, jax.Array | np.ndarray) or is_traced(weights) or weights.ndim != 1:
            return f"SMC2Result(log_weights={getattr(weights, 'shape', weights)}, ...)"
        if self.failed_at >= 0:
            return f"SMC2Result: failed at step {self.failed_at}"
        heading = f"{weights.size:,} samples after {len(self.ess):,} rows, log evidence {self.log_evidence[-1]:.2f}"
        return f"SMC2Result: {heading}\n{as_text(self.summary())}"

    def check(self) -> None:
        """Raises if every filter failed. Warns of collapsed weights, stuck moves, NaNs and draws outside the prior.

        It also says if the last twist was dropped.
        """
        if problem := failure(self.state):
            raise ValueError(problem)
        for doubt in doubts(self.state):
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        if (twist := self.state.population.twist) is not None:
            warn_of(twist.outcome, stacklevel=2)

    def summary(self) -> "pd.DataFrame":
        """A table of the last posterior's means, standard deviations and quantiles, with a row for each parameter."""
        return summarise(self.samples, 1, self.log_weights)

    def forecast(
        self, key: Array, build_model: Callable[[Any], FeynmanKac], future: Any, *, num_draws: int = 1000
    ) -> Forecast:
        """Draws of the future, each with parameters of its own and a last state from their filter.

        Args:
            key: A PRNG key.
            build_model: The function that `smc2` was given.
            future: As in `jaxpf.online.forecast`.
            num_draws: The number of futures.
        """
        if self.log_weights.ndim != 1:
            raise ValueError("This is a batch of results. Forecast from one at a time, or use vmap.")
        filters, count = self.state.population.members.filters, check_count(num_draws, "num_draws")
        posterior = Posterior(self.samples, self.log_weights, filters.particles, filters.weights.log, self.ess.size)
        return forecast_from(check_key(key), build_model, posterior, future, count)


@own_modes()
def smc2(
    key: Array,
    build_model: Callable[[Any], FeynmanKac],
    log_prior: Callable[[Any], Array] | Mapping[str, Any],
    draw_prior: Callable[[Array], Any] | None = None,
    *,
    num_samples: int,
    num_particles: int,
    max_particles: int | None = None,
    min_acceptance: float = 0.2,
    move_threshold: ArrayLike = 0.5,
    num_moves: int | None = None,
    resampler: ResamplerLike = "systematic_partition",
    ess_threshold: ArrayLike | None = None,
    twist: bool = False,
    quasi: bool = False,
    constraints: Constraints | None = None,
    resume: SMC2State | None = None,
    progress: Progress | None = None,
) -> SMC2Result:
    """The posterior and the log evidence after each row, by SMC² (Chopin, Jacob and Papaspiliopoulos, 2013).

    Each parameter particle owns a filter, and is weighted by its likelihood. When the weights grow uneven, the
    particles are resampled and moved by PMMH on the rows so far. A row that says too much at once is tempered.

    Args:
        key: A PRNG key.
        build_model: Parameters -> model. The parameters are traced.
        log_prior: Parameters -> log density, up to a constant, or a dict of NumPyro distributions as in `pmmh`.
        draw_prior: Key -> one set of parameters, drawn from that same prior. NumPyro's distributions need none.
        num_samples: The number of parameter particles. They spread over JAX's devices.
        num_particles: N, the number of particles that each filter starts with.
        max_particles: The most that N may be raised to; by default 32 times `num_particles`. Under `jit` or `vmap`,
            N cannot change.
        min_acceptance: N is raised when a step's moves are accepted less often than this, and log Z is noisy.
        move_threshold: The parameter particles are moved when their ESS is below this share of `num_samples`.
        num_moves: How many PMMH moves follow a resampling. By default they go on until the particles have mixed.
        resampler: As in `particle_filter`.
        ess_threshold: As in `particle_filter`.
        twist: Twist each filter for the rows so far, as `jaxpf.twist` does. Far fewer particles then do.
        quasi: As in `particle_filter`.
        constraints: As in `pmmh`. `draw_prior` too has the natural scale, and returns the value of a "fixed" parameter.
        resume: An earlier result's `state`. The model must have the same rows as it had then, followed by any new ones.
        progress: Called with the number of rows just finished. Not under `jit`.
    """
    key, num_samples = check_key(key), check_count(num_samples, "num_samples", 2)
    size = check_count(num_particles, "num_particles")
    most = GROWTH * size if max_particles is None else check_count(max_particles, "max_particles", size)
    check_range(min_acceptance, "min_acceptance", 0, 1)
    check_range(move_threshold, "move_threshold", 0, 1)
    tuning = Tuning(move_threshold, None if num_moves is None else check_count(num_moves, "num_moves"))
    as_resampler(resampler).require_parents("SMC², for an unbiased Z,")

    draw = functools.partial(Target.drawn, build_model, log_prior, draw_prior, constraints, num_samples)
    target, positions = draw(key)
    options = _options(target, num_samples, resampler, ess_threshold, bool(twist), bool(quasi))
    reached = size if resume is None else size_of(resume, options)
    rows = Rows.of(target, positions if resume is None else resume.witness.position[None])
    filters = Filters(key, target, rows, resampler, ess_threshold, bool(quasi), bool(twist), reached)
    growth = driver.Growth(min_acceptance, most, lambda key: draw(key)[1])
    population, is_misfit = driver.start(filters, positions), jnp.zeros((), bool)
    if resume is not None:
        population, is_misfit = resumed(resume, rows, population)
    if size > reached:
        filters = dataclasses.replace(filters, size=size)
        population = driver.start_again(filters, growth, population, jnp.minimum(population.done, rows.count - 1))
    if max_particles not in (None, size) and is_traced((population, tuning, filters.programs)):
        raise TypeError(
            "max_particles lets N grow, which changes the size of arrays, so it cannot work under jit or vmap. Leave "
            "it out, or call smc2 outside them."
        )

    population = driver.run(filters, tuning, growth, population, progress)
    # Only this last program, which is small, depends on the number of rows.
    public = call_once(functools.partial(_by_name, target, rows.count), *_outputs(population))
    judged = jnp.asarray(min_acceptance, float), jnp.asarray(num_moves is not None)
    return SMC2Result(**public, state=SMC2State(population, rows.witness, is_misfit, *judged, options))


def _options(target: Target, num_samples: int, resampler: Any, threshold: Any, twist: bool, quasi: bool) -> Any:
    """The estimates that a run holds belong to one kind of filter, and its positions to one set of constraints."""
    return (
        ("num_samples", num_samples),
        ("set of parameters", str(jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", target.natural))),
        ("set of constraints", str(dict(target.space.bounds))),
        ("resampler", resampler if isinstance(resampler, str) else "a function"),
        ("ess_threshold", "traced" if is_traced(threshold) else threshold and float(threshold)),
        ("twist", twist),
        ("quasi", quasi),
    )


@quick_jit
def _outputs(population: Population) -> tuple[Any, ...]:
    records, has_failed = population.records, population.failed_at >= 0
    log_weights = jnp.where(has_failed, jnp.nan, jax.nn.log_softmax(population.current_log_weights))
    is_lost = has_failed & (jnp.arange(records.ess.size) >= population.failed_at)
    lost = jnp.where(population.failures[1] > 0, jnp.nan, -jnp.inf)
    records = records._replace(log_evidence=jnp.where(is_lost, lost, records.log_evidence))
    rest = {"log_weights": log_weights, "num_died": population.failures[0], "failed_at": population.failed_at}
    return population.members.values, records, rest


def _by_name(target: Target, count: int, values: Array, records: Any, rest: dict[str, Array]) -> dict[str, Any]:
    records = row(records, slice(count))
    records = records._replace(means=target.by_name(records.means), sds=target.by_name(records.sds))
    return {"samples": target.by_name(values)} | records._asdict() | rest
