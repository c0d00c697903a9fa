"""A derivative that would be wrong raises or warns while it is traced. One that is allowed has the right value."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from tests.engine.gradients.truth import ESTIMATORS, quick_jit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def trace(build, derivative=jax.jacfwd, **options):
    log_z = lambda p: jaxpf.particle_filter(jax.random.key(0), build(p), 4, resampler="multinomial", **options).log_z
    assert jax.eval_shape(derivative(log_z), 0.5).shape == ()


def unresampled(build, derivative=jax.jacfwd, **options):
    """p -> the derivative of log Ẑ, and the run. With no resampling, log Ẑ is a smooth function of p for one key."""
    options |= {"resampler": "multinomial", "ess_threshold": 0.0, "keep_history": True}

    def log_z(p):
        run = jaxpf.particle_filter(jax.random.key(0), build(p), 4, **options)
        return run.log_z, run

    return quick_jit(derivative(log_z, has_aux=True))


def twice(fn, **options):
    return jax.jacfwd(jax.jacfwd(fn, **options), **options)


def assert_derivative(found, log_z, order=1, h=1e-4):
    """Against central differences at 0.5, which need float64."""
    below, at, above = (float(log_z(0.5 + shift)) for shift in (-h, 0, h))
    expected = (above - below) / (2 * h) if order == 1 else (above - 2 * at + below) / h**2
    assert found.shape == () and abs(expected) > 1e-3
    assert found == pytest.approx(expected, rel=1e-4)


def assert_pathwise(build, derivative=jax.jacfwd):
    at = unresampled(build, derivative)
    assert_derivative(at(0.5)[0], lambda p: at(p)[1].log_z, order=2 if derivative is twice else 1)


def box(name):
    # Long enough to be checkpointed.
    return lambda value: jaxpf.models.ou_box(0.125, **{name: value})


def cox(**keywords):
    return jaxpf.models.cox([0.3], **dict(sigma=1, alpha=1, beta=1, window=(0, 1), dt=0.5) | keywords)


def walk(**fields):
    model = jaxpf.FeynmanKac(
        initial=lambda key, u: 0.0,
        transition=lambda key, x, u: x + jax.random.normal(key),
        log_potential=lambda x_prev, x, u: -(sum(jax.tree.leaves(x)) ** 2.0),
        inputs=jnp.ones(3),
    )
    return dataclasses.replace(model, **fields)


@pytest.mark.parametrize("name", ["theta", "sigma"])
def test_the_box_has_no_pathwise_gradient_in_its_dynamics(name):
    with pytest.raises(ValueError, match='gradient="score"'):
        trace(box(name), jax.grad)


@pytest.mark.parametrize("name", ["centre", "half_width"])
@pytest.mark.parametrize("gradient", ESTIMATORS)
def test_no_estimator_moves_the_box(gradient, name):
    with pytest.raises(ValueError, match="centre or half_width"):
        trace(box(name), jax.grad, gradient=gradient)


def test_the_height_of_the_box_has_a_pathwise_gradient(x64):
    assert_pathwise(box("height"), jax.grad)


def test_only_the_pathwise_gradient_moves_the_walls(x64):
    assert_pathwise(lambda upper: cox(bounds=(0, upper)))
    with pytest.raises(ValueError, match="bounds"):
        trace(lambda upper: cox(bounds=(0, upper)), gradient="score")


def test_a_reflection_has_no_pathwise_second_derivative(x64):
    with pytest.raises(ValueError, match="kink"):
        trace(lambda sigma: cox(sigma=sigma), jax.hessian)
    assert_pathwise(lambda alpha: cox(alpha=alpha), twice)

    found, run = unresampled(lambda sigma: cox(sigma=sigma), twice, gradient="score")(0.5)
    x, weights = np.asarray(run.history.particles), np.exp(run.log_weights)

    def densities(sigma):
        """Of each path's moves on the mesh 0, 0.3, 0.5, 1, by images in the walls at 0 and 3, up to a constant."""
        sd, images = sigma * np.sqrt([[0.3], [0.2], [0.5]]), np.array([x[1:], -x[1:], 6 - x[1:]])
        return (np.exp(-(((images - x[:-1]) / sd) ** 2) / 2).sum(axis=0) / sd).prod(axis=0)

    assert_derivative(found, lambda sigma: np.log(weights @ (densities(sigma) / densities(0.5))), order=2)


@pytest.mark.parametrize("gradient", ESTIMATORS[1:])
def test_a_missing_density_is_named(gradient):
    with pytest.raises(ValueError, match="log_transition"):
        trace(lambda p: walk(log_initial=lambda x, u: p * x), gradient=gradient)


def switching(p, chance):
    def transition(key, x, u):
        return x[0] + p * jax.random.normal(key), jax.random.bernoulli(key, chance(x)), x[2] + 1

    return walk(initial=lambda key, u: (0.0, False, 0), transition=jax.jit(transition))


@pytest.mark.parametrize(
    ("field", "build"),
    [
        ("initial", lambda p: walk(initial=lambda key, u: jax.random.poisson(key, p))),
        ("transition", lambda p: walk(initial=lambda key, u: 0, transition=lambda key, x, u: x + (p > 0.1))),
        (
            "transition",
            lambda p: walk(initial=lambda key, u: 0, transition=lambda key, x, u: x + (u > 1), inputs=p * jnp.ones(3)),
        ),
        ("transition", lambda p: switching(p, lambda x: jax.nn.sigmoid(x[0]))),
    ],
    ids=["at the start", "through a parameter", "through inputs", "through a real state"],
)
def test_a_discrete_state_that_depends_on_the_parameters_is_refused(field, build):
    with pytest.raises(ValueError, match=f"{field} returns a discrete state"):
        trace(build, jax.grad)


def test_a_discrete_state_that_does_not_is_allowed(x64):
    assert_pathwise(lambda p: switching(p, lambda x: 0.3), jax.grad)


@pytest.mark.parametrize(
    ("field", "build"),
    [
        ("transition", lambda p: walk(transition=lambda key, x, u: x + jax.random.binomial(key, 10, p))),
        ("log_potential", lambda p: walk(log_potential=lambda x_prev, x, u: -1.0 * (x > p))),
        ("log_potential", lambda p: walk(initial=lambda key, u: p, log_potential=lambda x_prev, x, u: -1.0 * (x > 0))),
    ],
    ids=["counts held as reals", "a jump in a parameter", "a jump in the state"],
)
def test_a_dependence_with_no_derivative_warns(field, build):
    with pytest.warns(RuntimeWarning, match=f"{field} depends"):
        trace(build)
