"""The filter against exact values and the authors' published errors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxpf
from jaxpf.resampling import SCHEMES

KEY = jax.random.key(0)
COX = {"sigma": 0.7, "alpha": 1.2, "beta": 2.0, "window": (0, 4), "dt": 0.25}
EVENTS = [0, 0.4, 0.4, 1.5, 3.93, 4]
BOX = {"horizon": 1, "half_width": 0.8, "height": 3, "theta": 0.5}

# RMSE of Ẑ/Z at N = 64, Δ = 2^-8, from the result files of Chopin, Singh, Soto and Vihola.
PUBLISHED = {
    "killing": 0.58308,
    "stratified": 0.47319,
    "stratified_partition": 0.57938,
    "systematic": 0.45214,
    "systematic_partition": 0.38295,
    "ssp": 0.39388,
    "ssp_partition": 0.38176,
    "symmetrised_systematic": 0.38794,
}


def slow_except(names, *quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


@functools.cache
def runner(scheme, num_particles):
    return lambda model, threshold, key: (
        jaxpf.particle_filter(key, model, num_particles, resampler=scheme, ess_threshold=threshold).log_z
    )


def relative_z(model, truth, scheme, num_particles, threshold, runs):
    log_z = jaxpf.replicate(Partial(runner(scheme, num_particles), model, threshold), KEY, runs)
    return np.exp(np.asarray(log_z, float) - truth)


def standard_errors_off(values, truth=1):
    return abs(values.mean() - truth) / (values.std() / np.sqrt(values.size))


def either(first, second):
    """A model that is `first` or `second` according to its inputs, so that one compiled filter serves both."""

    def pick(field):
        return lambda *args: jnp.where(
            args[-1][0], getattr(first, field)(*args[:-1], args[-1][1]), getattr(second, field)(*args[:-1], args[-1][2])
        )

    functions = [pick(field) for field in ("initial", "transition", "log_potential")]
    flags = lambda flag: np.full(first.num_steps, flag)
    return [jaxpf.FeynmanKac(*functions, (flags(flag), first.inputs, second.inputs), ()) for flag in (True, False)]


@pytest.fixture(scope="module")
def small_cases():
    cox = jaxpf.models.cox(EVENTS, **COX)
    dt = 1 / (cox.num_steps - 1)
    truths = jaxpf.exact.ou_box(dt, **BOX).log_z, jaxpf.exact.cox(EVENTS, **COX).log_z
    return list(zip(either(jaxpf.models.ou_box(dt, **BOX), cox), truths, strict=True))


@pytest.mark.parametrize(
    ("scheme", "threshold"),
    [
        pytest.param(scheme, threshold, marks=[pytest.mark.slow] * (scheme != "systematic_partition"))
        for scheme in SCHEMES
        for threshold in (None, 0.7)
    ],
)
def test_z_is_unbiased_for_ou_and_cox(small_cases, scheme, threshold):
    for model, truth in small_cases:
        z = relative_z(model, truth, scheme, 5, threshold, 40_000)
        assert standard_errors_off(z) < 4 and z.std() / np.sqrt(z.size) < 0.01


def test_a_biased_resampler_fails_the_same_check(small_cases):
    flattened = lambda key, log_weights: jaxpf.resampling.systematic(key, 0.9 * log_weights)
    assert standard_errors_off(relative_z(*small_cases[0], flattened, 5, None, 40_000)) > 4


def published_error(scheme, runs):
    model, truth = (fn(2**-8, weight_endpoint=True) for fn in (jaxpf.models.ou_box, jaxpf.exact.ou_box))
    return np.sqrt(np.mean((relative_z(model, truth.log_z, scheme, 64, None, runs) - 1) ** 2))


@pytest.mark.parametrize("scheme", slow_except(PUBLISHED, "systematic_partition"))
def test_errors_are_the_published_ones(scheme):
    # The authors' partition is not stable, which partitioned stratified resampling notices.
    tolerance = 0.15 if scheme == "stratified_partition" else 0.1
    assert published_error(scheme, 4000 if scheme == "systematic_partition" else 10_000) == pytest.approx(
        PUBLISHED[scheme], rel=tolerance
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["multinomial", "residual"])
def test_schemes_with_no_limit_are_far_worse(scheme):
    assert published_error(scheme, 4000) > 2 * max(PUBLISHED.values())


def test_filtered_and_traced_means_are_unbiased():
    model, truth = (fn(0.125, **BOX) for fn in (jaxpf.models.ou_box, jaxpf.exact.ou_box))

    def run(key):
        result = jaxpf.particle_filter(key, model, 8, keep_history=True, keep_means=lambda x: x, ess_threshold=0.8)
        first = jnp.exp(result.log_weights) @ result.history.paths()[:, 0]
        return jnp.exp(result.log_z - truth.log_z) * jnp.array([result.means[-1], first])

    last, first = np.asarray(jaxpf.replicate(run, KEY, 40_000), float).T
    assert standard_errors_off(last, truth.mean_last) < 4 and standard_errors_off(first, truth.mean_first) < 4


@pytest.mark.slow
def test_many_particles_converge():
    """At this size the events are found by blocks."""
    model, truth = (fn(2**-8, **BOX) for fn in (jaxpf.models.ou_box, jaxpf.exact.ou_box))
    z = relative_z(model, truth.log_z, "systematic_partition", 3000, None, 200)
    assert standard_errors_off(z) < 4 and z.std() < 0.05


@pytest.mark.parametrize(
    ("file", "window", "parameters", "truth"),
    [("paper_events.csv", (0, 200), (0.3, 1, 0.5), -105.962), ("coal.csv", (1851, 1963), (0.2, 1, 3.5), -59.649)],
)
@pytest.mark.slow
def test_likelihood_of_real_events(shared, file, window, parameters, truth):
    times = jaxpf.read_events(shared(f"data/{file}")).times
    model = jaxpf.models.cox(times, window=window, **dict(zip(("sigma", "alpha", "beta"), parameters, strict=True)))
    assert standard_errors_off(relative_z(model, truth, "systematic_partition", 256, None, 1000)) < 4
