"""Every public function sees what a user's functions refer to now, compiles a program once, and lets go of them."""

import gc
import weakref
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpf
from jaxpf import models, online
from tests.compiles import no_compilation

KEY, Y = jax.random.key(0), np.zeros(3)
SIZES = {"num_particles": 2, "resampler": "multinomial"}


class Notebook:
    """Each method returns `level`, which it reaches only through a function that it passes to jaxpf."""

    def __init__(self, level):
        self.level, self.ones = level, jnp.ones(2)
        self.model = self.build(0.0)

    def build(self, theta):
        return models.state_space(
            Y,
            initial=lambda key, u: self.level * self.ones[0],
            transition=lambda noise, x, u: self.level + 0 * noise,
            noise_shape=(),
            log_observation=lambda x, y, u: -((theta - self.level) ** 2) / 6,
            log_transition=lambda x_prev, x, u: 0 * x,
            observation=lambda key, x, u: x + self.level,
        )

    def filter(self):
        return jaxpf.particle_filter(KEY, self.model, **SIZES).particles

    def filter_options(self):
        resampler = lambda key, log_weights: jnp.where(self.level > 0, jnp.arange(2), 0)
        model = models.auxiliary(self.model, log_look_ahead=lambda x, y, u: self.level * x)
        return jaxpf.particle_filter(KEY, model, 2, resampler=resampler, keep_means=lambda x: 2 * self.level - x).means

    def bridge_by_levels(self):
        laws = {
            "initial": lambda key: 0.0,
            "drift": lambda x, t: self.level * self.ones[0],
            "diffusion": lambda x, t: 0,
        }
        model = models.bridge([0, 1], Y[:2], dt=1, observation_sd=1, **laws)
        sizes = {"num_levels": 1, "num_particles": 2, "num_replicates": 2}
        return jaxpf.multilevel(KEY, model, keep_means=lambda x: (x + self.level) / 2, **sizes).means[-1]

    def twist(self):
        return jaxpf.particle_filter(KEY, jaxpf.twist(KEY, self.model), quasi=True, **SIZES).particles

    def gradient(self):
        return jax.grad(lambda theta: jaxpf.particle_filter(KEY, self.build(theta), **SIZES).log_z)(0.0)

    def replicate(self):
        return jaxpf.replicate(lambda key: self.level * self.ones, KEY, 3, progress=lambda done: None)

    def online(self):
        smoother = jaxpf.smoothing.fixed_lag(1, lambda x: x + self.level)
        state = online.init(KEY, self.model, u=0.0, keep_means=lambda x: x + self.level, smoother=smoother, **SIZES)
        state = online.step(state, self.model, 0.0)
        return jnp.array([state.means, *state.smoothed]) / 2

    def online_run(self):
        return online.run(KEY, self.model, keep_means=lambda x: x + self.level, **SIZES)[1].means / 2

    def forecast(self):
        state = jaxpf.FilterResult(0.0, jnp.zeros(2), jnp.zeros(2), -1)
        return online.forecast(KEY, state, self.model, 2).observations / 2

    def simulate(self):
        return models.simulate(KEY, self.model).observations / 2

    def smooth(self):
        return jaxpf.smooth(KEY, self.model, num_paths=1, **SIZES).paths

    def conditional(self):
        return jaxpf.conditional_filter(KEY, self.model, np.full(3, self.level), **SIZES).path

    def variance(self):
        return jnp.sqrt(-2 * jaxpf.log_z_variance(KEY, self.model, 2).log_z)

    def limit(self):
        functions = {"initial": lambda key: 0.0, "transition": lambda key, x, t, dt: self.level}
        return jaxpf.limit.simulate(KEY, 2, potential=lambda x, t: 0.0, bound=1, horizon=1, **functions).particles

    def pmmh(self):
        prior = lambda theta: -self.level * theta**2
        return jaxpf.pmmh(KEY, self.build, prior, 0.0, num_iterations=2, keep_paths=True, **SIZES).paths

    def smc2(self):
        draw = lambda key: self.level * self.ones[0] + 1e-6 * jax.random.normal(key)
        prior = lambda theta: jnp.where(jnp.abs(theta - self.level) < 0.5, 0, -jnp.inf)
        result = jaxpf.smc2(KEY, self.build, prior, draw, num_samples=8, **SIZES)
        return jnp.r_[result.samples + result.log_evidence[-1], result.forecast(KEY, self.build, 1).particles[0]]

    def predictions(self):
        state = SimpleNamespace(iteration=jnp.ones(1))
        result = jaxpf.PMMHResult(jnp.zeros((1, 2)), None, None, None, None, state)
        ahead = result.forecast(KEY, self.build, 1, num_draws=2, **SIZES)
        return jnp.r_[ahead.particles[0], result.simulate(KEY, self.build, num_draws=2).states[0]]

    def draw_linear(self):
        still = {"initial": lambda key, u: 0.0, "transition": lambda key, s, u: s, "initial_covariance": 0.0}
        laws = {"transition_matrix": 1.0, "transition_covariance": 0.0, "observation_covariance": 1.0}
        mean = lambda s, u: self.level * self.ones[0]
        model = models.rao_blackwellised(Y, initial_mean=mean, observation_matrix=1.0, **still, **laws)
        return models.draw_linear(KEY, model, jnp.zeros(len(Y)))

    def gibbs(self):
        update = lambda key, theta, path: path[0]
        return jaxpf.particle_gibbs(KEY, self.build, update, 0.0, num_iterations=2, **SIZES).samples

    def fit(self):
        return jaxpf.fit(KEY, self.build, 0.0, optimizer=optax.sgd(1.0), num_steps=1, **SIZES).params

    def information(self):
        prior = lambda theta: (1 - self.level * self.ones[0]) * theta**2 / 2
        return jaxpf.observed_information(
            KEY, self.build, 0.0, log_prior=prior, num_replicates=2, step=1, **SIZES
        ).matrix

    def log_likelihood(self):
        return jnp.sqrt(-2 * jaxpf.log_likelihood(KEY, self.model, num_replicates=2, **SIZES).log_z)

    def iterated(self):
        options = {"step_sd": 0.0, "num_iterations": 1, "num_particles": 2, "num_replicates": 2}
        result = jaxpf.iterated_filter(KEY, self.build, 0.0, **options)
        return jnp.sqrt(-2 * jnp.array([result.log_z, result.searches.trace_log_z[0, 0]]))

    def panel_of_processes(self):
        build = lambda y: models.markov_process(
            [1.0, 2, 3],
            y,
            start=0,
            dt=0.5,
            initial=lambda key, u: self.level * self.ones[0] / 2,
            step=lambda key, x, u, t, dt: x + self.level * dt / 6,
            log_observation=lambda x, y, u: 0 * x,
        )
        return jaxpf.particle_filter(KEY, models.panel(build, np.zeros((2, 3))), **SIZES).particles


QUICK = ["filter", "filter_options", "gradient", "replicate", "online", "forecast", "simulate", "limit", "pmmh", "fit"]
OTHERS = [
    "twist",
    "online_run",
    "smooth",
    "conditional",
    "variance",
    "gibbs",
    "information",
    "predictions",
    "draw_linear",
]
OTHERS += ["log_likelihood", "iterated", "smc2", "panel_of_processes", "bridge_by_levels"]


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)])
def test_a_call_sees_the_present_shares_its_compile_and_keeps_nothing(name):
    notebook = Notebook(2.0)
    np.testing.assert_allclose(getattr(notebook, name)(), 2, rtol=1e-5)
    notebook.level = 3.0
    np.testing.assert_allclose(getattr(notebook, name)(), 3, rtol=1e-5)

    rerun = Notebook(3.0)
    with no_compilation():
        found = getattr(rerun, name)()
    np.testing.assert_allclose(found, 3, rtol=1e-5)

    held = [weakref.ref(x) for each in (notebook, rerun) for x in (each, each.ones)]
    del notebook, rerun
    gc.collect(), gc.collect()
    assert [reference() for reference in held] == [None] * 4


def test_another_number_or_data_set_needs_no_compile():
    notebook = Notebook(2.0)
    notebook.filter()
    with no_compilation():
        notebook.level, notebook.ones = 5.0, np.float32([2, 2])
        notebook.ones = jax.device_put(notebook.ones)
        found = notebook.filter()
    assert found.tolist() == [5, 5]


def test_data_that_change_in_place_are_seen():
    y = np.zeros(3)
    build = lambda: models.local_level(y, observation_variance=1, level_variance=0, initial_mean=0, initial_variance=0)
    log_z = lambda key: jaxpf.particle_filter(key, build(), **SIZES).log_z
    before = jaxpf.replicate(log_z, KEY, 1)
    y += 2
    assert jaxpf.replicate(log_z, KEY, 1) - before == pytest.approx(-6)


def test_no_tracer_outlives_its_trace():
    def log_z(theta):
        tracers.append(weakref.ref(theta))
        return jaxpf.particle_filter(KEY, Notebook(2.0).build(theta), **SIZES).log_z

    tracers = []
    jax.eval_shape(jax.vmap(log_z), jnp.zeros(2))
    gc.collect(), gc.collect()
    assert [tracer() for tracer in tracers] == [None]
