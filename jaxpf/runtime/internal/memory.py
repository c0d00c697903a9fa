"""How many jobs an accelerator can hold at once."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.tree_util import Partial

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal.jaxprs import trace, types_of
from jaxpf.runtime.internal.programs import jaxpr_of
from jaxpf.runtime.internal.surrogates import of_some_leaves, varied_leaves
from jaxpf.runtime.trees import type_of

# The share of an accelerator's memory that one batch may plan to fill, and the memory assumed if it reports none.
MEMORY_SHARE = 0.5
DEFAULT_MEMORY = 2**32


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Batching:
    """How many jobs a device takes at once: `size`, or as many as fit if `automatic`, or else one by one."""

    size: int | None
    automatic: bool

    def size_for(self, program: Partial, job: PyTree, backward: bool = False) -> int | None:
        """For a `Partial` of a program. With `backward`, for the pass that reverse mode makes through it."""
        if not self.automatic:
            return self.size
        return batch_size_for_memory(_backward_pass(program, job) if backward else jaxpr_of(program))


def _backward_pass(program: Partial, job: PyTree) -> Jaxpr:
    """In those of the program's leaves that are being differentiated: it may refuse a derivative in the others."""
    leaves, structure = jax.tree.flatten(program)
    varied = varied_leaves(leaves)

    def gradient(leaves: list[Array], job: PyTree) -> PyTree:
        run = of_some_leaves(lambda program: program(job), [jax.tree.unflatten(structure, leaves)])
        real = lambda values: [x for x in jax.tree.leaves(run(values)) if jnp.issubdtype(x.dtype, jnp.inexact)]
        results, pull_back = jax.vjp(real, {i: leaves[i] for i in varied})
        return pull_back(results)

    return trace(gradient, list(map(type_of, leaves)), job).jaxpr


def batch_size_for_memory(jaxpr: Jaxpr) -> int:
    """How many jobs fit if every value of one job were alive at once, which errs on the safe side."""
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", DEFAULT_MEMORY)
    return max(1, int(MEMORY_SHARE * memory / max(1, _bytes_held(jaxpr))))


def _bytes_held(jaxpr: Jaxpr) -> int:
    arrays = [x for equation in jaxpr.eqns for x in types_of(equation.outvars) if hasattr(x, "shape")]
    inner = [_bytes_held(inner) for equation in jaxpr.eqns for inner in jaxprs_in_params(equation.params)]
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays) + max(inner, default=0)
