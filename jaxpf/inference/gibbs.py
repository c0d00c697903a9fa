"""Particle Gibbs: the user's update of the parameters, in turn with the conditional filter's update of the path."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxpf.inference.conditional import explain
from jaxpf.inference.mcmc.diagnostics import disagreement, frozen_paths
from jaxpf.inference.mcmc.driver import Schedule, run_chains
from jaxpf.inference.mcmc.gibbs_kernel import GibbsSampler, GibbsState, no_first_path
from jaxpf.inference.mcmc.results import ChainsResult, state_of
from jaxpf.inference.mcmc.starts import starting_points
from jaxpf.inference.parameters import as_parameters
from jaxpf.model import FeynmanKac
from jaxpf.replicates import Progress
from jaxpf.resampling.conditional import conditional_name
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count
from jaxpf.runtime.conversion import as_array
from jaxpf.runtime.failure import any_nan, check_paths, on_host
from jaxpf.runtime.staging import as_pytree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class GibbsResult(ChainsResult):
    """What `particle_gibbs` returns. It prints as its `summary()`.

    Attributes:
        samples: A pytree like `initial`, with axes (chain, draw) in front and the burn-in removed.
        update_rate: With axes (chain, time), the share of all iterations that changed each step's state.
        paths: Latent paths with axes (chain, path, time) in front, if kept.
        path_draws: The draw that each path belongs to, if kept.
        state: What `particle_gibbs(..., resume=state)` goes on from.
    """

    samples: Any
    update_rate: Array
    paths: Any
    path_draws: Array | None
    state: GibbsState
    _has_path: Array | None = dataclasses.field(default=None, repr=False)

    def check(self) -> None:
        """Raises if a stored draw has no path or is NaN, or a conditional filter failed. Warns of poor mixing."""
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
        if problem := frozen_paths(self.state.path, rates, iterations.min()) or disagreement(self.samples, rates.ndim):
            warnings.warn(problem, RuntimeWarning, stacklevel=2)
        check_paths(self.state.path)


def _as_parameter(leaf: Any) -> Array:
    """A Python number stays weakly typed, so that it can take the type of its first update."""
    is_small = isinstance(leaf, float) or (isinstance(leaf, int) and abs(leaf) < 2**31)
    return jax.numpy.asarray(leaf) if is_small else as_array(leaf, "initial")


def particle_gibbs(
    key: Array,
    build_model: Callable[[Any], FeynmanKac],
    update: Callable[[Array, Any, Any], Any],
    initial: Any,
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
    progress: Progress | None = None,
    starts: Any = None,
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
        resume: As in `pmmh`.
        progress: As in `pmmh`.
        starts: As in `pmmh`, except that there is no prior to draw from.
    """
    if not callable(update):
        raise TypeError(f"update is {update!r}; it must be a function (key, params, path) -> params.")
    options = conditional_name(resampler), check_count(num_particles, "num_particles", 2), backward_sampling, keep_paths
    sampler = GibbsSampler(as_pytree(build_model), as_pytree(update), *options)
    convert = lambda point, name="": as_parameters(point, _as_parameter)
    starts, num_chains = starting_points(key, starts, None, initial, num_chains, convert)
    schedule = Schedule.checked(num_iterations, burn_in, num_chains, thin_paths, state_of(resume))
    (samples, has_path), paths, path_draws, state = run_chains(
        key, sampler, convert(initial), starts, schedule, progress
    )
    result = GibbsResult(samples, state.num_changes / state.iteration[:, None], paths, path_draws, state, has_path)
    return result._after(resume, "_has_path")
