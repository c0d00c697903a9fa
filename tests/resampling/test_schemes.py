"""One conformance suite over all ten schemes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf.randomness.noise import Stream
from jaxpf.resampling import SCHEMES
from jaxpf.resampling.protocol import Draws
from jaxpf.resampling.schemes import as_resampler
from jaxpf.resampling.weights import weigh
from tests.resampling import literal
from tests.test_filter_truth import slow_except

every_scheme = pytest.mark.parametrize("name", SCHEMES)
slow_for_most = pytest.mark.parametrize("name", slow_except(SCHEMES, "systematic_partition", "ssp", "multinomial"))

FREE_TO_KEEP_SLOTS = {"systematic_partition", "ssp_partition", "symmetrised_systematic"}
DRAWS = 60_000
WEIGHTS = {
    "very weak": [1.004, 0.991, 1.007, 0.998, 0.997, 1.002],
    "weak": [1.13, 0.82, 0.95, 1.21, 0.87, 1.05],
    "p just under 1": [0.62, 1.41, 0.71, 1.33, 0.74, 1.19],
    "p just over 1": [1.52, 0.47, 0.69, 1.21, 0.78, 1.33],
    "strong": [0.3, 2.9, 0.05, 0.65, 1.8, 0.4],
    "with zeros": [0, 3.3, 0.4, 0, 2.3, 0],
}


@functools.cache
def sampler(name):
    return jax.jit(jax.vmap(SCHEMES[name], (0, None)))


def draw(name, log_weights, num=DRAWS):
    return np.asarray(sampler(name)(jax.random.split(jax.random.key(1), num), jnp.asarray(log_weights)))


def logs(weights):
    with np.errstate(divide="ignore"):
        return np.log(weights)


def counts(ancestors):
    return np.stack([(ancestors == j).sum(axis=1) for j in range(ancestors.shape[1])], axis=1)


def p_value(outcomes, law):
    """Of a χ² test, with rare outcomes pooled. Zero if an impossible outcome occurs."""
    size = outcomes.shape[1]
    digits = (size + 1) ** np.arange(size)
    seen = dict(zip(*np.unique(outcomes @ digits, return_counts=True), strict=True))
    observed = np.array([seen.get(outcome @ digits, 0) for outcome in np.array(list(law))])
    if observed.sum() < len(outcomes):
        return 0
    expected = np.array(list(law.values())) * len(outcomes)
    rare = expected < 10
    observed, expected = (np.r_[x[~rare], x[rare].sum()] for x in (observed, expected))
    used = expected > 1e-6
    return stats.chi2.sf(((observed - expected)[used] ** 2 / expected[used]).sum(), max(1, used.sum() - 1))


def agreement(name, weights, definition=None):
    """The p-value of the ancestors' law, order included, or of the counts' where the order is free."""
    w = np.array(weights) / np.sum(weights)
    ancestors, law = draw(name, logs(w) + 3), literal.LAWS[definition or name](w)
    assert ancestors.dtype == np.int32
    if name in FREE_TO_KEEP_SLOTS or definition:
        return p_value(counts(ancestors), literal.counts_of(law))
    return p_value(ancestors, law)


@every_scheme
@pytest.mark.parametrize("case", WEIGHTS)
def test_law_is_the_papers(name, case):
    assert agreement(name, WEIGHTS[case]) > 1e-5


@slow_for_most
def test_law_is_the_papers_in_float64(name, x64):
    assert min(agreement(name, WEIGHTS[case]) for case in ("weak", "strong", "with zeros")) > 1e-5
    # A model may keep its weights in float32 all the same.
    assert jax.eval_shape(SCHEMES[name], jax.random.key(0), jnp.zeros(50, jnp.float32)).dtype == jnp.int32


@pytest.mark.parametrize(
    ("name", "other"),
    [("systematic_partition", "symmetrised_systematic"), ("ssp", "ssp_partition"), ("systematic", "ssp")],
)
def test_the_comparison_tells_close_schemes_apart(name, other):
    assert agreement(name, WEIGHTS["weak"], other) < 1e-9


def test_symmetrised_systematic_holds_at_p_equal_to_one():
    assert agreement("symmetrised_systematic", [0.5, 0.5, 1.5, 1.5, 1, 1]) > 1e-5


@slow_for_most
def test_offspring_counts_are_unbiased(name):
    size, num = 77, 4000
    for spread in (0.01, 0.1, 2.0):
        log_w = spread * np.random.default_rng(0).normal(size=size)
        expected = size * np.exp(log_w) / np.exp(log_w).sum()
        offspring = counts(draw(name, log_w, num))
        # No unbiased count varies less than one that is rounded up or down at random.
        variance = np.maximum(offspring.var(axis=0), expected % 1 * (1 - expected % 1))
        error = np.abs(offspring.mean(axis=0) - expected)
        assert (error < 4.5 * np.sqrt(variance / num) + 3 / num).all()


@every_scheme
def test_equal_weights_move_nobody_unless_the_scheme_must(name):
    ancestors = draw(name, np.full(6, -1e4))
    assert (ancestors == np.arange(6)).all() == (name != "multinomial")


@every_scheme
def test_a_key_fixes_the_draws_and_extreme_uniforms_are_safe(name):
    """The deciding uniform takes its smallest and largest values, which a random key would hardly reach."""
    scheme, keys = as_resampler(name), jax.random.split(jax.random.key(1), DRAWS)

    @jax.jit
    def run(bits, log_weights):
        draws = Draws(bits, Stream.start(keys[0]))
        return scheme.select(draws, weigh(log_weights), None, jnp.array(True)).ancestors

    rng = np.random.default_rng(0)
    for _ in range(300):
        weights = rng.choice([0, 0, 1e-17, 1e-8, 0.1, 1, 1, 1, 1.2, 7], 6)
        weights[rng.integers(6)] = 1
        for bits in (0, 1, 2**31, 2**32 - 2, 2**32 - 1):
            ancestors = np.asarray(run(np.uint32(bits), logs(weights).astype(np.float32)))
            assert ancestors.min() >= 0 and (weights[ancestors] > 0).all(), (weights, bits)


@pytest.mark.parametrize("name", ["systematic_partition", "killing"])
def test_a_key_gives_the_same_ancestors_alone_and_under_vmap(name):
    keys, log_w = jax.random.split(jax.random.key(1), DRAWS), logs(WEIGHTS["weak"])
    alone = [SCHEMES[name](key, log_w) for key in keys[:30]]
    np.testing.assert_array_equal(alone, draw(name, log_w)[:30])


@every_scheme
def test_one_particle(name):
    assert SCHEMES[name](jax.random.key(0), [-3]).tolist() == [0]


@pytest.mark.parametrize(
    "name", [n if n in ("systematic_partition", "ssp") else pytest.param(n, marks=pytest.mark.slow) for n in SCHEMES]
)
def test_millions_of_float32_weights(name):
    size, rng = 3_000_000, np.random.default_rng(0)
    for log_w in (np.sort(rng.normal(size=size)), np.linspace(0, 1e-3, size)):
        log_w[::7] = log_w[-1000:] = -np.inf
        expected = size * np.exp(log_w) / np.exp(log_w).sum()
        ancestors = np.asarray(SCHEMES[name](jax.random.key(0), log_w.astype(np.float32)))
        assert ancestors.min() >= 0 and np.isfinite(log_w[ancestors]).all()
        excess = np.bincount(ancestors, minlength=size) - expected
        assert (np.abs(excess.reshape(10, -1).sum(axis=1)) < 5 * np.sqrt(expected.reshape(10, -1).sum(axis=1))).all()
        if "systematic" in name or "ssp" in name:
            # Only the few offspring that the rounding of the mean gains or loses may be out of place.
            assert (np.abs(excess) > 1.001).sum() <= 2


@pytest.mark.slow
@every_scheme
def test_one_living_particle_among_millions_takes_every_slot(name):
    """At this size, rounding leaves the living particle's count one short."""
    log_w = np.full(11_864_339, -np.inf, np.float32)
    log_w[0] = 0
    assert not np.asarray(SCHEMES[name](jax.random.key(0), log_w)).any()


def test_residual_keeps_every_certain_copy():
    for living in (2, 3, 4, 6, 12):
        offspring = counts(draw("residual", logs(1.0 * (np.arange(60) < living)), 20))
        assert (offspring[:, :living] == 60 // living).all()


@every_scheme
def test_weights_with_no_meaning_give_the_identity(name):
    for log_w in ([-np.inf] * 6, [0, 1, np.nan, 0, 0, 0], [0, 1, np.inf, 0, 0, 0]):
        assert (draw(name, np.array(log_w, float)) == np.arange(6)).all()


def test_schemes_are_functions_of_the_module():
    assert list(SCHEMES) == list(literal.LAWS)
    assert all(getattr(jaxpf.resampling, name) is fn for name, fn in SCHEMES.items())


@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
def test_bad_shapes_are_named(shape):
    with pytest.raises(ValueError, match="one number for each particle"):
        SCHEMES["ssp"](jax.random.key(0), jnp.zeros(shape))
