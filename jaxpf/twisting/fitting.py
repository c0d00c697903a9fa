"""A twist for a model: from nothing, or from one that was fitted at nearby parameters. Neither has a derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.engine import TracedModel, trace_model
from jaxpf.model import FeynmanKac, Model, Panel
from jaxpf.panels import each_series, keys_for
from jaxpf.runtime.batching import any_in_batch
from jaxpf.runtime.sharding import with_automatic_axes
from jaxpf.runtime.staging import one_row
from jaxpf.runtime.trees import select
from jaxpf.twisting.diagnostics import BATCH, PLAIN_PARTICLES, TWISTED_PARTICLES, Evidence, Outcome
from jaxpf.twisting.linearisation import fit_linearised
from jaxpf.twisting.moments import has_two_modes
from jaxpf.twisting.pilots import best_prior_share, first_guesses, moments_of, run_pilots
from jaxpf.twisting.problem import Problem
from jaxpf.twisting.recursion import ANCHORED_TOLERANCE, LOOSE_TOLERANCE, TOLERANCE, refine
from jaxpf.twisting.twisted import Twist, with_twist

MAX_ROUNDS, FEW_ROUNDS = 30, 8
# A twist whose last round moved the particles by more than their spread has not settled.
ADRIFT = 1
# One that moved them by ten times their spread is no better a start than the pilot was.
LOST = 100


def plain_twist(model: Model) -> Twist:
    """The twist that changes nothing, for a loop to hold until its first fit."""
    return each_series(lambda series: Problem.of(series).plain_twist(), model)


def fit_twist(key: Array, model: Model, num_rows: Array | None = None) -> Twist:
    """A twist that pilot runs have borne out, or else the one that changes nothing. It sees only `num_rows` rows."""
    fit = lambda series, key: with_automatic_axes(_fit, key, Problem.of(series, num_rows))
    return each_series(fit, model, keys_for(model, key))


def follow(twist: Twist, model: Model, num_rows: Array | None = None, is_anchor: bool = False) -> Twist:
    """`twist`, moved to suit `model`. It uses no random numbers, and a twist that was dropped stays so.

    If `twist` is an anchor, from which many are made and then thrown away, the move may be rougher.
    """
    if twist.verdict.shape != ((len(model),) if isinstance(model, Panel) else ()):
        raise ValueError("start was twisted for another number of series. Leave it out.")
    one = lambda series, own: _follow_series(series, own, num_rows, is_anchor)
    return each_series(one, model, lax.stop_gradient(twist))


def follow_or_drop(twist: Twist, model: Model, num_rows: Array | None = None) -> Twist:
    """As `follow` from an anchor. A series too far from it gets the plain filter, since log Z could come out NaN."""
    drop = lambda series, old, new: select(new.is_adrift > old.is_adrift, plain_twist(series), new)
    return each_series(drop, model, twist, follow(twist, model, num_rows, is_anchor=True))


def refit_if(due: Array, key: Array, twist: Twist, model: Model) -> Twist:
    """A branch on every device, and under `vmap` too."""
    return lax.cond(any_in_batch(due), lambda: select(due, fit_twist(key, model), twist), lambda: twist)


def _follow_series(model: FeynmanKac, twist: Twist, num_rows: Array | None, is_anchor: bool) -> Twist:
    problem, shapes = Problem.of(model, num_rows), lambda tree: [(x.shape, x.dtype) for x in jax.tree.leaves(tree)]
    if shapes(twist) != shapes(jax.eval_shape(problem.plain_twist)):
        raise ValueError(
            "start was twisted for another number of steps, or another state, noise or precision. Leave it out."
        )
    return with_automatic_axes(functools.partial(_follow, is_anchor=is_anchor), twist, problem)


@jax.jit
def _fit(key: Array, problem: Problem) -> Twist:
    plain, pilots = problem.plain_twist(), functools.partial(run_pilots, num_moves=problem.num_moves)

    def more_pilots(so_far: tuple[Twist, Evidence]) -> tuple[Twist, Evidence]:
        """The first batch also fits the twist. In one loop, each kind of pilot is compiled once."""
        twist, evidence = so_far
        keys = jax.random.split(jax.random.fold_in(key, evidence.runs), 2 * BATCH)
        log_z, moments = pilots(keys[:BATCH], problem.model, problem.inputs, PLAIN_PARTICLES, moments_of)

        fit = lambda: _from_guess(problem, *first_guesses(problem, plain, log_z, moments))
        twist = lax.cond(evidence.runs == 0, fit, lambda: twist)
        twisted_log_z, _ = pilots(keys[BATCH:], *_twisted(problem, twist), TWISTED_PARTICLES, lambda _: None)
        return twist, evidence.add(log_z, twisted_log_z, has_two_modes(moments))

    twist, evidence = lax.while_loop(lambda now: now[1].judge()[1], more_pilots, (plain, Evidence.none(problem.dtype)))
    verdict = evidence.judge()[0].astype(problem.dtype)
    return select(verdict < Outcome.NOISY, twist, plain)._replace(verdict=verdict)


def _from_guess(problem: Problem, guess: Twist, wide_guess: Twist) -> Twist:
    """A narrow guess suits moves that are far from linear. A wide one resolves curvature from far off the data."""
    near, linear_change = fit_linearised(problem, guess, MAX_ROUNDS)
    is_lost = ~(linear_change < LOST)
    twist, change = refine(problem, select(is_lost, wide_guess, near), is_lost, TOLERANCE, MAX_ROUNDS)
    is_linear = ~(change < LOOSE_TOLERANCE) & (linear_change < change) & ~is_lost
    twist, change = select(is_linear, (near, linear_change), (twist, change))
    flags = {"is_linear": is_linear.astype(problem.dtype), "is_adrift": (~(change < ADRIFT)).astype(problem.dtype)}
    return twist._replace(prior_share=best_prior_share(problem, twist), **flags)


@jax.jit(static_argnames="is_anchor")
def _follow(twist: Twist, problem: Problem, is_anchor: bool) -> Twist:
    is_kept, tolerance = twist.verdict < Outcome.NOISY, ANCHORED_TOLERANCE if is_anchor else LOOSE_TOLERANCE
    moved, change = lax.cond(
        twist.is_linear > 0,
        lambda: fit_linearised(problem, twist, FEW_ROUNDS),
        lambda: refine(problem, twist, True, tolerance, jnp.where(is_kept, FEW_ROUNDS, 0), may_stay=is_anchor),
    )
    return moved._replace(is_adrift=(is_kept & ~(change < ADRIFT)).astype(problem.dtype))


def _twisted(problem: Problem, twist: Twist) -> tuple[TracedModel, Any]:
    """The traced functions take the untwisted model's whole rows, so those go in a list, as another model's data."""
    own = problem.model
    on_row = lambda fn: Partial(_on_own_row, fn)
    functions = on_row(own.initial), on_row(own.transition), on_row(Partial(own.log_potential, None))
    model = with_twist(FeynmanKac(*functions, [problem.inputs], own.noise_shape), twist)
    return trace_model(model, one_row(model.inputs)), model.inputs


def _on_own_row(fn: Any, *arguments: Any) -> Any:
    return fn(*arguments[:-1], *arguments[-1])
