"""`particle_gibbs`: the joint posterior of a model's parameters and its latent path."""

import dataclasses

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxpf.inference.conditional import explain
from jaxpf.inference.constraints import Space
from jaxpf.inference.driver import Records, drive
from jaxpf.inference.mcmc.chains import ChainsResult, Schedule, per_iteration
from jaxpf.inference.mcmc.diagnostics import disagreement, frozen_paths
from jaxpf.inference.mcmc.gibbs_kernel import Gibbs, GibbsState, Update, no_first_path
from jaxpf.inference.parameters import as_parameters
from jaxpf.inference.results import object_to
from jaxpf.inference.starts import Starts, stacked_starts
from jaxpf.inference.storage import PathLike
from jaxpf.inference.target import BuildModel, Target
from jaxpf.protocols import Params, Path
from jaxpf.resampling.conditional import conditional_name
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.conversion import as_array
from jaxpf.runtime.failure import any_nan, check_paths, on_host
from jaxpf.runtime.staging import as_pytree
from jaxpf.runtime.system.progress import Progress
from jaxpf.runtime.trees import frozen_pytree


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
class ParticleGibbs(Gibbs[GibbsResult]):
    def report(self, state: GibbsState, records: Records, earlier: GibbsResult | None) -> GibbsResult:
        rate = per_iteration(state.num_changes, state.iteration)
        return GibbsResult(update_rate=rate, **self.stored(state, records, earlier, "_has_path"))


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
    method = ParticleGibbs(key, target, starts, schedule, bool(keep_paths), *own)
    return drive(method, schedule.length, resume, checkpoint, progress)
