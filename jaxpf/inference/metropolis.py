"""`pmmh`: the posterior of a model's parameters, by particle marginal Metropolis–Hastings."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.inference.driver import Records, drive
from jaxpf.inference.mcmc.chains import ChainsResult, Schedule, per_iteration
from jaxpf.inference.mcmc.diagnostics import disagreement, sticking
from jaxpf.inference.mcmc.metropolis_kernel import ChainState, Metropolis, zero_density
from jaxpf.inference.parameters import Constraints
from jaxpf.inference.results import Course, object_to
from jaxpf.inference.starts import Starts, free_starts
from jaxpf.inference.storage import PathLike
from jaxpf.inference.target import BuildModel, Prior, Target
from jaxpf.protocols import Params, Path
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_key, check_range
from jaxpf.runtime.failure import check_paths, on_host
from jaxpf.runtime.system.progress import Progress
from jaxpf.runtime.trees import frozen_pytree, is_traced
from jaxpf.twisting.diagnostics import warn_of

PROPOSALS = ("random_walk", "mixture")


@frozen_pytree
class PMMHResult(ChainsResult):
    """What `pmmh` returns. It prints as its `summary()`.

    Its `check()` raises if a stored draw has zero density. It warns of chains that stick or disagree, of NaN proposals,
    and of a twist that was dropped.

    Attributes:
        samples: A pytree like `initial`, with axes (chain, draw) in front and the burn-in removed.
        log_z: The likelihood estimate that each draw was accepted with.
        acceptance_rate: One for each chain, over all its iterations, burn-in included.
        paths: Latent paths with axes (chain, path, time) in front, if kept. A panel has its series before time.
        path_draws: The draw that each path belongs to, if kept.
        state: What `resume` goes on from.
    """

    samples: Params
    log_z: Array
    acceptance_rate: Array
    paths: Path
    path_draws: Array | None
    state: ChainState

    def _check(self) -> None:
        (log_z,) = on_host(self.log_z)
        if not np.isfinite(log_z).all():
            raise ValueError(zero_density(self.state) or "Some draws have a likelihood estimate that is not finite.")
        if (outcome := self.state.twist_outcome) is not None:
            warn_of(outcome, stacklevel=3)
        object_to(sticking(self.samples, log_z) or disagreement(self.samples, log_z.ndim))
        check_paths(self.paths)
        if invalid := on_host(self.state.num_invalid)[0].sum():
            object_to(
                f"{invalid} proposals had a NaN prior or likelihood and were rejected. "
                "Make log_prior -inf wherever the model is undefined, and keep a Gillespie step within max_events."
            )

    def _heading(self) -> str:
        return f"{super()._heading()}, acceptance rate {np.mean(self.acceptance_rate):.2f}"

    def _batch_shape(self) -> tuple[int, ...]:
        return super()._batch_shape() if self.log_z is None else self.log_z.shape[:-2]

    def _course(self) -> Course:
        return Course("draw", self.samples, ("log Z", self.log_z))

    def _draws(self) -> tuple[Params, dict[str, ArrayLike]]:
        return self.samples, {"log_z": self.log_z}


@frozen_pytree
class PMMH(Metropolis[PMMHResult]):
    def report(self, state: ChainState, records: Records, earlier: PMMHResult | None) -> PMMHResult:
        rate = per_iteration(state.num_accepted, state.iteration)
        return PMMHResult(acceptance_rate=rate, **self.stored(state, records, earlier, "log_z"))


def pmmh(
    key: Array,
    build_model: BuildModel,
    log_prior: Prior,
    initial: Params,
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
    progress: Progress = None,
    twist: bool = False,
    quasi: bool = False,
    constraints: Constraints | None = None,
    proposal: str = "random_walk",
    starts: Starts = None,
    checkpoint: PathLike | None = None,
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
        burn_in: How many iterations to leave out, counted from the chain's start. The default is a tenth; a resumed
            result keeps its own.
        num_chains: The number of chains. They spread over JAX's devices.
        ess_threshold: As in `particle_filter`.
        correlation: A number in [0, 1), such as 0.9, for correlated PMMH: each proposal's filter reuses the current
            random numbers with this correlation, so that their errors partly cancel. Needs `noise_shape`.
        keep_paths: Also draw latent paths from the posterior.
        thin_paths: Keep the path of every `thin_paths`-th iteration, counted from the chain's first.
        resume: An earlier result, to have its draws and the new ones together, or its `state`, for the new ones alone.
            With the same key and arguments, the draws are those of an unbroken run. Other data, another model and
            another prior are refused.
        progress: True draws a bar. A function is called between chunks with the number of iterations just finished.
            Not under `jit`.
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
        checkpoint: A file in which the result so far is saved, every few seconds. The same call, made again, goes on
            from it and returns the unbroken run's result. A larger `num_iterations` extends the run.

    Raises:
        Interrupted: On Ctrl-C, with the result so far.
    """
    if proposal not in PROPOSALS:
        raise ValueError(f"Unknown proposal {proposal!r}. Choose from {', '.join(PROPOSALS)}.")
    if correlation is not None:
        _check_correlation(correlation)
        if quasi:
            raise ValueError(
                "correlation and quasi=True each decide the filter's random numbers, so only one can be used. "
                "quasi=True usually gains more."
            )
    if resampler is None:
        resampler = "systematic_partition" if correlation is None else "systematic"
    if log_prior is None:
        raise TypeError("log_prior is None; it must be a function, params -> log density. A flat one is lambda p: 0.0.")
    options = {"num_particles": num_particles, "resampler": resampler, "ess_threshold": ess_threshold, "quasi": quasi}
    key, (target, _) = check_key(key), Target.of(build_model, log_prior, initial, constraints, "initial", **options)
    target.resampler.require_parents("PMMH, for an unbiased Z,")
    starts = free_starts(key, starts, log_prior, initial, ("num_chains", num_chains), target.space)
    schedule = Schedule.checked(num_iterations, burn_in, thin_paths, resume)
    method = PMMH(key, target, starts, schedule, bool(keep_paths), correlation, bool(twist), proposal)
    return drive(method, schedule.length, resume, checkpoint, progress)


def _check_correlation(correlation: ArrayLike) -> None:
    check_range(correlation, "correlation", 0, 1)
    if not is_traced(correlation) and np.asarray(correlation, np.float32) == 1:
        raise ValueError(f"correlation is {correlation}, so the random numbers would never change. Try 0.9.")
