"""Fits a twist to a model, from nothing or from the twist of nearby parameters. Neither fit has a derivative.

A fit from nothing starts where pilot runs of the plain filter put their particles. It iterates first with linearised
moves (`linearisation`) and then with the true ones (`recursion`), and more pilot runs then test it (`diagnostics`).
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
from jaxpf.runtime.batching import if_needed, side_by_side
from jaxpf.runtime.internal import map_constant, pick
from jaxpf.runtime.sharding import with_automatic_axes
from jaxpf.runtime.trees import one_row
from jaxpf.twisting.algebra import as_vector, squared
from jaxpf.twisting.diagnostics import BATCH, MOST, PLAIN_PARTICLES, TWISTED_PARTICLES, Evidence, Outcome
from jaxpf.twisting.linearisation import fit_linearised
from jaxpf.twisting.moments import Moments, has_two_modes
from jaxpf.twisting.problem import Caution, Problem
from jaxpf.twisting.recursion import (
    ANCHORED_TOLERANCE,
    LOOSE_TOLERANCE,
    TOLERANCE,
    map_first,
    refine,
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
    return if_needed(due, lambda: fit_twist(key, model), twist)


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
        twist = if_needed(evidence.runs == 0, fit, twist)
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
    by_lines = lambda: fit_linearised(problem, twist, FEW_ROUNDS)
    in_full = lambda: refine(problem, twist, True, tolerance, jnp.where(is_kept, FEW_ROUNDS, 0), may_stay=is_anchor)
    is_linear, unmoved = twist.is_linear > 0, (twist, jnp.full((), jnp.inf, problem.dtype))
    moved, change = if_needed(~is_linear, in_full, if_needed(is_linear, by_lines, unmoved))
    return moved._replace(is_adrift=(is_kept & ~(change < ADRIFT)).astype(problem.dtype))


def _twisted(problem: Problem, twist: Twist) -> tuple[TracedModel, Row]:
    """The traced functions take the untwisted model's whole rows, so those go in a list, as another model's data."""
    own = problem.model
    on_row = lambda fn: Partial(_on_own_row, fn)
    functions = on_row(own.initial), on_row(own.transition), on_row(Partial(own.log_potential, None))
    may_resample = own.may_resample and on_row(own.may_resample)
    model = with_twist(FeynmanKac(*functions, [problem.inputs], own.noise_shape, may_resample=may_resample), twist)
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

    return side_by_side(run, keys)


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
    return map_first(problem.num_moves, of_move, (problem.later_rows[0], twist.tilts.centre, twist.moves, afters))
