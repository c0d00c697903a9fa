"""Programs whose cost lies in products with large matrices, as that of a neural network does.

Each such product is made once. One that is written twice, as in a draw and in its density, is shared. A batch whose
members take different branches still makes one product for them all. And a derivative that runs the program again is
given the results of the products, the *activations*, so that it repeats only the cheap work between them.
"""

import functools
import math
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.tree_util import Partial

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal.barriers import stored
from jaxpf.runtime.internal.branches import is_cheap, worth_a_branch
from jaxpf.runtime.internal.fingerprints import application
from jaxpf.runtime.internal.guards import guarded
from jaxpf.runtime.internal.jaxprs import apply_equation, bare, interpret, operations, shapes_of
from jaxpf.runtime.internal.programs import Program, jaxpr_of
from jaxpf.runtime.internal.surrogates import derivative_only
from jaxpf.runtime.platforms import on_accelerator
from jaxpf.runtime.trees import zeros_like_result

# A product with fewer weights than this takes less time to repeat than to store.
LEAST_WEIGHTS = 512
_PRODUCTS = "dot_general", "conv_general_dilated"


def holds_network(fn: Partial) -> bool:
    """Of a function from `as_data`, written for one particle."""
    return _has_network(jaxpr_of(fn))


def recorded(fn: Partial, is_eager: bool, *arguments: PyTree) -> tuple[PyTree, list[Array]]:
    """`fn(*arguments)`, for a function from `as_data`, and its activations. Those within a loop are left out.

    If it `is_eager`, the side of a branch for a false condition is computed without asking whether it is needed.
    """
    run = _Run(is_eager, None)
    return _call(run, fn, arguments), run.activations


def replayed(fn: Partial, is_eager: bool, activations: Sequence[Array] | None, *arguments: PyTree) -> PyTree:
    """The same result, with all its derivatives. With no `activations`, the products are made again."""
    return _call(_Run(is_eager, activations), fn, arguments)


def _call(run: "_Run", fn: Partial, arguments: Sequence[PyTree]) -> PyTree:
    if type(fn.func) is not Program or not holds_network(fn):
        return fn(*arguments)
    return fn.func.with_operations(run, *fn.args, *arguments)


class _Run:
    """Evaluates a jaxpr. It notes the activations, and takes their values from any that are `given` in that order."""

    def __init__(self, is_eager: bool, given: Sequence[Array] | None) -> None:
        self.is_eager, self.given = is_eager, given
        self.activations: list[Array] = []
        # The inputs are held so that no other value can take their identity.
        self.done: dict[Hashable, tuple[list[Array], Sequence[Array]]] = {}

    def __call__(self, jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
        return interpret(jaxpr, inputs, self._once)

    def _once(self, equation: JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
        key = object() if equation.effects else application(equation, inputs)
        if key not in self.done:
            self.done[key] = inputs, self._apply(equation, inputs)
        return self.done[key][1]

    def _apply(self, equation: JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
        name, given = equation.primitive.name, equation.params
        if any(map(_has_network, jaxprs_in_params(given))):
            if name == "jit":
                return self(given["jaxpr"], *inputs)
            if name == "cond" and not given.get("branches_platforms") and is_cheap(given["branches"]):
                sides = [self._side(k, side, *inputs) for k, side in enumerate(given["branches"])]
                return stored([lax.select_n(inputs[0], *results) for results in zip(*sides, strict=True)])
        if name not in _PRODUCTS:
            return apply_equation(equation, *inputs)
        product = _product(equation, *inputs)
        if self.given:
            product = self.given[len(self.activations)] + derivative_only(stored(product))
        self.activations.append(product)
        return [product]

    def _side(self, number: int, jaxpr: Jaxpr, chosen: Array, *operands: Array) -> list[Array]:
        """A CPU skips a side with a network unless some member of the batch takes it."""
        guard = functools.partial(guarded, is_taken := chosen == number)

        def side() -> tuple[list[Array], list[Array]]:
            run = _Run(self.is_eager, self.given and list(map(guard, self.given[len(self.activations) :])))
            return run(jaxpr, *map(guard, operands)), run.activations

        if on_accelerator() or (self.is_eager and not number) or not _has_network(jaxpr):
            results, activations = side()
        else:
            traced = jax.jit(side, inline=True)
            results, activations = lax.cond(worth_a_branch(is_taken), traced, lambda: zeros_like_result(traced))
        self.activations += activations
        return stored(results)


def _product(equation: JaxprEqn, left: Array, right: Array) -> Array:
    """A vector goes on the left of a matrix, so that `vmap` leaves the particles in front, where they are stored."""
    given = equation.params
    if equation.primitive.name == "dot_general" and jnp.ndim(right) == 1 and given["dimension_numbers"][0][1]:
        axes = tuple(pair[::-1] for pair in given["dimension_numbers"])
        swapped = given | {"dimension_numbers": axes}
        equation, left, right = equation.replace(invars=equation.invars[::-1], params=swapped), right, left
    return apply_equation(equation, left, right)[0]


def _has_network(jaxpr: Jaxpr) -> bool:
    products = (equation for equation in operations(bare(jaxpr)) if equation.primitive.name in _PRODUCTS)
    return any(math.prod(shape) >= LEAST_WEIGHTS for equation in products for shape in shapes_of(equation.invars))
