"""Modules of Equinox and Flax NNX as parameters, with state that is not trained."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpf
from jaxpf.inference.ascent.modules import parted
from jaxpf.runtime.trees import key_bits, leaves_by_name

pytestmark = pytest.mark.unoptimised
KEY = jax.random.key(0)


def model_of(output):
    """log Z is −|output() − 1|², for any draws."""
    log_potential = lambda x_prev, x, u: -((output() - 1) ** 2).sum()
    return jaxpf.FeynmanKac(lambda key, u: 0.0, lambda key, x, u: x, log_potential, jnp.arange(1))


class Net(eqx.Module):
    linear: eqx.nn.Linear
    norm: eqx.nn.BatchNorm
    dropout: eqx.nn.Dropout
    order: jax.Array

    def __init__(self):
        self.linear, self.dropout, self.order = eqx.nn.Linear(2, 8, key=KEY), eqx.nn.Dropout(0.5), jnp.array([1, 0])
        self.norm = eqx.nn.BatchNorm(8, "batch", mode="batch", inference=True)

    def __call__(self, state, key):
        return self.dropout(
            self.linear(jnp.array([0.5, -1])[self.order]) + 0 * self.norm(jnp.ones(8), state)[0], key=key
        )


def of_equinox():
    net, state = eqx.nn.make_with_state(Net)()
    build = lambda p: model_of(lambda: p["net"](p["state"], p["key"]))
    return {"net": net, "state": state, "key": KEY}, build, {"weight", "bias"}


def of_flax():
    # A release of Flax may lag behind the newest JAX.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(2, 8, rngs=rngs), nnx.BatchNorm(8, use_running_average=True, rngs=rngs)
    net = nnx.Sequential(*layers, nnx.Dropout(0.5, rngs=rngs))
    return net, lambda net: model_of(lambda: nnx.clone(net)(jnp.array([0.5, -1]))), {"kernel", "bias", "scale"}


def fit(initial, build, **options):
    # Decay would move even what has no gradient.
    options = {"optimizer": optax.adamw(0.02, weight_decay=0.1), "num_steps": 20, "num_particles": 2} | options
    return jaxpf.fit(KEY, build, initial, **options)


def arrays(tree):
    return {
        name: np.asarray(key_bits(x))
        for name, x in leaves_by_name(tree).items()
        if not isinstance(x, int | float | str)
    }


@pytest.mark.parametrize("library", [of_equinox, of_flax])
def test_only_parameters_are_trained_and_a_checkpoint_holds_it_all(library, tmp_path):
    initial, build, trained = library()
    result = fit(initial, build, checkpoint=tmp_path / "fit.npz")
    before, after = arrays(initial), arrays(result.params)
    assert before.keys() == after.keys()
    for name in before:
        if not trained & set(name):
            np.testing.assert_array_equal(after[name], before[name], str(name))
    assert sum((after[name] != before[name]).any() for name in before) >= 2
    # Each step has a mask of its own. A unit that is dropped costs 1, so one mask would give a smooth rise.
    assert (np.diff(result.log_z) < -0.5).any()
    loaded = jaxpf.load(tmp_path / "fit.npz", like=initial)
    jax.tree.map(np.testing.assert_array_equal, arrays(loaded.params), after)
    assert type(loaded.params) is type(initial) and len(loaded.summary()) == len(result.summary()) > 8
    assert np.isfinite(jaxpf.particle_filter(KEY, build(loaded.params), 2).log_z)


@pytest.mark.slow
@pytest.mark.parametrize("library", [of_equinox, of_flax])
def test_a_resumed_fit_is_the_unbroken_one(library, tmp_path):
    initial, build, _ = library()
    given = {"starts": [initial, initial], "log_prior": lambda p: 0.0, "held_out": build}
    whole = fit(initial, build, **given)
    jaxpf.save(tmp_path / "fit.npz", half := fit(initial, build, num_steps=10, **given))
    for earlier in half, jaxpf.load(tmp_path / "fit.npz"):
        rest = fit(initial, build, num_steps=10, resume=earlier, **given)
        jax.tree.map(np.testing.assert_array_equal, arrays(rest.fits.params), arrays(whole.fits.params))
    assert (whole.fits.log_z[0] != whole.fits.log_z[1]).any()


@pytest.mark.slow
@pytest.mark.parametrize("library", [of_equinox, of_flax])
def test_a_users_own_loop_sees_the_module_as_it_is_now(library):
    initial, build, _ = library()
    loss = lambda params: -jaxpf.particle_filter(KEY, build(params), 2).log_z
    if library is of_equinox:
        step, params, values = eqx.filter_jit(eqx.filter_value_and_grad(loss)), initial, []
        for _ in range(30):
            value, gradient = step(params)
            params, values = eqx.apply_updates(params, jax.tree.map(lambda x: -0.02 * x, gradient)), [*values, value]
    else:
        from flax import nnx

        optimizer, values = nnx.Optimizer(initial, optax.sgd(0.02), wrt=nnx.Param), []
        step = nnx.jit(nnx.value_and_grad(loss))
        for _ in range(30):
            value, gradient = step(initial)
            optimizer.update(initial, gradient)
            values.append(value)
    # With one mask, only the units that it drops are left to cost anything.
    assert values[0] > values[-1] + 0.5 and abs(values[-1] - round(float(values[-1]))) < 0.01


def test_a_flax_module_that_changes_itself_is_told_what_to_do():
    net = of_flax()[0]
    with pytest.raises(Exception, match=r"nnx.clone\(net\)"):
        jaxpf.particle_filter(KEY, model_of(lambda: net(jnp.ones(2))), 2)


def test_keys_of_both_kinds_are_held_wherever_they_are():
    trained, held = parted({"a": 0, "old": jax.random.PRNGKey(0), "new": [jax.random.split(KEY, 3)]})
    assert jax.tree.leaves(trained) == [0] and len(jax.tree.leaves(held)) == 2
    assert parted({"a": np.zeros(2, int)})[1] is None


@pytest.mark.slow
def test_each_array_of_integers_is_judged_apart_and_a_dropout_of_zero_needs_no_key():
    class Mixed(eqx.Module):
        values: jax.Array
        order: jax.Array
        dropout: eqx.nn.Dropout

    build = lambda p: model_of(lambda: p.dropout(p.values[p.order]))
    with pytest.warns(RuntimeWarning, match="initial.values holds integers"):
        result = fit(Mixed(jnp.array([0, 0]), jnp.array([1, 0]), eqx.nn.Dropout(0.0)), build, optimizer=optax.sgd(0.25))
    np.testing.assert_allclose(result.params.dropout(result.params.values), 1, atol=1e-4)
    assert result.params.order.tolist() == [1, 0]


def test_a_plain_array_in_a_flax_module_is_held_and_tied_weights_are_refused():
    net, build, _ = of_flax()
    net.table = jnp.ones(2)
    assert ("table",) in leaves_by_name(parted(net)[1])
    net.again = net.layers[0]
    with pytest.raises(ValueError, match="are one variable, but fit would train two"):
        fit(net, build)
