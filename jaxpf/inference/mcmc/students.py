"""A mixture of multivariate Student-t laws, and its fit to a chain's draws by EM (Peel and McLachlan, 2000)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

NUM_LOCAL = 6
LOCAL_FREEDOM = 6
# One more component covers all the draws with tails so heavy that few posteriors have heavier.
WIDE_FREEDOM, WIDE_SHARE, WIDE_SCALE = 2, 0.1, 1.5
EM_ROUNDS = 20
# A chain sticks where the proposal is thin, so far draws count for more in the local fit, by up to this factor.
MOST_EMPHASIS = 20


class Students(NamedTuple):
    """Each field has a row for each component, and the last is the wide one. `roots` are lower triangular.

    Their `inverses` are kept, since a call to a library in every iteration would cost more than all the rest.
    """

    log_shares: Array
    centres: Array
    roots: Array
    inverses: Array

    @classmethod
    def of(cls, log_shares: Array, centres: Array, roots: Array) -> "Students":
        identities = jnp.broadcast_to(jnp.eye(roots.shape[-1], dtype=roots.dtype), roots.shape)
        return cls(log_shares, centres, roots, solve_triangular(roots, identities, lower=True))

    @classmethod
    def standard(cls, size: int, dtype: jnp.dtype, count: int = NUM_LOCAL + 1) -> "Students":
        roots = jnp.tile(jnp.eye(size, dtype=dtype), (count, 1, 1))
        return cls(jnp.full(count, -math.log(count), dtype), jnp.zeros((count, size), dtype), roots, roots)

    def draw(self, key: Array) -> Array:
        pick_key, noise_key = jax.random.split(key)
        k, size = jax.random.categorical(pick_key, self.log_shares), self.centres.shape[1]
        freedom = jnp.where(k == NUM_LOCAL, WIDE_FREEDOM, LOCAL_FREEDOM)
        noise = jax.random.normal(noise_key, (size + LOCAL_FREEDOM,), self.centres.dtype)
        chi_square = jnp.where(jnp.arange(LOCAL_FREEDOM) < freedom, noise[size:] ** 2, 0).sum()
        return self.centres[k] + _times(self.roots[k], noise[:size]) * jnp.sqrt(freedom / chi_square)

    def log_density(self, points: Array) -> Array:
        """At each row of `points`."""
        return jax.nn.logsumexp(self._log_terms(points)[0], axis=0)

    def _log_terms(self, points: Array) -> tuple[Array, Array]:
        """With axes (component, point): the log of each share times its density, and the squared distance."""
        count, size = self.centres.shape
        freedoms = [WIDE_FREEDOM if k == NUM_LOCAL else LOCAL_FREEDOM for k in range(count)]
        log_norm = lambda n: math.lgamma((n + size) / 2) - math.lgamma(n / 2) - size / 2 * math.log(n * math.pi)
        freedom, constant = jnp.array([freedoms, list(map(log_norm, freedoms))], points.dtype)[..., None]
        offsets = points.T[None] - self.centres[..., None]
        squares = (_times(self.inverses, offsets) ** 2).sum(axis=1)
        log_peaks = self.log_shares - jnp.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return log_peaks[:, None] + constant - (freedom + size) / 2 * jnp.log1p(squares / freedom), squares


def fit_students(key: Array, points: Array, repeats: Array, centre: Array, root: Array) -> Students:
    """The fit to rows of `points`. Each is one of `repeats` equal rows, or is left out if that is 0.

    `centre` and `root`, any square root of a covariance, are a rough guess, which counts while the draws are few.
    """
    dtype, size = points.dtype, points.shape[1]
    root = jnp.linalg.qr(root.T, mode="r").T
    root *= jnp.sign(root.diagonal())[None]
    # In the guess's own coordinates the covariances are well enough conditioned for float32.
    points = jnp.where(repeats[:, None] > 0, solve_triangular(root, (points - centre[None]).T, lower=True).T, 0)
    whole = _improve(
        Students.standard(size, dtype, 1), points, repeats, (repeats > 0).astype(dtype), jnp.eye(size, dtype=dtype)
    )

    squares = whole._log_terms(points)[1][0]
    emphasis = jnp.where(repeats > 0, jnp.minimum(1 + squares / (2 * size), MOST_EMPHASIS), 0)
    seeds = jax.random.categorical(key, jnp.log(emphasis), shape=(NUM_LOCAL,))
    each = jax.tree.map(lambda x: jnp.repeat(x, NUM_LOCAL, axis=0), whole)
    start = each._replace(centres=points[seeds])
    local = _improve(start, points, repeats, emphasis, _times(whole.roots[0], whole.roots[0].T))

    log_shares = jnp.append(local.log_shares + math.log(1 - WIDE_SHARE), math.log(WIDE_SHARE))
    centres, roots = jnp.vstack([local.centres, whole.centres]), jnp.vstack([local.roots, WIDE_SCALE * whole.roots])
    return Students.of(log_shares, centre[None] + _times(centres, root.T), _times(root[None], roots))


def _improve(start: Students, points: Array, repeats: Array, weights: Array, fallback: Array) -> Students:
    """Rounds of EM. A component with few distinct draws leans on the covariance `fallback`, and so cannot collapse."""
    size = points.shape[1]

    def one_round(_: Array, old: Students) -> Students:
        log_terms, squares = old._log_terms(points)
        belonging = weights[None] * jax.nn.softmax(log_terms, axis=0) + 1e-12
        masses = belonging.sum(axis=1)
        pulls = belonging * (LOCAL_FREEDOM + size) / (LOCAL_FREEDOM + squares)
        centres = _times(pulls, points) / pulls.sum(axis=1, keepdims=True)
        offsets = points[None] - centres[:, None]
        scatters = _times(offsets.swapaxes(1, 2), pulls[..., None] * offsets) / masses[:, None, None]
        # As many equally frequent draws would be worth as much.
        distinct = masses**2 / (belonging**2 * jnp.maximum(repeats, 1)[None]).sum(axis=1)
        leaning = (1 / (1 + (distinct / (2 * size + 2)) ** 2))[:, None, None]
        roots = jnp.linalg.cholesky((1 - leaning) * scatters + leaning * fallback[None])
        return Students.of(jnp.log(masses / masses.sum()), centres, roots)

    return lax.fori_loop(0, EM_ROUNDS, one_round, start)


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
