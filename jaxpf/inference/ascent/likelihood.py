"""A log-likelihood estimated by several filters, and how their derivatives are pooled."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpf.filter import particle_filter, weighted_mean
from jaxpf.model import Model
from jaxpf.panels import count_series, one_series
from jaxpf.resampling.protocol import Resampler
from jaxpf.resampling.schemes import ResamplerLike, as_resampler
from jaxpf.runtime.arguments import check_count, check_range
from jaxpf.runtime.devices import map_on_devices
from jaxpf.runtime.staging import as_pytree, is_traced
from jaxpf.twisting.twisted import Twist, with_twist


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Target:
    """A model's likelihood, an optional prior, and the filter that estimates the first."""

    build_model: Callable[[Any], Model]
    prior: Callable[[Any], ArrayLike] | None
    resampler: Resampler
    ess_threshold: ArrayLike | None
    discount: ArrayLike | None
    """None for no discount, which the filter must know while tracing."""
    gradient: str = dataclasses.field(metadata={"static": True})
    num_particles: int = dataclasses.field(metadata={"static": True})
    quasi: bool = dataclasses.field(default=False, metadata={"static": True})
    twist: Twist | None = None
    num_series: int = dataclasses.field(default=1, metadata={"static": True})

    @classmethod
    def checked(
        cls,
        build_model: Callable[[Any], Model],
        log_prior: Callable[[Any], ArrayLike] | None,
        num_particles: int,
        resampler: ResamplerLike,
        ess_threshold: ArrayLike | None,
        gradient: str,
        discount: ArrayLike = 1.0,
        quasi: bool = False,
    ) -> "Target":
        if not callable(build_model):
            raise TypeError(f"build_model is a {type(build_model).__name__}; it must be a function, params -> model.")
        if log_prior is not None and not callable(log_prior):
            raise TypeError(f"log_prior is {log_prior!r}; it must be a function, params -> log density.")
        check_range(discount, "discount", 0, 1)
        if ess_threshold is not None:
            check_range(ess_threshold, "ess_threshold", 0, 1)
        functions = as_pytree(build_model), as_pytree(log_prior), as_resampler(resampler)
        given = discount if is_traced(discount) or discount != 1 else None
        return cls(*functions, ess_threshold, given, gradient, check_count(num_particles, "num_particles"), bool(quasi))

    def by_series(self, params: Any) -> "Target":
        """This target, knowing how many series its model has."""
        return dataclasses.replace(self, num_series=count_series(self.build_model, params))

    def each(self, fn: Callable[[Array, Array], Any], key: Array, count: int) -> Any:
        """`fn(key, series)` for `count` replicates of each series, with axes (series, replicate) in front."""
        keys = jax.random.split(key, self.num_series * count)
        results = map_on_devices(lambda job: fn(*job), (keys, jnp.arange(keys.size) // count))
        return jax.tree.map(lambda x: x.reshape(self.num_series, count, *x.shape[1:]), results)

    def log_z(self, params: Any, key: Array, series: Array | None = None) -> Array:
        """That of one series, or of them all."""
        model = self.build_model(params)
        model = model if self.twist is None else with_twist(model, self.twist)
        return particle_filter(
            key,
            model if series is None else one_series(model, series),
            self.num_particles,
            resampler=self.resampler,
            ess_threshold=self.ess_threshold,
            gradient=self.gradient,
            discount=1.0 if self.discount is None else self.discount,
            quasi=self.quasi,
        ).log_z

    def log_prior(self, params: Any) -> Array:
        value = jnp.asarray(0.0 if self.prior is None else self.prior(params))
        if value.shape != ():
            raise ValueError(f"log_prior returned shape {value.shape}; it must return a scalar. Sum the components.")
        return 1.0 * value


def log_mean_exp(log_z: Array) -> Array:
    """For axes (series, replicate). Ẑ is averaged in each series, since a product of many is far noisier."""
    return (jax.nn.logsumexp(log_z, axis=1) - math.log(log_z.shape[1])).sum()


def sum_over_series(fn: Callable[..., Any], *arguments: Any) -> Any:
    return jax.tree.map(lambda x: x.sum(axis=0), jax.vmap(fn)(*arguments))


def pool(log_z: Array, values: Any) -> Any:
    """The mean of `values` over replicates, weighted by Z. For gradients of log Z this is the gradient of log mean Z.

    It is Z·∇log Z that is unbiased, so the bias of this ratio falls with the number of replicates, whereas a plain
    mean keeps that of one filter. A filter that died counts for nothing, and one that is NaN makes the result NaN.
    """
    return weighted_mean(jax.nn.log_softmax(log_z), values)
