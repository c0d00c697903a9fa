"""`smc2`: the posterior of a model's parameters, and its evidence, after each observation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.inference.driver import drive
from jaxpf.inference.eager import quick_jit
from jaxpf.inference.parameters import Constraints
from jaxpf.inference.smc2.advance import Tuning
from jaxpf.inference.smc2.result import SMC2Result
from jaxpf.inference.smc2.sampler import Sampler
from jaxpf.inference.smc2.state import Population, Record, SMC2State
from jaxpf.inference.smc2.target import DrawPrior, FlatTarget, shaped
from jaxpf.inference.storage import PathLike
from jaxpf.inference.target import BuildModel, Prior
from jaxpf.model import row
from jaxpf.protocols import Numbers
from jaxpf.resampling.schemes import ResamplerLike, as_resampler
from jaxpf.runtime.arguments import check_count, check_key, check_range
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.system.progress import Progress
from jaxpf.runtime.trees import is_traced


class SMC2(Sampler[SMC2Result]):
    def report(self, state: SMC2State, records: None, earlier: SMC2Result | None) -> SMC2Result:
        now, named = state.population, functools.partial(shaped, self.flat.natural)
        count = self.rows.count if self.is_staged(state) else self.done(state)
        log_weights, by_row, num_died = jax.device_get(_outputs(now))
        by_row = row(by_row, slice(count))
        by_row = by_row._replace(means=named(by_row.means), sds=named(by_row.sds))
        others = {"num_died": num_died, "failed_at": now.failed_at, "state": state}
        return SMC2Result(named(now.members.values), log_weights, **by_row._asdict() | others)


@own_modes()
def smc2(
    key: Array,
    build_model: BuildModel,
    log_prior: Prior,
    draw_prior: DrawPrior | None = None,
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
    resume: SMC2Result | SMC2State | None = None,
    revisable: int = 32,
    progress: Progress = None,
    checkpoint: PathLike | None = None,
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
        resume: An earlier result, or its `state`. The model must have the rows that it had, followed by any new ones.
            If some have been revised, the run goes back to before the first of them.
        revisable: How many of the last rows a later call can revise without starting again. For that the state holds
            about log₂ of this many earlier populations, so 0 saves memory.
        progress: As in `pmmh`. It counts rows.
        checkpoint: As in `pmmh`. A call with more rows goes on from it.
    """
    key, num_samples = check_key(key), check_count(num_samples, "num_samples", 2)
    size = check_count(num_particles, "num_particles")
    most = None if max_particles is None else check_count(max_particles, "max_particles", size)
    check_range(min_acceptance, "min_acceptance", 0, 1)
    check_range(move_threshold, "move_threshold", 0, 1)
    tuning = Tuning(move_threshold, None if num_moves is None else check_count(num_moves, "num_moves"))
    as_resampler(resampler).require_parents("SMC², for an unbiased Z,")

    options = {"num_particles": size, "resampler": resampler, "ess_threshold": ess_threshold, "quasi": quasi}
    draw = lambda key: FlatTarget.drawn(key, build_model, log_prior, draw_prior, constraints, num_samples, **options)
    flat, positions = draw(key)
    # The estimates that a run holds belong to one kind of filter, and its positions to one set of constraints.
    kind = (
        ("num_samples", num_samples),
        ("set of parameters", str(jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", flat.natural))),
        ("set of constraints", str(dict(flat.target.space.bounds))),
        ("resampler", resampler if isinstance(resampler, str) else "a function"),
        ("ess_threshold", _in_words(flat.target.ess_threshold)),
        ("twist", bool(twist)),
        ("quasi", bool(quasi)),
    )
    own = tuning, min_acceptance, most, bool(twist), kind, flat, positions, lambda key: draw(key)[1]
    return drive(SMC2(key, flat.target, *own, check_count(revisable, "revisable", 0)), 0, resume, checkpoint, progress)


def _in_words(threshold: Numbers) -> str | float | None:
    """An array grows with the rows, so a resumed run's cannot be compared."""
    return "an array" if np.ndim(threshold) else "traced" if is_traced(threshold) else threshold and float(threshold)


@quick_jit
def _outputs(population: Population) -> tuple[Array, Record, Array]:
    records, has_failed = population.records, population.failed_at >= 0
    # While N is being raised, the new population has yet to reach the rows that are recorded.
    is_behind = population.done <= population.num_kept
    log_weights = jnp.where(has_failed | is_behind, jnp.nan, jax.nn.log_softmax(population.current_log_weights))
    is_lost = has_failed & (jnp.arange(records.ess.size) >= population.failed_at)
    lost = jnp.where(population.failures[1] > 0, jnp.nan, -jnp.inf)
    records = records._replace(log_evidence=jnp.where(is_lost, lost, records.log_evidence))
    return log_weights, records, population.failures[0]
