"""How many jobs an accelerator can hold at once."""

import dataclasses
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Var, jaxprs_in_params
from jax.tree_util import Partial

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal.factorisations import FACTORISATIONS
from jaxpf.runtime.internal.jaxprs import Atom, bare, trace, types_of
from jaxpf.runtime.internal.surrogates import of_some_leaves, varied_leaves
from jaxpf.runtime.trees import type_of

# The share of an accelerator's memory that one batch may plan to fill. It leaves room for a poor estimate.
MEMORY_SHARE = 1 / 3
# The memory that is assumed of a device that reports none.
DEFAULT_MEMORY = 2**32

# XLA computes most values inside the kernels that use them. These operations read and write whole arrays in memory.
_UNFUSED = "dot_general", "conv_general", "sort", "scatter", "fft", "optimization_barrier", "ffi_call", "pure_callback"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Batching:
    """How many jobs a device takes at once: `size`, or as many as fit if `automatic`, or else one by one."""

    size: int | None
    automatic: bool

    def size_for(self, program: Partial, jobs: PyTree, backward: bool = False) -> int | None:
        """For a `Partial` of a program. With `backward`, for the pass that reverse mode makes through it."""
        return batch_that_fits(program, jobs, backward) if self.automatic else self.size


def batch_that_fits(program: Partial, jobs: PyTree, backward: bool = False) -> int:
    """How many of the jobs one device can take at once."""
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", DEFAULT_MEMORY)
    count = len(jax.tree.leaves(jobs)[0])
    return min(count, max(1, int(count * MEMORY_SHARE * memory / bytes_needed(program, jobs, backward))))


def bytes_needed(program: Partial, jobs: PyTree, backward: bool = False) -> int:
    """About how much memory XLA would plan for all the jobs as one batch, inputs included. Nothing is compiled."""
    types = jax.tree.map(type_of, (program, jobs))
    jaxpr = _backward_pass(program, types[1]) if backward else trace(_as_batch, *types).jaxpr
    return max(1, _bytes_of(jaxpr.invars) + _bytes_held(jaxpr, jaxpr.outvars))


def _as_batch(program: Partial, jobs: PyTree) -> PyTree:
    return jax.vmap(program)(jobs)


def _backward_pass(program: Partial, jobs: PyTree) -> Jaxpr:
    """In those of the program's leaves that are being differentiated: it may refuse a derivative in the others."""
    leaves, structure = jax.tree.flatten(program)
    varied = varied_leaves(leaves)

    def gradient(leaves: list[Array], jobs: PyTree) -> PyTree:
        run = of_some_leaves(lambda program: _as_batch(program, jobs), [jax.tree.unflatten(structure, leaves)])
        real = lambda values: [x for x in jax.tree.leaves(run(values)) if jnp.issubdtype(x.dtype, jnp.inexact)]
        results, pull_back = jax.vjp(real, {i: leaves[i] for i in varied})
        return pull_back(results)

    return trace(gradient, list(map(type_of, leaves)), jobs).jaxpr


def _bytes_held(jaxpr: Jaxpr, results: Iterable[Atom] = ()) -> int:
    """Besides its inputs: its results and those of its loops, and the most that any one operation needs as well."""
    is_loop = lambda equation: equation.primitive.name in ("scan", "while")
    given, copies = set(jaxpr.invars), _broadcasts(jaxpr)
    is_new = lambda atom: isinstance(atom, Var) and atom not in given
    lasting = set(filter(is_new, [*results, *(x for e in jaxpr.eqns if is_loop(e) for x in e.outvars)]))

    def while_running(equation: JaxprEqn) -> int:
        name, operands = equation.primitive.name, set(filter(is_new, equation.invars)) - lasting
        inner = max((_bytes_held(bare(part)) for part in jaxprs_in_params(equation.params)), default=0)
        if is_loop(equation):
            # What it carries is updated in place.
            return inner + _bytes_of(x for x in operands - copies if x.aval not in types_of(equation.outvars))
        if name.startswith("reduce_"):
            return _bytes_of(x for x in operands if jnp.issubdtype(types_of([x])[0].dtype, jnp.inexact))
        return inner + (_bytes_of([*operands, *equation.outvars]) if name.startswith(_UNFUSED + FACTORISATIONS) else 0)

    return _bytes_of(lasting) + max(map(while_running, jaxpr.eqns), default=0)


def _broadcasts(jaxpr: Jaxpr) -> set[Atom]:
    """The values that only repeat a smaller one. XLA gives a loop that one."""
    found: set[Atom] = set()
    for equation in jaxpr.eqns:
        if equation.primitive.name == "broadcast_in_dim":
            found.update(equation.outvars)
        elif equation.primitive.name in ("jit", "cond"):
            last = bare(list(jaxprs_in_params(equation.params))[-1])
            inner = _broadcasts(last)
            found.update(
                x
                for x, own in zip(equation.outvars, last.outvars, strict=True)
                if isinstance(own, Var) and own in inner
            )
    return found


def _bytes_of(atoms: Iterable[Atom]) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in types_of(list(atoms)) if hasattr(x, "shape"))
