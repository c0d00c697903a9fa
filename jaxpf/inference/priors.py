"""A prior as a log density, from a function or from NumPyro's distributions. NumPyro itself is never imported."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.inference.constraints import Constraints, check_names
from jaxpf.protocols import Params
from jaxpf.runtime.staging import is_traced


def as_prior(prior: Any, initial: Params, constraints: Constraints | None) -> tuple[Any, Constraints | None]:
    """A function of the natural parameters; and the constraints, in which a distribution's support is the default."""
    if hasattr(prior, "log_prob"):
        return Partial(_log_density, prior), constraints
    if not isinstance(prior, Mapping) or not isinstance(constraints, Mapping | None):
        return prior, constraints
    check_names(prior, initial, "log_prior")
    given = dict(constraints or {})
    moving = [name for name in initial if not (isinstance(given.get(name), str) and given[name] == "fixed")]
    for name in moving:
        if not hasattr(prior.get(name), "log_prob"):
            raise TypeError(
                f"log_prior has no distribution for {name!r}. Give it one of NumPyro's, such as ImproperUniform for a "
                'flat prior, or make it "fixed" in constraints.'
            )
    supports = {name: _constraint_of(prior[name].support) for name in moving}
    return Partial(_sum_by_name, {name: prior[name] for name in moving}), supports | given


def sampler_of(prior: Any, initial: Params = None) -> Callable[[Array], Params] | None:
    """A function that draws from NumPyro's distributions, in the shapes of any `initial`; None for another prior."""
    laws: Any = prior if isinstance(prior, Mapping) else {None: prior}
    if not all(hasattr(law, "sample") for law in laws.values()):
        return None

    def one(key: Array, name: str | None) -> Array:
        law = laws[name]
        if initial is not None:
            shape = jnp.shape(initial if name is None else initial[name])
            law = law.expand(shape[: len(shape) - len(law.event_shape)])
        try:
            return law.sample(key)
        except NotImplementedError:
            raise ValueError(f"The prior {type(law).__name__} has no draws. Give a function that draws.") from None

    if not isinstance(prior, Mapping):
        return lambda key: one(key, None)
    return lambda key: {name: one(jax.random.fold_in(key, k), name) for k, name in enumerate(sorted(laws))}


def _constraint_of(support: Any) -> Any:
    """Bounds that are traced, or differ within an array, are left to the density."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support.is_discrete:
        raise TypeError("log_prior has a discrete distribution, but parameters are real. Round one in build_model.")
    if "Simplex" in type(support).__name__:
        return "simplex"
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return "real" if is_traced(ends) else (float(np.min(ends[0])), float(np.max(ends[1])))


def _log_density(distribution: Any, x: Array) -> Array:
    """Outside its support, a distribution's own formula may give any number."""
    shape = (*distribution.batch_shape, *distribution.event_shape)
    if len(shape) > x.ndim or any(size not in (1, own) for size, own in zip(shape[::-1], x.shape[::-1], strict=False)):
        raise ValueError(f"A prior of shape {shape} is given for a parameter of shape {x.shape}. Make them agree.")
    return jnp.where(distribution.support(x), distribution.log_prob(x), -jnp.inf).sum()


def _sum_by_name(distributions: dict[str, Any], params: dict[str, Array]) -> ArrayLike:
    return sum(_log_density(distribution, params[name]) for name, distribution in distributions.items())
