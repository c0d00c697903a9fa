"""Particle marginal Metropolis–Hastings."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.inference.constraints import Constraints, Space, require_free
from jaxpf.inference.mcmc.diagnostics import disagreement, sticking
from jaxpf.inference.mcmc.driver import Schedule, run_chains
from jaxpf.inference.mcmc.metropolis_kernel import ChainState, Sampler, zero_density
from jaxpf.inference.mcmc.results import ChainsResult, state_of
from jaxpf.inference.mcmc.starts import starting_points
from jaxpf.inference.priors import as_prior
from jaxpf.model import Model
from jaxpf.replicates import Progress
from jaxpf.resampling.schemes import ResamplerLike, as_resampler
from jaxpf.runtime.arguments import check_count, check_range
from jaxpf.runtime.failure import check_paths, on_host
from jaxpf.runtime.staging import is_traced
from jaxpf.runtime.trees import arranged_like, leaves_by_name
from jaxpf.twisting.diagnostics import warn_of

PROPOSALS = ("random_walk", "mixture")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class PMMHResult(ChainsResult):
    """What `pmmh` returns. It prints as its `summary()`.

    Attributes:
        samples: A pytree like `initial`, with axes (chain, draw) in front and the burn-in removed.
        log_z: The likelihood estimate that each draw was accepted with.
        acceptance_rate: One for each chain, over all its iterations, burn-in included.
        paths: Latent paths with axes (chain, path, time) in front, if kept. A panel has its series before time.
        path_draws: The draw that each path belongs to, if kept.
        state: What `pmmh(..., resume=state)` goes on from.
    """

    samples: Any
    log_z: Array
    acceptance_rate: Array
    paths: Any
    path_draws: Array | None
    state: ChainState

    def check(self) -> None:
        """Raises if a stored draw has zero density. Warns of chains that stick or disagree, and of NaN proposals.

        It also says if a chain's twist was dropped.
        """
        (log_z,) = on_host(self.log_z)
        if not np.isfinite(log_z).all():
            raise ValueError(zero_density(self.state) or "Some draws have a likelihood estimate that is not finite.")
        if (outcome := self.state.twist_outcome) is not None:
            warn_of(outcome, stacklevel=2)
        if problem := sticking(self.samples, log_z) or disagreement(self.samples, log_z.ndim):
            warnings.warn(problem, RuntimeWarning, stacklevel=2)
        check_paths(self.paths)
        if invalid := on_host(self.state.num_invalid)[0].sum():
            warnings.warn(
                f"{invalid} proposals had a NaN prior or likelihood and were rejected. "
                "Make log_prior -inf wherever the model is undefined.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _rates(self) -> str:
        return f", acceptance rate {np.mean(self.acceptance_rate):.2f}"


def pmmh(
    key: Array,
    build_model: Callable[[Any], Model],
    log_prior: Callable[[Any], Array] | Mapping[str, Any],
    initial: Any,
    *,
    num_iterations: int,
    num_particles: int,
    resampler: ResamplerLike | None = None,
    burn_in: int | None = None,
    num_chains: int = 1,
    ess_threshold: ArrayLike | None = None,
    correlation: ArrayLike | None = None,
    keep_paths: bool = False,
    thin_paths: int = 1,
    resume: PMMHResult | ChainState | None = None,
    progress: Progress | None = None,
    twist: bool = False,
    quasi: bool = False,
    constraints: Constraints | None = None,
    proposal: str = "random_walk",
    starts: Any = None,
) -> PMMHResult:
    """Samples the posterior of a model's parameters, with a proposal that adapts to it.

    Args:
        key: A PRNG key.
        build_model: Parameters -> model. The parameters are traced.
        log_prior: Parameters -> log density. Where it is −inf, the filter is skipped. It may also be a dict of NumPyro
            distributions by name, whose supports are then the default `constraints`.
        initial: Where every chain starts: any pytree of real numbers.
        num_iterations: The length of each chain in this call, burn-in included.
        num_particles: As in `particle_filter`.
        resampler: As in `particle_filter`. The default is "systematic_partition", or "systematic" with `correlation`.
        burn_in: How many iterations to leave out. The default is a tenth, or none when resuming.
        num_chains: The number of chains. They spread over JAX's devices.
        ess_threshold: As in `particle_filter`.
        correlation: A number in [0, 1), such as 0.9, for correlated PMMH: each proposal's filter reuses the current
            random numbers with this correlation, so that their errors partly cancel. Needs `noise_shape`.
        keep_paths: Also draw latent paths from the posterior.
        thin_paths: Keep the path of every `thin_paths`-th iteration, counted from the chain's first.
        resume: An earlier result, to have its draws and the new ones together, or its `state`, for the new ones alone.
            With the same key and arguments, the draws are those of an unbroken run.
        progress: Called between compiled chunks with the number of iterations just finished. Not under `jit`.
        twist: Twist each proposal's model, as `jaxpf.twist` does but at the cost of a few small filters. Far fewer
            particles then do. The twist adapts to the chain for its first 500 iterations, or 2,000 with the mixture
            proposal, so burn those in.
        quasi: As in `particle_filter`.
        constraints: For any of the parameters' names: "positive", "unit_interval", "simplex", `(lower, upper)` or
            "fixed". The functions and the result have the natural scale. So has the prior: the Jacobian is added
            for you.
        proposal: "random_walk" is adaptive Metropolis. "mixture" gives most turns to a heavy-tailed independence
            proposal that is fitted to the chain. With up to about ten parameters it mixes several times as fast.
        starts: Where the chains start instead, so that R-hat can tell whether they forget it: a list of points like
            `initial`, whose length is then the default `num_chains`; one such pytree with an axis of chains in front;
            a function of a key that draws a point; or "prior", if that is NumPyro's. A name that a point leaves out
            has its value in `initial`.
    """
    if proposal not in PROPOSALS:
        raise ValueError(f"Unknown proposal {proposal!r}. Choose from {', '.join(PROPOSALS)}.")
    if ess_threshold is not None:
        check_range(ess_threshold, "ess_threshold", 0, 1)
    if correlation is not None:
        _check_correlation(correlation)
        if quasi:
            raise ValueError(
                "correlation and quasi=True each decide the filter's random numbers, so only one can be used. "
                "quasi=True usually gains more."
            )
    if resampler is None:
        resampler = "systematic_partition" if correlation is None else "systematic"
    given_prior, (log_prior, constraints) = log_prior, as_prior(log_prior, initial, constraints)
    space, start = Space.of(initial, constraints)
    require_free(start)
    functions = space.on_free(build_model), space.density_on_free(log_prior), as_resampler(resampler)
    functions[2].require_parents("PMMH, for an unbiased Z,")
    size = check_count(num_particles, "num_particles")
    sampler = Sampler(
        *functions, ess_threshold, correlation, size, keep_paths, bool(twist), bool(quasi), proposal == "mixture"
    )
    as_free = lambda point, name: Space.of(point, constraints, name)[1]
    starts, num_chains = starting_points(key, starts, given_prior, initial, num_chains, as_free)
    schedule = Schedule.checked(num_iterations, burn_in, num_chains, thin_paths, state_of(resume))
    if isinstance(resume, PMMHResult):
        _check_same_scale(resume, space, start)
    (samples, log_z), paths, path_draws, state = run_chains(key, sampler, start, starts, schedule, progress)
    result = PMMHResult(
        space.natural(samples, 2), log_z, state.num_accepted / state.iteration, paths, path_draws, state
    )
    return result._after(resume, "log_z")


def _check_same_scale(earlier: PMMHResult, space: Space, start: Any) -> None:
    """A state holds free parameters, which other constraints would read as other values."""
    free = arranged_like(earlier.state.params, start)
    if is_traced((earlier, space)) or leaves_by_name(free).keys() != leaves_by_name(start).keys():
        return
    now, last = leaves_by_name(space.natural(jax.device_put(free), 1)), leaves_by_name(earlier.samples)
    if now.keys() != last.keys() or not all(np.allclose(now[name], last[name][:, -1], 1e-4, 1e-6) for name in now):
        raise ValueError("resume was run with other constraints, or other fixed values. Give the same ones again.")


def _check_correlation(correlation: Any) -> None:
    check_range(correlation, "correlation", 0, 1)
    if not is_traced(correlation) and np.float32(correlation) == 1:
        raise ValueError(f"correlation is {correlation}, so the random numbers would never change. Try 0.9.")
