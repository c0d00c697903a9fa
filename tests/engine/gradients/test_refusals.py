"""A derivative that would be wrong raises or warns while it is traced, so nothing here is compiled."""

import dataclasses

import jax
import jax.numpy as jnp
import pytest

import jaxpf
from tests.engine.gradients.truth import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def trace(build, derivative=jax.jacfwd, **options):
    log_z = lambda p: jaxpf.particle_filter(jax.random.key(0), build(p), 4, resampler="multinomial", **options).log_z
    assert jax.eval_shape(derivative(log_z), 0.5).shape == ()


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


def test_the_height_of_the_box_has_a_pathwise_gradient():
    trace(box("height"), jax.grad)


def test_only_the_pathwise_gradient_moves_the_walls():
    trace(lambda upper: cox(bounds=(0, upper)))
    with pytest.raises(ValueError, match="bounds"):
        trace(lambda upper: cox(bounds=(0, upper)), gradient="score")


def test_a_reflection_has_no_pathwise_second_derivative():
    twice = lambda fn: jax.jacfwd(jax.jacfwd(fn))
    with pytest.raises(ValueError, match="kink"):
        trace(lambda sigma: cox(sigma=sigma), jax.hessian)
    trace(lambda sigma: cox(sigma=sigma), twice, gradient="score")
    trace(lambda alpha: cox(alpha=alpha), twice)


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


def test_a_discrete_state_that_does_not_is_allowed():
    trace(lambda p: switching(p, lambda x: 0.3), jax.grad)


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
