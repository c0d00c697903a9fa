"""Randomly shifted rank-1 lattices: the points of sequential quasi-Monte Carlo (Gerber and Chopin, 2015).

Each of the N points is uniform on the unit cube, and together they fill it far more evenly than independent ones. Point
i has the coordinates i·g / N + shift, modulo 1, for a vector g of integers that is chosen component by component. With
g₀ = 1 the first coordinate is that of systematic resampling, so only the others are made here.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

# The search for each coordinate's g weighs about this many points in all.
SEARCH_BUDGET = 2**21
# Coordinates beyond this many, where a lattice gains next to nothing, take the best of fewer candidates.
CAREFUL_COORDINATES = 8
GOLDEN = (5**0.5 - 1) / 2


def lattice_normals(shifts: Array, size: int, dtype: DTypeLike) -> Array:
    """Standard normals with axes (coordinate, point), given a uniform unsigned word as each coordinate's shift."""
    width = 8 * shifts.dtype.itemsize
    strides = np.array([(g << width) // size for g in generator(size, len(shifts))], shifts.dtype)
    words = strides[:, None] * lax.iota(shifts.dtype, size) + shifts[:, None]
    # An odd multiple of 2^-digits in (−1, 1), exactly, and so never an end, where the quantile is infinite.
    digits = jnp.finfo(f"float{width}").nmant + 1
    odd = lax.bitcast_convert_type(words, jnp.dtype(f"int{width}")) >> width - digits - 1 | 1
    return (2**0.5 * lax.erf_inv(odd.astype(f"float{width}") * 2.0**-digits)).astype(dtype)


@functools.lru_cache(maxsize=64)
def generator(size: int, num_coordinates: int) -> tuple[int, ...]:
    """g₁, g₂, …, chosen one at a time for the least worst-case error on smooth periodic functions (P₂)."""
    points, weight = np.arange(size), 1 / max(num_coordinates, 1)
    factors = 1 + weight * 2 * np.pi**2 * ((points / size - 0.5) ** 2 - 1 / 12)
    product, chosen = factors, []
    for coordinate in range(num_coordinates):
        count = max(16, min(512, SEARCH_BUDGET // size)) if coordinate < CAREFUL_COORDINATES else 16
        spread = (int(size * (GOLDEN * k % 1)) for k in range(1 + coordinate * count, 1 + (coordinate + 1) * count))
        candidates = sorted({_coprime_from(g, size) for g in spread})
        chosen.append(min(candidates, key=lambda g: (product * factors[points * g % size]).sum()))
        product = product * factors[points * chosen[-1] % size]
    return tuple(chosen)


def _coprime_from(g: int, size: int) -> int:
    """Such a g puts one point in each of N equal strata."""
    return next(candidate for candidate in range(g, g + size + 1) if math.gcd(candidate, size) == 1) % size
