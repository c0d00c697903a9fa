"""The model that a filter runs: the plain one, with its proposal, look-ahead and twist worked into its functions.

A proposal q takes the place of the transition M, and the potential G is multiplied by M / q. A look-ahead η, or a
twist's ψ, multiplies G by η(x) / η(x₋), with η = 1 before the first step and after the last. None of these changes Z
or the law of whole paths. But until the last step the weights hold η(x), the *tilt*, which filtering means must not.

A proposal that returns its density with its draw can weigh only the state that it has just drawn. So it is part of
`weighed_start` and `weighed_move`, which the filter's step then uses, and `as_filtered` leaves it out.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.model import (
    Conditioned,
    FeynmanKac,
    FilterRow,
    Guide,
    Proposal,
    Replayed,
    Steering,
    has_one_call_proposal,
    require,
    with_children,
    without_inputs,
)
from jaxpf.protocols import Function, LogDensity, LogPotential, Noise, Particle, PyTree, Row
from jaxpf.runtime.internal import branch
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import as_pytree


def as_filtered(model: FeynmanKac) -> FeynmanKac:
    """A model of the same rows whose functions are those that the filter applies, but for a steering of the noise."""
    if has_one_call_proposal(model):
        model = with_children(model, proposal=None)
    changes: dict[str, PyTree] = {}
    if (guide := as_pytree(model.proposal)) is not None:
        changes |= _in_place_of(model, "initial", guide.first, guide)
        changes |= _in_place_of(model, "transition", guide.later, guide)
    if guide is not None or model.look_ahead is not None:
        changes["log_potential"] = Partial(_adapted_potential, with_children(without_inputs(model), steering=None))
    if model.steering is not None:
        own = changes.get("log_potential", model.log_potential)
        changes["log_potential"] = Partial(_twisted_potential, model.steering, own)
    return with_children(model, **changes, proposal=None, look_ahead=None, steering=None) if changes else model


def _in_place_of(
    model: FeynmanKac, name: str, proposal: Proposal | Conditioned | None, guide: Guide
) -> dict[str, PyTree]:
    """The draw that the filter makes for the model's function of this name, and its log density."""
    own, log_own = getattr(model, name), getattr(model, f"log_{name}")
    if proposal is None:
        return {}
    if isinstance(proposal, Proposal):
        require(model, "A guided model", f"log_{name}")
        proposed = functools.partial(Partial, _proposed, _viewer(guide))
        return {name: proposed(proposal.draw, own), f"log_{name}": proposed(proposal.log_density, log_own)}
    if not proposal.is_of(own):
        raise ValueError(
            f"This model's {name} was replaced, but its bridge steers the one that it was built with. Build the bridge "
            "again, or also replace proposal by None."
        )
    log_density = log_own and Partial(_log_conditioned, proposal, log_own)
    return {name: Partial(_draw_conditioned, proposal), f"log_{name}": log_density}


@own_modes()
def _draw_conditioned(proposal: Conditioned, *arguments: PyTree) -> Particle:
    return proposal.draw(proposal.law, *arguments[:-1], arguments[-1].data)


@own_modes()
def _log_conditioned(proposal: Conditioned, log_own: Function, *arguments: PyTree) -> Array:
    return log_own(*arguments) - proposal.log_ratio(proposal.law, *arguments[:-1], arguments[-1].data)


def tilt_of(model: FeynmanKac) -> LogDensity | None:
    """The part of a particle's log weight that is no part of the filtering law; None if there is no such part."""
    if model.look_ahead is None and model.steering is None:
        return None
    return Partial(_tilt, as_pytree(model.look_ahead), model.steering)


def _tilt(look_ahead: LogDensity | None, steering: Steering | None, x: Particle, u: FilterRow) -> Array:
    none = lambda: _real(0)
    tilt = none() if look_ahead is None else branch(u.is_last, none, lambda: _real(look_ahead(x, u.following)))
    return tilt if steering is None else tilt + steering.log_psi(x, u)


@own_modes()
def _adapted_potential(model: FeynmanKac, x_prev: Particle, x: Particle, u: FilterRow) -> Array:
    guide, look_ahead = model.proposal, model.look_ahead

    def log_ratio(proposal: Proposal | Conditioned | None, log_own: PyTree, *states: Particle) -> Array:
        if isinstance(proposal, Conditioned):
            return _real(proposal.log_ratio(proposal.law, *states, u.data))
        if guide is None or guide.is_skipped is None or proposal is None:
            return _real(0)
        seen, is_skipped = _viewer(guide)(u)
        log_q: PyTree = proposal.log_density
        ratio = lambda: _real(_number(log_own(*states, u.data)) - _number(log_q(*states, seen)))
        return branch(is_skipped, lambda: _real(0), ratio)

    first = lambda: log_ratio(guide and guide.first, model.log_initial, x)
    later = lambda: log_ratio(guide and guide.later, model.log_transition, x_prev, x)
    of_parent = lambda: _real(0 if look_ahead is None else look_ahead(x_prev, u.data))
    correction = branch(u.is_first, first, lambda: later() - of_parent())
    return model.log_potential(x_prev, x, u) + correction + _tilt(look_ahead, None, x, u)


def _twisted_potential(steering: Steering, own: LogPotential, x_prev: Particle, x: Particle, u: FilterRow) -> Array:
    log_g = own(x_prev, x, u)
    with own_modes():
        return log_g + (steering.log_psi(x, u) - steering.log_psi(x_prev, u, of_parent=True))


def _proposed(view: Function, proposal: Function, own: Function, *arguments: PyTree) -> PyTree:
    """A draw or a log density: the proposal's or, at a row that it skips, the model's own."""
    *given, u = arguments
    seen, is_skipped = view(u)
    sides = lambda: own(*given, u.data), lambda: proposal(*given, seen)
    results = [jax.eval_shape(side) for side in sides]
    shapes = [jax.tree.map(lambda x: list(x.shape), result) for result in results]
    if shapes[0] != shapes[1]:
        raise ValueError(f"A proposal's function returned shape {shapes[1]}; like the model's, it must be {shapes[0]}.")
    widen = lambda fn: lambda: jax.tree.map(lambda x, a, b: jnp.asarray(x, jnp.result_type(a, b)), fn(), *results)
    with own_modes():
        return branch(is_skipped, *map(widen, sides))


def _viewer(guide: Guide) -> Function:
    """From a row, what a proposal gets and whether it is skipped."""
    return Partial(_own_data, guide.is_skipped) if guide.view is None else guide.view


def _own_data(is_skipped: Function, u: FilterRow) -> tuple[Row, Array]:
    return u.data, is_skipped(u.data)


def weighed_start(model: FeynmanKac, like: Particle, key: Array, u: Row) -> tuple[Particle, Array]:
    """A particle of step 0 in the types of `like`, and its log potential. It ignores a steering."""
    return _weighed(model, "initial", like, key, (), u)


def weighed_move(model: FeynmanKac, noise: Noise, x_prev: Particle, u: Row) -> tuple[Particle, Array]:
    """The same for a later step."""
    return _weighed(model, "transition", x_prev, noise, (x_prev,), u)


def _weighed(
    model: FeynmanKac, name: str, like: Particle, noise: Noise, parent: tuple[Particle, ...], u: Row
) -> tuple[Particle, Array]:
    guide = as_pytree(model.proposal)
    proposal: PyTree = None
    # A bridge's ratio is a function of the states, so it stays in the potential.
    if guide is not None and isinstance(guide.later, Proposal):
        proposal, model = guide.later if parent else guide.first, with_children(model, proposal=None)
    rest = as_filtered(model)
    own = lambda: (_in_types_of(like, getattr(rest, name)(noise, *parent, u)), _real(0))

    def proposed() -> tuple[Particle, Array]:
        x, log_q = _drawn_with_density(proposal, like, noise, parent, seen)
        log_own = getattr(model, f"log_{name}")(*parent, x, u)
        with own_modes():
            return x, _real(_number(log_own) - log_q)

    if proposal is None:
        x, _ = own()
        return x, rest.log_potential(parent[0] if parent else x, x, u)
    require(model, "A guided model", f"log_{name}")
    seen, is_skipped = _viewer(guide)(u)
    x, log_ratio = branch(is_skipped, own, proposed)
    log_g = rest.log_potential(parent[0] if parent else x, x, u)
    with own_modes():
        return x, log_g + log_ratio


def _drawn_with_density(
    proposal: Proposal, like: Particle, noise: Noise, parent: tuple[Particle, ...], seen: Row
) -> tuple[Particle, Array]:
    if proposal.log_density is None:
        x, log_q = proposal.draw(noise, *parent, seen)
        return _in_types_of(like, x), log_q
    x = _in_types_of(like, proposal.draw(noise, *parent, seen))
    return x, _number(proposal.log_density(*parent, x, seen))


def _in_types_of(like: Particle, x: Particle) -> Particle:
    shapes = [jax.tree.map(lambda leaf: list(jnp.shape(leaf)), state) for state in (like, x)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"A proposal drew a state of shape {shapes[1]}; like the model's, it must be {shapes[0]}.")

    def convert(like: Array, leaf: Array) -> Array:
        if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
            return leaf
        if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) and not jnp.issubdtype(like.dtype, jnp.inexact):
            raise TypeError(f"A proposal drew real numbers for a state of type {like.dtype}. Convert them with astype.")
        return lax.convert_element_type(leaf, like.dtype)

    return jax.tree.map(convert, like, x)


def _number(log_density: Array | Replayed) -> Array:
    return log_density.log_density if isinstance(log_density, Replayed) else log_density


def _real(value: Array | float) -> Array:
    return jnp.asarray(value, float)
