"""A two-state chain so short that every answer is a sum over its paths, and the check of a mean against one.

With two or three particles a fault in an estimator is large, and a run is cheap enough to repeat very often.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxpf

KEY = jax.random.key(0)
INITIAL = np.array([0.6, 0.4])
MOVE = np.array([[0.85, 0.15], [0.3, 0.7]])
# POTENTIALS[t, x_prev, x]. Step 0 reads the diagonal.
POTENTIALS = np.array([[[0.5, 1], [1, 2]], [[0.6, 2], [1.4, 0.5]], [[1.3, 0.4], [0.5, 1.8]], [[0.7, 1.6], [1.5, 0.8]]])
# The share of right estimators that a comparison rejects.
LEVEL = 1e-5


def draw(noise, chance):
    """1 with this chance, else 0, from a key or from the first of some standard normals."""
    if jnp.issubdtype(noise.dtype, jax.dtypes.prng_key):
        return jax.random.bernoulli(noise, chance).astype(jnp.int32)
    return (jax.scipy.special.ndtr(noise.ravel()[0]) < chance).astype(jnp.int32)


def chain(noise_shape=None):
    """The arguments that describe the chain, for `FeynmanKac` or `state_space`."""
    return {
        "initial": lambda key, u: draw(key, INITIAL[1]),
        "transition": lambda noise, x, u: draw(noise, jnp.asarray(MOVE)[x, 1]),
        "noise_shape": noise_shape,
        "log_initial": lambda x, u: jnp.asarray(np.log(INITIAL))[x],
        "log_transition": lambda x_prev, x, u: jnp.asarray(np.log(MOVE))[x_prev, x],
    }


def model(num_steps=3, noise_shape=None, slopes=0.0):
    """Step t's potential is multiplied by exp(slopes[t] · x)."""
    inputs = jnp.asarray(np.log(POTENTIALS[:num_steps])), slopes * jnp.ones(num_steps)
    log_potential = lambda x_prev, x, u: u[0][x_prev, x] + u[1] * x
    return jaxpf.FeynmanKac(log_potential=log_potential, inputs=inputs, **chain(noise_shape))


def paths(num_steps=3):
    return np.array(list(itertools.product([0, 1], repeat=num_steps)))


def masses(num_steps=3, potentials=POTENTIALS):
    """Each path's probability times its potentials. Their sum is Z."""
    x = paths(num_steps).T
    mass = INITIAL[x[0]] * potentials[0, x[0], x[0]]
    for t in range(1, num_steps):
        mass = mass * MOVE[x[t - 1], x[t]] * potentials[t, x[t - 1], x[t]]
    return mass


def filtering_masses(num_steps=3, potentials=POTENTIALS):
    """For each step, the Z of the steps so far times the filtering mean of its state."""
    return [masses(t, potentials) @ paths(t)[:, -1] for t in range(1, num_steps + 1)]


def which_path(states):
    """The indicator of each row of `paths`, in place of the last axis, which is time."""
    return (states[..., None, :] == paths(states.shape[-1])).all(axis=-1)


def repeat(fn, runs, batch_size=250):
    """`fn(key)` for many keys. Runs this small are ten times as fast in batches, and gain nothing from optimisation."""
    program = lambda key: jaxpf.replicate(fn, key, runs, batch_size=batch_size)
    return jax.device_get(jax.jit(program, compiler_options={"xla_backend_optimization_level": 1})(KEY))


def assert_exact(draws, truth, precision):
    """Independent `draws` have the mean `truth`, by a check whose standard errors are all below `precision`."""
    draws = np.asarray(draws, np.float64)
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    off = (draws.mean(axis=0) - truth) / error
    assert np.abs(off).max() < stats.t.isf(LEVEL / 2, len(draws) - 1), f"{off.round(1)} standard errors off"
    assert error.max() < precision, f"the standard errors are {error}"


def assert_unbiased(log_z, estimates, truth, precision=0.0025):
    """Ẑ times the estimates has the mean `truth`: at any N, it is that product which is unbiased."""
    z = np.exp(np.asarray(log_z, np.float64))
    estimates = np.asarray(estimates)
    assert_exact(z.reshape(z.shape + (1,) * (estimates.ndim - z.ndim)) * estimates, truth, precision)
