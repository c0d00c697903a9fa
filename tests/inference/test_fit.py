import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial
from scipy.optimize import minimize

import jaxpf
from tests.engine.gradients.truth import like_the_nile, local_level, local_level_log_z

pytestmark = pytest.mark.unoptimised
KEY, START = jax.random.key(0), np.log([5000.0, 5000.0])
ADAM = optax.adam(optax.cosine_decay_schedule(0.1, 300))
SGD = optax.sgd(0.1, momentum=0.5)


def fit_levels(y, **options):
    build = Partial(local_level, y)
    return jaxpf.fit(KEY, build, START, optimizer=ADAM, num_steps=300, num_particles=256, **options)


def shortfall(y, params):
    best = minimize(lambda p: -local_level_log_z(y, p), START, method="Nelder-Mead", options={"xatol": 1e-2})
    return -best.fun - local_level_log_z(y, params)


def test_it_ends_within_a_tenth_of_the_maximum():
    result = fit_levels(y := like_the_nile())
    result.check()
    assert shortfall(y, START) > 2 and shortfall(y, result.params) < 0.1
    assert result.log_z.shape == (300,) and result.information is None


@pytest.mark.slow
def test_the_same_for_the_nile(shared):
    y = np.loadtxt(shared("data/nile.csv"), delimiter=",", skiprows=1)[:, 1]
    assert local_level_log_z(y, fit_levels(y).params) > -639.3007 - 0.1


def quadratic(trouble, params):
    """log Z = −|params − 1|² / 2 for any draws, but log Z or its gradient is spoilt in a share of the runs."""

    def log_potential(x_prev, x, u):
        log_g = -sum(((leaf - 1) ** 2).sum() for leaf in jax.tree.leaves(params)) / 2
        steep = x < trouble["gradient"]
        log_g += steep * jnp.sqrt(params["a"] - jax.lax.stop_gradient(params["a"]) + ~steep)
        return log_g + jnp.where(x < trouble["dead"], -jnp.inf, jnp.where(x < trouble["nan"], jnp.nan, 0))

    initial = lambda key, u: jax.random.uniform(key)
    return jaxpf.FeynmanKac(initial, lambda key, x, u: x, log_potential, jnp.arange(1))


def gaussian_prior(precision, params):
    return -precision * sum((leaf**2).sum() for leaf in jax.tree.leaves(params)) / 2


def fit_quadratic(precision=0.0, progress=None, optimizer=SGD, num_steps=150, more=(), **trouble):
    return jaxpf.fit(
        KEY,
        Partial(quadratic, {"dead": 0.0, "nan": 0.0, "gradient": 0.0} | trouble),
        {"a": 3, "b": [np.array([0.0, -1.0])]},
        optimizer=optimizer,
        num_steps=num_steps,
        num_particles=1,
        num_replicates=3,
        log_prior=Partial(gaussian_prior, precision),
        resampler="multinomial",
        progress=progress,
        **dict(more),
    )


def momentum_path(count, precision=0.0):
    position, velocity, path = 3.0, 0.0, []
    for _ in range(count + 1):
        path.append(position)
        velocity = 0.5 * velocity + position - 1 + precision * position
        position -= 0.1 * velocity
    return np.array(path)


def test_the_trace_is_the_optimisers_path_and_log_z_leaves_out_the_prior():
    result = fit_quadratic(precision=3.0)
    np.testing.assert_allclose(result.trace["a"], momentum_path(149, precision=3.0), atol=1e-5)
    np.testing.assert_allclose(result.params["b"][0], 0.25, atol=1e-5)
    np.testing.assert_allclose(result.log_z[np.array([0, -1])], [-4.5, -1.5 * 0.75**2], atol=1e-5)
    assert result.num_skipped == 0


@pytest.mark.parametrize(("trouble", "share"), [("nan", 1 - 0.8**3), ("gradient", 1 - 0.8**3), ("dead", 0.6**3)])
def test_a_step_that_is_not_finite_changes_nothing_and_is_counted(trouble, share):
    """One NaN replicate spoils a step. One that died is an estimate of zero, and spoils nothing."""
    result = fit_quadratic(**{trouble: 0.6 if trouble == "dead" else 0.2})
    assert abs(result.num_skipped - 150 * share) < 4 * np.sqrt(150 * share * (1 - share))
    applied = np.r_[0, np.cumsum(~result.skipped)]
    np.testing.assert_allclose(np.r_[result.trace["a"], result.params["a"]], momentum_path(150)[applied], atol=1e-5)
    with pytest.warns(RuntimeWarning, match=f"{result.num_skipped} of 150 steps"):
        result.check()


def test_a_fit_that_never_moves_or_overflows_fails_its_check():
    with pytest.raises(ValueError, match="Every step was skipped"):
        fit_quadratic(dead=1.0).check()
    diverged = fit_quadratic(precision=1e3)
    assert np.isfinite(diverged.params["a"])
    with pytest.raises(ValueError, match="stuck"):
        diverged.check()


def test_progress_changes_nothing():
    calls = []
    chunked, whole = fit_quadratic(nan=0.2, progress=calls.append), fit_quadratic(nan=0.2)
    assert sum(calls) == 150 and len(calls) > 10
    jax.tree.map(np.testing.assert_array_equal, chunked, whole)


def test_it_can_be_traced_and_batched():
    calls = []
    shapes = jax.eval_shape(jax.vmap(lambda precision: fit_quadratic(precision, calls.append)), jnp.ones(2))
    assert shapes.trace["b"][0].shape == (2, 150, 2) and not calls


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.chain(SGD, optax.contrib.reduce_on_plateau()), optax.MultiSteps(optax.adamw(0.2), 2)],
    ids=["lbfgs", "plateau", "accumulated"],
)
def test_optimisers_that_need_more_than_a_gradient(optimizer):
    result = fit_quadratic(optimizer=optimizer, num_steps=400)
    np.testing.assert_allclose(result.params["a"], 1, atol=0.01)


def test_replicates_are_weighted_by_z():
    """With x ~ N(0, 1) and G = exp(θx), the score is θ. One particle's gradient is x, whose plain mean is zero."""
    initial = lambda key, u: jax.random.normal(key)
    build = lambda theta: jaxpf.FeynmanKac(initial, lambda key, x, u: x, lambda _, x, u: theta * x, jnp.arange(1))
    runs = 1_000_000
    options = dict(num_steps=1, num_particles=1, num_replicates=runs, resampler="multinomial", keep_trace=False)
    result = jaxpf.fit(KEY, build, 0.5, optimizer=optax.sgd(1.0), **options)
    assert abs(result.params - 1.0) < 4.5 * np.sqrt(1.25 * np.exp(0.25) / runs)
    assert abs(result.log_z[0] - 0.125) < 4.5 * np.sqrt(np.expm1(0.25) / runs) and result.trace is None


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"optimizer": optax.adam}, TypeError, "optax optimiser"),
        ({"num_steps": 0}, ValueError, "num_steps"),
        ({"num_replicates": 0}, ValueError, "num_replicates"),
        ({"information_replicates": 1}, ValueError, "information_replicates"),
        ({"gradient": "exact"}, ValueError, "Unknown gradient"),
        ({"gradient": "marginal", "discount": 0.9}, ValueError, "no discount"),
        ({"discount": 2}, ValueError, "discount"),
        ({"ess_threshold": 2}, ValueError, "ess_threshold"),
        ({"resampler": "systemic"}, ValueError, "Unknown resampler"),
        ({"log_prior": lambda p: p}, ValueError, "scalar"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        defaults = dict(optimizer=SGD, num_steps=2, num_particles=2, resampler="multinomial")
        jaxpf.fit(KEY, Partial(local_level, np.ones(1)), START, **defaults | options)


def test_of_several_starts_the_one_with_the_highest_objective_is_reported():
    """Under the prior the mode is at 0.5, and the likelihood alone would prefer the last start."""
    result = fit_quadratic(1.0, num_steps=2, more={"starts": {"a": [9.0, 0.5, 1.0]}})
    np.testing.assert_allclose(result.fits.trace["a"][:, 0], [9, 0.5, 1])
    assert result.params["a"] == 0.5 and result.fits.log_z[:, -1].argmax() == 2


def test_a_checkpoint_knows_its_optimiser_and_a_resume_may_change_it(tmp_path):
    first = fit_quadratic(num_steps=3, more=(saving := {"checkpoint": tmp_path / "fit.npz"}))
    slowing = optax.sgd(optax.piecewise_constant_schedule(0.1, {50: 0.3}), momentum=0.5)
    with pytest.raises(ValueError, match="a call with another optimizer"):
        fit_quadratic(optimizer=slowing, more=saving)
    later = fit_quadratic(optimizer=optax.sgd(0.0, momentum=0.5), num_steps=2, more={"resume": first})
    np.testing.assert_allclose(later.trace["a"], np.array(momentum_path(3))[[0, 1, 2, 3, 3]], rtol=1e-6)
