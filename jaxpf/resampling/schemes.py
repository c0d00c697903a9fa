"""The ten schemes as plain functions, and how the filter gets from a user's choice to a `Resampler`."""

import types
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpf.randomness.noise import Stream
from jaxpf.resampling._killing import KILLING
from jaxpf.resampling._multinomial import MULTINOMIAL, RESIDUAL
from jaxpf.resampling._ssp import SSP, SSP_PARTITION
from jaxpf.resampling._stratified import STRATIFIED, STRATIFIED_PARTITION
from jaxpf.resampling._systematic import SYMMETRISED_SYSTEMATIC, SYSTEMATIC, SYSTEMATIC_PARTITION
from jaxpf.resampling.protocol import Draws, Resampler, Scheme, UserScheme
from jaxpf.resampling.weights import weigh
from jaxpf.runtime.arguments import check_key
from jaxpf.runtime.trees import as_pytree

ResamplingFunction = Callable[[Array, ArrayLike], Array]
ResamplerLike = str | ResamplingFunction | Resampler

_TUNED: dict[ResamplingFunction, Scheme] = {}


def _as_function(scheme: Scheme, name: str, summary: str) -> ResamplingFunction:
    def resample(key: Array, log_weights: ArrayLike) -> Array:
        log_weights = jnp.asarray(log_weights)
        if log_weights.ndim != 1 or log_weights.size == 0:
            raise ValueError(f"log_weights has shape {log_weights.shape}; it must hold one number for each particle.")
        return _resample(scheme, check_key(key), log_weights.astype(jnp.promote_types(log_weights.dtype, jnp.float32)))

    resample.__name__ = resample.__qualname__ = name
    resample.__doc__ = f"{summary}\n\nReturns int32[N] ancestors. The weights need not be normalised."
    _TUNED[resample] = scheme
    return resample


@jax.jit
def _resample(scheme: Scheme, key: Array, log_weights: Array) -> Array:
    draws, weights = Draws.of(Stream.start(key), log_weights.dtype), weigh(log_weights)
    return scheme.select(draws, weights, None, jnp.isfinite(weights.log_mean)).ancestors


multinomial = _as_function(MULTINOMIAL, "multinomial", "N independent draws from the weights.")
residual = _as_function(RESIDUAL, "residual", "⌊N·w⌋ copies of each particle, then independent draws from the rest.")
killing = _as_function(KILLING, "killing", "Each particle survives with probability w / max w, or is redrawn.")
stratified = _as_function(STRATIFIED, "stratified", "One independent draw from each of N equal strata.")
stratified_partition = _as_function(STRATIFIED_PARTITION, "stratified_partition", "Stratified, light particles first.")
systematic = _as_function(SYSTEMATIC, "systematic", "N equally spaced draws, shifted by one uniform.")
systematic_partition = _as_function(SYSTEMATIC_PARTITION, "systematic_partition", "Systematic, light particles first.")
ssp = _as_function(SSP, "ssp", "The Srinivasan sampling process: N·w rounded up or down by pairwise contests.")
ssp_partition = _as_function(SSP_PARTITION, "ssp_partition", "SSP, light particles first.")
symmetrised_systematic = _as_function(
    SYMMETRISED_SYSTEMATIC,
    "symmetrised_systematic",
    "At most one death and one independent birth; partitioned systematic when Σ(N·w − 1)₊ exceeds 1.",
)

SCHEMES: Mapping[str, ResamplingFunction] = types.MappingProxyType({fn.__name__: fn for fn in _TUNED})


def as_resampler(choice: ResamplerLike) -> Resampler:
    """The filter's form of a scheme's name, one of our functions, or a user's."""
    if isinstance(choice, Resampler):
        return choice
    if isinstance(choice, str):
        if choice not in SCHEMES:
            raise ValueError(f"Unknown resampler {choice!r}. Choose from {', '.join(SCHEMES)}.")
        return _TUNED[SCHEMES[choice]]
    if not callable(choice):
        raise TypeError(f"resampler is {choice!r}; it must be a name or a function (key, log_weights) -> ancestors.")
    return next((scheme for fn, scheme in _TUNED.items() if fn is choice), None) or UserScheme(as_pytree(choice))
