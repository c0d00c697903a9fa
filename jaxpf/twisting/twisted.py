"""A twisted model: the user's own, with its noise drawn from a proposal and its potentials leaning on the future.

Step t has the potential Gₜ · ψₜ(x) / ψₜ₋₁(x₋), and the filter multiplies it by N(z; 0, I) / q(z | x₋). The ψ cancel
along a path, so Ẑ is unbiased whatever the coefficients are.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxpf.model import FeynmanKac, FilterRow, Model, Panel, Steering, first_rows, row
from jaxpf.protocols import Numbers, Particle, PyTree
from jaxpf.randomness.noise import OpenDraws
from jaxpf.runtime.internal import is_plain_call
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import array_module, between, frozen_pytree
from jaxpf.twisting.algebra import as_vector, solve, squared, times
from jaxpf.twisting.diagnostics import Outcome
from jaxpf.twisting.tails import stretched

# Each particle of step 0 is the pick of this many draws, or of the larger number if some cannot be steered.
CANDIDATES = 8
BLIND_CANDIDATES = 64


class Tilt(NamedTuple):
    """log ψ(x) = slope·δ − |root·δ|² / 2, where δ = x − centre."""

    centre: Array
    slope: Array
    root: Array

    def offset(self, x: Array) -> Array:
        """δ. A state that the model lets be NaN or infinite must not make the weight so."""
        return jnp.where(jnp.isfinite(x), x - self.centre, 0)

    def __call__(self, x: Array) -> Array:
        offset = self.offset(x)
        return times(self.slope, offset) - squared(times(self.root, offset)) / 2


class Proposal(NamedTuple):
    """z = mean + gain·δ + root·ε, for a standard normal ε and the δ of the parent. `root` is upper triangular."""

    mean: Array
    gain: Array
    root: Array
    log_det: Array

    @classmethod
    def plain(cls, noise_size: int, state_size: int, dtype: DTypeLike) -> "Proposal":
        zeros = lambda *shape: jnp.zeros(shape, dtype)
        return cls(zeros(noise_size), zeros(noise_size, state_size), jnp.eye(noise_size, dtype=dtype), zeros())

    def draw(self, noise: Array, offset: Array, tails: Array | None = None) -> tuple[Array, Array]:
        """z, and log N(z; 0, I) / q(z). With `tails`, ε is first stretched."""
        wide, log_slope = (noise, 0) if tails is None else stretched(noise, tails, self.root.diagonal())
        shift = self.mean + times(self.gain, offset) + (times(self.root, wide) - noise)
        # As a difference of squares, the ratio keeps its digits when the twist is slight.
        return noise + shift, self.log_det + log_slope - times(shift, noise + shift / 2)

    def towards(self, aim: "Proposal", share: Array) -> "Proposal":
        mixed = between(share, self, aim)
        return mixed._replace(log_det=jnp.log(mixed.root.diagonal(axis1=-2, axis2=-1)).sum(axis=-1))


class Twist(NamedTuple):
    """A twist's coefficients. `tilts` and `moves` have a row for each move: its parent's ψ, and its proposal."""

    start: Proposal
    prior_share: Array
    """The share of step 0's draws that are left as the model makes them."""
    tilts: Tilt
    moves: Proposal
    covariances: Array
    """Those of the parents about which each ψ was fitted, for the next fit to start from."""
    is_linear: Array
    """1 if the fit converged only with the moves taken as linear, else 0."""
    is_adrift: Array
    """1 if its last iterations did not converge, else 0."""
    verdict: Array
    """The pilots' `Outcome`. These three are real numbers, so that no leaf of a twisted model makes `grad` refuse."""
    tails: Array | None = None
    """For each move, the tail weight of each component of its noise. Release a05e8b3 had none: see `with_tails`."""

    @property
    def outcome(self) -> Array:
        xp = array_module((self.verdict, self.is_adrift))
        return xp.maximum(self.verdict, xp.asarray(self.is_adrift) * float(Outcome.ADRIFT))


BY_MOVE = "tilts", "moves", "covariances", "tails"


def first_moves(twist: Twist, count: int) -> Twist:
    """A twist that was fitted to padded rows, without their moves."""
    return twist._replace(**first_rows({name: getattr(twist, name) for name in BY_MOVE}, count))


def with_tails(tree: PyTree) -> PyTree:
    """A state that release a05e8b3 stored, with tail weights of zero in each of its twists."""
    lacks = lambda node: isinstance(node, Twist) and node.tails is None and node.moves is not None
    fill = lambda node: node._replace(tails=jnp.zeros_like(node.moves.mean)) if lacks(node) else node
    return jax.tree.map(fill, tree, is_leaf=lacks)


class StepTwist(NamedTuple):
    """The twist in one row of a model's inputs: ψ before and after the step, and its proposal."""

    before: Tilt
    after: Tilt
    proposal: Proposal
    covariance: Array | None = None
    """The parent's, about which its ψ was fitted. A model that release a05e8b3 pickled has these in its steering."""
    tails: Array | None = None


@frozen_pytree
class Steered(Steering):
    """A twist as a model's part. The proposal of step 0 is for the draws in `initial`, mixed with their own law."""

    twist: Twist
    """Without the parts that have a row for each move, which are in the model's rows."""

    def log_psi(self, x: Particle, u: FilterRow, of_parent: bool = False) -> Array:
        return (u.twist.before if of_parent else u.twist.after)(as_vector(x))

    def move(self, noise: Array, x: Particle, u: FilterRow) -> tuple[Array, Array]:
        drawn, log_ratio = u.twist.proposal.draw(noise.ravel(), u.twist.before.offset(as_vector(x)), u.twist.tails)
        return drawn.reshape(noise.shape).astype(noise.dtype), log_ratio

    def start(self, key: Array, draws: OpenDraws, log_potential: Callable[[Particle], Array]) -> tuple[Array, ...]:
        first, share = self.twist.start, self.twist.prior_share
        count, dtype = CANDIDATES if draws.is_whole else BLIND_CANDIDATES, share.dtype
        # The user's function may have changed since the fit.
        first = first if first.mean.size == draws.size else Proposal.plain(draws.size, 0, dtype)
        # One draw gives the uniforms and the normals, since each use of a key is slow to compile.
        keys = jax.random.split(jax.random.fold_in(key, 2**31 - 1), count)
        least = np.nextafter(dtype.type(-1), 0)
        signed = jax.random.uniform(key, (count * (draws.size + 1) + 1,), dtype, least, 1)
        levels, noise = (1 + signed[: count + 1]) / 2, 2**0.5 * lax.erf_inv(signed[count + 1 :])
        noise = lax.optimization_barrier(noise.reshape(count, draws.size))
        is_plain = (levels[1:] < share) | (share == 1)
        normals, log_ratios = draw_mixed(first, noise, is_plain)
        log_ratios = lax.optimization_barrier(log_mixed_ratio(log_ratios, share))
        log_weights = log_ratios + jax.vmap(lambda key, z: log_potential(draws(key, z)))(keys, normals)

        # If no candidate has a finite positive weight the first is taken, and its potential then tells the filter.
        chances = jax.nn.softmax(log_weights)
        is_sound, running = jnp.isfinite(chances.sum()), jnp.cumsum(chances)
        pick = jnp.argmax((running >= levels[0] * running[-1]) & (chances > 0))
        log_ratio = log_ratios[pick] - jnp.log(count * chances[pick])
        failure = jnp.where((log_weights == -jnp.inf).all(), 0, jnp.nan)
        return keys[pick], normals[pick], jnp.where(is_sound, log_ratio, failure)


def draw_mixed(proposal: Proposal, noise: Array, is_plain: Array) -> tuple[Array, Array]:
    """For each row of `noise`, itself if `is_plain` and else the proposal's z; and log N(z; 0, I) / q(z) there."""
    if not noise.size:
        return noise, jnp.zeros(len(noise), noise.dtype)
    drawn, log_ratios = jax.vmap(proposal.draw, (0, None))(noise, jnp.zeros(0, noise.dtype))
    implied = solve(proposal.root, (noise - proposal.mean[None]).T).T
    at_plain = proposal.log_det + ((implied - noise) * (implied + noise)).sum(axis=1) / 2
    return jnp.where(is_plain[:, None], noise, drawn), jnp.where(is_plain, at_plain, log_ratios)


def log_mixed_ratio(log_ratios: Array, prior_share: Numbers) -> Array:
    """From log N / q, the log of N over the mixture of the two."""
    return -jnp.logaddexp(jnp.log(prior_share), jnp.log1p(-prior_share) - log_ratios)


@own_modes()
def with_twist(model: Model, twist: Twist) -> Any:
    """`model` under these coefficients, in place of any that it has. They may have been fitted to a similar model."""
    if isinstance(model, Panel):
        return Panel(Partial(_twisted_series, model.build_series), (twist, *model.arrays))
    left_out: Any = dict.fromkeys(BY_MOVE)
    rows = model.inputs if isinstance(model.inputs, FilterRow) else FilterRow(model.inputs)
    inputs = rows._replace(twist=_by_step(twist))
    return dataclasses.replace(model, inputs=inputs, steering=Steered(twist._replace(**left_out)))


def twist_of(model: Model, name: str) -> Twist:
    """The coefficients of a twisted model. A panel's have a row for each series."""
    held = _held_twist(model, name)
    if isinstance(model, Panel):
        return with_tails(held)
    tilts, _, moves, covariances, tails = row(model.inputs.twist, slice(1, None))
    covariances = held.covariances if covariances is None else covariances
    return with_tails(held._replace(tilts=tilts, moves=moves, covariances=covariances, tails=tails))


def outcome_of(model: Model) -> Array:
    """That of a twisted model, or of each in a batch."""
    return _held_twist(model, "The model").outcome


def _held_twist(model: Model, name: str) -> Twist:
    if isinstance(model, Panel) and isinstance(model.arrays[0], Twist):
        return model.arrays[0]
    if not isinstance(steering := getattr(model, "steering", None), Steered):
        raise TypeError(f"{name} is not twisted. Pass a model that jaxpf.twist returned.")
    return steering.twist


def _by_step(twist: Twist) -> StepTwist:
    """Step 0 has no parent and no move, and the last step has no future."""
    xp = np if is_plain_call() else jnp
    pad = lambda tree, *rows: jax.tree.map(lambda x: xp.pad(x, [rows, *[(0, 0)] * (x.ndim - 1)]), tree)
    before, *of_move = pad([getattr(twist, name) for name in BY_MOVE], 1, 0)
    return jax.tree.map(jnp.asarray, StepTwist(before, pad(twist.tilts, 0, 1), *of_move))


def _twisted_series(build_series: Callable[..., FeynmanKac], twist: Twist, *rows: PyTree) -> FeynmanKac:
    return with_twist(build_series(*rows), twist)
