"""On the host: why a run of SMC², or any in a batch, should not be trusted."""

import jax
import numpy as np

from jaxpf.inference.smc2.moves import MAX_MOVES
from jaxpf.inference.smc2.state import SMC2State
from jaxpf.inference.witness import MISFIT
from jaxpf.runtime.failure import on_host

# The weights have collapsed when their ESS is below both of these: a number, and a share of the particles.
LEAST_ESS, LEAST_SHARE = 20, 0.1


def failure(state: SMC2State) -> str | None:
    population = state.population
    misfit, failed_at, outside, failures = on_host(
        state.is_misfit, population.failed_at, population.num_outside, population.failures
    )
    if misfit.any():
        return MISFIT
    if not (failed_at >= 0).any():
        return None
    first = np.unravel_index((failed_at >= 0).argmax(), failed_at.shape)
    where = f"step {failed_at[first]}" + f" of run {', '.join(map(str, first))}" * bool(first)
    if outside[first] == population.log_weights.shape[-1]:
        return "No draw of draw_prior meets the constraints and has a finite log_prior. They must describe one law."
    if failures[first][1]:
        return (
            f"Every parameter particle's filter had failed by {where}, and some were NaN. Look for a NaN in that row "
            "of inputs, or for a prior that allows parameters at which the model is undefined."
        )
    return (
        f"Every parameter particle's filter had died by {where}: none could explain that row. Check it for an "
        "outlier, or use more particles, more samples or a wider prior."
    )


def doubts(state: SMC2State) -> list[str]:
    on_host(state.is_misfit)
    population, found = jax.device_get(state.population), []
    records, size = population.records, population.log_weights.shape[-1]
    step_of = lambda flags: int(np.argwhere(flags)[0, -1])
    if outside := population.num_outside.max():
        found.append(
            f"{outside} of {size} draws of draw_prior broke a constraint or had no finite log_prior, and were left "
            "out. The evidence is for the prior that is cut to the rest and normalised again."
        )
    died, undefined = population.failures.reshape(-1, 2).sum(axis=0)
    if undefined:
        found.append(
            f"{undefined} filters or priors were NaN, and counted as zero likelihood. That lowers the evidence if "
            "draw_prior reaches there. Keep the prior to where the model is defined."
        )
    if died and population.twist is not None:
        found.append(
            f"{died} filters died. With twist=True that biases the result against parameters at which they sometimes "
            "do. Use more particles, or leave twist out."
        )
    if (collapsed := records.ess < min(LEAST_ESS, LEAST_SHARE * size)).any():
        found.append(
            f"The ESS of the parameter particles fell to {records.ess[collapsed][0]:.1f} at step "
            f"{step_of(collapsed)}, so the results from there on rest on a few. Use more samples, or more particles "
            "if filters die."
        )
    # A low rate does no harm if the moves went on until the particles had mixed.
    is_cut_short = (records.num_moves >= MAX_MOVES) | np.asarray(state.has_fixed_moves)[..., None]
    if (stuck := is_cut_short & (records.acceptance_rate < np.asarray(state.min_acceptance)[..., None] / 2)).any():
        found.append(
            f"Only {records.acceptance_rate[stuck][0]:.1%} of the moves at step {step_of(stuck)} were accepted, with "
            f"{records.num_particles[stuck][0]} particles. Raise num_particles or max_particles (under jit N cannot "
            "grow), or try twist=True. If log Z is not noisy, set num_moves higher or write the model in parameters "
            "whose posterior is nearer to normal."
        )
    return found
