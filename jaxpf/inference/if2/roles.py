"""Where a model reads each of its parameters, which decides when iterated filtering perturbs it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.engine import trace_model
from jaxpf.model import FeynmanKac, Model, Panel, check_model, row, untwisted
from jaxpf.panels import one_series
from jaxpf.randomness.noise import KEY_KIND, noise_type
from jaxpf.runtime.internal import influences, numbered, union
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.staging import one_row


class Roles(NamedTuple):
    """Each field but the first has an entry for each leaf of the parameters."""

    num_series: int
    is_own: tuple[bool, ...]
    """Whether its rows each belong to one series of a panel."""
    at_start: list[np.ndarray]
    """Whether `initial` reads each element."""
    later: list[np.ndarray]
    """Whether a move or a potential does."""


@own_modes()
def roles_of(build_model: Callable[[Any], Model], params: Any) -> Roles:
    def uses(params: Any) -> Any:
        model = build_model(params)
        # An index that is not a literal stands for any row, and for any series.
        anywhere = jnp.zeros((), int) + 0
        if not isinstance(model, Panel):
            return _outputs(model, anywhere), None, None
        blank = Panel(model.build_series, jax.tree.map(jnp.zeros_like, model.arrays))
        return _outputs(one_series(model, anywhere), anywhere), _outputs(blank[0], anywhere), model.arrays

    (at_start, later), shared, arrays = influences(uses, params)
    bits, reaches = numbered(params), lambda found: [np.asarray(x & union(found), bool) for x in bits]
    if arrays is None:
        return Roles(1, (False,) * len(bits), reaches(at_start), reaches(later))
    rows = [union(row(arrays, slice(k, k + 1))) for k in range(len(jax.tree.leaves(arrays)[0]))]

    def is_own(leaf: np.ndarray) -> bool:
        whole = union(leaf)
        if leaf.shape[:1] != (len(rows),) or whole & union(shared):
            return False
        return not any(used & whole & ~union(leaf[k : k + 1]) for k, used in enumerate(rows))

    return Roles(len(rows), tuple(map(is_own, bits)), reaches(at_start), reaches(later))


def _outputs(model: FeynmanKac, index: Any) -> tuple[Any, Any]:
    """A first state; and a move and a potential, from a state that depends on nothing."""
    check_model(model)
    model, key = untwisted(model), jax.random.key(0, impl=KEY_KIND)
    traced, u = trace_model(model, one_row(model.inputs)), row(jax.tree.map(jnp.asarray, model.inputs), index)
    blank = lambda like: jnp.zeros(like.shape, like.dtype)
    x = jax.tree.map(blank, traced.initial.result)
    noise = key if model.noise_shape is None else blank(noise_type(model.noise_shape, x))
    return traced.initial(key, u), (traced.transition(noise, x, u), traced.log_potential(None, x, x, u))
