"""Every method of inference, and the example of docs/contributing.md, called in one way on one small model."""

import functools
import sys
import types
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

import jaxpf
from tests.cli.cox_runs import EVENTS
from tests.test_docs import ROOT, snippets

LENGTH = 20
Y = np.random.default_rng(0).normal(1, 1.5, LENGTH)
INITIAL = {"level": 0.0, "sd": 1.0, "noise": 1.0}
OPTIONS = {"num_particles": 8, "resampler": "multinomial"}
CONSTRAINTS = {"sd": "positive", "noise": "fixed"}
STARTS = [{"level": -1.0}, {"level": 2.0, "sd": 0.5}]


class Problem(NamedTuple):
    """x ~ N(level, sd²) and y ~ N(slope · x, noise²). The level's prior is N(0, width²)."""

    y: np.ndarray = Y
    slope: float = 1.0
    width: float = 2.0
    seed: int = 0

    @property
    def key(self):
        return jax.random.key(self.seed)

    def build(self, p):
        move = lambda z: p["level"] + p["sd"] * z
        return jaxpf.models.state_space(
            self.y,
            initial=lambda key, u: move(jax.random.normal(key)),
            transition=lambda z, x, u: move(z),
            log_observation=lambda x, y, u: -(((y - self.slope * x) / p["noise"]) ** 2) / 2,
            noise_shape=(),
        )

    def log_prior(self, p):
        return -((p["level"] / self.width) ** 2) / 2 - p["sd"]

    def draw_prior(self, key):
        first, second = jax.random.split(key)
        return INITIAL | {"level": self.width * jax.random.normal(first), "sd": jax.random.exponential(second)}

    def update(self, key, p, path):
        variance = 1 / (1 / self.width**2 + path.size / p["sd"] ** 2)
        return p | {"level": variance * path.sum() / p["sd"] ** 2 + variance**0.5 * jax.random.normal(key)}


def pmmh(on, length, **options):
    options = {"constraints": CONSTRAINTS, "starts": STARTS, "keep_paths": True, "thin_paths": 3} | options
    return jaxpf.pmmh(on.key, on.build, on.log_prior, INITIAL, num_iterations=length, **OPTIONS | options)


def particle_gibbs(on, length, **options):
    options = OPTIONS | {"starts": STARTS, "backward_sampling": False} | options
    return jaxpf.particle_gibbs(on.key, on.build, on.update, INITIAL, num_iterations=length, **options)


def smc2(on, length, **options):
    options = OPTIONS | {"constraints": CONSTRAINTS, "num_samples": 32, "max_particles": 8} | options
    return jaxpf.smc2(on.key, on._replace(y=on.y[:length]).build, on.log_prior, on.draw_prior, **options)


def fit(on, length, **options):
    options = OPTIONS | {"constraints": CONSTRAINTS, "starts": STARTS, "optimizer": optax.adam(0.1)} | options
    return jaxpf.fit(on.key, on.build, INITIAL, log_prior=on.log_prior, num_steps=length, **options)


SEARCH = OPTIONS | {"constraints": CONSTRAINTS, "starts": STARTS, "step_sd": 0.1, "num_replicates": 2}


def iterated_filter(on, length, **options):
    return jaxpf.iterated_filter(on.key, on.build, INITIAL, num_iterations=length, **SEARCH | options)


def profile(on, length, **options):
    options = SEARCH | {"starts": [{"sd": 0.5}], "num_iterations": length} | options
    return jaxpf.profile(on.key, on.build, INITIAL, "level", np.linspace(-1, 3, 7), **options)


def fit_rate(on, length, **options):
    times = jaxpf.read_events(EVENTS).times + np.resize(on.y - Y[: on.y.size], 18).clip(-1, 1)
    options = {"window": (1000, 1400), "dt": 40, "particles": 16, "chains": 2, "seed": on.seed} | options
    priors = {"prior_beta": (0.05, on.width), "bounds": (0, 3 * on.slope)}
    return jaxpf.fit_rate(times, iterations=length, **priors, **options)


@functools.cache
def example():
    module = sys.modules["contributed"] = types.ModuleType("contributed")
    exec(snippets(ROOT / "docs/contributing.md")[0], vars(module))
    return module


def random_search(on, length, **options):
    options = OPTIONS | {"constraints": CONSTRAINTS, "starts": STARTS} | options
    return example().random_search(on.key, on.build, INITIAL, num_iterations=length, **options)


class Case(NamedTuple):
    run: Callable
    has_prior: bool = False
    has_draws: bool = False
    counts_from_the_start: bool = False
    """Whether a resumed call's length includes what was done before."""

    def __call__(self, length=LENGTH, on=None, **options):
        return self.run(on or Problem(), length, **options)

    def going_on(self, earlier, left, **options):
        return self(LENGTH if self.counts_from_the_start else left, resume=earlier, **options)


CASES = [
    Case(pmmh, has_prior=True, has_draws=True),
    Case(particle_gibbs, has_prior=True, has_draws=True),
    Case(smc2, has_prior=True, has_draws=True, counts_from_the_start=True),
    Case(fit, has_prior=True),
    Case(iterated_filter),
    Case(profile),
    Case(fit_rate, has_prior=True, has_draws=True, counts_from_the_start=True),
    Case(random_search),
]
