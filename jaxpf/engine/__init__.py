"""The filter's step and its derivatives. Every method that filters is built on these names.

`step` is the plain step. What is exported here is that step with the derivatives of `gradients` attached.
"""

# ruff: noqa: F401
from jaxpf.engine.gradients.attach import (
    before_start,
    first_step,
    first_step_from,
    next_from_origin,
    next_step,
    start_from,
)
from jaxpf.engine.loop import over_rows, prepend
from jaxpf.engine.settings import Settings
from jaxpf.engine.state import Randomness, State
from jaxpf.engine.tracing import TracedModel, trace_model
