"""What every method of inference works on: a model as a function of its parameters, a prior, and a filter.

Methods move *free* parameters, which are unbounded. The user's functions see *natural* ones, which meet their
constraints. A `Target` holds the map between them, and the options of the filter that estimates the likelihood.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.engine import TracedModel, trace_model
from jaxpf.engine.settings import as_threshold
from jaxpf.filter import FilterResult, run_filter
from jaxpf.inference.eager import prepared
from jaxpf.inference.parameters import Constraints, Space, Support, check_names, require_free
from jaxpf.means import weighted_mean
from jaxpf.model import Model, check_model
from jaxpf.panels import count_series, map_filters, one_series
from jaxpf.protocols import Params, PyTree
from jaxpf.resampling.protocol import Resampler
from jaxpf.resampling.schemes import ResamplerLike, as_resampler
from jaxpf.runtime.arguments import check_count, check_range
from jaxpf.runtime.internal import as_data
from jaxpf.runtime.modes import callers_modes, in_modes
from jaxpf.runtime.trees import as_pytree, frozen_pytree, is_traced, one_row, static
from jaxpf.twisting.twisted import Twist, with_twist
from jaxpf.units import Blocks


class BuildModel(Protocol):
    """The model, or the panel, at these parameters. They are traced."""

    def __call__(self, params: Params, /) -> Model: ...


class LogPrior(Protocol):
    """The prior's log density, up to a constant. It is −inf outside the support."""

    def __call__(self, params: Params, /) -> ArrayLike: ...


Prior = LogPrior | Mapping[str, Any]
"""A log density, or NumPyro's distributions by name. NumPyro itself is never imported."""


@frozen_pytree
class Target:
    """A likelihood, an optional prior, and the filter that estimates the first."""

    build_model: BuildModel = dataclasses.field(compare=False)
    prior: LogPrior | None = dataclasses.field(compare=False)
    space: Space = dataclasses.field(compare=False)
    resampler: Resampler
    ess_threshold: ArrayLike | None
    discount: ArrayLike | None
    """None for no discount, which the filter must know while tracing."""
    num_particles: int = static()
    gradient: str = static()
    quasi: bool = static()
    num_series: int = static(default=1)
    twist: Twist | None = None
    skips_padding: bool = static(default=False, compare=False)

    @classmethod
    def of(
        cls,
        build_model: BuildModel,
        log_prior: Prior | None,
        initial: Params,
        constraints: Constraints | None = None,
        name: str = "initial",
        **options: Any,
    ) -> tuple["Target", Params]:
        """The target, and `initial` as free parameters. `name` is its argument's, and `options` are `checked`'s."""
        log_prior, constraints = as_prior(log_prior, initial, constraints)
        space, free = Space.of(initial, constraints, name)
        require_free(free)
        return cls.checked(build_model, log_prior, space, **options), free

    @classmethod
    def checked(
        cls,
        build_model: BuildModel,
        log_prior: Any,
        space: Space,
        num_particles: int,
        resampler: ResamplerLike = "systematic_partition",
        ess_threshold: ArrayLike | None = None,
        quasi: bool = False,
        gradient: str = "pathwise",
        discount: ArrayLike = 1.0,
    ) -> "Target":
        build_model = as_builder(build_model, "build_model")
        if log_prior is not None and not callable(log_prior):
            raise TypeError(f"log_prior is {log_prior!r}; it must be a function, params -> log density.")
        check_range(discount, "discount", 0, 1)
        threshold = as_threshold(ess_threshold)
        parts = build_model, as_pytree(log_prior), space, as_resampler(resampler), threshold
        given = discount if is_traced(discount) or discount != 1 else None
        return cls(*parts, given, check_count(num_particles, "num_particles"), gradient, bool(quasi))

    def model(self, free: Params) -> Model:
        return call_users(self.build_model, self.space.natural(free))

    def log_prior(self, free: Params) -> Array:
        """On the natural scale, as an optimiser wants it."""
        params = self.space.natural(free)
        # As a program, so that other numbers in it need no compile.
        value = jnp.asarray(0.0 if self.prior is None else as_data(self.prior, params)(params))
        if value.shape != ():
            raise ValueError(f"log_prior returned shape {value.shape}; it must return a scalar. Sum the components.")
        return 1.0 * value

    def log_free_prior(self, free: Params) -> Array:
        """The density of the free parameters, as a sampler wants it."""
        return self.log_prior(free) + self.space.log_jacobian(free)

    def run(self, key: Array, free: Params, series: Array | None = None, keep_history: bool = False) -> FilterResult:
        """One filter: of one series of a panel, or of them all."""
        model = self.model(free) if self.twist is None else with_twist(self.model(free), self.twist)
        return self.filter(key, model if series is None else one_series(model, series), keep_history)

    def filter(self, key: Array, model: Model, keep_history: bool = False, is_padded: bool = False) -> FilterResult:
        options: dict[str, Any] = {"resampler": self.resampler, "ess_threshold": self.ess_threshold}
        options |= {"gradient": self.gradient, "discount": 1.0 if self.discount is None else self.discount}
        options |= {"keep_history": keep_history, "quasi": self.quasi, "is_padded": is_padded}
        options |= {"skips_padding": self.skips_padding}
        return run_filter(key, model, self.num_particles, **options)

    def estimator(self, key: Array, free: Params) -> Partial:
        """`(key, free) -> log Z` for arguments like these, with no derivative. It serves many numbers of rows."""
        return prepared(lambda key, free: self.filter(key, self.model(free), is_padded=True).log_z, key, free)

    def log_z(self, free: Params, key: Array, series: Array | None = None) -> Array:
        return self.run(key, free, series).log_z

    def by_series(self, free: Params) -> "Target":
        """This target, knowing how many series its model has."""
        return dataclasses.replace(self, num_series=count_series(self.model, free))

    def each(
        self,
        fn: Callable[[Array, Array], PyTree],
        key: Array,
        count: int,
        series: Array | None = None,
        is_filter: bool = False,
    ) -> PyTree:
        """`fn(key, series)` for `count` replicates of each of the `series`, or of all, with those two axes in front.

        If `fn` `is_filter` and no more, series that share a network go through it together.
        """
        size = self.num_series if series is None else len(series)
        keys, numbers = jax.random.split(key, size * count), jnp.arange(size * count) // count
        jobs = keys, numbers if series is None else series[numbers]
        results = map_filters(lambda job: fn(*job), jobs, self.num_particles if is_filter else None)
        return jax.tree.map(lambda x: x.reshape(size, count, *x.shape[1:]), results)

    def blocks(self, free: Params) -> Blocks | None:
        """Those of the model, if it is blocked."""
        return jax.eval_shape(lambda free: getattr(self.model(free), "blocks", None), free)

    def first_series(self, free: Params) -> TracedModel:
        model = one_series(self.model(free), 0)
        check_model(model)
        return trace_model(model, one_row(model.inputs), takes_blocks=True)


def as_builder(fn: BuildModel, name: str) -> BuildModel:
    if not callable(fn):
        raise TypeError(f"{name} is a {type(fn).__name__}; it must be a function, params -> model.")
    return as_pytree(fn)


def as_prior(prior: Any, initial: Params, constraints: Constraints | None) -> tuple[Any, Constraints | None]:
    """A function of the natural parameters; and the constraints, in which a distribution's support is the default."""
    if hasattr(prior, "log_prob"):
        if isinstance(kind := _constraint_of(prior.support), Support) or kind == "simplex":
            raise TypeError(
                f"log_prior is a {type(prior).__name__}, whose support a random walk would never meet. Give the "
                "parameter a name, and pass dicts as initial and log_prior."
            )
        return Partial(_log_density, prior), constraints
    if not isinstance(prior, Mapping) or not isinstance(constraints, Mapping | None):
        return prior, constraints
    check_names(prior, initial, "log_prior")
    given = dict(constraints or {})
    is_fixed = lambda name: isinstance(given.get(name), str) and given[name] == "fixed"
    moving = [name for name in initial if initial[name] is not None and not is_fixed(name)]
    for name in moving:
        if not hasattr(prior.get(name), "log_prob"):
            raise TypeError(
                f"log_prior has no distribution for {name!r}. Give it one of NumPyro's, such as ImproperUniform for a "
                'flat prior, or make it "fixed" in constraints.'
            )
    supports = {name: _constraint_of(prior[name].support) for name in moving if name not in given}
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
    # A random walk meets the supports that have an inside, and stored chains have their values as they are.
    if support.event_dim and not any(kind in type(support).__name__ for kind in ("Ordered", "Ball")):
        return Support.of(support)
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


def call_users(fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """A user's function runs under the checks that they asked of JAX, such as `debug_nans`. The methods do not."""
    with in_modes(callers_modes()):
        return fn(*arguments)


def log_mean_exp(log_z: Array) -> Array:
    """For axes (series, replicate). Ẑ is averaged in each series, since a product of many is far noisier."""
    return (jax.nn.logsumexp(log_z, axis=1) - math.log(log_z.shape[1])).sum()


def sum_over_series(fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.sum(axis=0), jax.vmap(fn)(*arguments))


def pool(log_z: Array, values: PyTree) -> PyTree:
    """The mean of `values` over replicates, weighted by Z. For gradients of log Z this is the gradient of log mean Z.

    It is Z·∇log Z that is unbiased, so the bias of this ratio falls with the number of replicates, whereas a plain
    mean keeps that of one filter. A filter that died counts for nothing, and one that is NaN makes the result NaN.
    """
    return weighted_mean(jax.nn.log_softmax(log_z), values)
