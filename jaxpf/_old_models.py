"""Opens pickles of models from releases in which the class of the log potential held a model's parts."""

import dataclasses
from types import SimpleNamespace

from jax.tree_util import Partial

from jaxpf.engine import state as engine_state
from jaxpf.model import FeynmanKac, FilterRow, Guide, Proposal
from jaxpf.models import adapted, kalman_states, state_spaces
from jaxpf.protocols import PyTree
from jaxpf.twisting import twisted


class _Potential(SimpleNamespace):
    """The attributes of such a potential."""


def _restore(model: FeynmanKac, state: dict[str, PyTree]) -> None:
    potential, inputs = state["log_potential"], state["inputs"]
    held = vars(potential) if isinstance(potential, _Potential | kalman_states.KalmanLaw) else {}
    if "twist" in held:
        rows = inputs and (inputs.data if isinstance(inputs.data, FilterRow) else FilterRow(inputs.data))
        rows = rows and rows._replace(twist=twisted.StepTwist(*inputs[1:4]))
        state = vars(dataclasses.replace(potential.base, inputs=rows, steering=twisted.Steered(potential.twist)))
    elif "base" in held:
        on_rows = lambda fn: fn and Partial(state_spaces.with_y, fn)
        first, later = (pair and Proposal(*map(on_rows, pair)) for pair in (held["first_proposal"], held["proposal"]))
        guide = later and Guide(first, later, Partial(state_spaces.skips_proposal))
        look_ahead = on_rows(held["log_look_ahead"])
        state = vars(dataclasses.replace(potential.base, inputs=inputs, proposal=guide, look_ahead=look_ahead))
    elif "steering" not in state:
        own: PyTree = held.get("log_density"), held.get("draw"), held.get("names")
        law = held and state_spaces.observing(*own, clock=held.get("clock"))
        state = {name: value for name, value in state.items() if not name.startswith("_")}
        state = vars(FeynmanKac(**state | law, collapsed=potential if "linear" in held else None))
    vars(model).update(state)


FeynmanKac.__setstate__ = _restore  # type: ignore[attr-defined]
# The two functions are named only by what `_restore` discards.
vars(adapted).update(Adapted=_Potential, Row=FilterRow, _in_use=_restore)
vars(twisted).update(Twisted=_Potential, Row=FilterRow, _on_data=_restore)
vars(engine_state).update(Reserve=engine_state.NoiseBuffer)
vars(state_spaces).update(ObservationLaw=_Potential)
