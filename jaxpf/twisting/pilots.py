"""Small samples that show where to begin a fit, and whether its result can be trusted."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine import Settings, State, TracedModel, first_step, next_step, over_rows
from jaxpf.model import row
from jaxpf.resampling.schemes import as_resampler
from jaxpf.twisting.algebra import as_vector
from jaxpf.twisting.moments import Moments
from jaxpf.twisting.problem import Problem
from jaxpf.twisting.twisted import Proposal, Twist, log_mixed_ratio

PRIOR_SHARES = (0, 0.05, 0.25, 0.5, 1)


def run_pilots(
    keys: Array, model: TracedModel, inputs: Any, size: int, keep: Callable[[State], Any], num_moves: Array | None
) -> Any:
    """For each key, a filter's log Z and what `keep` makes of each step."""
    settings = Settings(as_resampler("systematic_partition"), None, 1.0, "pathwise")

    def run(key: Array) -> tuple[Array, Any]:
        step = lambda state, u: (next_step(settings, model, state, u)[0], keep(state))
        first = first_step(settings, model, key, size, row(inputs, 0))
        last, kept = over_rows(
            step, first, row(inputs, slice(1, None)), span=None if num_moves is None else (0, num_moves)
        )
        return last.log_z, jax.tree.map(lambda earlier, x: jnp.concatenate([earlier, x[None]]), kept, keep(last))

    return lax.map(run, keys)


def moments_of(state: State) -> Moments:
    points = jax.vmap(as_vector, out_axes=1)(state.particles)
    return Moments.of(points, (1 + state.weights.surplus).astype(points.dtype) / state.weights.size)


def first_guesses(problem: Problem, plain: Twist, log_z: Array, moments: Moments) -> tuple[Twist, Twist]:
    """Where to begin: about the best run of the plain filter; and the same, as wide as the runs differ."""
    start, moments = plain.start, row(moments, (slice(None), slice(-1)))
    best = row(moments, jnp.argmax(jnp.nan_to_num(log_z, nan=-jnp.inf)))
    # A filter that has collapsed has almost no spread in the directions that one step's noise does not reach.
    extra = best.covariance.diagonal(axis1=1, axis2=2) / 4
    if start.mean.size:
        sample = problem.start_sample(plain)
        moments = Moments.of(sample.normals.T, jax.nn.softmax(sample.log_weights))
        scales = jnp.sqrt(moments.covariance.diagonal()).clip(max=1)
        start = Proposal(moments.mean, start.gain, jnp.diag(scales), jnp.log(scales).sum())
    guess = plain._replace(start=start, tilts=plain.tilts._replace(centre=best.mean))
    widened = lambda extra: guess._replace(covariances=best.covariance + jax.vmap(jnp.diag)(extra))
    return widened(extra), widened(extra + (moments.mean - best.mean[None]).var(axis=0))


def best_prior_share(problem: Problem, twist: Twist) -> Array:
    """The mixture at step 0 whose weights vary least. `initial` may fold two modes of its noise onto one."""
    sample, shares = problem.start_sample(twist), jnp.array(PRIOR_SHARES, problem.dtype)
    log_terms = sample.log_weights + sample.log_worths
    log_terms -= log_terms.max()
    second_moment = lambda share: jax.nn.logsumexp(log_terms + log_mixed_ratio(sample.log_ratios, share))
    # The draws cannot tell shares apart to better than this, and the least is exact where the fit is.
    return shares[jnp.argmin(jax.vmap(second_moment)(shares) + 0.2 * shares)]
