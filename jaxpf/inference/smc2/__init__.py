"""`smc2`: the posterior of a model's parameters, and its evidence, after each observation."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.engine.tracing import trace_dynamics
from jaxpf.filter import particle_filter
from jaxpf.inference.driver import drive
from jaxpf.inference.eager import quick_jit
from jaxpf.inference.mcmc.steered import trace_path
from jaxpf.inference.parameters import Constraints
from jaxpf.inference.predictive import each_draw, forecast_from
from jaxpf.inference.results import Course, Result, Table, object_to, summarise
from jaxpf.inference.smc2.advance import Tuning
from jaxpf.inference.smc2.diagnostics import doubts, failure
from jaxpf.inference.smc2.sampler import Sampler
from jaxpf.inference.smc2.state import Population, Record, SMC2State
from jaxpf.inference.smc2.target import DrawPrior, FlatTarget, shaped
from jaxpf.inference.storage import PathLike
from jaxpf.inference.target import BuildModel, Prior
from jaxpf.inference.witness import require_same_rows, row_digests
from jaxpf.model import FeynmanKac, check_model, row, untwisted
from jaxpf.models.simulation import Forecast
from jaxpf.protocols import Params, Particles, Path, Row
from jaxpf.resampling.schemes import ResamplerLike, as_resampler
from jaxpf.runtime.arguments import check_count, check_key, check_range
from jaxpf.runtime.failure import check_paths
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.system.progress import Progress
from jaxpf.runtime.trees import arranged_like, frozen_pytree, is_traced, one_row, repeated
from jaxpf.twisting.diagnostics import warn_of
from jaxpf.twisting.fitting import follow_or_drop
from jaxpf.twisting.twisted import first_moves, with_tails, with_twist

# The filters for latent paths are this many times as large as those of the run.
PATH_FACTOR = 16


@frozen_pytree
class SMC2Result(Result):
    """What `smc2` returns. What is given for each step covers all the rows taken, those of a resumed run included.

    It prints as its `summary()`. Its `check()` raises if every filter failed. It warns of collapsed weights, stuck
    moves, NaNs, draws outside the prior, and a twist that was dropped.

    Attributes:
        samples: The parameter particles after the last row: a pytree like a draw of the prior, with an axis in front.
        log_weights: Their normalised log weights; NaN after a failure, or an interruption while N was being raised.
        log_evidence: For each step, the log marginal likelihood of the rows so far.
        means: For each step, the parameters' posterior means given the rows so far.
        sds: Their posterior standard deviations.
        ess: For each step, the parameter particles' effective sample size before any resampling.
        acceptance_rate: For each step, the share of its PMMH moves that were accepted; NaN if it had none.
        num_moves: For each step, how many moves each parameter particle made.
        num_particles: For each step, the filters' N.
        num_died: How many filters lost all their particles, those of proposals included.
        failed_at: The step at which no parameter particle had weight left, else −1.
        state: What `resume` goes on from.
    """

    samples: Params
    log_weights: Array
    log_evidence: Array
    means: Params
    sds: Params
    ess: Array
    acceptance_rate: Array
    num_moves: Array
    num_particles: Array
    num_died: Array
    failed_at: Array
    state: SMC2State

    def __repr__(self) -> str:
        is_one = isinstance(self.failed_at, Array | np.ndarray) and not is_traced(self) and not self._batch_shape()
        has_failed = is_one and self.failed_at >= 0
        return f"SMC2Result: failed at step {self.failed_at}" if has_failed else super().__repr__()

    def summary(self) -> Table:
        """A table of the last posterior's means, standard deviations and quantiles, with a row for each parameter."""
        self._require_one("summary")
        return summarise(self.samples, 1, self.log_weights)

    def forecast(self, key: Array, build_model: BuildModel, future: Row, *, num_draws: int = 1000) -> Forecast:
        """Draws of the future, each with parameters of its own and a last state from their filter.

        Args:
            key: A PRNG key.
            build_model: The function that `smc2` was given.
            future: As in `jaxpf.online.forecast`.
            num_draws: The number of futures.
        """
        self._require_one("forecast", concrete=False)
        key, members = self._members(key, num_draws)
        samples, filters = jax.tree.map(jnp.asarray, (self.samples, self.state.population.members.filters))

        def filtered(key: Array, model: FeynmanKac, index: Array) -> tuple[Particles, Array, Array]:
            self._require_own_rows(model)
            own = row(filters, members[index])
            # A file does not keep the class of a user's state.
            like = trace_dynamics(model, one_row(model.inputs))[0].result
            return arranged_like(own.particles, like), own.weights.log, jnp.isnan(self.log_weights).any()

        return forecast_from(key, build_model, row(samples, members), future, filtered)

    def draw_paths(
        self, key: Array, build_model: BuildModel, *, num_draws: int = 200, num_particles: int | None = None
    ) -> tuple[Params, Path]:
        """Equally weighted draws of the parameters, and for each a latent path, with axes (draw, time) in front.

        The run's own filters keep no history, so each path comes from a new and larger one, of the same kind.

        Args:
            key: A PRNG key.
            build_model: The function that `smc2` was given.
            num_draws: The number of paths.
            num_particles: That of each new filter, by default 16 times the run's. A path's bias falls like 1 / N.
        """
        self.summary()  # It refuses a run that failed.
        (key, members), twist = self._members(key, num_draws), with_tails(self.state.population.twist)
        size = PATH_FACTOR * int(self.num_particles[-1]) if num_particles is None else num_particles
        twist = twist and first_moves(twist, self.ess.size - 1)

        def one(key: Array, params: Params, _: Array) -> tuple[Path, Array, Array]:
            self._require_own_rows(model := untwisted(cast(FeynmanKac, build_model(params))))
            model = model if twist is None else with_twist(model, follow_or_drop(twist, model))
            filter_key, path_key = jax.random.split(key)
            run = particle_filter(
                filter_key, model, size, keep_history=True, quasi=bool(dict(self.state.options)["quasi"])
            )
            return trace_path(path_key, run), run.log_z, row_digests(model)

        params = row(jax.tree.map(jnp.asarray, self.samples), members)
        paths, log_z, digests = each_draw(one, key, params)
        require_same_rows(self.state.witness, np.asarray(digests))
        if failed := np.count_nonzero(~np.isfinite(log_z)):
            raise ValueError(f"{failed} of the filters failed. Pass the run's build_model, or raise num_particles.")
        check_paths(paths)
        return params, paths

    def _members(self, key: Array, num_draws: int) -> tuple[Array, Array]:
        """A new key, and parameter particles drawn by weight."""
        member_key, key = jax.random.split(check_key(key))
        return key, jax.random.categorical(member_key, self.log_weights, shape=(check_count(num_draws, "num_draws"),))

    def _require_own_rows(self, model: FeynmanKac) -> None:
        if check_model(model) != self.ess.size:
            raise ValueError(
                f"The model has {model.num_steps} rows, and the run took {self.ess.size}. Pass the same "
                "build_model, or resume the run first."
            )

    def _check(self) -> None:
        if problem := failure(self.state):
            raise ValueError(problem)
        for doubt in doubts(self.state):
            object_to(doubt)
        if (twist := self.state.population.twist) is not None:
            warn_of(twist.outcome, stacklevel=3)

    def _heading(self) -> str:
        evidence = "".join(f", log evidence {x:.2f}" for x in np.asarray(self.log_evidence)[-1:])
        return f"{self.log_weights.size:,} samples after {len(self.ess):,} rows{evidence}"

    def _batch_shape(self) -> tuple[int, ...]:
        return self.failed_at.shape

    def _course(self) -> Course:
        means, log_evidence, sds = repeated((self.means, self.log_evidence, self.sds), 1)
        return Course("row", means, ("log evidence", log_evidence), 0, sds)

    def _draws(self) -> tuple[Params, dict[str, ArrayLike]]:
        """By systematic resampling, at the middle of each stratum."""
        self.summary()  # It refuses a run that failed.
        running, size = np.cumsum(np.exp(np.asarray(self.log_weights, float))), self.log_weights.size
        chosen = np.searchsorted(running, (np.arange(size) + 0.5) / size * running[-1])
        return row(jax.device_get(self.samples), chosen[None]), {}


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
        ("ess_threshold", "traced" if is_traced(ess_threshold) else ess_threshold and float(ess_threshold)),  # type: ignore[arg-type]
        ("twist", bool(twist)),
        ("quasi", bool(quasi)),
    )
    own = tuning, min_acceptance, most, bool(twist), kind, flat, positions, lambda key: draw(key)[1]
    return drive(SMC2(key, flat.target, *own, check_count(revisable, "revisable", 0)), 0, resume, checkpoint, progress)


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
