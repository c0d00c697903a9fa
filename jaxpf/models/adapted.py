"""Guided and auxiliary forms of a state-space model. They change the weights' variance, and never Z.

Each declares a part of the model, which `jaxpf.engine.adaptation` applies when a filter runs.
"""

import dataclasses

import jax
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.engine.adaptation import tilt_of
from jaxpf.engine.tracing import as_scalar
from jaxpf.history import History
from jaxpf.model import (
    CollapsedPart,
    FeynmanKac,
    FilterRow,
    Guide,
    Proposal,
    Replayed,
    check_model,
    data_of,
    encoding_of,
    require,
    split,
    takes_no_time,
    unfinished_rows,
)
from jaxpf.models.clock import Clock
from jaxpf.models.headings import heading_for_readings, on_next_reading
from jaxpf.models.missing import skipping_missing
from jaxpf.models.observations import Names, as_covariates
from jaxpf.models.state_spaces import check_functions, check_optional, observation_of, skips_proposal, with_y
from jaxpf.protocols import (
    Function,
    InitialProposal,
    LogObservation,
    LogProposal,
    Noise,
    Particle,
    ProposedMove,
    PyTree,
    Row,
    Table,
)
from jaxpf.resampling.weights import log_product
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import frozen_pytree, static


@own_modes()
def guided(
    model: FeynmanKac,
    *,
    proposal: ProposedMove,
    log_proposal: LogProposal | None = None,
    initial_proposal: InitialProposal | None = None,
    log_initial_proposal: LogObservation | None = None,
    to_next_reading: bool = False,
    encoding: Table = None,
) -> FeynmanKac:
    """A state-space model whose particles move by a proposal that sees the observation.

    A row that is all missing uses the model's own law. A partial row reaches these functions with its NaNs.
    For a `rao_blackwellised` model the new `x` is the sampled part alone, and the old is a `KalmanState`.

    Args:
        model: A state-space model with `log_transition`.
        proposal: `(noise, x, y, u) -> x`, with the same kind of noise as the model's transition. With no
            `log_proposal`, it returns the pair `(x, log density)`.
        log_proposal: `(x_prev, x, y, u) -> log density`.
        initial_proposal: `(key, y, u) -> x`, for step 0, or the pair as above. It needs the model's `log_initial`.
        log_initial_proposal: `(x, y, u) -> log density`.
        to_next_reading: For an `sde`, use the proposal at every sub-step, with the next reading as its y. The step
            starts at `u.previous_time`, `u.time_left` before that reading, and lasts `u.step_before`. The filter then
            resamples only after a reading.
        encoding: An array or pytree with a row for each step, which the proposals get in place of y. It may sum up the
            later observations, as a network that runs backwards over them does. The proposals then serve at missing
            rows too, up to the last observation.
    """
    names = _names(model, "guided")
    require(model, "guided", "log_transition")
    check_functions(proposal=proposal)
    check_optional(log_proposal=log_proposal, log_initial_proposal=log_initial_proposal)

    def on_rows(name: str, draw: Function, log_density: Function | None) -> Proposal:
        draw, log_density = (names.give_to(fn, reads_y=encoding is None) for fn in (draw, log_density))
        return _on_rows(Proposal(_InOneCall(draw, name) if log_density is None else draw, log_density), model)

    first, later = None, on_rows("proposal", proposal, log_proposal)
    if initial_proposal is not None or log_initial_proposal is not None:
        require(model, "initial_proposal", "log_initial")
        check_functions(initial_proposal=initial_proposal)
        first = on_rows("initial_proposal", initial_proposal, log_initial_proposal)  # type: ignore[arg-type]
    if encoding is not None:
        if to_next_reading or model.collapsed is not None:
            raise TypeError("encoding goes with neither to_next_reading nor a Rao–Blackwellised model. Use covariates.")
        rows = as_covariates(encoding, model.num_steps, "encoding")[0], ~unfinished_rows(model)
        guide = Guide(first, later, Partial(skips_proposal), view=Partial(_encoded))
        return dataclasses.replace(model, inputs=FilterRow(data_of(model.inputs), encoding=rows), proposal=guide)
    if not to_next_reading:
        return dataclasses.replace(model, proposal=Guide(first, later, Partial(skips_proposal)))
    if not isinstance(model.clock, Clock):
        raise TypeError(
            "to_next_reading needs a model from jaxpf.models.sde. Give any other its readings as covariates."
        )
    log_density = None if later.log_density is None else Partial(on_next_reading, later.log_density)
    later = Proposal(Partial(on_next_reading, later.draw), log_density)
    return heading_for_readings(model, Guide(first, later, Partial(on_next_reading, Partial(skips_proposal))))


@own_modes()
def auxiliary(model: FeynmanKac, *, log_look_ahead: LogObservation) -> FeynmanKac:
    """A state-space model that resamples with the next observation in view (Pitt and Shephard, 1999).

    In `particle_filter`, `history` and `ess` describe the weights that are resampled, which include the look-ahead
    at every step but the last. `filtering_log_weights` takes it out. Means and `jaxpf.online` are free of it.

    Args:
        model: A state-space model, which may be guided.
        log_look_ahead: `(x_prev, y, u) -> log η`, a finite guess at log p(y | x_prev). It is given missing values
            as `log_observation` is, and may likewise return one term for each component.
    """
    names = _names(model, "auxiliary")
    check_functions(log_look_ahead=log_look_ahead)
    look_ahead = skipping_missing(log_look_ahead, split(data_of(model.inputs))[0], names, "log_look_ahead")
    return dataclasses.replace(model, look_ahead=Partial(with_y, look_ahead))


@own_modes()
def filtering_log_weights(model: FeynmanKac, history: History) -> Array:
    """The normalised log weights under which each step of one run's history follows the filtering law."""
    if history.log_weights.ndim != 2 or len(history.log_weights) != check_model(model):
        raise ValueError(
            f"history has weights of shape {history.log_weights.shape}; it must be that of one run of this model, "
            f"which has {model.num_steps} steps. Use vmap for several."
        )
    if (tilt := tilt_of(model)) is None:
        return history.log_weights
    tilts = lax.map(lambda at: jax.vmap(tilt, (0, None))(*at), (history.particles, model.inputs))
    return jax.nn.log_softmax(log_product(history.log_weights, -tilts), axis=1)


def _names(model: FeynmanKac, purpose: str) -> Names:
    names = observation_of(model, purpose).names
    if model.steering is not None:
        raise TypeError(f"This model is twisted. Apply {purpose} first, and twist the result.")
    return names


@frozen_pytree
class _InOneCall:
    """A user's proposal that has no function for its density, with its result checked."""

    draw: Function
    name: str = static()

    def __call__(self, *arguments: PyTree) -> tuple[Particle, Array]:
        pair = self.draw(*arguments)
        if type(pair) not in (tuple, list) or len(pair) != 2:
            raise TypeError(
                f"With no log_{self.name}, {self.name} must return the pair (x, log density). Return that, or pass "
                f"log_{self.name}."
            )
        return pair[0], as_scalar(pair[1], f"{self.name}, for its log density,")


def _encoded(u: FilterRow) -> tuple[Row, Array]:
    (encoding, has_ended), covariates = encoding_of(u), split(u.data)[1]
    return (encoding, covariates), has_ended | takes_no_time(covariates)


def _on_rows(given: Proposal, model: FeynmanKac) -> Proposal:
    """A user's proposal, as functions of the model's whole states and rows."""
    if (part := model.collapsed) is not None:
        log_density = None if given.log_density is None else Partial(_log_state, part, given)
        given = Proposal(Partial(_draw_state, part, given), log_density)
    return Proposal(
        Partial(with_y, given.draw), None if given.log_density is None else Partial(with_y, given.log_density)
    )


def _draw_state(part: CollapsedPart, proposal: Proposal, noise: Noise, *given: PyTree) -> Particle:
    """A collapsed model's state, from a proposal of its sampled part. `given` is any parent, y and the covariates."""
    drawn = proposal.draw(noise, *given)
    return (
        (_state_of(part, drawn[0], *given), drawn[1])
        if proposal.log_density is None
        else _state_of(part, drawn, *given)
    )


def _log_state(part: CollapsedPart, proposal: Proposal, *arguments: PyTree) -> Replayed:
    *parent, x, y, covariates = arguments
    log_density = proposal.log_density(*parent, x.sampled, y, covariates)  # type: ignore[misc]
    return Replayed(log_density, _state_of(part, x.sampled, *parent, y, covariates))


def _state_of(part: CollapsedPart, sampled: Particle, *given: PyTree) -> Particle:
    return part.first(sampled, given) if len(given) == 2 else part.later(given[0], sampled, given[1:])
