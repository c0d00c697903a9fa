import re

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpf

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
KEY = jax.random.key(0)


def fit(log_potential, initial, optimizer, num_steps, **options):
    """One particle and one step, so the objective is `log_potential(params, z)` for a standard normal z."""
    functions = lambda key, u: jax.random.normal(key), lambda key, x, u: x
    build = lambda params: jaxpf.FeynmanKac(*functions, lambda _, z, u: log_potential(params, z), jnp.zeros(1))
    sizes = {"num_steps": num_steps, "num_particles": 1, "resampler": "multinomial"}
    return jaxpf.fit(KEY, build, initial, optimizer=optimizer, **sizes, **options)


@pytest.mark.parametrize("momentum", [0.0, 0.8])
def test_the_cost_of_noise_is_that_of_the_theory(momentum):
    # The long-run rate is 0.01, so the noise of 30 loses 0.01 · 30² / 4, and that of 3 a hundredth of it.
    noisy = lambda sd: lambda p, z: -(p["a"] ** 2 + p["b"] ** 2) / 2 + sd * z * p["b"]
    run = lambda sd: fit(noisy(sd), {"a": 1, "b": 0}, optax.sgd(0.01 * (1 - momentum), momentum), 20_000)
    run(3.0).check()
    with pytest.warns(
        RuntimeWarning, match=r"Noise swamps.*params\['b'\] has a standard deviation of about 3\d"
    ) as seen:
        run(30.0).check()
    # The autocorrelation has a standard error of 0.006, which moves the figure by 0.04. It is printed to 2 digits.
    assert float(re.search(r"costs about (\S+)", str(seen[0].message))[1]) == pytest.approx(2.25, abs=4.5 * 0.04 + 0.05)


def test_each_cause_of_a_skipped_step_is_named():
    def run(value=0.0, root=1.0, prior=1.0, prior_root=1.0, rate=0.1):
        objective = lambda p, z: value + jnp.sqrt(root + p["b"][1]) - 1e3 * p["a"] + 0 * z
        log_prior = lambda p: jnp.log(prior) + jnp.sqrt(prior_root + p["a"])
        return fit(objective, {"a": 0, "b": np.zeros(2)}, optax.sgd(rate), 1, log_prior=log_prior)

    causes = {
        "every particle had weight zero": {"value": -np.inf},
        "the likelihood was NaN": {"value": np.nan},
        r"its gradient in params\['b'\]\[1\] was not": {"root": 0.0},
        "log_prior was not finite": {"prior": 0.0},
        "the gradient of log_prior": {"prior_root": 0.0},
        "the optimiser's update was not": {"rate": 1e38},
    }
    defaults = {"value": 0.0, "root": 1.0, "prior": 1.0, "prior_root": 1.0, "rate": 0.1}
    compiled = jax.jit(lambda options: run(**options))
    for message, change in causes.items():
        with pytest.raises(ValueError, match=f"Every step was skipped. In 1 step, from step 0, .*{message}"):
            compiled(defaults | change).check()


def test_a_parameter_with_no_gradient_is_no_estimate():
    with pytest.warns(RuntimeWarning, match=r"params\[1\] was exactly zero at every step"):
        fit(lambda p, z: -(p[0] ** 2), np.ones(2), optax.sgd(0.1), 30).check()


class Powers(equinox.Module):
    base: float
    count: int
    doubled: bool

    def __call__(self):
        return sum(self.base**k for k in range(self.count)) * (2 if self.doubled else 1)


def test_a_modules_sizes_and_flags_are_no_parameters():
    result = fit(lambda p, z: -((p[0]() - 6) ** 2), [Powers(0, 2, True)], optax.sgd(0.1), 50).params[0]
    assert (result.base, result.count, result.doubled) == (pytest.approx(2), 2, True)


@pytest.mark.slow
def test_an_equinox_module_is_a_set_of_parameters():
    network = equinox.nn.MLP("scalar", "scalar", 2, 1, activation=jnp.tanh, key=KEY)
    result = fit(lambda net, z: -((net(jnp.ones(())) - 3) ** 2), network, optax.sgd(0.05), 200)
    result.check()
    assert isinstance(result.params, equinox.nn.MLP) and result.params(jnp.ones(())) == pytest.approx(3, abs=1e-3)
    with pytest.raises(TypeError, match=r"initial\['name'\] is 'mine'"):
        fit(lambda p, z: p["a"], {"a": 0.0, "name": "mine"}, optax.sgd(1), 1)


def test_a_fit_that_has_not_arrived_is_warned_of():
    run = lambda rate: fit(lambda p, z: -(p**2) / 2 + z, 20.0, optax.sgd(jnp.float32(rate)), 100)
    run(0.1).check()
    # At the lower rate p²/2 = 200 · 0.99²ᵏ, which falls by 22.9 between the last two quarters.
    with pytest.warns(RuntimeWarning, match="has not arrived: log Z still rose by about 2[234] over its last 25"):
        run(0.01).check()
