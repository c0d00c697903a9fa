"""States with a part that has no noise of its own, against the Kalman smoother."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf
from jaxpf.smoothing.noiseless import interchangeable
from tests.two_states import KEY, assert_exact, repeat

pytestmark = pytest.mark.unoptimised
Y = np.array([0.3, 1.5, 2, 3, 1])


def remembering(fade=0.5, **changes):
    """A recurrent memory h, and z ~ N(h / 2, 1), in one vector."""
    memory = lambda x: fade * x[0] + x[1]
    functions = {
        "initial": lambda key, u: jnp.stack([0.0, jax.random.normal(key)]),
        "transition": lambda e, x, u: jnp.stack([memory(x), memory(x) / 2 + e]),
        "log_observation": lambda x, y, u: norm.logpdf(y, x[1]),
        "log_transition": lambda old, x, u: norm.logpdf(x[1], memory(old) / 2),
    }
    return jaxpf.models.state_space(Y, noise_shape=(), **functions | changes)


def kalman(method, fade=0.5):
    moves = {"transition_matrix": [[fade, 1], [fade / 2, 0.5]], "transition_covariance": np.diag([0, 1.0])}
    start = {"initial_mean": [0, 0], "initial_covariance": np.diag([0, 1.0])}
    return method(Y, observation_matrix=[[0, 1]], observation_covariance=1.0, **moves, **start)


def assert_possible(paths):
    np.testing.assert_allclose(paths[:, 1:, 0], paths[:, :-1, 0] / 2 + paths[:, :-1, 1], atol=1e-4)


@pytest.mark.parametrize("method", ["mcmc", pytest.param("exact", marks=pytest.mark.slow)])
def test_smoothed_paths_are_possible_and_have_the_exact_means(method):
    one = lambda key: jaxpf.smooth(key, remembering(), 16, num_paths=1, method=method, resampler="multinomial")
    runs = repeat(lambda key: (lambda run: (run.log_z, run.paths[0]))(one(key)), 40_000)
    weights = np.exp(runs[0] - kalman(jaxpf.exact.kalman_filter).log_z)[:, None, None]
    assert_possible(runs[1])
    assert_exact(weights * runs[1][..., 1:], kalman(jaxpf.exact.kalman_smoother).means[:, 1:], 0.03)


def test_a_conditional_filter_works_the_memory_out_for_its_own_parameters():
    stale = np.c_[np.ones(5), Y]
    runs = jaxpf.replicate(lambda key: jaxpf.conditional_filter(key, remembering(), stale, 3), KEY, 200)
    runs.check()
    assert_possible(runs.path)
    assert not runs.path[:, 0, 0].any()
    assert 0 < (runs.path[:, 0, 1] == np.float32(Y[0])).mean() < 1


def test_a_season_that_all_particles_share_rules_no_parent_out():
    cos, sin = np.cos(np.pi / 2 + 1e-7), np.sin(np.pi / 2 + 1e-7)
    turned = lambda x: [cos * x[0] - sin * x[1], sin * x[0] + cos * x[1]]
    model = remembering(
        initial=lambda key, u: jnp.stack([1.0, 0, jax.random.normal(key)]),
        transition=lambda e, x, u: jnp.stack([*turned(x), x[2] + e]),
    )
    rounded_apart = np.float32([[1, 0, 0.3], [1, 1e-8, 2]])
    assert interchangeable(model, rounded_apart, Y[0])(np.arange(2), np.zeros(2, int)) is True
    assert interchangeable(remembering(), rounded_apart[:, 1:], Y[0])(np.arange(2), np.zeros(2, int)).tolist() == [
        True,
        False,
    ]


def test_a_running_total_makes_paths_follow_their_ancestors():
    def transition(e, x, u):
        return {"z": x["z"] + e, "total": x["total"] + x["z"] + e, "price": jnp.exp(x["z"] + e)}

    def model(*names):
        return jaxpf.models.state_space(
            Y,
            initial=lambda key, u: dict.fromkeys(names, 0.0),
            transition=lambda e, x, u: {name: transition(e, {"total": 0} | x, u)[name] for name in names},
            log_observation=lambda x, y, u: norm.logpdf(y, x["z"]),
            log_transition=lambda old, x, u: norm.logpdf(x["z"], old["z"]),
            noise_shape=(),
        )

    with pytest.warns(RuntimeWarning, match=r"x\['total'\] builds on its own past"):
        paths = jaxpf.smooth(KEY, model("z", "total"), 16, num_paths=16).paths
    np.testing.assert_allclose(paths["total"], paths["z"].cumsum(axis=1), atol=1e-5)
    broken = jaxpf.smoothing.paris(lambda old, x, u: (x["total"] - old["total"] - x["z"]) ** 2)
    with pytest.warns(RuntimeWarning, match="builds on its own past"):
        assert jaxpf.online.run(KEY, model("z", "total"), 16, smoother=broken)[0].smoothed < 1e-8
    in_vector = remembering(transition=lambda e, x, u: jnp.stack([x[0] + e, x[0] / 4 + x[1] / 2 + e]))
    with pytest.warns(RuntimeWarning, match="backward_sampling=False"):
        jax.eval_shape(lambda: jaxpf.conditional_filter(KEY, in_vector, np.zeros((5, 2)), 2))
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(lambda: jaxpf.smooth(KEY, model("z", "price"), 2, num_paths=1))


def test_a_density_that_reads_the_new_memory_gives_the_score_with_no_warning():
    def z(fade, key):
        memory = lambda x: fade * x["h"] + x["z"]
        model = remembering(
            initial=lambda key, u: {"h": 0.0, "z": jax.random.normal(key)},
            transition=lambda e, x, u: {"h": memory(x), "z": memory(x) / 2 + e},
            log_observation=lambda x, y, u: norm.logpdf(y, x["z"]),
            log_initial=lambda x, u: norm.logpdf(x["z"]),
            log_transition=lambda old, x, u: norm.logpdf(x["z"], x["h"] / 2),
        )
        run = jaxpf.particle_filter(key, model, 16, gradient="score", resampler="multinomial")
        return jnp.exp(run.log_z - exact(0.5))

    exact = lambda fade: kalman(jaxpf.exact.kalman_filter, fade).log_z
    with warnings.catch_warnings(action="error"):
        slopes = repeat(lambda key: jax.jvp(lambda fade: z(fade, key), (0.5,), (1.0,))[1], 40_000)
    assert_exact(slopes, (exact(0.5001) - exact(0.4999)) / 2e-4, 0.03)
