"""Particle Gibbs (Andrieu, Doucet and Holenstein, 2010): the joint posterior of parameters and the latent path.

It alternates the user's draw of the parameters given the path with a conditional filter's draw of the path.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpf.inference.conditional import ConditionalResult, conditional_filter, explain
from jaxpf.inference.driver import Records, drive
from jaxpf.inference.eager import traced
from jaxpf.inference.mcmc.chains import Chains, ChainsResult, Schedule, per_iteration
from jaxpf.inference.mcmc.diagnostics import disagreement, frozen_paths
from jaxpf.inference.mcmc.steered import trace_path
from jaxpf.inference.parameters import Space, as_parameters
from jaxpf.inference.results import object_to
from jaxpf.inference.starts import Starts, stacked_starts
from jaxpf.inference.storage import PathLike
from jaxpf.inference.target import BuildModel, Target, call_users
from jaxpf.inference.witness import Recipe, Witness
from jaxpf.models.kalman_states import KalmanState
from jaxpf.protocols import Params, Path, PyTree
from jaxpf.resampling.conditional import conditional_name
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.batching import if_needed
from jaxpf.runtime.conversion import as_array
from jaxpf.runtime.failure import any_nan, check_paths, on_host
from jaxpf.runtime.system.progress import Progress
from jaxpf.runtime.trees import as_pytree, frozen_pytree, one_row, select, static, zeros_like_result


class GibbsState(NamedTuple):
    """All that a chain needs to go on. Its fields may change between releases."""

    iteration: Array
    """How many iterations are done, or −1 before the first path has been drawn."""
    params: Params
    path: Path
    has_path: Array
    bad_start: Array
    num_changes: Array
    """How often the state of each step has changed."""
    num_failures: Array
    first_failure: ConditionalResult
    """Without its path."""
    witness: Witness | None = None


class Update(Protocol):
    """A draw of the parameters given the path and the data, or any Markov step that leaves that law invariant."""

    def __call__(self, key: Array, params: Params, path: Path, /) -> Params: ...


@frozen_pytree
class GibbsResult(ChainsResult):
    """What `particle_gibbs` returns. It prints as its `summary()`.

    Its `check()` raises if a draw has no path or is NaN, or a conditional filter failed. It warns of poor mixing.

    Attributes:
        samples: A pytree like `initial`, with axes (chain, draw) in front and the burn-in removed.
        update_rate: With axes (chain, time), the share of all iterations that changed each step's state.
        paths: Latent paths with axes (chain, path, time) in front, if kept.
        path_draws: The draw that each path belongs to, if kept.
        state: What `resume` goes on from.
    """

    samples: Params
    update_rate: Array
    paths: Path
    path_draws: Array | None
    state: GibbsState
    _has_path: Array | None = dataclasses.field(default=None, repr=False)

    def _check(self) -> None:
        recovered = self._has_path is not None and on_host(self._has_path)[0].all()
        if not recovered and (problem := no_first_path(self.state)):
            raise ValueError(problem)
        if problem := explain(self.state.first_failure):
            raise ValueError(
                f"The conditional filter failed in {on_host(self.state.num_failures)[0].sum()} iterations, which kept "
                f"their paths. update must return parameters that allow the path it was given. {problem}"
            )
        if any_nan(self.samples):
            raise ValueError("Some draws of the parameters are NaN. update must return finite values.")
        rates, iterations = on_host(self.update_rate, self.state.iteration)
        object_to(frozen_paths(self.state.path, rates, iterations.min()) or disagreement(self.samples, rates.ndim))
        check_paths(self.state.path)


@frozen_pytree
class Gibbs(Chains[GibbsResult]):
    """The chains of `particle_gibbs`, whose arguments its fields are."""

    update: Update = dataclasses.field(compare=False)
    initial: Params
    scheme: str = static()
    backward_sampling: bool = static()

    name, same = "particle_gibbs", "parameters, num_chains and precision"

    def update_recipe(self) -> Recipe:
        """The prior enters only through `update`."""
        return Recipe.of(traced(self._updated, self.key, *one_row((self.fresh.params, self.fresh.path))))

    def first_state(self, params: Params) -> GibbsState:
        # A start such as 1 takes the type of its first update.
        updated = jax.eval_shape(lambda: self._updated(jax.random.key(0), self.initial, self._blank_path(self.initial)))
        params = jax.tree.map(lambda x, *like: x.astype(jnp.result_type(*like)), params, self.initial, updated)
        path, zero, no = self._blank_path(params), jnp.int32(0), jnp.zeros((), bool)
        num_changes = jnp.zeros(len(jax.tree.leaves(path)[0]), jnp.int32)
        return GibbsState(zero - 1, params, path, no, no, num_changes, zero, ConditionalResult(None, zero - 1, zero))

    def step(self, key: Array, state: GibbsState) -> tuple[GibbsState, PyTree]:
        """The parameters given the path, then the path given the parameters. An ordinary filter gives the first."""
        update_key, path_key = jax.random.split(jax.random.fold_in(key, state.iteration + 1))

        def find_path() -> GibbsState:
            path, found = self._unconditional_path(path_key, state.params)
            return state._replace(path=path, has_path=found, bad_start=state.bad_start | ~found)

        def update_both() -> GibbsState:
            updated = self._updated(update_key, state.params, state.path)
            params = jax.tree.map(lambda x, like: x.astype(like.dtype), updated, state.params)
            options: dict[str, Any] = {"resampler": self.scheme, "backward_sampling": self.backward_sampling}
            model: Any = self.target.model(params)
            run = conditional_filter(path_key, model, state.path, self.target.num_particles, **options)
            failed = run.failed_at >= 0
            path = select(failed, state.path, run.path)
            return state._replace(
                params=params,
                path=path,
                num_changes=state.num_changes + _differs(path, state.path),
                num_failures=state.num_failures + failed,
                first_failure=select(state.num_failures > 0, state.first_failure, dataclasses.replace(run, path=None)),
            )

        new = if_needed(~state.has_path, find_path, if_needed(state.has_path, update_both, state))
        new = new._replace(iteration=state.iteration + 1)
        return new, (new.params, new.has_path, new.path if self.keep_paths else None)

    def report(self, state: GibbsState, records: Records, earlier: GibbsResult | None) -> GibbsResult:
        rate = per_iteration(state.num_changes, state.iteration)
        return GibbsResult(update_rate=rate, **self.stored(state, records, earlier, "_has_path"))

    def start_problem(self, state: GibbsState) -> str | None:
        return no_first_path(state)

    def _unconditional_path(self, key: Array, params: Params) -> tuple[Path, Array]:
        filter_key, path_key = jax.random.split(key)
        run = self.target.run(filter_key, params, keep_history=True)
        return trace_path(path_key, run), run.failed_at < 0

    def _blank_path(self, params: Params) -> Path:
        return zeros_like_result(self._unconditional_path, jax.random.key(0), params)[0]

    def _updated(self, key: Array, params: Params, path: Path) -> Params:
        updated = jax.tree.map(jnp.asarray, call_users(self.update, key, params, path))
        before, after = (jax.tree.map(lambda x: list(jnp.shape(x)), tree) for tree in (params, updated))
        if jax.tree.flatten(before) != jax.tree.flatten(after):
            raise ValueError(
                f"update turned parameters of shape {before} into ones of shape {after}; "
                "it must return a pytree like initial."
            )
        return updated


def no_first_path(state: GibbsState) -> str | None:
    """Why some chain of this batch began badly, if one did."""
    bad_start, has_path = (x.ravel() for x in on_host(state.bad_start, state.has_path))
    if not bad_start.any():
        return None
    chain = int((bad_start * (2 - has_path)).argmax())
    return (
        f"Chain {chain} {'started' if has_path[chain] else 'started and stayed'} where the filter fails, with no path. "
        "Choose another initial value or more particles; particle_filter(key, build_model(initial), n).check() names "
        "the step that fails."
    )


def _differs(path: Path, other: Path) -> Array:
    """For each step, whether its state differs. Kalman moments follow the parameters, and so show no mixing."""
    path, other = (x.sampled if isinstance(x, KalmanState) else x for x in (path, other))
    flags = jax.tree.map(lambda x, y: (x != y).any(axis=range(1, x.ndim)), path, other)
    return jnp.stack(jax.tree.leaves(flags)).any(axis=0)


def _as_parameter(leaf: ArrayLike) -> Array:
    """A Python number stays weakly typed, so that it can take the type of its first update."""
    is_small = isinstance(leaf, float) or (isinstance(leaf, int) and abs(leaf) < 2**31)
    return jax.numpy.asarray(leaf) if is_small else as_array(leaf, "initial")


def particle_gibbs(
    key: Array,
    build_model: BuildModel,
    update: Update,
    initial: Params,
    *,
    num_iterations: int,
    num_particles: int,
    resampler: ResamplerLike = "systematic_partition",
    backward_sampling: bool = True,
    burn_in: int | None = None,
    num_chains: int = 1,
    keep_paths: bool = False,
    thin_paths: int = 1,
    resume: GibbsResult | GibbsState | None = None,
    progress: Progress = None,
    starts: Starts = None,
    checkpoint: PathLike | None = None,
) -> GibbsResult:
    """Samples the joint posterior of a model's parameters and its latent path.

    Args:
        key: A PRNG key.
        build_model: Parameters -> model. The parameters are traced.
        update: `(key, params, path) -> params`: a draw of the parameters given the path and the data, or any Markov
            step that leaves that law invariant. The prior enters here.
        initial: Where every chain starts: any pytree of numbers. An ordinary filter draws the first path there.
        num_iterations: As in `pmmh`.
        num_particles: As in `conditional_filter`.
        resampler: As in `conditional_filter`.
        backward_sampling: As in `conditional_filter`.
        burn_in: As in `pmmh`.
        num_chains: As in `pmmh`.
        keep_paths: Also store the paths.
        thin_paths: As in `pmmh`.
        resume: As in `pmmh`. A `state`, unlike a result, may go on with another `update`.
        progress: As in `pmmh`.
        starts: As in `pmmh`, except that there is no prior to draw from.
        checkpoint: As in `pmmh`.
    """
    if not callable(update):
        raise TypeError(f"update is {update!r}; it must be a function (key, params, path) -> params.")
    key, scheme = check_key(key), conditional_name(resampler)
    target = Target.checked(build_model, None, Space(), check_count(num_particles, "num_particles", 2), scheme)
    convert = lambda point, name="": as_parameters(point, _as_parameter)
    starts = stacked_starts(key, starts, None, initial, ("num_chains", num_chains), convert)
    schedule = Schedule.checked(num_iterations, burn_in, thin_paths, resume)
    own = as_pytree(update), convert(initial), scheme, bool(backward_sampling)
    method = Gibbs(key, target, starts, schedule, bool(keep_paths), *own)
    return drive(method, schedule.length, resume, checkpoint, progress)
