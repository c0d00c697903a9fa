"""Three steps of a nonlinear walk with normal noise, whose Z, means and score come from quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import jaxpf
from jaxpf.twisting.twisted import Proposal, Tilt, Twist

Y = np.float32([0.8, -0.5, 1.2])
THETA = 0.7
POINTS = np.linspace(-9, 9, 601)


def drift(x, xp=jnp):
    return 0.5 * x + xp.sin(x)


def log_potential(x_prev, x, y, theta, xp=jnp):
    """It depends on the parent, and is not concave."""
    return -xp.log1p((y - theta * x) ** 2) - 0.1 * (x - x_prev) ** 2


def build(theta):
    return jaxpf.FeynmanKac(
        initial=lambda key, y: theta + jax.random.normal(key),
        transition=lambda noise, x, y: drift(x) + theta * noise,
        log_potential=lambda x_prev, x, y: log_potential(x_prev, x, y, theta),
        inputs=Y,
        noise_shape=(),
        log_initial=lambda x, y: norm.logpdf(x, theta),
        log_transition=lambda x_prev, x, y: norm.logpdf(x, drift(x_prev), theta),
    )


def poor_twist(num_moves=2):
    rows = lambda *values, axes: np.resize(np.float32(values), num_moves).reshape(-1, *[1] * axes)
    tilts = Tilt(rows(0.3, -0.4, axes=1), rows(-0.5, 0.4, axes=1), rows(0.5, 0.3, axes=2))
    scales = rows(0.9, 1.1, axes=2)
    moves = Proposal(rows(-0.3, 0.4, axes=1), rows(-0.2, 0.1, axes=2), scales, np.log(scales.ravel()))
    tails = rows(0.75, 0, axes=1)
    start = Proposal(np.float32([0.6]), np.zeros((1, 0), np.float32), np.float32([[0.5]]), np.log(np.float32(0.5)))
    return jax.device_put(Twist(start, np.float32(0.25), tilts, moves, tilts.root, *np.zeros(3, np.float32), tails))


def kernels(theta):
    """The mass at each point at step 0, and the matrices that carry it on."""
    x, step = POINTS, POINTS[1] - POINTS[0]
    first = step * stats.norm.pdf(x, theta) * np.exp(log_potential(x, x, Y[0], theta, np))
    move = step * stats.norm.pdf(x, drift(x, np)[:, None], abs(theta))
    return first, *(move * np.exp(log_potential(x[:, None], x, y, theta, np)) for y in Y[1:])


def z(theta=THETA):
    first, second, third = kernels(theta)
    return (first @ second @ third).sum()


def score():
    return (np.log(z(THETA + 1e-4)) - np.log(z(THETA - 1e-4))) / 2e-4


def filtering_means():
    first, second, third = kernels(THETA)
    return np.array([mass @ POINTS / mass.sum() for mass in (first, first @ second, first @ second @ third)])


def smoothing_means():
    first, second, third = kernels(THETA)
    masses = first * (second @ third).sum(axis=1), (first @ second) * third.sum(axis=1), first @ second @ third
    return np.array(masses) @ POINTS / z()


def assert_unbiased(model_at, runs, num_particles=2, **options):
    """Z, its derivative, and Z times the mean of the traced paths, each within 4.5 standard errors and to 1%."""

    def one(key):
        def log_z(theta):
            run = jaxpf.particle_filter(key, model_at(theta), num_particles, keep_history=True, **options)
            return run.log_z, jnp.exp(run.log_weights) @ run.history.paths()

        (value, path), (slope, _) = jax.jvp(log_z, (THETA,), (1.0,))
        return jnp.exp(value) / z() * jnp.r_[1, slope, path]

    values = np.asarray(jaxpf.replicate(one, jax.random.key(0), runs), float)
    errors = stats.sem(values)
    assert errors.max() < 0.01
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - np.r_[1, score(), smoothing_means()]), 4.5 * errors)
