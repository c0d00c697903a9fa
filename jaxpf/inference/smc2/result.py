"""The result of SMC², and the forecasts and latent paths that can be drawn from it."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.engine.tracing import trace_dynamics
from jaxpf.filter import particle_filter
from jaxpf.inference.mcmc.steered import trace_path
from jaxpf.inference.predictive import each_draw, forecast_from
from jaxpf.inference.results import Course, Result, Table, object_to, summarise
from jaxpf.inference.smc2.diagnostics import doubts, failure
from jaxpf.inference.smc2.state import SMC2State
from jaxpf.inference.target import BuildModel
from jaxpf.inference.witness import require_same_rows, row_digests
from jaxpf.model import FeynmanKac, check_model, row, untwisted
from jaxpf.models.simulation import Forecast
from jaxpf.protocols import Params, Particles, Path, Row
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.failure import check_paths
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
        twist, is_quasi = twist and first_moves(twist, self.ess.size - 1), bool(dict(self.state.options)["quasi"])

        def one(key: Array, params: Params, _: Array) -> tuple[Path, Array, Array]:
            self._require_own_rows(model := untwisted(cast(FeynmanKac, build_model(params))))
            model = model if twist is None else with_twist(model, follow_or_drop(twist, model))
            filter_key, path_key = jax.random.split(key)
            run = particle_filter(filter_key, model, size, keep_history=True, quasi=is_quasi)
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
