"""The limits of the resampling schemes, from section 4 of Chopin, Singh, Soto and Vihola (arXiv:2203.10037).

With weights exp(−Δ·v) and Δ → 0, a stable scheme almost always does nothing. Otherwise it removes one particle and
duplicates another. The mean partition puts the light particles, those with v at or above the mean, first.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Limit(NamedTuple):
    """One scheme's limit, as functions of the N potential values."""

    intensity: Callable[[Array], Array]
    overall_rate: Callable[[Array], Array]
    # (two uniforms, v) -> (removed, duplicated), with probability proportional to the intensity, in O(N).
    draw_event: Callable[[Array, Array], tuple[Array, Array]]
    # N -> a bound on the overall rate when every v is in [0, 1].
    rate_bound: Callable[[int], float]


def intensity(scheme: str, v: ArrayLike) -> Array:
    """The N×N event rates at potential values `v`: entry [k, l] removes particle k and duplicates particle l."""
    return find_limit(scheme).intensity(_potentials(v))


def overall_rate(scheme: str, v: ArrayLike) -> Array:
    """The rate of any resampling event at potential values `v`: the sum of `intensity`, in O(N)."""
    return find_limit(scheme).overall_rate(_potentials(v))


def _killing_intensity(v: Array) -> Array:
    return (v - v.min())[:, None] / v.size * (1 - jnp.eye(v.size, dtype=v.dtype))


def _killing_rate(v: Array) -> Array:
    return (v.size - 1) * (v - v.min()).mean()


def _killing_event(u: Array, v: Array) -> tuple[Array, Array]:
    removed = _pick(u[0], v - v.min())
    return removed, _pick(u[1], (jnp.arange(v.size) != removed).astype(v.dtype))


def _stratified_chain(v: Array) -> tuple[Array, Array]:
    """Each particle's place in the mean partition, and the rate at which the next in that order replaces it."""
    excess, shortfall = _deviations(v)
    heavy = shortfall > 0
    place = jnp.where(heavy, (~heavy).sum() + heavy.cumsum(), (~heavy).cumsum()) - 1
    # The paper's running sum of v − v̄ climbs over the light particles and falls back to zero over the heavy ones.
    paid = shortfall.cumsum()
    rates = jnp.where(heavy, jnp.maximum(paid[-1] - paid, 0), excess.cumsum())
    return place, jnp.where(place == v.size - 1, 0, rates)


def _stratified_intensity(v: Array) -> Array:
    place, rates = _stratified_chain(v)
    return rates[:, None] * (place[:, None] + 1 == place)


def _stratified_rate(v: Array) -> Array:
    return _stratified_chain(v)[1].sum()


def _stratified_event(u: Array, v: Array) -> tuple[Array, Array]:
    place, rates = _stratified_chain(v)
    removed = _pick(u[0], rates)
    return removed, jnp.argmax(place == place[removed] + 1)


def _systematic_intensity(v: Array) -> Array:
    """Lay the excesses along a line, and the shortfalls along it backwards: a pair's rate is their overlap."""
    excess, shortfall = _deviations(v)
    excess_end, shortfall_end = excess.cumsum()[:, None], shortfall[::-1].cumsum()[::-1]
    end = jnp.minimum(excess_end, shortfall_end)
    return jnp.maximum(end - jnp.maximum(excess_end - excess[:, None], shortfall_end - shortfall), 0)


def _systematic_rate(v: Array) -> Array:
    """The total shortfall below the mean potential, which no unbiased scheme can beat."""
    return _deviations(v)[1].sum()


def _systematic_event(u: Array, v: Array) -> tuple[Array, Array]:
    excess, shortfall = _deviations(v)
    return _pick(u[0], excess), _pick(1 - u[0], shortfall)


def _ssp_intensity(v: Array) -> Array:
    excess, shortfall = _deviations(v)
    total = shortfall.sum()
    return jnp.outer(excess, shortfall / jnp.where(total > 0, total, 1))


def _ssp_event(u: Array, v: Array) -> tuple[Array, Array]:
    excess, shortfall = _deviations(v)
    return _pick(u[0], excess), _pick(u[1], shortfall)


def _deviations(v: Array) -> tuple[Array, Array]:
    """(v − v̄)₊ and (v̄ − v)₊. Taking off the minimum first makes equal potentials give exactly zero."""
    v = v - v.min()
    return jnp.maximum(v - v.mean(), 0), jnp.maximum(v.mean() - v, 0)


def _pick(u: Array, masses: Array) -> Array:
    """The index at which the running sum of `masses` passes the fraction u of their total; never one without mass."""
    running = jnp.where(masses > 0, masses.cumsum(), -1)
    return jnp.argmax(running >= u * running.max())


# Each rate is largest with m potentials at 1 and the rest at 0. It is then m(N−1)/N for killing, m(N−m)/2 for
# stratified and m(N−m)/N for the others.
_SSP = Limit(_ssp_intensity, _systematic_rate, _ssp_event, lambda n: n / 4)
_LIMITS = {
    "killing": Limit(_killing_intensity, _killing_rate, _killing_event, lambda n: n),
    "stratified_partition": Limit(_stratified_intensity, _stratified_rate, _stratified_event, lambda n: n**2 / 8),
    "systematic_partition": Limit(_systematic_intensity, _systematic_rate, _systematic_event, lambda n: n / 4),
    "ssp_partition": _SSP,
    "symmetrised_systematic": _SSP,
}

SCHEMES = tuple(_LIMITS)
"""The names of the resampling schemes that have a known limit."""


def find_limit(scheme: str) -> Limit:
    """The limit of the scheme with this name, or an error that says why there is none."""
    if scheme in SCHEMES:
        return _LIMITS[scheme]
    choices = f"Choose one of {', '.join(SCHEMES)}."
    if scheme in ("multinomial", "residual"):
        raise ValueError(
            f"{scheme} resampling has no continuous-time limit: it replaces particles at every step, "
            f"however small the step. {choices}"
        )
    if scheme in ("stratified", "systematic", "ssp"):
        raise ValueError(
            f"The paper proves no continuous-time limit for {scheme} resampling without the mean partition. "
            f"Use {scheme}_partition."
        )
    raise ValueError(f"{scheme!r} is not the name of a scheme with a continuous-time limit. {choices}")


def _potentials(v: ArrayLike) -> Array:
    v = jnp.asarray(v)
    if v.ndim != 1 or not v.size:
        raise ValueError(f"v has shape {v.shape}; it must hold one potential for each particle. Use vmap for a batch.")
    return v.astype(jnp.result_type(v, float))
