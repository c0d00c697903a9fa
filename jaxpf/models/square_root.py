"""A square-root Kalman step for one particle, by Gram–Schmidt. It inverts nothing, so any covariance may be singular.

The step writes y and the new state as their means plus A·ξ, where ξ is standard normal: the observation's noise, the
old state's standardised error, and the process noise. Each row of A in turn takes its direction out of ξ. A row of y
fixes ξ along that direction, and a row of the state leaves a column of the new root.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.models.gaussian import LOG_TWO_PI, times

# Rows go in their own order unless one is below this share of the largest. It is no round number, since a derivative
# repeats the step with other rounding, and must not meet a tie.
PIVOT_SHARE = 0.0271828


class Normal(NamedTuple):
    """The law N(mean, root·rootᵀ)."""

    mean: Array
    root: Array


class Link(NamedTuple):
    """The law N(matrix·x + offset, root·rootᵀ) of what follows from a state x."""

    matrix: Array
    offset: Array
    root: Array

    def draw(self, key: Array, x: Array) -> Array:
        noise = jax.random.normal(key, self.offset.shape, self.root.dtype)
        return times(self.matrix, x) + self.offset + times(self.root, noise)


class Update(NamedTuple):
    filtered: Normal
    log_density: Array
    """That of the components of y that are not NaN, given the earlier rows."""
    directions: Array
    """Of each row of A: a unit vector, or zero."""
    innovations: Array


def predict(old: Normal, move: Link) -> Normal:
    """Its root is twice as wide as it is high."""
    return Normal(times(move.matrix, old.mean) + move.offset, jnp.hstack([times(move.matrix, old.root), move.root]))


def update(predicted: Normal, sight: Link, y: Array) -> Update:
    """The law of the state given y, with a square root. The rows of `sight` must be finite, even where y is missing."""
    m, d = sight.matrix.shape
    mean = jnp.concatenate([times(sight.matrix, predicted.mean) + sight.offset, predicted.mean])
    rows = jnp.block(
        [[sight.root, times(sight.matrix, predicted.root)], [jnp.zeros((d, m), sight.root.dtype), predicted.root]]
    )
    dtype = jnp.result_type(mean, rows, y)
    mean, rows = mean.astype(dtype), rows.astype(dtype)

    def observe(carry: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        (mean, rows), seen = carry, ~jnp.isnan(y[i])
        direction = _unit(jnp.where(seen, rows[i], 0))
        column, rows = _take_out(rows, direction)
        sd = jnp.where(seen, column[i], 1)
        innovation = jnp.where(seen, y[i] - mean[i], 0) / sd
        log_density = jnp.where(seen, -0.5 * (innovation**2 + LOG_TWO_PI) - jnp.log(sd), 0)
        return (mean + column * innovation, rows), (direction, innovation, log_density)

    scanned = lax.scan(observe, (mean, rows), jnp.arange(m))
    (mean, rows), (directions, innovations, log_densities) = scanned
    root, later = _square(rows[m:], predicted.root)
    return Update(Normal(mean[m:], root), log_densities.sum(), jnp.vstack([directions, later]), innovations)


def earlier_error(key: Array, step: Update, error: Array) -> Array:
    """A draw of the old state's standardised error, given the new state's and the data."""

    def put_back(noise: Array, known: tuple[Array, Array]) -> tuple[Array, None]:
        direction, value = known
        return noise + direction * (value - times(direction, noise)), None

    noise = jax.random.normal(key, step.directions.shape[1:], step.directions.dtype)
    noise = lax.scan(put_back, noise, (step.directions, jnp.concatenate([step.innovations, error])), reverse=True)[0]
    return noise[step.innovations.size :][: error.size]


def _square(rows: Array, before: Array) -> tuple[Array, Array]:
    """A square root of rows·rowsᵀ, and the direction that gave each of its columns. `rows` are left of `before`."""
    sizes_of = lambda rows: jnp.abs(lax.stop_gradient(rows)).max(axis=1)
    eps, first_sizes = jnp.finfo(rows.dtype).eps, sizes_of(before)

    def eliminate(rows: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        # A row of which only rounding is left points anywhere, and would spoil the others' derivatives: it goes last.
        sizes = sizes_of(rows)
        sizes = jnp.where(sizes < 16 * eps * first_sizes, eps * sizes, sizes)
        is_next = jnp.arange(len(rows)) == jnp.argmax(sizes >= PIVOT_SHARE * sizes.max())
        direction = _unit(jnp.where(is_next[:, None], rows, 0).sum(axis=0))
        column, rows = _take_out(rows, direction)
        return rows, (column, direction)

    columns, directions = lax.scan(eliminate, rows, length=len(rows))[1]
    return columns.T, directions


def _unit(row: Array) -> Array:
    """Zero for a row that is all but zero."""
    scale = jnp.abs(lax.stop_gradient(row)).max()
    is_zero = scale < jnp.finfo(row.dtype).tiny ** 0.5
    row = jnp.where(is_zero, 1, row / jnp.where(is_zero, 1, scale))
    return jnp.where(is_zero, 0, row / jnp.sqrt((row**2).sum()))


def _take_out(rows: Array, direction: Array) -> tuple[Array, Array]:
    """Each row's part along `direction`, and the rest. A second pass removes the rounding that a vague start leaves."""
    first = (rows * direction).sum(axis=1)
    rows = rows - first[:, None] * direction
    second = (rows * direction).sum(axis=1)
    return first + second, rows - second[:, None] * direction
