import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import jaxpf
from jaxpf.inference.parameters import Space
from jaxpf.inference.target import as_prior
from tests.two_states import KEY, assert_exact

pytestmark = pytest.mark.unoptimised
PARAMS = {"a": 2.0, "b": 0.3, "c": -4.0, "d": np.array([1.5, 2.5]), "e": 7.0, "f": -1.0, "w": np.array([0.2, 0.5, 0.3])}
BOUNDS = {"a": "positive", "b": "unit_interval", "c": (None, -1), "d": (1, 3), "e": "fixed", "w": "simplex"}
COUNTS = np.array([6.0, 3, 1])


def test_the_map_inverts_and_its_jacobian_is_that_of_autodiff():
    space, free = Space.of(PARAMS, BOUNDS)
    position, unravel = ravel_pytree(free)
    # The last share follows from the others.
    moving = lambda x: ravel_pytree(space.natural(unravel(x)) | {"e": None})[0][:-1]
    everything = lambda x: (space.natural(free), jax.jacfwd(moving)(x), space.log_jacobian(free))
    natural, jacobian, log_jacobian = jax.jit(everything)(position)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), natural, PARAMS)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(jacobian)[1], atol=1e-5)


def conjugate(p):
    """A Poisson count of 3 with mean scale × rate, and multinomial counts. The filter has no noise."""
    log_g = 3 * jnp.log(p["rate"]) - p["scale"] * p["rate"] + COUNTS @ jnp.log(p["shares"])
    return jaxpf.FeynmanKac(lambda key, u: 0.0, lambda key, x, u: x, lambda x_prev, x, u: log_g, jnp.zeros(1))


START = {"rate": 1.0, "scale": 2.0, "shares": np.ones(3) / 3}
CONSTRAINTS = {"rate": "positive", "scale": "fixed", "shares": "simplex"}


@pytest.mark.parametrize("kind", [pytest.param("function", marks=pytest.mark.slow), "numpyro"])
def test_pmmh_has_the_conjugate_posterior_of_a_prior_on_the_natural_scale(kind):
    prior, constraints = lambda p: jnp.log(p["rate"]) - p["rate"] + jnp.log(p["shares"]).sum(), CONSTRAINTS
    if kind == "numpyro":
        from numpyro.distributions import Dirichlet, Gamma

        prior, constraints = {"rate": Gamma(2, 1), "shares": Dirichlet(jnp.full(3, 2.0))}, {"scale": "fixed"}
    options = {"num_iterations": 4000, "num_particles": 2, "num_chains": 24, "resampler": "multinomial"}
    samples = jaxpf.pmmh(KEY, conjugate, prior, START, constraints=constraints, **options).samples
    assert_exact(
        np.c_[np.mean(samples["rate"], 1), np.mean(samples["shares"], 1)], np.r_[5 / 3, (COUNTS + 2) / 16], 0.015
    )
    np.testing.assert_array_equal(samples["scale"], np.full((24, 3600), 2))


@pytest.mark.slow
def test_a_fit_and_its_errors_are_on_the_natural_scale_with_no_jacobian():
    options = {"optimizer": optax.adam(optax.cosine_decay_schedule(0.2, 400)), "num_steps": 400, "num_particles": 2}
    options |= {"log_prior": lambda p: -p["rate"], "information_replicates": 20}
    result = jaxpf.fit(KEY, conjugate, START | {"rate": 4.0}, constraints=CONSTRAINTS, **options)
    result.check()
    shares = COUNTS / 10
    np.testing.assert_allclose(ravel_pytree(result.params)[0], np.r_[1, 2, shares], atol=1e-3)
    np.testing.assert_allclose(result.trace["rate"][0], 4, rtol=1e-6)
    errors = np.r_[3**-0.5, 0, stats.bernoulli.std(shares) / 10**0.5]
    np.testing.assert_allclose(ravel_pytree(result.information.standard_errors)[0], errors, atol=1e-3)


@pytest.mark.parametrize(
    ("initial", "constraints", "words"),
    [
        (START, {"rates": "positive"}, "'rates', which is not among the parameters"),
        (START, {"rate": "postive"}, 'Choose "positive"'),
        (START, {"rate": (3, 2)}, "a pair of numbers"),
        (START, {"rate": "unit_interval"}, r"initial\['rate'\] is 1.0; it must lie strictly between 0 and 1"),
        (START | {"shares": np.ones(3)}, CONSTRAINTS, "sum to 1"),
        (START, dict.fromkeys(START, "fixed"), "Every parameter"),
        (START, ["rate"], "must be a dict"),
        (1.0, {"rate": "positive"}, "they must be a dict"),
    ],
)
def test_mistakes_are_named(initial, constraints, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxpf.pmmh(KEY, conjugate, lambda p: 0.0, initial, num_iterations=2, num_particles=2, constraints=constraints)


@pytest.mark.slow
@pytest.mark.parametrize("step", [None, 0.02])
def test_the_information_away_from_a_maximum_is_that_of_the_natural_scale(step):
    options = {"num_particles": 2, "num_replicates": 2, "step": step, "log_prior": lambda p: -(p["rate"] ** 2)}
    found = jaxpf.observed_information(KEY, conjugate, START | {"rate": 4.0}, constraints=CONSTRAINTS, **options)
    np.testing.assert_allclose(found.matrix[0, 0], 3 / 4**2 + 2, rtol=2e-3)


def test_rounding_never_reaches_a_bound():
    space, _ = Space.of({"a": 0.5, "b": 2.0, "c": -1.0}, {"a": "unit_interval", "b": (1, None), "c": (None, 0)})
    found = jax.jit(space.natural)(dict.fromkeys("abc", jnp.array([-200.0, 200])))
    assert (found["a"] > 0).all() and (found["a"] < 1).all() and (found["b"] > 1).all() and (found["c"] < 0).all()


def test_a_prior_of_another_shape_or_on_whole_numbers_is_refused():
    from numpyro.distributions import Normal, Poisson

    options = {"num_iterations": 2, "num_particles": 2, "constraints": {"scale": "fixed", "shares": "fixed"}}
    for prior, words in [(Normal(np.zeros(4)), r"prior of shape \(4,\)"), (Poisson(5.0), "discrete")]:
        with pytest.raises((ValueError, TypeError), match=words):
            jaxpf.pmmh(KEY, conjugate, {"rate": prior}, START, **options)


def test_a_parameter_without_a_prior_is_refused():
    with pytest.raises(TypeError, match="no distribution for 'rate'"):
        jaxpf.pmmh(KEY, conjugate, {}, START, num_iterations=2, num_particles=2)


def flat(params):
    return jaxpf.FeynmanKac(lambda key, u: 0.0, lambda z, x, u: x, lambda _, x, u: x, np.zeros(1), ())


@pytest.mark.parametrize("law", ["LKJCholesky", pytest.param("LKJ", marks=pytest.mark.slow)])
def test_a_prior_on_correlation_matrices_is_sampled(law, tmp_path):
    """The likelihood is flat, so the correlation has the density 3 (1 − r²) / 4, and a mean square of 1/5."""
    prior = {"L": getattr(pytest.importorskip("numpyro.distributions"), law)(2, 2.0)}
    options = {"num_iterations": 2000, "num_particles": 1, "num_chains": 20, "checkpoint": tmp_path / "run.npz"}
    chains = jaxpf.pmmh(KEY, flat, prior, {"L": np.eye(2)}, **options)
    chains.check()
    squares = np.asarray(chains.samples["L"][..., 1, 0] ** 2).mean(axis=1)
    assert abs(squares.mean() - 0.2) < 4.5 * squares.std(ddof=1) / np.sqrt(20) < 0.03


@pytest.mark.parametrize(
    ("prior", "initial", "words"),
    [
        (lambda dist: {"v": dist.ProjectedNormal(np.ones(2))}, {"v": np.r_[1.0, 0]}, "no transform reaches"),
        (lambda dist: dist.LKJ(2), np.eye(2), "Give the parameter a name"),
        (lambda dist: {"L": dist.LKJ(2)}, {"L": 2 * np.eye(2)}, "must lie in its prior's support"),
    ],
)
def test_other_supports_are_refused(prior, initial, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxpf.pmmh(
            KEY, flat, prior(pytest.importorskip("numpyro.distributions")), initial, num_iterations=10, num_particles=1
        )


def test_an_ordered_prior_stays_on_its_own_scale():
    dist = pytest.importorskip("numpyro.distributions")
    law = dist.TransformedDistribution(dist.Normal(np.zeros(2)).to_event(1), dist.transforms.OrderedTransform())
    assert as_prior(law, np.arange(2.0), None)[1] is None
    assert as_prior({"x": law}, {"x": np.arange(2.0)}, None)[1] == {"x": (-np.inf, np.inf)}
