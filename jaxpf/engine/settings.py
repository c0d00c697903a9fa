"""The options of a filter, checked."""

import dataclasses

import jax
from jax.typing import ArrayLike, DTypeLike

from jaxpf.model import FeynmanKac, require, require_own_parents
from jaxpf.resampling.protocol import Resampler
from jaxpf.resampling.schemes import ResamplerLike, as_resampler
from jaxpf.runtime.arguments import check_range
from jaxpf.runtime.trees import frozen_pytree, is_traced, static

ESTIMATORS = ("pathwise", "score", "marginal")


@frozen_pytree
class Settings:
    """How a filter resamples and is differentiated."""

    resampler: Resampler
    ess_threshold: ArrayLike | None
    discount: ArrayLike
    gradient: str = static()

    @classmethod
    def checked(
        cls,
        model: FeynmanKac,
        resampler: ResamplerLike,
        ess_threshold: ArrayLike | None = None,
        gradient: str = "pathwise",
        discount: ArrayLike = 1.0,
    ) -> "Settings":
        if gradient not in ESTIMATORS:
            raise ValueError(f"Unknown gradient {gradient!r}. Choose from {', '.join(ESTIMATORS)}.")
        if gradient == "marginal":
            require_own_parents(model, 'gradient="marginal"', 'Use "score", or "pathwise" if no regime is affected.')
        if gradient != "pathwise":
            require(model, f'gradient="{gradient}"', "log_initial", "log_transition")
        check_range(discount, "discount", 0, 1)
        if gradient == "marginal" and (is_traced(discount) or discount != 1):
            raise ValueError('gradient="marginal" takes no discount. Remove it, or choose another estimator.')
        if ess_threshold is not None:
            check_range(ess_threshold, "ess_threshold", 0, 1)
        resampler = as_resampler(resampler)
        if model.collapsed is not None:
            resampler.require_parents("A Rao–Blackwellised model")
        if gradient != "pathwise":
            resampler.require_parents(f'gradient="{gradient}"')
        if is_traced(discount) or discount != 1:
            resampler.require_parents("A discount")
        return cls(resampler, ess_threshold, discount, gradient)

    def traced(self, num_particles: int, weight_dtype: DTypeLike) -> "Settings":
        """These settings, with a user's resampler as a program."""
        resampler = self.resampler.traced(jax.ShapeDtypeStruct((num_particles,), weight_dtype))
        return dataclasses.replace(self, resampler=resampler)

    @property
    def uses_densities(self) -> bool:
        """Whether derivatives hold the states fixed and come from their densities, rather than flow through them."""
        return self.gradient != "pathwise"
