"""The options of a filter, checked."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpf.model import FeynmanKac, require, require_own_parents
from jaxpf.resampling.protocol import Resampler, Scheme, UserScheme
from jaxpf.resampling.schemes import ResamplerLike, as_resampler
from jaxpf.runtime.arguments import check_range
from jaxpf.runtime.trees import frozen_pytree, is_traced, static

ESTIMATORS = ("pathwise", "score", "marginal")
# A threshold that every ESS is below, even that of equal weights.
ALWAYS = 2.0


@frozen_pytree
class Settings:
    """How a filter resamples and is differentiated."""

    resampler: Resampler
    ess_threshold: ArrayLike | None
    """One for all the steps, or one for each."""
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
        if model.blocks is not None:
            _check_for_blocks(as_resampler(resampler), ess_threshold, gradient)
        if gradient == "marginal":
            require_own_parents(model, 'gradient="marginal"', 'Use "score", or "pathwise" if no regime is affected.')
        if gradient != "pathwise":
            require(model, f'gradient="{gradient}"', "log_initial", "log_transition")
        check_range(discount, "discount", 0, 1)
        if gradient == "marginal" and (is_traced(discount) or discount != 1):
            raise ValueError('gradient="marginal" takes no discount. Remove it, or choose another estimator.')
        ess_threshold = as_threshold(ess_threshold, None if model.inputs is None else model.num_steps)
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

    def at_step(self, step: Array, is_allowed: Array | None = None) -> "Settings":
        """With the one threshold of that step. The last serves for any later steps, which an online filter takes."""
        threshold = self.ess_threshold
        if threshold is not None and jnp.ndim(threshold):
            threshold = jnp.asarray(threshold).at[step].get(mode="clip")
        if is_allowed is not None:
            threshold = jnp.where(is_allowed, ALWAYS if threshold is None else threshold, 0)
        return dataclasses.replace(self, ess_threshold=threshold)

    @property
    def uses_densities(self) -> bool:
        """Whether derivatives hold the states fixed and come from their densities, rather than flow through them."""
        return self.gradient != "pathwise"


def _check_for_blocks(resampler: Resampler, ess_threshold: ArrayLike | None, gradient: str) -> None:
    if ess_threshold is not None or not isinstance(resampler, Scheme | UserScheme):
        raise ValueError(
            f"A blocked model takes no {'soft or transport resampler' if ess_threshold is None else 'ess_threshold'}: "
            "a block's neighbours cannot see its weights, so it must resample to equal ones at every step."
        )
    if gradient != "pathwise":
        raise ValueError(
            f'gradient="{gradient}" needs the density of whole moves, which a blocked model cannot divide among its '
            'blocks. Use "pathwise", or iterated_filter.'
        )


def as_threshold(threshold: ArrayLike | None, num_steps: int | None = None) -> ArrayLike | None:
    """`ess_threshold`, checked: None, a number in [0, 1], or an array with one for each step."""
    if threshold is None:
        return None
    values = jnp.asarray(threshold, float) if is_traced(threshold) else np.asarray(threshold, float)
    if not values.ndim:
        check_range(threshold, "ess_threshold", 0, 1)
        return threshold
    if values.shape != (num_steps or values.size or 1,):
        raise ValueError(
            f"ess_threshold has shape {values.shape}; it must be a scalar, or hold one number for each of the model's "
            f"{f'{num_steps} ' if num_steps else ''}steps. Those of an sde include its sub-steps."
        )
    if not is_traced(values) and (wrong := np.flatnonzero(~((values >= 0) & (values <= 1)))).size:
        raise ValueError(f"ess_threshold[{wrong[0]}] is {values[wrong[0]]}; it must lie in [0, 1].")
    return values
