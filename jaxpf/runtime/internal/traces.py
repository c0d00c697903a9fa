"""Which of JAX's transformations enclose the current call. JAX tells only by the names of its own classes."""

import jax
from jax.extend.core import take_current_trace


def under_vmap() -> bool:
    """Whether a `vmap` encloses the call. One that is applied to a program traced earlier cannot be seen."""
    with take_current_trace() as trace:
        while trace is not None and type(trace).__name__ != "BatchTrace":
            trace = getattr(trace, "parent_trace", None)
    return trace is not None


def is_plain_call() -> bool:
    """Whether JAX is set to compile and run at once: under no transformation, on no mesh, and with `jit` enabled."""
    with take_current_trace() as trace:
        is_eager = type(trace).__name__ == "EvalTrace"
    return is_eager and not jax.config.jax_disable_jit and jax.sharding.get_abstract_mesh().empty
