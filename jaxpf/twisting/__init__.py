"""Twisting: a proposal that looks at all the later data, fitted to any model whose noise is normal."""

from typing import TypeVar

from jax import Array

from jaxpf.model import FeynmanKac, Model, Panel, check_model, untwisted, with_room
from jaxpf.runtime.arguments import check_key
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.internal import is_plain_call
from jaxpf.runtime.trees import is_traced
from jaxpf.twisting.diagnostics import warn_of
from jaxpf.twisting.fitting import fit_twist, follow
from jaxpf.twisting.problem import refuse_long_gaps
from jaxpf.twisting.twisted import Twist, first_moves, outcome_of, twist_of, with_twist

__all__ = ["check"]

Kind = TypeVar("Kind", FeynmanKac, Panel)

_fit, _follow = compiled_afresh(fit_twist), compiled_afresh(follow)


def twist(key: Array, model: Kind, *, start: Kind | None = None) -> Kind:
    """A model with the same Z, states and posterior, whose filter has far less variance. Ẑ is unbiased for any fit.

    Pilot runs test the fit. If it is noisier than the plain filter, or misses a mode, the model comes back untwisted,
    with a warning. Under `jit` or `vmap` nothing can warn, so return the model and pass it to `jaxpf.twisting.check`.
    Derivatives hold the twist fixed, and flow through the model's own functions as before.

    It serves Z, its gradient and the law of whole paths. Filtering means still need as many particles as they did.
    Twist last: the result holds for these rows only, so do not cut its inputs.

    Args:
        key: A PRNG key for the pilot runs.
        model: A model with `noise_shape` and real states. It needs no densities. Each series of a panel gets a
            twist of its own.
        start: A twisted model for the same data at nearby parameters. Its twist is then only moved to suit this
            model, with no pilot runs, at the cost of a few small filters.
    """
    if not isinstance(model, Panel):
        check_model(model)
    key = check_key(key)
    fitted = _fit_afresh(key, model) if start is None else _follow(twist_of(start, "start"), model)
    if not is_traced(fitted.outcome):
        warn_of(fitted.outcome, stacklevel=2)
    return with_twist(model, fitted)


def _fit_afresh(key: Array, model: Model) -> Twist:
    if isinstance(model, Panel) or not is_plain_call():
        return _fit(key, model)
    refuse_long_gaps(model)  # The padded model has no clock to show them.
    roomy, count = with_room(untwisted(model))
    return first_moves(_fit(key, roomy, None if count is None else count[0]), model.num_steps - 1)


def check(model: Model) -> None:
    """Warns if the twist of this model, or of any in this batch, was dropped or is in doubt, and says why."""
    warn_of(outcome_of(model), stacklevel=2)
