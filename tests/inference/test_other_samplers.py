"""The manual's NUTS inside particle Gibbs samples the exact posterior."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf

PAGE = Path(__file__).parents[2] / "docs/guides/other-samplers.md"


def example():
    """The page's definitions, without its run."""
    (code,) = re.findall(r"^```python\n(.*?)^result =", PAGE.read_text(), re.MULTILINE | re.DOTALL)
    exec(code, names := {})
    return names


def exact_posterior(y):
    """A grid of the parameters, and each point's probability."""
    grid = np.stack(np.meshgrid(np.linspace(-1.5, 4.5, 41), np.linspace(-2.5, 1, 41)), axis=-1).reshape(-1, 2)
    seen = {"observation_matrix": 1, "observation_covariance": 1, "initial_mean": 0}

    def log_z(rho, variance):
        moves = {"transition_matrix": rho, "transition_covariance": variance}
        return jaxpf.exact.kalman_filter(y, **seen, **moves, initial_covariance=variance / (1 - rho**2)).log_z

    log_zs = [log_z(np.tanh(a), np.exp(2 * b)) for a, b in grid]
    return grid, special.softmax(log_zs + stats.norm.logpdf(grid).sum(axis=1))


def assert_exact(samples, y):
    """Means and variances, in posterior units, judged by the spread of the chains."""
    grid, chances = exact_posterior(y)
    mean = chances @ grid
    z = (np.asarray(samples) - mean) / np.sqrt(chances @ (grid - mean) ** 2)
    by_chain = np.c_[z.mean(axis=1), ((z**2).mean(axis=1) - 1) / 2]
    found, error = by_chain.mean(axis=0), stats.sem(by_chain)
    assert error.max() < 0.03, error
    assert (np.abs(found) < stats.t.isf(1e-4, len(z) - 1) * error).all(), (found, error)


@pytest.mark.slow
def test_nuts_inside_particle_gibbs_is_exact():
    pytest.importorskip("numpyro")
    page, options = example(), {"num_iterations": 5000, "burn_in": 200, "num_particles": 8, "num_chains": 16}
    result = jaxpf.particle_gibbs(jax.random.key(0), page["build_model"], page["update"], jnp.zeros(2), **options)
    result.check()
    assert_exact(result.samples, page["y"])


@pytest.mark.slow
def test_blackjaxs_mala_with_new_keys_is_exact():
    pytest.importorskip("numpyro")
    page = example() | {"blackjax": pytest.importorskip("blackjax")}
    (code,) = re.findall(r"^```py\n(.*?)^_, draws", PAGE.read_text(), re.MULTILINE | re.DOTALL)
    exec(code, page)
    chain = lambda keys: jax.lax.scan(page["step"], page["first"], keys)[1][300:]
    assert_exact(jax.lax.map(chain, jax.random.split(jax.random.key(0), (16, 5000))), page["y"])
