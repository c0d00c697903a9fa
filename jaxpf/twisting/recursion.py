"""Fits a twist by iteration: a backward pass fits each step's quadratic, and a forward pass finds the particles' law.

The backward recursion is that of Heng, Bishop, Deligiannidis and Doucet (2020), applied to the noise of a move in place
of its density. The forward pass carries a mean and a covariance, so the fit uses no random numbers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.protocols import Function, Numbers, PyTree, Row
from jaxpf.runtime.batching import if_needed
from jaxpf.runtime.internal import map_constant, pick
from jaxpf.runtime.loops import scan_span
from jaxpf.runtime.trees import select
from jaxpf.twisting.algebra import Root, clipped_root, root, squared, times
from jaxpf.twisting.grids import grid
from jaxpf.twisting.problem import Caution, Problem, Step
from jaxpf.twisting.twisted import Proposal, Tilt, Twist

# Iterations end when they move the particles' mean by about a twentieth of a standard deviation or, for a twist that is
# to serve for one run, by a third. The twist is fitted once more after that move, so its own error is far smaller.
TOLERANCE, LOOSE_TOLERANCE = 0.003, 0.1
# A twist that is derived from a fixed anchor starts no later fit. Below this change, an iteration does not pay.
ANCHORED_TOLERANCE = 0.9
# A point at which the potential is zero or NaN counts as this much worse, in log, than the worst of the others.
PENALTY = 3
# A round may lower the bound by this much for each degree of freedom, since the forward pass is approximate.
SLACK = 0.03
SHORTEST_STEP = 1 / 16
# What a step adds to the bound if the potential is zero or NaN at all its points.
DEAD_STEP = -1e4


class Site(NamedTuple):
    """The normal law about which one step is fitted: x₋ has this mean and covariance, and z comes from `proposal`."""

    centre: Array
    covariance: Array
    proposal: Proposal

    @classmethod
    def first(cls, proposal: Proposal) -> "Site":
        """Step 0 is a move from a state of no components."""
        nothing = jnp.zeros((0, 0), proposal.mean.dtype)
        return cls(nothing.diagonal(), nothing, proposal)

    def for_fitting(self) -> Root:
        """The covariance's root. A little spread in every direction keeps rounding out of a fit."""
        eps = float(jnp.finfo(self.centre.dtype).eps)
        return self._widened(3 * eps**0.5 * self.covariance.diagonal() + (32 * eps * self.centre) ** 2)

    def for_moving(self) -> Root:
        """The covariance's root, with the least jitter that Cholesky needs: more would build up over the steps."""
        return self._widened(
            4 * self.centre.size * float(jnp.finfo(self.centre.dtype).eps) * self.covariance.diagonal()
        )

    def _widened(self, extra: Array) -> Root:
        """A component that does not vary at all is left so."""
        return root(self.covariance + jnp.diag(jnp.where(self.covariance.diagonal() > 0, extra, 0)))

    def loadings(self, spread: Root) -> Array:
        """z − proposal.mean, as a linear map of standard normals (a, ε), where x₋ = centre + spread.factor·a."""
        return jnp.concatenate([times(self.proposal.gain, spread.factor), self.proposal.root], axis=1)

    def evaluate(self, fn: Callable[[Array, Array], PyTree], spread: Root, points: Numbers) -> PyTree:
        """`fn(x₋, z)` at each column (a, ε) of `points`."""
        parents = self.centre[:, None] + times(spread.factor, jnp.asarray(points[: self.centre.size]))
        noise = self.proposal.mean[:, None] + times(self.loadings(spread), jnp.asarray(points))
        return map_constant(fn)(parents.T, noise.T)


class Sites(NamedTuple):
    first: Site
    later: Site
    bound: Array
    """The variational lower bound on log Z of the proposals that lead there."""

    @classmethod
    def of(cls, twist: Twist) -> "Sites":
        """Where the twist was fitted."""
        later = Site(twist.tilts.centre, twist.covariances, twist.moves)
        return cls(Site.first(twist.start), later, jnp.full_like(twist.verdict, -jnp.inf))


def fit_step(step: Step, site: Site, after: Tilt, caution: Caution) -> tuple[Tilt, Proposal, Array]:
    """The parent's ψ and the move's proposal, given the child's ψ; and how far that proposal is from the site's."""
    size, old, spread = site.centre.size, site.proposal, site.for_fitting()
    loadings = site.loadings(spread)
    rule = grid(loadings.shape[1], loadings.dtype)

    def log_worth(parent: Array, noise: Array) -> Array:
        x, log_g = step(parent, noise)
        return log_g + after(x)

    values = _made_finite(site.evaluate(log_worth, spread, caution.width * rule.points))
    slope, curvature = rule.quadratic(values)
    # Far from the posterior the values are large, and their rounding would make a flat direction look convex.
    rounding = slope.size**0.5 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    extra = rounding + caution.damping * caution.width * jnp.sqrt(squared(slope))
    curvature = (curvature + extra * jnp.eye(slope.size, dtype=values.dtype)) / caution.width**2
    slope /= caution.width
    # With the noise's own density, this is a quadratic in (a, ε). Concave in ε, it never widens the noise.
    bend = clipped_root(curvature[size:, size:])
    slope, curvature = slope - times(old.mean, loadings), curvature + times(loadings.T, loadings)
    precision = root(times(bend, bend.T) + times(old.root.T, old.root))

    # Completing the square in ε gives the proposal, and what is left in a is ψ.
    shift, coupling = times(precision.inverse, slope[size:]), times(precision.inverse, curvature[size:, :size])
    scale, whiten = times(old.root, precision.inverse.T), spread.inverse
    gain = times(loadings[:, :size] - times(scale, coupling), whiten)
    proposal = Proposal(old.mean + times(scale, shift), gain, scale, jnp.log(scale.diagonal()).sum())
    left = clipped_root(curvature[:size, :size] - times(coupling.T, coupling))
    tilt = Tilt(site.centre, times(slope[:size] - times(shift, coupling), whiten), times(left.T, whiten))

    change = squared(shift) + squared(coupling) + squared(precision.factor - jnp.eye(len(scale), dtype=scale.dtype))
    is_sound = lax.optimization_barrier(jnp.isfinite(sum(x.sum() for x in (*tilt, *proposal))))
    plain = jax.tree.map(jnp.zeros_like, tilt), Proposal.plain(len(gain), size, gain.dtype), jnp.ones_like(change)
    return select(is_sound, (tilt, proposal, change), plain)


def backwards(problem: Problem, sites: Sites, twist: Twist) -> tuple[Twist, Array]:
    """`twist` fitted anew about `sites`, and the squared change in its proposals, in their standard deviations."""

    def back(after: Tilt, at: tuple[Row, Site]) -> tuple[Tilt, PyTree]:
        fitted = fit_step(problem.step(at[0]), at[1], after, problem.caution)
        return fitted[0], fitted

    last = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), twist.tilts)
    plain = None if problem.num_moves is None else problem.plain_twist()
    rest = plain and (plain.tilts, plain.moves, jnp.zeros_like(plain.moves.log_det))
    first, fitted = scan_first(problem.num_moves, back, last, (problem.later_rows, sites.later), rest, reverse=True)
    tilts, moves, changes = fitted
    _, start, change = fit_step(problem.first_step, sites.first, first, problem.caution)
    twist = twist._replace(start=start, tilts=tilts, moves=moves, covariances=sites.later.covariance)
    return twist, change + changes.sum()


def forwards(problem: Problem, twist: Twist) -> Sites:
    """Where the proposals of `twist` lead."""

    def advance(step: Step, site: Site) -> tuple[tuple[Array, Array], Array]:
        spread, proposal = site.for_moving(), site.proposal
        loadings = site.loadings(spread)
        rule = grid(loadings.shape[1], problem.dtype)
        x, log_g = site.evaluate(step, spread, rule.few_points)
        divergence = (squared(proposal.mean) + squared(loadings) - proposal.mean.size) / 2 - proposal.log_det
        bound = rule.moments(_made_finite(log_g)[None])[0][0] - divergence
        return rule.moments(finite_states(x).T), jnp.where(jnp.isfinite(bound), bound, DEAD_STEP)

    def ahead(law: tuple[Array, Array], at: tuple[Row, Array, Proposal]) -> tuple[PyTree, tuple[Site, Array]]:
        u, centre, proposal = at
        site = Site(*law, proposal._replace(mean=proposal.mean + times(proposal.gain, law[0] - centre)))
        law, bound = advance(problem.step(u), site)
        return law, (site, bound)

    first = Site.first(twist.start)
    law, bound = advance(problem.first_step, first) if problem.start_draws.is_whole else problem.sampled_start(twist)
    rows = problem.later_rows, twist.tilts.centre, twist.moves
    rest = Sites.of(twist).later, jnp.zeros_like(twist.moves.log_det)
    later, bounds = scan_first(problem.num_moves, ahead, law, rows, rest)[1]
    return Sites(first, later, bound + bounds.sum())


class _Progress(NamedTuple):
    rounds: Array
    step_size: Array
    sites: Sites
    accepted: Twist
    """The twist that led to the sites."""
    twist: Twist
    """The one that was then fitted about them."""
    change: Array


def refine(
    problem: Problem,
    twist: Twist,
    is_stale: Array | bool,
    tolerance: float,
    max_rounds: Array | int,
    may_stay: bool = False,
) -> tuple[Twist, Array]:
    """Forward and backward passes, until the change per degree of freedom is small. That change is returned too.

    A twist that `is_stale`, as one for other parameters is, may have unstable proposals, so it is first fitted again
    where it was. If it `may_stay`, that can be enough. A later round that lowers the bound on log Z is tried again with
    half the step.
    """

    def one_round(old: _Progress) -> _Progress:
        is_first, tried = is_stale & (old.rounds == 0), _damped(old)
        sites = if_needed(~is_first, lambda: forwards(problem, tried), old.sites)
        least = old.sites.bound - SLACK * freedom(old.twist) - 1e-5 * jnp.abs(old.sites.bound)

        def accept() -> _Progress:
            fitted, change = backwards(problem, sites, old.twist)
            change /= freedom(fitted)
            change = jnp.where(is_first & ~(may_stay & (change <= tolerance)), jnp.inf, change)
            return _Progress(old.rounds + 1, jnp.minimum(2 * old.step_size, 1), sites, tried, fitted, change)

        rejected = old._replace(rounds=old.rounds + 1, step_size=old.step_size / 2)
        return if_needed(is_first | (sites.bound > least), accept, rejected)

    goes_on = lambda now: (now.rounds < max_rounds) & (now.change > tolerance) & (now.step_size >= SHORTEST_STEP)
    one, unknown = jnp.ones((), problem.dtype), jnp.full((), jnp.inf, problem.dtype)
    end = lax.while_loop(goes_on, one_round, _Progress(jnp.int32(0), one, Sites.of(twist), twist, twist, unknown))
    return pick(end.change <= tolerance, end.twist, end.accepted), end.change


def _damped(progress: _Progress) -> Twist:
    """The twist, with its proposals only part of the way from those that led to the sites."""
    twist, sites, share = progress.twist, progress.sites, progress.step_size
    start, moves = sites.first.proposal.towards(twist.start, share), sites.later.proposal.towards(twist.moves, share)
    return twist._replace(start=start, moves=moves)


def freedom(twist: Twist) -> Array:
    """The effective degrees of freedom: about how many of a path's normals the data determine, and at least one."""
    return 1 + jnp.maximum(sum(x.mean.size - (x.root**2).sum() for x in (twist.start, twist.moves)), 0)


def finite_states(x: Array) -> Array:
    """Rows of states, in which the first stands in for any that a move made NaN or infinite."""
    return jnp.where(jnp.isfinite(x), x, jnp.where(jnp.isfinite(x[:1]), x[:1], 0))


def _made_finite(log_values: Array) -> Array:
    """NaN if none is finite."""
    is_finite = jnp.isfinite(log_values)
    worst = jnp.where(is_finite, log_values, jnp.inf).min()
    return jnp.where(is_finite, log_values, jnp.where(worst < jnp.inf, worst - PENALTY, jnp.nan))


def scan_first(
    count: Array | None, fn: Function, carry: PyTree, rows: Row, rest: PyTree = None, reverse: bool = False
) -> tuple[PyTree, PyTree]:
    """`lax.scan` over the first `count` rows, or over all if that is None. Later results are `rest`'s, or zero.

    `count` may be traced, so that one program serves many numbers of rows.
    """
    if count is None:
        return lax.scan(fn, carry, rows, reverse=reverse)
    return scan_span(fn, carry, rows, (0, count), rest=rest, reverse=reverse)


def map_first(count: Array | None, fn: Callable[[Row], PyTree], rows: Row, rest: PyTree = None) -> PyTree:
    """`lax.map` over the first `count` rows, as in `scan_first`."""
    return scan_first(count, lambda _, at: (None, fn(at)), None, rows, rest)[1]
