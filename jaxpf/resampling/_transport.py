"""Resampling by entropy-regularised optimal transport (Corenflos, Thornton, Deligiannidis and Doucet, 2021).

Sinkhorn's algorithm couples the equally weighted particles with the weighted ones, and each particle moves to its
conditional mean under that plan. Nothing is drawn, so the new particles are differentiable in the old and the weights.
"""

import functools
import importlib
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.nn import logsumexp, softmax
from jax.typing import ArrayLike

from jaxpf.protocols import Particles
from jaxpf.resampling.protocol import Draws, Resampler, Selection, identity
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.arguments import check_count, check_positive
from jaxpf.runtime.batching import any_in_batch
from jaxpf.runtime.internal import derivative_only
from jaxpf.runtime.tangents import borrow
from jaxpf.runtime.trees import frozen_pytree, static

Pair = tuple[Array, Array]

# Sinkhorn's iterations between two looks at the error.
ITERATIONS_PER_CHECK = 10


def transport(epsilon: ArrayLike = 0.1, *, tolerance: float = 1e-3, max_iterations: int = 1000) -> Resampler:
    """A `resampler=` that replaces each particle by a weighted average of its neighbours, at a cost of O(N²) or more.

    For a fixed key, log Z is then a smooth function of the parameters, but Z and its gradient are biased. States
    must be real, and particles have no parents. It needs the `transport` extra, ott-jax.

    Args:
        epsilon: The regularisation, in units of the particles' variance. Smaller is less biased, and slower.
        tolerance: Sinkhorn's iterations stop when the plan's marginal is this close to the weights, in L¹.
        max_iterations: Or after this many, and the last plan is used.
    """
    check_positive(epsilon=epsilon, tolerance=tolerance)
    try:
        # Under a caller's jit, arrays that the import creates would be tracers.
        with jax.ensure_compile_time_eval():
            importlib.import_module("ott")
    except ImportError as error:
        raise ImportError('Transport resampling needs ott-jax: pip install "jaxpf[transport]".') from error
    return Transport(epsilon, float(tolerance), check_count(max_iterations, "max_iterations"))


@frozen_pytree
class Transport(Resampler):
    """What `transport` returns."""

    epsilon: ArrayLike
    tolerance: float = static()
    max_iterations: int = static()

    def require_parents(self, purpose: str) -> None:
        raise ValueError(
            f"{purpose} needs each particle to be a copy of a parent, but transport resampling averages them. "
            "Choose another resampler."
        )

    def select(self, draws: Draws, weights: Weights, particles: Particles, due: Array) -> Selection:
        for leaf in jax.tree.leaves(particles):
            if not jnp.issubdtype(leaf.dtype, jnp.floating):
                raise TypeError(
                    f"Transport resampling averages states, so they must be real, but one is {leaf.dtype}. "
                    "Choose another resampler."
                )

        def transported() -> Particles:
            points = jax.vmap(lambda x: ravel_pytree(x)[0])(particles)
            # A particle of zero weight may not be a number.
            points = borrow(jnp.isfinite(points).all(axis=1) | (weights.log != -jnp.inf), points)
            averages = self._average(points, weights.log_normalised).astype(points.dtype)
            moved = jax.vmap(ravel_pytree(jax.tree.map(lambda x: x[0], particles))[1])(averages)
            return jax.tree.map(lambda new, old: jnp.where(due, new, old), moved, particles)

        moved = lax.cond(any_in_batch(due), transported, lambda: particles)
        return Selection(moved, identity(weights.size), jnp.zeros_like(weights.log))

    def _average(self, points: Array, log_weights: Array) -> Array:
        centre = points.mean(axis=0)
        offsets = points - centre
        variances = (offsets**2).mean(axis=0)
        scaled = offsets * lax.rsqrt(jnp.where(variances > 0, variances, 1))
        cost = ((scaled[:, None] - scaled) ** 2).mean(axis=-1) / self.epsilon
        cost, log_weights = (x.astype(jnp.result_type(cost, log_weights)) for x in (cost, log_weights))
        potential = _potential(self.tolerance, self.max_iterations, cost, log_weights)
        return centre + jnp.matmul(softmax(log_weights + potential - cost), offsets, precision="highest")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _potential(tolerance: float, max_iterations: int, cost: Array, log_weights: Array) -> Array:
    """The dual potential of the plan: the h for which the rows of softmax(log w + h − cost) average to w."""
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn

    problem = LinearProblem(Geometry(cost_matrix=cost, epsilon=1.0), b=jnp.exp(log_weights))
    checks = min(ITERATIONS_PER_CHECK, max_iterations)
    solution = Sinkhorn(threshold=tolerance, inner_iterations=checks, max_iterations=max_iterations)(problem)
    # The solver's own potential for this side includes log w, which may be −inf.
    return -logsumexp(solution.f[:, None] - cost, axis=0)


@_potential.defjvp
def _potential_jvp(tolerance: float, max_iterations: int, primals: Pair, tangents: Pair) -> Pair:
    """By the implicit function theorem. The solver's own rule has no forward mode, and is NaN at a zero weight."""
    solution = _potential(tolerance, max_iterations, *lax.stop_gradient(primals))
    # A Newton step has the solution's first derivative, which is what a second derivative needs of it here.
    step = _newton_step(_imbalance(solution, *primals), solution, *primals)
    potential = solution + derivative_only(step)
    _, imbalance = jax.jvp(functools.partial(_imbalance, potential), primals, tangents)
    return potential, _newton_step(imbalance, potential, *primals)


def _log_ratios(potential: Array, cost: Array, log_weights: Array) -> Array:
    """log(plan / w), whose columns average to one at the solution."""
    return potential - cost - logsumexp(log_weights + potential - cost, axis=1, keepdims=True)


def _imbalance(potential: Array, cost: Array, log_weights: Array) -> Array:
    return logsumexp(_log_ratios(potential, cost, log_weights), axis=0) - math.log(log_weights.size)


def _newton_step(imbalance: Array, potential: Array, cost: Array, log_weights: Array) -> Array:
    size, ratios = log_weights.size, _log_ratios(potential, cost, log_weights)
    there_and_back = jnp.matmul(softmax(ratios, axis=0).T, jnp.exp(ratios + log_weights), precision="highest")
    # A constant added to h changes nothing, on all the particles or on a cluster that exchanges no mass.
    ridge = math.sqrt(size) * jnp.finfo(cost.dtype).eps
    jacobian = (1 + ridge) * jnp.eye(size, dtype=cost.dtype) - there_and_back + jnp.exp(log_weights)
    return -jnp.linalg.solve(jacobian, imbalance)
