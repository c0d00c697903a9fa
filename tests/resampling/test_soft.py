"""tests/engine/gradients/test_unbiased.py checks a filter that uses soft resampling against the Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf.randomness.noise import Stream
from jaxpf.resampling import soft
from jaxpf.resampling.protocol import Draws
from jaxpf.resampling.weights import weigh
from tests.engine.gradients.truth import assert_unbiased, differences

X = np.array([-1.0, 0.0, 0.5, 2.0, 3.0])
ALIVE = X != 0


def laws(slope, alpha):
    """The weights w ∝ exp(slope·x), and the mixture q."""
    w = np.exp(slope * X) * ALIVE
    return w / w.sum(), alpha * w / w.sum() + (1 - alpha) * ALIVE / ALIVE.sum()


@jax.jit
def resample(slope, alpha):
    def one(slope, key):
        scheme = lambda key, log_weights: jax.random.categorical(key, log_weights, shape=X.shape)
        particles, weights = jnp.asarray(X), weigh(jnp.where(ALIVE, slope * X, -jnp.inf))
        return soft(alpha, scheme=scheme).select(
            Draws.of(Stream.start(key), jnp.float32), weights, particles, jnp.array(True)
        )

    return jax.vmap(lambda key: jax.jvp(lambda s: one(s, key), (slope,), (1.0,)))(
        jax.random.split(jax.random.key(0), 4000)
    )


@pytest.mark.parametrize("alpha", [0.0, 0.3, 1.0])
def test_ancestors_follow_the_mixture_and_carry_the_ratio(alpha):
    (chosen, derivative), (w, q) = resample(0.7, alpha), laws(0.7, alpha)
    ancestors = np.asarray(chosen.ancestors)
    assert ALIVE[ancestors].all()
    assert_unbiased(np.eye(X.size)[ancestors.ravel()][:, ALIVE], q[ALIVE])
    np.testing.assert_array_equal(chosen.particles, X[ancestors])
    np.testing.assert_allclose(chosen.log_weights, np.log(w[ancestors] / q[ancestors]), atol=1e-5)

    # Karkus's gradient flows through w / q. The correction adds that of q.
    log_w, log_q = (differences(lambda s, i=i: np.log(laws(s[0], alpha)[i][ancestors]), [0.7])[..., 0] for i in (0, 1))
    np.testing.assert_allclose(derivative.log_weights, log_w - log_q, atol=1e-5)
    np.testing.assert_allclose(derivative.log_offspring, log_q, atol=1e-5)


def test_weights_that_underflow_keep_finite_derivatives():
    for alpha in (0.5, 1.0):
        chosen, derivative = resample(200.0, alpha)
        assert np.isfinite([chosen.log_weights, derivative.log_weights, derivative.log_offspring]).all()
        # All the weight is on the last particle, so the derivative of log w is x less its value there.
        total = derivative.log_weights + derivative.log_offspring
        np.testing.assert_allclose(total, chosen.particles - X[-1], atol=1e-4)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="alpha"):
        soft(1.5)
    with pytest.raises(ValueError, match="Unknown resampler"):
        soft(scheme="systemic")
    with pytest.raises(TypeError, match="plain scheme"):
        soft(scheme=soft())
