"""Fits a twist to a model, from nothing or from the twist of nearby parameters. Neither fit has a derivative.

A fit from nothing starts where pilot runs of the plain filter put their particles. It iterates first with linearised
moves (`linearisation`) and then with the true ones (`recursion`), and more pilot runs then test it (`diagnostics`).

In the first iterations of a fit, each move is replaced by its best linear form: posterior linearisation. The particles
of a pilot run are widely spread, and their means at successive steps are not a path that the model could take. A twist
that is fitted there may not keep a chaotic model near the data. With linear moves it always does, and the iterations
then converge on a path that the true moves can follow.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.engine import Settings, State, TracedModel, first_step, next_step, over_rows, trace_model
from jaxpf.model import FeynmanKac, Model, Panel, row
from jaxpf.panels import each_series, keys_for
from jaxpf.protocols import Function, PyTree, Row
from jaxpf.resampling.schemes import as_resampler
from jaxpf.runtime.batching import any_in_batch
from jaxpf.runtime.internal import map_constant, pick
from jaxpf.runtime.sharding import with_automatic_axes
from jaxpf.runtime.trees import between, one_row, select
from jaxpf.twisting import recursion
from jaxpf.twisting.algebra import as_vector, solve, squared, times
from jaxpf.twisting.diagnostics import BATCH, MOST, PLAIN_PARTICLES, TWISTED_PARTICLES, Evidence, Outcome
from jaxpf.twisting.grids import grid
from jaxpf.twisting.moments import Moments, has_two_modes
from jaxpf.twisting.problem import Caution, LinearMove, Problem
from jaxpf.twisting.recursion import (
    ANCHORED_TOLERANCE,
    LOOSE_TOLERANCE,
    TOLERANCE,
    Site,
    Sites,
    finite_states,
    freedom,
    refine,
    scan_first,
)
from jaxpf.twisting.tails import best_tails
from jaxpf.twisting.twisted import Proposal, Tilt, Twist, log_mixed_ratio, with_twist

MAX_ROUNDS, FEW_ROUNDS = 30, 8
# The change in a fit's last iteration is a squared distance, in standard deviations of the particles. Above this value
# the fit has not converged.
ADRIFT = 1
# Above this one it has diverged, and the pilot runs are the better start.
LOST = 100
# A fit that does not converge is tried again in each of these ways.
ATTEMPTS = Caution(), Caution(damping=0.07), Caution(width=0.1), Caution(width=0.02)
# The shares of step 0's particles that may be drawn from the model's own law.
PRIOR_SHARES = (0, 0.05, 0.25, 0.5, 1)


def plain_twist(model: Model) -> Twist:
    """The twist that changes nothing, for a loop to hold until its first fit."""
    return each_series(lambda series: Problem.of(series).plain_twist(), model)


def fit_twist(key: Array, model: Model, num_rows: Array | None = None) -> Twist:
    """A twist fitted to the first `num_rows` rows or, if it fails its pilot runs, the one that changes nothing."""
    fit = lambda series, key: with_automatic_axes(_fit, key, Problem.of(series, num_rows))
    return each_series(fit, model, keys_for(model, key))


def follow(twist: Twist, model: Model, num_rows: Array | None = None, is_anchor: bool = False) -> Twist:
    """`twist`, refitted to `model` in a few iterations. It uses no random numbers, and a dropped twist stays dropped.

    An anchor is a fixed twist from which many are derived, as in PMMH. Errors cannot build up, so less care is taken.
    """
    if twist.verdict.shape != ((len(model),) if isinstance(model, Panel) else ()):
        raise ValueError("start was twisted for another number of series. Leave it out.")
    one = lambda series, own: _follow_series(series, own, num_rows, is_anchor)
    return each_series(one, model, lax.stop_gradient(twist))


def follow_or_drop(twist: Twist, model: Model, num_rows: Array | None = None) -> Twist:
    """As `follow` from an anchor. A series too far from it gets the plain filter, since log Z could come out NaN."""
    drop = lambda series, old, new: pick(new.is_adrift > old.is_adrift, plain_twist(series), new)
    return each_series(drop, model, twist, follow(twist, model, num_rows, is_anchor=True))


def refit_if(due: Array, key: Array, twist: Twist, model: Model) -> Twist:
    """A new fit if it is `due`, else `twist`. Under `vmap` the work is skipped unless some member needs it."""
    return lax.cond(any_in_batch(due), lambda: pick(due, fit_twist(key, model), twist), lambda: twist)


def _follow_series(model: FeynmanKac, twist: Twist, num_rows: Array | None, is_anchor: bool) -> Twist:
    problem, shapes = Problem.of(model, num_rows), lambda tree: [(x.shape, x.dtype) for x in jax.tree.leaves(tree)]
    if shapes(twist) != shapes(jax.eval_shape(problem.plain_twist)):
        raise ValueError(
            "start was twisted for another number of steps, or another state, noise or precision. Leave it out."
        )
    return with_automatic_axes(functools.partial(_follow, is_anchor=is_anchor), twist, problem)


@jax.jit
def _fit(key: Array, problem: Problem) -> Twist:
    plain, pilots = problem.plain_twist(), functools.partial(_run_pilots, num_moves=problem.num_moves)
    every_key = jax.random.split(key, 2 * MOST)

    def more_pilots(so_far: tuple[Twist, Evidence]) -> tuple[Twist, Evidence]:
        """The first batch also fits the twist. In one loop, each kind of pilot is compiled once."""
        twist, evidence = so_far
        keys = lax.dynamic_slice_in_dim(every_key, 2 * evidence.runs, 2 * BATCH)
        log_z, moments = pilots(keys[:BATCH], problem.model, problem.inputs, PLAIN_PARTICLES, _moments_of)

        fit = lambda: _first_to_converge(problem, *_first_guesses(problem, plain, log_z, moments))
        twist = lax.cond(evidence.runs == 0, fit, lambda: twist)
        twisted_log_z, _ = pilots(keys[BATCH:], *_twisted(problem, twist), TWISTED_PARTICLES, lambda _: None)
        return twist, evidence.add(log_z, twisted_log_z, has_two_modes(moments))

    twist, evidence = lax.while_loop(lambda now: now[1].wants_more, more_pilots, (plain, Evidence.none(problem.dtype)))
    verdict = evidence.outcome.astype(problem.dtype)
    return pick(verdict < Outcome.NOISY, twist, plain)._replace(verdict=verdict)


def _first_to_converge(problem: Problem, guess: Twist, wide_guess: Twist) -> Twist:
    """The first of the `ATTEMPTS` that converges or, if none does, the one that comes nearest."""

    def attempt(so_far: tuple[Array, Twist, Array]) -> tuple[Array, Twist, Array]:
        number, kept, least = so_far
        twist, change = _from_guess(problem, guess, wide_guess, Caution(*jnp.array(ATTEMPTS, problem.dtype)[number]))
        change = jnp.where(change < ADRIFT, change, ADRIFT)
        return number + 1, pick(change < least, twist, kept), jnp.minimum(change, least)

    goes_on = lambda now: (now[0] < len(ATTEMPTS)) & (now[2] > LOOSE_TOLERANCE)
    twist = lax.while_loop(goes_on, attempt, (jnp.int32(0), guess, jnp.full((), jnp.inf, problem.dtype)))[1]
    return twist._replace(prior_share=_best_prior_share(problem, twist), tails=_fit_tails(problem, twist))


def _from_guess(problem: Problem, guess: Twist, wide_guess: Twist, caution: Caution) -> tuple[Twist, Array]:
    """A narrow guess suits moves that are far from linear. A wide one resolves curvature from far off the data."""
    near, linear_change = fit_linearised(problem._replace(caution=caution), guess, MAX_ROUNDS)
    is_lost = ~(linear_change < LOST)
    twist, change = refine(problem, pick(is_lost, wide_guess, near), is_lost, TOLERANCE, MAX_ROUNDS)
    # Damped iterations slow down before they arrive, so they give only a start.
    is_linear = ~(change < LOOSE_TOLERANCE) & (linear_change < change) & ~is_lost & (caution.damping == 0)
    twist, change = pick(is_linear, (near, linear_change), (twist, change))
    flags = {"is_linear": is_linear.astype(problem.dtype), "is_adrift": (~(change < ADRIFT)).astype(problem.dtype)}
    return twist._replace(**flags), change


@jax.jit(static_argnames="is_anchor")
def _follow(twist: Twist, problem: Problem, is_anchor: bool) -> Twist:
    is_kept, tolerance = twist.verdict < Outcome.NOISY, ANCHORED_TOLERANCE if is_anchor else LOOSE_TOLERANCE
    moved, change = lax.cond(
        twist.is_linear > 0,
        lambda: fit_linearised(problem, twist, FEW_ROUNDS),
        lambda: refine(problem, twist, True, tolerance, jnp.where(is_kept, FEW_ROUNDS, 0), may_stay=is_anchor),
    )
    return moved._replace(is_adrift=(is_kept & ~(change < ADRIFT)).astype(problem.dtype))


def _twisted(problem: Problem, twist: Twist) -> tuple[TracedModel, Row]:
    """The traced functions take the untwisted model's whole rows, so those go in a list, as another model's data."""
    own = problem.model
    on_row = lambda fn: Partial(_on_own_row, fn)
    functions = on_row(own.initial), on_row(own.transition), on_row(Partial(own.log_potential, None))
    model = with_twist(FeynmanKac(*functions, [problem.inputs], own.noise_shape), twist)
    return trace_model(model, one_row(model.inputs)), model.inputs


def _on_own_row(fn: Function, *arguments: PyTree) -> PyTree:
    return fn(*arguments[:-1], *arguments[-1])


def _run_pilots(
    keys: Array, model: TracedModel, inputs: Row, size: int, keep: Callable[[State], PyTree], num_moves: Array | None
) -> tuple[Array, PyTree]:
    """For each key, a filter's log Z and what `keep` makes of each step."""
    span = 1, len(jax.tree.leaves(inputs)[0]) if num_moves is None else num_moves + 1
    settings = Settings(as_resampler("systematic_partition"), None, 1.0, "pathwise")

    def run(key: Array) -> tuple[Array, PyTree]:
        step = lambda state, u: (next_step(settings, model, state, u)[0], keep(state))
        last, kept = over_rows(step, first_step(settings, model, key, size, row(inputs, 0)), inputs, span=span)
        return last.log_z, jax.tree.map(lambda earlier, x: jnp.concatenate([earlier[1:], x[None]]), kept, keep(last))

    return lax.map(run, keys)


def _moments_of(state: State) -> Moments:
    points = jax.vmap(as_vector, out_axes=1)(state.particles)
    return Moments.of(points, (1 + state.weights.surplus).astype(points.dtype) / state.weights.size)


def _first_guesses(problem: Problem, plain: Twist, log_z: Array, moments: Moments) -> tuple[Twist, Twist]:
    """Two starts for a fit: the particles of the best pilot run, and the same widened by the spread between runs."""
    start, moments = plain.start, row(moments, (slice(None), slice(-1)))
    best = row(moments, jnp.argmax(jnp.nan_to_num(log_z, nan=-jnp.inf)))
    # A filter that has collapsed has almost no spread in the directions that one step's noise does not reach.
    extra = best.covariance.diagonal(axis1=1, axis2=2) / 4
    if start.mean.size:
        sample = problem.start_sample(plain)
        normals = Moments.of(sample.normals.T, jax.nn.softmax(sample.log_weights))
        scales = jnp.sqrt(normals.covariance.diagonal()).clip(max=1)
        start = Proposal(normals.mean, start.gain, jnp.diag(scales), jnp.log(scales).sum())
    guess = plain._replace(start=start, tilts=plain.tilts._replace(centre=best.mean))
    widened = lambda extra: guess._replace(covariances=best.covariance + jax.vmap(jnp.diag)(extra))
    return widened(extra), widened(extra + (moments.mean - best.mean[None]).var(axis=0))


def _best_prior_share(problem: Problem, twist: Twist) -> Array:
    """The mixture at step 0 whose weights vary least. `initial` may fold two modes of its noise onto one."""
    sample, shares = problem.start_sample(twist), jnp.array(PRIOR_SHARES, problem.dtype)
    log_terms = sample.log_weights + sample.log_worths
    log_terms -= log_terms.max()
    second_moment = lambda share: jax.nn.logsumexp(log_terms + log_mixed_ratio(sample.log_ratios, share))
    # The draws cannot tell shares apart to better than this, and the least is exact where the fit is.
    return shares[jnp.argmin(jax.vmap(second_moment)(shares) + 0.2 * shares)]


def _fit_tails(problem: Problem, twist: Twist) -> Array:
    """Each move's tail weights, judged from the middle of its parents."""

    def of_move(at: tuple[Row, Array, Proposal, Tilt]) -> Array:
        u, parent, proposal, after = at

        def log_target(offset: Array) -> Array:
            x, log_g = problem.step((u, None))(parent, noise := proposal.mean + offset)
            return log_g + after(x) - squared(noise) / 2

        return best_tails(map_constant(log_target), proposal.root)

    if not twist.moves.mean.size:
        return twist.moves.mean
    afters = jax.tree.map(lambda x: jnp.concatenate([x[1:], jnp.zeros_like(x[:1])]), twist.tilts)
    return _map_first(problem.num_moves, of_move, (problem.later_rows[0], twist.tilts.centre, twist.moves, afters))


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
        moves = _map_first(count, lambda at: _linearised(problem, *at), (problem.later_rows[0], sites.later))
        linear = problem._replace(moves=moves)
        twist, change = recursion.backwards(linear, sites, guess)
        twist = twist._replace(start=_start_towards(problem, sites.first.proposal, twist.start))
        aim = recursion.forwards(linear, twist)
        rows = *linear.later_rows, sites.later, aim.later
        later = _map_first(count, lambda at: _towards(problem, reach, *at), rows, aim.later)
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


def _map_first(count: Array | None, fn: Callable[[Row], PyTree], rows: Row, rest: PyTree = None) -> PyTree:
    """`lax.map` over the first `count` rows, as in `scan_first`."""
    return scan_first(count, lambda _, at: (None, fn(at)), None, rows, rest)[1]
