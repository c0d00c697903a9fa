"""Runs that would give a plausible wrong number say so, and sound ones stay silent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf.distributions import euler_multinomial, poisson

KEY = jax.random.key(0)
EQUAL = np.full(200, -np.log(200), np.float32)


def result(particles, log_weights=EQUAL):
    return jaxpf.FilterResult(
        np.zeros(log_weights.shape[:-1]), particles, log_weights, np.full(log_weights.shape[:-1], -1)
    )


def test_collapsed_weights_are_warned_of_unless_they_are_rare_in_a_batch_or_the_filter_is_small(recwarn):
    collapsed = np.log(np.r_[0.9, np.full(199, 0.1 / 199)])
    result(np.zeros((3, 200)), np.stack([collapsed, EQUAL, EQUAL])).check()
    result(np.zeros(2), np.log([0.999, 0.001])).check()
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="collapsed.* 1.2 of 200"):
        result(np.zeros(200), collapsed).check()


def test_so_is_a_filter_of_twenty_random_walks():
    steps, errors = np.random.default_rng(0).normal(size=(2, 30, 20))
    functions = {"initial": lambda key, u: jnp.zeros(20), "transition": lambda z, x, u: x + z, "noise_shape": (20,)}
    model = jaxpf.models.state_space(
        steps.cumsum(axis=0) + errors, log_observation=lambda x, y, u: -((y - x) ** 2) / 2, **functions
    )
    with pytest.warns(RuntimeWarning, match="collapsed"):
        jaxpf.particle_filter(KEY, model, 2000).check()


def test_a_compartment_that_float32_cannot_count_is_warned_of(recwarn):
    counts, large = np.arange(200, dtype=np.float32), np.full(200, 4.95e7, np.float32)
    result({"price": large, "rate": counts / 7}).check()
    result({"S": large / 4, "I": counts}).check()
    result({"regime": counts % 2, "value": large}).check()
    result({"I": counts, "value": large * (1 + counts)}).check()
    assert not recwarn
    for state in {"S": large, "I": counts}, np.c_[large, counts]:
        with pytest.warns(RuntimeWarning, match="4.95e.07.*float64"):
            result(state).check()


def traced_move(transition):
    model = jaxpf.FeynmanKac(lambda key, u: jnp.ones(2), transition, lambda old, x, u: 0.0, np.zeros(2), (2,))
    jax.eval_shape(lambda: jaxpf.particle_filter(KEY, model, 2))


@pytest.mark.parametrize(
    ("transition", "words"),
    [
        (lambda z, x, u: x + z[2], "index 2 of an array of 2"),
        (lambda z, x, u: x + z[-3], "index -3 of an array of 2"),
        (lambda z, x, u: poisson(z[0], x), r"shape \(\) for draws of shape \(2,\)"),
        (lambda z, x, u: euler_multinomial(z, x, [1.0, 2.0], 0.1).sum(axis=1), "share a normal"),
    ],
)
def test_draws_that_would_share_a_normal_are_warned_of(transition, words):
    with pytest.warns(RuntimeWarning, match=words):
        traced_move(transition)


def test_draws_with_normals_of_their_own_are_not(recwarn):
    traced_move(lambda z, x, u: poisson(z, x) + z[-2] + z[x.argmax()])
    traced_move(lambda z, x, u: euler_multinomial(z, x[0], [1.0, 2.0], 0.1))
    assert not recwarn


def test_an_oversize_count_is_named():
    with pytest.raises(ValueError, match="num_particles is 2,147,483,653; it must be at most"):
        jaxpf.particle_filter(KEY, jaxpf.models.ou_box(dt=1), 2**31 + 5)


@pytest.mark.parametrize(
    ("second", "entry"),
    [
        (lambda z: jaxpf.distributions.poisson(z[1], 3.0), 1),
        (jax.jit(lambda z: jaxpf.distributions.poisson([*z][2], 3.0)), 2),
        (lambda z: jaxpf.distributions.poisson(jnp.split(z, 2)[0], 3.0).sum(), 1),
        (lambda z: jaxpf.distributions.negative_binomial(z[2:], 3.0, 1.0), 2),
        (lambda z: jaxpf.distributions.binomial(z[3], 5, 0.5) + jaxpf.distributions.gamma(jnp.copy(z[1]), 2.0), None),
    ],
)
def test_one_entry_of_the_noise_in_two_draws_is_warned_of(second, entry, recwarn):
    move = lambda z, x, u: euler_multinomial(z[1:3], x, [1.0, 2.0], 0.1)[0] + second(z)
    model = jaxpf.FeynmanKac(lambda key, u: 9.0, move, lambda x_prev, x, u: 0.0, jnp.zeros(2), (4,))
    jax.eval_shape(lambda key: jaxpf.particle_filter(key, model, 2), jax.random.key(0))
    said = {str(w.message).split(" to two draws")[0] for w in recwarn}
    assert said == (set() if entry is None else {f"transition gives noise[{entry}]"})
