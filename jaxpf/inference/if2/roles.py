"""Where a model reads each of its parameters, which decides when IF2 perturbs it.

One that only the first state depends on, an initial-value parameter in pomp's words, is perturbed only at the start.
That, and which arrays have a row for each series of a panel, is read from a trace of the model unless the user says.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.engine import trace_model
from jaxpf.inference.parameters import short_names_of
from jaxpf.model import FeynmanKac, Model, Panel, check_model, row, untwisted
from jaxpf.panels import one_series
from jaxpf.protocols import Params, Particle, PyTree
from jaxpf.randomness.noise import KEY_KIND, noise_type
from jaxpf.runtime.internal import influences, numbered, union
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import one_row

Names = str | Sequence[str] | None


class Roles(NamedTuple):
    """Each field but the first has an entry for each leaf of the parameters."""

    num_series: int
    is_own: tuple[bool, ...]
    """Whether its rows each belong to one series of a panel."""
    at_start: list[np.ndarray]
    """Whether `initial` reads each element."""
    later: list[np.ndarray]
    """Whether a move or a potential does."""

    def overruled(self, params: Params, initial_only: Names, per_series: Names) -> "Roles":
        """With the user's word, where there is one, in place of the trace's."""
        roles = self
        if initial_only is not None:
            named = _named(params, initial_only, "initial_only")
            is_read = [a | b for a, b in zip(self.at_start, self.later, strict=True)]
            at_start = [read | flags for read, flags in zip(is_read, named, strict=True)]
            roles = self._replace(
                at_start=at_start, later=[x & ~flags for x, flags in zip(is_read, named, strict=True)]
            )
        if per_series is not None:
            named = _named(params, per_series, "per_series")
            if any(x.any() and not (x.all() and x.shape[:1] == (self.num_series,)) for x in named):
                raise ValueError(f"per_series must name whole arrays, with a row for each of {self.num_series} series.")
            roles = roles._replace(is_own=tuple(bool(x.any()) for x in named))
        return roles


@own_modes()
def roles_of(build_model: Callable[[Params], Model], params: Params) -> Roles:
    def uses(params: Params) -> PyTree:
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


def _named(params: Params, names: str | Sequence[str], option: str) -> list[np.ndarray]:
    """For each leaf, which of its elements are among `names`, as "rates" and "rates[0]" are for the first rate."""
    known = [name.removeprefix("params.") for name in short_names_of(params)]
    found = np.zeros(len(known), bool)
    for name in [names] if isinstance(names, str) else names:
        if not any(matches := [x == name or x.startswith((f"{name}[", f"{name}.")) for x in known]):
            raise ValueError(f"{option} has {name!r}, which is not among the free parameters, {known}.")
        found |= matches
    leaves = jax.tree.leaves(params)
    parts = np.split(found, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return [flags.reshape(leaf.shape) for flags, leaf in zip(parts, leaves, strict=True)]


def _outputs(model: FeynmanKac, index: Array) -> tuple[Particle, PyTree]:
    """A first state; and a move and a potential, from a state that depends on nothing."""
    check_model(model)
    model, key = untwisted(model), jax.random.key(0, impl=KEY_KIND)
    traced, u = trace_model(model, one_row(model.inputs)), row(jax.tree.map(jnp.asarray, model.inputs), index)
    blank = lambda like: jnp.zeros(like.shape, like.dtype)
    x = jax.tree.map(blank, traced.initial.result)
    noise = key if model.noise_shape is None else blank(noise_type(model.noise_shape, x))
    return traced.initial(key, u), (traced.transition(noise, x, u), traced.log_potential(None, x, x, u))
