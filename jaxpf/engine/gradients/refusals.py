"""Errors and warnings in the place of a derivative that would be wrong.

A pathwise gradient misses any effect of a parameter that passes only through a jump, such as a comparison or a
discrete state. A score misses one that the model's density leaves out. Either shows in the model's trace: a result
depends on the parameter, and its derivative does not. These checks act while a derivative is traced, and add nothing
to the compiled program.
"""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine.adaptation import weighed_move, weighed_start
from jaxpf.engine.tracing import TracedModel, trace_dynamics
from jaxpf.model import FeynmanKac, Proposal, row, unadapted, untwisted
from jaxpf.protocols import Function, Noise, Particle, PyTree, Row
from jaxpf.randomness.noise import KEY_KIND, key_type, noise_type
from jaxpf.runtime.internal import (
    Dependence,
    as_data,
    in_derivative,
    influences,
    refuse_derivative,
    stop_sharing,
    union,
    varied_part,
)
from jaxpf.runtime.trees import one_row, type_of

_USE_DENSITIES = (
    'Give the model log_initial and log_transition, and pass gradient="score" or gradient="marginal". '
    'A Rao–Blackwellised model takes only "score".'
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_second_derivative(x: Array, reason: str) -> Array:
    """x, unless it is differentiated twice: for the argument of a kink, whose curvature no particle sees."""
    return x


@functools.partial(refuse_second_derivative.defjvp, symbolic_zeros=True)
def _refuse_next(reason: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return refuse_derivative(primals[0], reason), tangents[0]


def watch_for_jumps(field: str, fn: Function, *arguments: PyTree) -> None:
    """Warns if something differentiated changes a real result of `fn(*arguments)` but has no part in its derivative.

    It may be a user's own `stop_gradient`, so this is no error. `fn` is a function of a traced model, whose leaves are
    all that it depends on.
    """
    _watch(functools.partial(_look_for_jumps, field), (fn, arguments))


def watch_states(field: str, model: TracedModel, draw: Function, x: Particle, u: Row, *arguments: PyTree) -> None:
    """`watch_for_jumps` for a draw of a state like `x`, whose discrete parts have no derivative at all."""
    watch_for_jumps(field, draw, *arguments)
    if not all(map(_is_real, jax.tree.leaves(jax.eval_shape(lambda: draw(*arguments))))):
        _watch(functools.partial(_look_for_discrete_states, field), (draw, arguments, lax.stop_gradient((model, x, u))))


def watch_for_omissions(
    field: str,
    draw: Function,
    log_density: Function,
    fixed: list[int],
    noise: Noise,
    given: tuple[Particle, ...],
    x: Particle,
    u: Row,
) -> None:
    """Warns if a draw depends on something differentiated, outside its `fixed` leaves, and its density on nothing."""
    _watch(
        functools.partial(_look_for_omissions, field, fixed),
        (draw, log_density, lax.stop_gradient((noise, given, x)), u),
    )


def watch_proposal(model: FeynmanKac, gradient: str) -> None:
    """Warns if something differentiated reaches only a proposal or a look-ahead, which cancels from a score."""
    guide = model.proposal if model.proposal is not None and isinstance(model.proposal.later, Proposal) else None
    if guide is None and model.look_ahead is None:
        return
    model, plain = untwisted(model), unadapted(model)
    x = trace_dynamics(plain, one_row(plain.inputs))[0].result

    def both(key: Array, noise: Noise, x: Particle) -> PyTree:
        """One trace, in which an array that both sides read is one leaf."""
        u, own = row(model.inputs, 0), row(plain.inputs, 0)
        adapted = weighed_start(model, x, key, u), weighed_move(model, noise, x, u)
        draws = plain.initial(key, own), plain.transition(noise, x, own)
        densities = plain.log_initial(x, own), plain.log_transition(x, x, own)  # type: ignore[misc]
        return adapted, (draws, densities, plain.log_potential(x, x, own))

    examples = key_type(), noise_type(model.noise_shape, x), x
    _watch(functools.partial(_look_for_idle, gradient, examples), as_data(both, *examples))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watch(look: Callable[[PyTree, PyTree], None], watched: PyTree) -> None:
    return None


@functools.partial(_watch.defjvp, symbolic_zeros=True)
def _watch_jvp(look: Callable[[PyTree, PyTree], None], primals: PyTree, tangents: PyTree) -> tuple[None, None]:
    look(primals[0], tangents[0])
    return None, None


def _look_for_jumps(field: str, primals: PyTree, tangents: PyTree) -> None:
    fn, values, _ = varied_part(lambda program, arguments: program(*arguments), primals, tangents)
    graph = Dependence(fn, values)
    if graph.inputs_of([i for i, x in enumerate(graph.outputs) if _is_real(x)]) - in_derivative(fn, values):
        remedy = "No estimator sees a jump in log_potential's own parameters. For one in the state: "
        _warn(
            primals[0],
            f"The model's {field} depends on something that is being differentiated only through a comparison, a "
            "rounding or a stop_gradient, so the gradient leaves that dependence out. "
            f"{remedy if field == 'log_potential' else ''}{_USE_DENSITIES}",
        )


def _look_for_discrete_states(field: str, primals: PyTree, tangents: PyTree) -> None:
    fn, values, _ = varied_part(lambda draw, arguments, _: draw(*arguments), primals, tangents)
    graph = Dependence(fn, values)
    real = [i for i, x in enumerate(graph.outputs) if _is_real(x)]
    varied = [i for i in range(len(graph.outputs)) if i not in real and graph.inputs_of([i])]
    if not varied:
        return
    # A flag such as x > 0 follows the real state. A regime with a draw or a parameter of its own does not.
    smooth, used = in_derivative(fn, values), _influential(*primals[2]).intersection(varied)
    follows = lambda i: graph.num_draws([*real, i]) == graph.num_draws(real) and graph.inputs_of([i]) <= smooth
    if not all(graph.outputs[i].dtype == bool and follows(i) for i in used):
        raise ValueError(
            f"The model's {field} returns a discrete state that depends on what is being differentiated, and the "
            f"pathwise gradient cannot see that. {_USE_DENSITIES}"
        )
    if used:
        loss = "that the model goes on to use. The pathwise gradient leaves out the effect of its switching"
    elif not all(map(follows, varied)):
        loss = "that no weight uses. The pathwise gradient of log Z is right, but not that of a mean of this state"
    else:
        return
    kind = "Boolean" if used else "discrete"
    message = f"The model's {field} returns a {kind} state that depends on what is being differentiated, and {loss}."
    _warn(primals[0], f"{message} {_USE_DENSITIES}")


def _influential(model: TracedModel, x: Particle, u: Row) -> set[int]:
    """The leaves of the state on which a weight or a real state depends, at once or after some steps."""
    leaves = jax.tree.leaves(x)
    potential = Dependence(lambda x: model.log_potential(None, x, x, u), x)
    transition = Dependence(lambda x, noise: model.transition(noise, x, u), x, noise_type(model.noise_shape, x))
    found = potential.inputs_of() | {i for i, leaf in enumerate(leaves) if _is_real(leaf)}
    while more := {i for i in transition.inputs_of(sorted(found)) if i < len(leaves)} - found:
        found |= more
    return found


def _look_for_omissions(field: str, fixed: list[int], primals: PyTree, tangents: PyTree) -> None:
    sample = lambda draw, _, held, u: draw(held[0], *held[1], u)

    def density(draw: Function, log_density: Function, held: PyTree, u: Row) -> PyTree:
        """The leaves that no noise moves are not held, and may carry a parameter into it."""
        (leaves, structure), drawn = jax.tree.flatten(held[2]), jax.tree.leaves(sample(draw, None, held, u))
        x = jax.tree.unflatten(structure, [drawn[i] if i in fixed else leaf for i, leaf in enumerate(leaves)])
        return log_density(*held[1], x, u)

    drawn, evaluated = (Dependence(*varied_part(fn, primals, tangents)[:2]) for fn in (sample, density))
    if drawn.inputs_of([i for i in range(len(drawn.outputs)) if i not in fixed]) and not evaluated.inputs_of():
        _warn(
            primals[0],
            f"The model's {field} depends on something that is being differentiated, but log_{field} does not, so the "
            f"gradient leaves that dependence out. Correct log_{field}, make any part of the state that has no noise "
            'an entry of its own in a dict or tuple, or pass gradient="pathwise".',
        )


def _look_for_idle(gradient: str, examples: PyTree, primals: PyTree, tangents: PyTree) -> None:
    blank = lambda x: jax.random.key(0, impl=KEY_KIND) if x.dtype == key_type().dtype else jnp.zeros(x.shape, x.dtype)
    fn, values, _ = varied_part(lambda program: program(*jax.tree.map(blank, examples)), [primals], [tangents])
    # One vector may hold the parameters of both, so its entries are told apart unless there are very many.
    types = jax.tree.map(type_of, values)
    adapted, own = influences(fn, types, most=2**13 if sum(x.size for x in types.values()) <= 2**13 else 64)
    if union(adapted) & ~union(own):
        _warn(
            primals,
            "The proposal or look-ahead depends on something that is being differentiated, and the model itself does "
            f'not. Z is the same for any proposal, so gradient="{gradient}" gives that exactly zero. To learn a '
            'proposal, use gradient="pathwise" with discount=0. If zero is meant, as for a value computed from the '
            "model's own parameters, apply jax.lax.stop_gradient to it outside the proposal.",
        )


def _warn(function: PyTree, message: str) -> None:
    stop_sharing(function)
    warnings.warn(message, RuntimeWarning, stacklevel=1)


def _is_real(x: PyTree) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)
