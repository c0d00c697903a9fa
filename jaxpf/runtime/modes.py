"""JAX's checking modes apply to a user's functions, and not to the code around them.

The filter mixes types on purpose, and marks a failure with NaN in a branch that a sound run does not take.

Both multiply matrices in full precision unless the user has set another. A GPU would otherwise keep three digits.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax

Modes = dict[Any, str | bool]
"""A value for each of JAX's settings below, whose class is private."""

_RELAXED: Modes = {
    jax.numpy_rank_promotion: "allow",
    jax.numpy_dtype_promotion: "standard",
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.debug_key_reuse: False,
}
_CALLERS: contextvars.ContextVar[Modes | None] = contextvars.ContextVar("callers", default=None)


def callers_modes() -> Modes:
    """The modes as they were before `own_modes` relaxed them."""
    return _CALLERS.get() or {mode: mode.value for mode in _RELAXED} | _precision()


def _precision() -> Modes:
    return {jax.default_matmul_precision: jax.default_matmul_precision.value or "highest"}


@contextlib.contextmanager
def in_modes(modes: Modes) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for mode, value in modes.items():
            if mode.value != value:
                stack.enter_context(mode(value))
        yield


@contextlib.contextmanager
def own_modes() -> Iterator[None]:
    """Also a decorator, for the rules of derivatives and of `vmap`, which JAX runs later and in the caller's modes."""
    token = _CALLERS.set(callers_modes())
    try:
        with in_modes(_RELAXED | _precision()):
            yield
    finally:
        _CALLERS.reset(token)
