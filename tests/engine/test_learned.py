"""A model with a network takes another way through the step. It must end where the ordinary way does, and sooner."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf
from jaxpf import models
from jaxpf.engine import learned
from jaxpf.runtime.internal import forget_programs

pytestmark = pytest.mark.unoptimised
KEYS, RNG = jax.random.split(jax.random.key(0), 3), np.random.default_rng(0)
# Each width occurs once, so that a product is known by its shape.
SHAPES = {"encode": (257, 2), "in": (131, 4), "read": (2, 257), "out": (4, 131), "move": (263, 2), "emit": (269, 2)}
WEIGHTS = {name: jnp.float32(0.3 * RNG.normal(size=shape) / max(shape) ** 0.25) for name, shape in SHAPES.items()}
Y = RNG.normal(size=(3, 6, 2))
Y[0, 4:], Y[1, 0], Y[1, 2], Y[:, 3], Y[2, 1, 0] = np.nan, np.nan, np.nan, np.nan, np.nan


def written_out(matrix, x):
    """No product that could be taken for a network's."""
    return (matrix * x).sum(axis=1)


def build(times, weights, y, in_one_call=True, kills=False):
    layer = lambda name, x: jnp.tanh(times(weights[name], x))
    pooled = lambda name, x: x + layer(name, x)[:256].reshape(2, -1).mean(axis=1)

    def law(x, y):
        # It is NaN at a missing row.
        y = jnp.where(jnp.isnan(y), y[::-1], y)
        out = times(weights["out"], layer("in", jnp.r_[x, times(weights["read"], layer("encode", y))]))
        return 0.5 * x + 0.3 * out[:2], jnp.exp(0.3 * out[2:])

    def proposal(noise, x, y, u):
        mean, sd = law(x, y)
        return mean + sd * noise, norm.logpdf(mean + sd * noise, mean, sd).sum()

    def log_observation(x, y, u):
        mean = pooled("emit", x)
        # Where this kills a particle, its derivative is NaN.
        return norm.logpdf(y, mean) + (jnp.log(jnp.maximum(mean[0] + 1, 0) * mean[1] ** 2) if kills else 0)

    model = models.state_space(
        y,
        initial=lambda key, u: jax.random.normal(key, (2,)),
        log_initial=lambda x, u: norm.logpdf(x).sum(),
        transition=lambda noise, x, u: pooled("move", 0.5 * x) + noise,
        noise_shape=(2,),
        log_transition=lambda x_prev, x, u: norm.logpdf(x, pooled("move", 0.5 * x_prev)).sum(),
        log_observation=log_observation,
    )
    start = lambda key, y, u: proposal(jax.random.normal(key, (2,)), jnp.zeros(2), y, u)
    if in_one_call:
        return models.guided(model, proposal=proposal, initial_proposal=start)
    return models.guided(
        model,
        proposal=lambda *given: proposal(*given)[0],
        log_proposal=lambda x_prev, x, y, u: norm.logpdf(x, *law(x_prev, y)).sum(),
        initial_proposal=lambda *given: start(*given)[0],
        log_initial_proposal=lambda x, y, u: norm.logpdf(x, *law(jnp.zeros(2), y)).sum(),
    )


ORDINARY = functools.partial(build, written_out, in_one_call=False)
NETWORK = functools.partial(build, jnp.matmul)


def total(make, size=5, y=Y, batch=jax.vmap, **options):
    one = lambda weights, job: jaxpf.particle_filter(job[0], make(weights, job[1]), size, **options).log_z
    return lambda weights: batch(functools.partial(one, weights))((KEYS, jnp.float32(y))).sum()


def in_turn(fn):
    return functools.partial(jax.lax.map, fn)


def assert_same(found, wanted):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert np.isfinite(b).all() and np.abs(b).max() > 0
        np.testing.assert_allclose(a, b, atol=2e-4 * np.abs(b).max())


def slow(**options):
    return pytest.param(options, marks=pytest.mark.slow, id=",".join(options))


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"kills": True, "ess_threshold": 0.6}, id="dead particles"),
        slow(in_one_call=False),
        slow(size=20, kills=True),
        slow(size=19, batch=in_turn, discount=0.5),
        slow(quasi=True),
        slow(resampler="ssp_partition"),
        slow(gradient="score"),
        slow(gradient="marginal", size=6),
        slow(y=np.tile(Y, (1, 7, 1)), resampler=jaxpf.resampling.soft()),
    ],
)
@pytest.mark.filterwarnings("ignore:The proposal or look-ahead")
def test_the_value_and_gradient_are_the_ordinary_ones(options):
    options = dict(options)
    kills, in_one_call = options.pop("kills", False), options.pop("in_one_call", True)
    makers = functools.partial(NETWORK, in_one_call=in_one_call), ORDINARY
    runs = [total(functools.partial(make, kills=kills), **options) for make in makers]
    found, wanted = (jax.jit(jax.value_and_grad(run))(WEIGHTS) for run in runs)
    kept = ("move", "emit") if "gradient" in options else SHAPES
    assert_same(*((value, [gradient[name] for name in kept]) for value, gradient in (found, wanted)))


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_so_are_second_derivatives(outer):
    def curvature(make):
        run = total(functools.partial(make, kills=True))
        return jax.jit(outer(jax.grad(lambda scale: run(jax.tree.map(lambda x: scale * x, WEIGHTS)))))(1.0)

    assert_same(curvature(NETWORK), curvature(ORDINARY))


@pytest.mark.slow
def test_so_is_the_gradient_of_each_member_and_one_whose_activations_do_not_fit(monkeypatch):
    def gradients(make):
        one = lambda weights, key, y: jaxpf.particle_filter(key, make(weights, y), 5).log_z
        return jax.jit(jax.vmap(jax.grad(one), (None, 0, 0)))(WEIGHTS, KEYS, Y)

    wanted = gradients(ORDINARY)
    assert_same(gradients(NETWORK), wanted)
    monkeypatch.setattr(learned, "ROOM", 0)
    jax.clear_caches()
    forget_programs()
    assert_same(jax.jit(jax.grad(total(NETWORK)))(WEIGHTS), jax.tree.map(lambda x: x.sum(axis=0), wanted))
    jax.clear_caches()
    forget_programs()


def products_in_loops(fn):
    """The sizes of the axes of each product that the compiled program makes at a later step."""
    text = jax.jit(jax.grad(fn)).lower(WEIGHTS).compile().as_text()
    shapes = dict(re.findall(r"(%[\w.-]+) = f32\[([\d,]*)\]", text))
    found = re.findall(r"(%[\w.-]+) = \S+ dot\((?:\S+ )?(%[\w.-]+), (?:\S+ )?(%[\w.-]+)\).*while/body", text)
    return [{int(size) for name in names for size in shapes[name].split(",")} for names in found]


@pytest.mark.parametrize("form", ["panel", *map(functools.partial(pytest.param, marks=pytest.mark.slow), ["vmap"])])
def test_a_network_makes_one_product_a_step_for_the_whole_batch(form):
    make = functools.partial(NETWORK, in_one_call=form == "panel")
    panel = lambda weights: jaxpf.particle_filter(KEYS[0], models.panel(functools.partial(make, weights), Y), 5).log_z
    products = products_in_loops(panel if form == "panel" else total(make))
    # Each layer has one product forwards and two backwards, but nothing is differentiated in y.
    assert sorted(sorted(x) for x in products if 131 in x) == 6 * [[4, 15, 131]]
    assert sorted(sorted(x) for x in products if 257 in x) == 5 * [[2, 3, 257]]


@pytest.mark.slow
def test_a_replaced_potential_and_a_look_ahead_are_heeded():
    def changed(make, weights, y):
        model = make(weights, y)
        model = dataclasses.replace(model, log_potential=lambda *given, own=model.log_potential: own(*given) / 2)
        return models.auxiliary(model, log_look_ahead=lambda x, y, u: norm.logpdf(y, 0.5 * x, 2))

    runs = (total(functools.partial(changed, make)) for make in (NETWORK, ORDINARY))
    assert_same(*(jax.jit(jax.value_and_grad(run))(WEIGHTS) for run in runs))


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.disable_jit, jax.checking_leaks])
def test_it_works_in_the_modes_that_find_mistakes(mode):
    gradient = jax.grad(lambda weights: jaxpf.particle_filter(KEYS[0], NETWORK(weights, Y[1, :3]), 20).log_z)
    with mode():
        found = gradient(WEIGHTS)
    assert_same(found, gradient(WEIGHTS))
