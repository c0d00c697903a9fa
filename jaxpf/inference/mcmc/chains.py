"""What PMMH and particle Gibbs share: a burn-in, thinned paths, and a result that holds draws from the posterior."""

import abc
import dataclasses
import warnings
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.filter import particle_filter
from jaxpf.inference.driver import Records, State, check_length, state_of
from jaxpf.inference.iterative import Iterative, Kept
from jaxpf.inference.predictive import forecast_from, simulate_from, spread_draws
from jaxpf.inference.results import Course, Result, Table, summarise
from jaxpf.inference.target import BuildModel
from jaxpf.model import FeynmanKac, row
from jaxpf.models.simulation import Forecast, Simulation
from jaxpf.protocols import Params, Particles, PyTree, Row
from jaxpf.runtime.arguments import check_count
from jaxpf.runtime.trees import frozen_pytree, is_traced, joined, static

# A chain that began at zero density has this long to recover before it is warned of.
RECOVERY = 100


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ChainsResult(Result):
    """A subclass has `samples`, `paths` and `path_draws`."""

    # Where the burn-in is to end, if the chains were interrupted within it.
    _burn_in: int = dataclasses.field(default=0, metadata={"static": True})

    def summary(self) -> Table:
        """A table with a row for each parameter, by name and on its natural scale.

        The columns are `mean`, `sd`, the quantiles `q05`, `q50` and `q95`, and the rank-normalised `ess_bulk`,
        `ess_tail` and `r_hat`. Those three are NaN for a parameter that never moved.
        """
        self._require_one("summary")
        return summarise(self.samples, 2)

    def forecast(
        self,
        key: Array,
        build_model: BuildModel,
        future: Row,
        *,
        num_draws: int = 1000,
        num_particles: int = 256,
        **options: Any,
    ) -> Forecast:
        """Equally weighted futures, each with parameters of its own from the chains.

        Args:
            key: A PRNG key.
            build_model: The function that the chains were given.
            future: As in `jaxpf.online.forecast`.
            num_draws: The number of futures. Their parameters are evenly spaced along the chains.
            num_particles: Those of the filter that gives each future its last state.
            **options: Those of `particle_filter`.
        """
        self._require_one("forecast", concrete=False)

        def filtered(key: Array, model: FeynmanKac, index: Array) -> tuple[Particles, Array, Array]:
            run = particle_filter(key, model, num_particles, **options)
            return run.particles, run.log_weights, run.failed_at >= 0

        return forecast_from(key, build_model, spread_draws(self.samples, num_draws), future, filtered)

    def simulate(self, key: Array, build_model: BuildModel, *, num_draws: int = 1000) -> Simulation:
        """New states and data, with axes (draw, time) in front. Each draw has parameters of its own from the chains."""
        self._require_one("simulate", concrete=False)
        return simulate_from(key, build_model, spread_draws(self.samples, num_draws))

    def _heading(self) -> str:
        chains, draws = jax.tree.leaves(self.samples)[0].shape[:2]
        return f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws"

    def _course(self) -> Course:
        return Course("draw", self.samples)

    def _draws(self) -> tuple[Params, dict[str, ArrayLike]]:
        return self.samples, {}


class Schedule(NamedTuple):
    """Which iterations a call stores. The first three count from the chains' start."""

    origin: int
    end: int
    burn_in: int
    thin_paths: int
    given_burn_in: int | None

    @classmethod
    def checked(cls, length: int, burn_in: int | None, thin: int, resume: Result | State) -> "Schedule":
        length, thin = check_length(length, "num_iterations", resume), check_count(thin, "thin_paths")
        done = getattr(state_of(resume), "iteration", 0)
        if is_traced(done) and thin > 1:
            raise ValueError("Under jit the number of thinned paths after a resume is unknown. Use thin_paths=1.")
        if is_traced(done) and isinstance(resume, ChainsResult) and resume._burn_in:
            raise ValueError("This result was interrupted within its burn-in. Resume it outside jit.")
        origin = 0 if is_traced(done) else max(0, int(np.max(done)))
        first = check_count(burn_in, "burn_in", 0) if burn_in is not None else length // 10 * (resume is None)
        if isinstance(resume, ChainsResult) and not is_traced(done):
            first = resume._burn_in if burn_in is None else first
        elif resume is not None and first:
            message = f"burn_in drops {first:,} more draws, from the middle of the chain. Leave it out when you resume."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
            first += origin
        if first >= origin + length:
            before = f", and the {origin:,} that are resumed" * (origin > 0)
            raise ValueError(f"The burn_in is {first:,}; it must be less than num_iterations, {length:,}{before}.")
        return cls(origin, origin + length, first, thin, burn_in)

    @property
    def length(self) -> int:
        return self.end - self.origin

    @property
    def first_draw(self) -> int:
        return max(self.origin, self.burn_in)


C = TypeVar("C", bound=ChainsResult)


@frozen_pytree
class Chains(Iterative[C]):
    """A sampler. Its step records the natural parameters, one statistic of the draw, and the path or None."""

    schedule: Schedule = static(compare=False)
    keep_paths: bool = static()

    is_sampler = True

    @abc.abstractmethod
    def start_problem(self, state: State) -> str | None:
        """Why some chain began badly, if one did."""

    @property
    def kept(self) -> PyTree:
        first, thin = self.schedule.first_draw, self.schedule.thin_paths
        skip = first - self.schedule.origin
        return Kept(skip), Kept(skip), Kept(skip + -first % thin, thin)

    def options(self) -> dict[str, PyTree]:
        return super().options() | {"burn_in": self.schedule.given_burn_in, "thin_paths": self.schedule.thin_paths}

    def start(self, earlier: C | State | None) -> State:
        if isinstance(earlier, ChainsResult) and (earlier.paths is not None) != self.keep_paths:
            raise ValueError(f"resume does not fit this call: it was run with keep_paths={not self.keep_paths}.")
        return super().start(earlier)

    def advance(self, state: State, begin: int, stop: int) -> tuple[State, Records]:
        state, records = super().advance(state, begin, stop)
        due = min(RECOVERY, self.schedule.end)
        is_due = not is_traced(state) and self.schedule.origin + begin < due <= self.done(state)
        if is_due and (problem := self.start_problem(state)):
            warnings.warn(problem, RuntimeWarning, stacklevel=1)
        return state, records

    def stored(self, state: State, records: Records, earlier: C | None, statistic: str) -> dict[str, Any]:
        """The fields that all chains' results have, and the `statistic`. Draws within the burn-in are dropped."""
        num_new, burn_in = records[1].shape[1], self.schedule.burn_in
        first = self.schedule.first_draw if is_traced(state) else self.done(state) - num_new
        path_draws = np.arange(-first % self.schedule.thin_paths, num_new, self.schedule.thin_paths, dtype=np.int32)
        if earlier is not None:
            earlier = jax.device_get(earlier)
            assert earlier is not None
            num_old = jax.tree.leaves(earlier.samples)[0].shape[1]
            drop = 0 if is_traced(earlier) else int(np.clip(burn_in - (first - num_old), 0, num_old))
            num_lost = drop and self.keep_paths and int(np.searchsorted(np.asarray(earlier.path_draws), drop))
            old = row((earlier.samples, getattr(earlier, statistic)), np.s_[:, drop:])
            old = *old, row(earlier.paths, np.s_[:, num_lost:])
            # The first release stored no statistic for particle Gibbs.
            records = [new if x is None else joined([x, new], 1) for x, new in zip(old, records, strict=True)]
            if earlier.path_draws is not None:
                path_draws = joined([earlier.path_draws[num_lost:], path_draws + num_old]) - drop
        pending = 0 if is_traced(state) or self.done(state) >= burn_in else burn_in
        fields = dict(zip(("samples", statistic, "paths"), records, strict=True))
        return fields | {"path_draws": path_draws if self.keep_paths else None, "state": state, "_burn_in": pending}


def per_iteration(count: Array, iterations: Array) -> Array:
    """A count for each chain, or for each chain and step, as a share of the chain's iterations."""
    return (count.T / iterations.clip(1)).T.astype(jax.dtypes.canonicalize_dtype(float))
