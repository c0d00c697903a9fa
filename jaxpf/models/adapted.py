"""Guided and auxiliary forms of a state-space model. They change the weights' variance, and never Z."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.history import History
from jaxpf.model import (
    CollapsedPotential,
    FeynmanKac,
    Replayed,
    TiltedPotential,
    check_model,
    require,
    row,
    takes_no_time,
    untwisted,
)
from jaxpf.models.missing import skipping_missing, unless_missing
from jaxpf.models.state_spaces import ObservationLaw, check_functions, split
from jaxpf.resampling.weights import log_product
from jaxpf.runtime.internal import branch
from jaxpf.runtime.modes import own_modes


class Row(NamedTuple):
    """One row of an adapted model's inputs: the bootstrap model's `data`, and what lies around it."""

    data: Any
    is_first: Any
    is_last: Any
    following: Any


class Proposal(NamedTuple):
    draw: Callable[..., Any]
    log_density: Callable[..., Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Adapted(TiltedPotential):
    """The log potential of an adapted model. It keeps the bootstrap model, without its inputs, that it came from."""

    base: FeynmanKac
    first_proposal: Proposal | None = None
    proposal: Proposal | None = None
    log_look_ahead: Callable[..., Array] | None = None

    @own_modes()
    def __call__(self, x_prev: Any, x: Any, u: Row) -> Array:
        first = lambda: self._log_ratio(self.first_proposal, self.base.log_initial, (x,), u.data)
        later = lambda: self._log_ratio(self.proposal, self.base.log_transition, (x_prev, x), u.data)
        correction = branch(u.is_first, first, lambda: later() - self.look_ahead(x_prev, u.data))
        return self.base.log_potential(x_prev, x, u.data) + correction + self.tilt(x, u)

    def look_ahead(self, x_prev: Any, data: Any) -> Array:
        """How well a particle is likely to explain the next row, which is `data`."""
        return _real(0 if self.log_look_ahead is None else self.log_look_ahead(x_prev, *split(data)))

    def tilt(self, x: Any, u: Row) -> Array:
        """The look-ahead that is in this step's weights. The last step has none, so its weights and Z are true."""
        if self.log_look_ahead is None:
            return _real(0)
        return branch(u.is_last, lambda: _real(0), lambda: self.look_ahead(x, u.following))

    def build(self, data: Any) -> FeynmanKac:
        steps = jnp.arange(len(split(data)[0]))
        following = None if self.log_look_ahead is None else row(data, jnp.minimum(steps + 1, steps.size - 1))
        draw = lambda prior, proposal: Partial(_in_use, prior, proposal and proposal.draw)
        density = lambda prior, proposal: prior and Partial(_in_use, prior, proposal and proposal.log_density)
        return FeynmanKac(
            initial=draw(self.base.initial, self.first_proposal),
            transition=draw(self.base.transition, self.proposal),
            log_potential=self,
            inputs=Row(data, steps == 0, steps == steps.size - 1, following),
            noise_shape=self.base.noise_shape,
            log_initial=density(self.base.log_initial, self.first_proposal),
            log_transition=density(self.base.log_transition, self.proposal),
        )

    @staticmethod
    def _log_ratio(proposal: Proposal | None, log_prior: Any, states: tuple[Any, ...], data: Any) -> Array:
        if proposal is None:
            return _real(0)
        y, covariates = split(data)
        ratio = lambda: _real(_number(log_prior(*states, data)) - _number(proposal.log_density(*states, y, covariates)))
        return _if_proposed(data, ratio, lambda: _real(0))


@own_modes()
def guided(
    model: FeynmanKac,
    *,
    proposal: Callable[..., Any],
    log_proposal: Callable[..., Any],
    initial_proposal: Callable[..., Any] | None = None,
    log_initial_proposal: Callable[..., Any] | None = None,
) -> FeynmanKac:
    """A state-space model whose particles move by a proposal that sees the observation.

    A row that is all missing uses the model's own law. A partial row reaches these functions with its NaNs.
    For a `rao_blackwellised` model the new `x` is the sampled part alone, and the old is a `KalmanState`.

    Args:
        model: A state-space model with `log_transition`.
        proposal: `(noise, x, y, u) -> x`, with the same kind of noise as the model's transition.
        log_proposal: `(x_prev, x, y, u) -> log density`.
        initial_proposal: `(key, y, u) -> x`, for step 0. It needs the model's `log_initial`.
        log_initial_proposal: `(x, y, u) -> log density`.
    """
    adapted, data = _opened(model, "guided")
    require(model, "guided", "log_transition")
    check_functions(proposal=proposal, log_proposal=log_proposal)
    first, with_names = None, lambda fn: observation_law(model, "guided").names.give_to(fn, reads_y=True)
    if initial_proposal is not None or log_initial_proposal is not None:
        require(model, "initial_proposal", "log_initial")
        check_functions(initial_proposal=initial_proposal, log_initial_proposal=log_initial_proposal)
        first = Proposal(with_names(initial_proposal), with_names(log_initial_proposal))
    later = Proposal(with_names(proposal), with_names(log_proposal))
    if isinstance(law := adapted.base.log_potential, CollapsedPotential):
        of_states = lambda given: Proposal(Partial(_draw_state, law, given), Partial(_log_state, law, given))
        first, later = first and of_states(first), of_states(later)
    return dataclasses.replace(adapted, first_proposal=first, proposal=later).build(data)


@own_modes()
def auxiliary(model: FeynmanKac, *, log_look_ahead: Callable[..., Any]) -> FeynmanKac:
    """A state-space model that resamples with the next observation in view (Pitt and Shephard, 1999).

    In `particle_filter`, `history` and `ess` describe the weights that are resampled, which include the look-ahead
    at every step but the last. `filtering_log_weights` takes it out. Means and `jaxpf.online` are free of it.

    Args:
        model: A state-space model, which may be guided.
        log_look_ahead: `(x_prev, y, u) -> log η`, a finite guess at log p(y | x_prev). It is given missing values
            as `log_observation` is, and may likewise return one term for each component.
    """
    adapted, data = _opened(model, "auxiliary")
    check_functions(log_look_ahead=log_look_ahead)
    look_ahead = skipping_missing(
        log_look_ahead, split(data)[0], observation_law(model, "auxiliary").names, "log_look_ahead"
    )
    return dataclasses.replace(adapted, log_look_ahead=look_ahead).build(data)


@own_modes()
def filtering_log_weights(model: FeynmanKac, history: History) -> Array:
    """The normalised log weights under which each step of one run's history follows the filtering law."""
    if history.log_weights.ndim != 2 or len(history.log_weights) != check_model(model):
        raise ValueError(
            f"history has weights of shape {history.log_weights.shape}; it must be that of one run of this model, "
            f"which has {model.num_steps} steps. Use vmap for several."
        )
    potential = model.log_potential
    if not isinstance(potential, TiltedPotential):
        return history.log_weights
    tilts = lax.map(lambda at: jax.vmap(potential.tilt, (0, None))(*at), (history.particles, model.inputs))
    return jax.nn.log_softmax(log_product(history.log_weights, -tilts), axis=1)


def unadapted(model: FeynmanKac) -> FeynmanKac:
    """The bootstrap form of a guided, auxiliary or twisted model. Any other model is returned as it is."""
    model = untwisted(model)
    if not isinstance(model.log_potential, Adapted):
        return model
    return dataclasses.replace(model.log_potential.base, inputs=model.inputs and model.inputs.data)


def observation_law(model: FeynmanKac, purpose: str) -> ObservationLaw:
    check_model(model)
    law = unadapted(model).log_potential
    if not isinstance(law, ObservationLaw):
        raise TypeError(f"{purpose} needs a state-space model. Build one with jaxpf.models.state_space.")
    return law


def _opened(model: FeynmanKac, purpose: str) -> tuple[Adapted, Any]:
    observation_law(model, purpose)
    if untwisted(model) is not model:
        raise TypeError(f"This model is twisted. Apply {purpose} first, and twist the result.")
    if isinstance(model.log_potential, Adapted):
        return model.log_potential, model.inputs.data
    return Adapted(dataclasses.replace(model, inputs=None)), model.inputs


def _in_use(prior: Callable[..., Any], proposal: Callable[..., Any] | None, *arguments: Any) -> Any:
    """A draw or a log density: the proposal's, or the model's own if there is none or the row is missing."""
    *given, u = arguments
    if proposal is None:
        return prior(*given, u.data)
    y, covariates = split(u.data)
    return _either(u.data, lambda: proposal(*given, y, covariates), lambda: prior(*given, u.data))


def _draw_state(law: CollapsedPotential, proposal: Proposal, noise: Any, *given: Any) -> Any:
    """A collapsed model's state, from a proposal of its sampled part. `given` is any parent, y and the covariates."""
    return _state_of(law, proposal.draw(noise, *given), *given)


def _log_state(law: CollapsedPotential, proposal: Proposal, *arguments: Any) -> Replayed:
    *parent, x, y, covariates = arguments
    log_density = proposal.log_density(*parent, x.sampled, y, covariates)
    return Replayed(log_density, _state_of(law, x.sampled, *parent, y, covariates))


def _state_of(law: CollapsedPotential, sampled: Any, *given: Any) -> Any:
    return law.first(sampled, given) if len(given) == 2 else law.later(given[0], sampled, given[1:])


def _number(log_density: Any) -> Array:
    return log_density.log_density if isinstance(log_density, Replayed) else log_density


def _either(data: Any, proposed: Callable[[], Any], prior: Callable[[], Any]) -> Any:
    """The two sides of a branch must agree in shape and type."""
    results = jax.eval_shape(proposed), jax.eval_shape(prior)
    shapes = [jax.tree.map(lambda x: list(x.shape), result) for result in results]
    if shapes[0] != shapes[1]:
        raise ValueError(f"A proposal's function returned shape {shapes[0]}; like the model's, it must be {shapes[1]}.")
    widen = lambda fn: lambda: jax.tree.map(lambda x, a, b: jnp.asarray(x, jnp.result_type(a, b)), fn(), *results)
    with own_modes():
        return _if_proposed(data, widen(proposed), widen(prior))


def _if_proposed(data: Any, proposed: Callable[[], Any], prior: Callable[[], Any]) -> Any:
    """The proposal serves unless the row is missing, or is a diffusion's second reading at one time."""
    y, covariates = split(data)
    return unless_missing(jnp.where(takes_no_time(covariates), jnp.nan, y), proposed, prior)


def _real(value: Any) -> Array:
    return jnp.asarray(value, float)
