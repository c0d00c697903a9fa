"""The first iterations of a twist's fit, in which each move is replaced by its best linear form.

This is posterior linearisation. The particles of a pilot run are widely spread, and their means at successive steps are
not a path that the model could take. A twist that is fitted there may not keep a chaotic model near the data. With
linear moves it always does, and the iterations then converge on a path that the true moves can follow.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.protocols import Row
from jaxpf.runtime.internal import map_constant
from jaxpf.runtime.trees import between, select
from jaxpf.twisting import recursion
from jaxpf.twisting.algebra import solve, times
from jaxpf.twisting.grids import grid
from jaxpf.twisting.problem import LinearMove, Problem
from jaxpf.twisting.recursion import (
    LOOSE_TOLERANCE,
    Site,
    Sites,
    finite_states,
    freedom,
    map_first,
)
from jaxpf.twisting.twisted import Proposal, Twist

# Step sizes for the line search. The first over which the transition is nearly linear, and the log potential falls by
# no more than DROP, is taken. No step may go much further than the path's own range.
SHARES = (*(2.0**-k for k in range(8)), 0)
DROP = 10


def fit_linearised(problem: Problem, guess: Twist, max_rounds: int) -> tuple[Twist, Array]:
    """A twist fitted to linearised moves from the start `guess`, and its last change per degree of freedom."""
    count, centres = problem.num_moves, guess.tilts.centre
    reach = 2 * centres.std(axis=0, where=None if count is None else jnp.arange(len(centres))[:, None] < count)

    def one_round(so_far: tuple[Array, Sites, Twist, Array]) -> tuple[Array, Sites, Twist, Array]:
        rounds, sites, _, _ = so_far
        moves = map_first(count, lambda at: _linearised(problem, *at), (problem.later_rows[0], sites.later))
        linear = problem._replace(moves=moves)
        twist, change = recursion.backwards(linear, sites, guess)
        twist = twist._replace(start=_start_towards(problem, sites.first.proposal, twist.start))
        aim = recursion.forwards(linear, twist)
        rows = *linear.later_rows, sites.later, aim.later
        later = map_first(count, lambda at: _towards(problem, reach, *at), rows, aim.later)
        return rounds + 1, aim._replace(later=later), twist, change / freedom(twist)

    start = jnp.int32(0), Sites.of(guess), guess, jnp.full((), jnp.inf, problem.dtype)
    return lax.while_loop(lambda now: (now[0] < max_rounds) & (now[3] > LOOSE_TOLERANCE), one_round, start)[2:]


def _start_towards(problem: Problem, old: Proposal, aim: Proposal) -> Proposal:
    shares = jnp.array(SHARES, problem.dtype)
    noise = between(shares[:, None], old.mean[None], aim.mean[None])
    log_g = jax.vmap(problem.first_step, (None, 0))(None, noise)[1]
    return old.towards(aim, jnp.where(_holds_up(log_g), shares, 0).max())


def _towards(problem: Problem, reach: Array, u: Row, linear: LinearMove, old: Site, aim: Site) -> Site:
    """One step's line search. A quadratic fit can overshoot by far, as it does at a count far above its mean."""
    shares = jnp.array(SHARES, problem.dtype)
    at = lambda old, new: between(shares[:, None], old[None], new[None])
    points = at(old.centre, aim.centre), at(old.proposal.mean, aim.proposal.mean)
    x, log_g = map_constant(problem.step((u, None)))(*points)
    foreseen = jax.vmap(linear.__call__)(*points)
    shift, foreseen = x - x[-1:], foreseen - foreseen[-1:]
    leeway = jnp.abs(foreseen) / 2 + (linear.spread + 1e-4 * jnp.abs(linear.value))[None]
    is_near = jnp.abs(points[0] - old.centre[None]) <= (reach + 20 * jnp.sqrt(old.covariance.diagonal()))[None]
    is_linear = ~(jnp.abs(shift - foreseen) > leeway).any(axis=1)
    share = jnp.where(_holds_up(log_g) & is_linear & is_near.all(axis=1), shares, 0).max()
    return select(share > 0, between(share, old, aim), old)


def _holds_up(log_g: Array) -> Array:
    """For each step size, whether the log potential there is within DROP of its present value."""
    log_g = jnp.nan_to_num(log_g, nan=-jnp.inf)
    return log_g >= log_g[-1] - DROP


def _linearised(problem: Problem, u: Row, site: Site) -> LinearMove:
    spread, size, scale = site.for_fitting(), site.centre.size, site.proposal.root
    loadings = site.loadings(spread)
    rule = grid(loadings.shape[1], problem.dtype)
    points = problem.caution.width * rule.few_points
    x = site.evaluate(lambda parent, noise: problem.move(parent, noise, u), spread, points)
    x = finite_states(x).T
    x = x[:, :1] + (x - x[:, :1]) / problem.caution.width
    slopes = rule.slopes(x)
    on_noise = solve(scale, slopes[:, size:].T, transposed=True).T
    on_parent = times(slopes[:, :size] - times(on_noise, loadings[:, :size]), spread.inverse)
    mean, covariance = rule.moments(x)
    return LinearMove(site.centre, site.proposal.mean, mean, on_parent, on_noise, jnp.sqrt(covariance.diagonal()))
