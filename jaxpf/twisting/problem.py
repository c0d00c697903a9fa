"""A model in the form that a twist is fitted to: each step maps a parent and a normal vector to a state and its log G.

States are flat vectors. Step 0 has the same form, with no parent: its normals are the draws made inside `initial`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.engine import TracedModel, trace_model
from jaxpf.engine.population import open_draws
from jaxpf.engine.tracing import cast_like
from jaxpf.model import FeynmanKac, check_model, has_one_call_proposal, row, untwisted
from jaxpf.protocols import Row
from jaxpf.randomness.noise import KEY_KIND, OpenDraws, noise_dtype
from jaxpf.runtime.trees import one_row
from jaxpf.twisting.algebra import as_state, as_vector, times
from jaxpf.twisting.moments import Moments
from jaxpf.twisting.twisted import Proposal, Tilt, Twist, draw_mixed, log_mixed_ratio

# The fit evaluates each step at about the square of this many points.
MAX_DIMENSION = 256
NUM_START_DRAWS = 512

Step = Callable[[Array, Array], tuple[Array, Array]]
"""(x₋, z) -> (x, log G), on flat vectors."""


def refuse_long_gaps(model: FeynmanKac) -> None:
    if getattr(model.clock, "long_gaps", None) is not None:
        raise ValueError(
            f"One gap in this model's times takes over {MAX_DIMENSION} normals, more than a twist can fit. Cut it with "
            "rows of NaN. Accumulators count through those if each is given its column of y."
        )


class StartSample(NamedTuple):
    """Draws of step 0, half from a twist's proposal q and half from the model's own law N."""

    normals: Array
    states: Array
    log_tilts: Array
    log_worths: Array
    """log G + log ψ."""
    log_ratios: Array
    """log N / q."""
    log_weights: Array


class LinearMove(NamedTuple):
    """A move's best linear form about a parent and a noise."""

    parent: Array
    noise: Array
    value: Array
    on_parent: Array
    on_noise: Array
    spread: Array
    """The standard deviation of each component of the result."""

    def __call__(self, parent: Array, noise: Array) -> Array:
        return self.value + times(self.on_parent, parent - self.parent) + times(self.on_noise, noise - self.noise)


class Caution(NamedTuple):
    """How a step's quadratic is fitted, where the plain least-squares fit would make the iterations diverge."""

    width: Array | float = 1.0
    """The share of the particles' spread that it covers. A small one suits a potential that is far from a quadratic."""
    damping: Array | float = 0.0
    """Levenberg's: this times the slope is added to the curvature, which a heavy-tailed potential may lack."""


class Problem(NamedTuple):
    model: TracedModel
    inputs: Row
    moves: LinearMove | None = None
    """If given, these stand in for the model's own."""
    num_moves: Array | None = None
    """If given, only so many rows after the first count. The twist changes nothing in the others."""
    caution: Caution = Caution()

    @classmethod
    def of(cls, model: FeynmanKac, num_rows: Array | None = None) -> "Problem":
        """It has no derivative, and ignores any twist that the model has. Raises if the model cannot be twisted."""
        check_model(model)
        refuse_long_gaps(model := untwisted(model))
        if model.noise_shape is None:
            raise ValueError(
                "A twist needs a model with noise_shape, whose transition takes standard normal noise and not a key. "
                "Write the move with the noise, as in x + sd * noise, and pass noise_shape, such as () for one number."
            )
        if has_one_call_proposal(model):
            raise TypeError(
                "A twist needs the density of a proposal at any state, and this one gives it only with its draw. Pass "
                "log_proposal to guided, or twist the model that it was given."
            )
        traced = trace_model(model, one_row(model.inputs))
        for path, x in jax.tree.leaves_with_path(traced.initial.result):
            if not jnp.issubdtype(x.dtype, jnp.floating):
                raise TypeError(
                    f"A twist needs a state of real numbers, but x{jax.tree_util.keystr(path)} is {x.dtype}. Hold a "
                    "count as a float, and a step counter in the inputs. For a discrete regime, use the plain filter."
                )
        size = sum(x.size for x in jax.tree.leaves(traced.initial.result)) + math.prod(model.noise_shape)
        if size > MAX_DIMENSION:
            raise ValueError(
                f"The state and the noise have {size} components together, and a twist can fit at most "
                f"{MAX_DIMENSION}. Filter any independent parts one by one."
            )
        num_moves = None if num_rows is None else num_rows - 1
        return lax.stop_gradient(cls(traced, jax.tree.map(jnp.asarray, model.inputs), None, num_moves))

    @property
    def dtype(self) -> np.dtype:
        return noise_dtype(self.model.initial.result)

    @property
    def later_rows(self) -> tuple[Row, LinearMove | None]:
        return row(self.inputs, slice(1, None)), self.moves

    @property
    def start_draws(self) -> OpenDraws:
        return open_draws(self.model.initial, row(self.inputs, 0))

    def first_step(self, _: Array | None, noise: Array) -> tuple[Array, Array]:
        """Any draws in `initial` that cannot be steered are held at one value."""
        return self._start(jax.random.key(0, impl=KEY_KIND), noise)

    def step(self, later_row: tuple[Row, LinearMove | None]) -> Step:
        u, linear = later_row

        def move_and_weigh(parent: Array, noise: Array) -> tuple[Array, Array]:
            x = self.move(parent, noise, u) if linear is None else linear(parent, noise)
            states = (as_state(vector, self.model.initial.result) for vector in (parent, x))
            return x, self.model.log_potential(None, *states, u).astype(self.dtype)

        return move_and_weigh

    def move(self, parent: Array, noise: Array, u: Row) -> Array:
        x_prev, noise = as_state(parent, self.model.initial.result), noise.reshape(self.model.noise_shape or ())
        return as_vector(cast_like(self.model.transition(noise, x_prev, u), x_prev))

    def start_sample(self, twist: Twist) -> StartSample:
        """The same random numbers serve every time, as a grid's points do."""
        keys = jax.random.split(jax.random.key(0, impl=KEY_KIND), NUM_START_DRAWS)
        noise = np.random.RandomState(0).normal(size=(NUM_START_DRAWS, twist.start.mean.size)).astype(self.dtype)
        normals, log_ratios = draw_mixed(twist.start, jnp.asarray(noise), jnp.arange(NUM_START_DRAWS) % 2 == 0)
        x, log_g = jax.vmap(self._start)(keys, normals)
        log_tilts = jax.vmap(row(twist.tilts, 0))(x) if len(twist.tilts.centre) else jnp.zeros_like(log_g)
        log_worths = jnp.where(jnp.isnan(log_g), -jnp.inf, log_g + log_tilts)
        # XLA would compile all this again for each use.
        log_weights = lax.optimization_barrier(log_worths + log_mixed_ratio(log_ratios, 0.5))
        return StartSample(normals, x, log_tilts, log_worths, log_ratios, log_weights)

    def sampled_start(self, twist: Twist) -> tuple[tuple[Array, Array], Array]:
        """The mean and covariance of step 0's particles, and its term of the bound, where no grid can find them."""
        sample = self.start_sample(twist)
        weights = jax.nn.softmax(sample.log_weights)
        mean, covariance, _ = Moments.of(sample.states.T, weights)
        return (mean, covariance), jax.nn.logsumexp(sample.log_weights) - (weights * sample.log_tilts).sum()

    def plain_twist(self) -> Twist:
        """The coefficients that change nothing."""
        size = sum(x.size for x in jax.tree.leaves(self.model.initial.result))
        zeros = lambda *shape: jnp.zeros(shape, self.dtype)
        move = Proposal.plain(math.prod(self.model.noise_shape or ()), size, self.dtype)
        each = lambda x: lax.broadcast(x, (len(jax.tree.leaves(self.inputs)[0]) - 1,))
        tilts, moves = jax.tree.map(each, (Tilt(zeros(size), zeros(size), zeros(size, size)), move))
        start, zero = Proposal.plain(self.start_draws.size, 0, self.dtype), zeros()
        flags = dict.fromkeys(["is_linear", "is_adrift", "verdict"], zero)
        return Twist(start, zero + 1, tilts, moves, tilts.root, **flags, tails=moves.mean)

    def _start(self, key: Array, noise: Array) -> tuple[Array, Array]:
        x = self.start_draws(key, noise)
        return as_vector(x), self.model.log_potential(None, x, x, row(self.inputs, 0)).astype(self.dtype)
