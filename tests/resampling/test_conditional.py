import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf.randomness.noise import Stream
from jaxpf.resampling.conditional import CONDITIONAL_SCHEMES, conditional_name
from jaxpf.resampling.protocol import Draws
from jaxpf.resampling.weights import weigh
from tests.resampling.conditional_laws import defined_law, real_law

WEIGHTS = [(1, 1, 1), (0.2, 3.1, 0.9), (1.02, 0.97, 0.99), (0, 1, 2.3), (0, 5, 0), (2.9, 0.3, 1.1, 0.6)]


@pytest.mark.parametrize("name", CONDITIONAL_SCHEMES)
def test_law_is_that_of_the_shifted_scheme_given_one_ancestor(name):
    for g in WEIGHTS:
        for parent, slot in itertools.product(np.flatnonzero(g).tolist(), (0, len(g) - 1)):
            real, defined = real_law(name, g, parent, slot), defined_law(name, g, parent, slot)
            assert max(abs(real.get(a, 0) - defined.get(a, 0)) for a in {*real, *defined}) < 1e-10


@pytest.mark.parametrize("name", CONDITIONAL_SCHEMES)
def test_float32_keeps_a_parent_whose_weight_underflows_and_never_picks_a_zero_weight(name):
    log_g = (3 * jax.random.normal(jax.random.key(0), (100,))).at[::3].set(-jnp.inf).at[7].set(-200)

    def draw(key):
        return CONDITIONAL_SCHEMES[name](Draws.of(Stream.start(key), log_g.dtype), weigh(log_g), *jnp.array([7, 41]))

    ancestors = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(1), 2000)))
    assert ancestors.dtype == np.int32
    assert (ancestors[:, 41] == 7).all()
    assert np.isin(np.delete(ancestors, 41, axis=1), np.flatnonzero(log_g > -100)).all()


def test_schemes_are_chosen_by_name_or_function():
    assert conditional_name("killing") == conditional_name(jaxpf.resampling.killing) == "killing"
    for choice in ("ssp", jaxpf.resampling.ssp, lambda key, log_weights: None, None):
        with pytest.raises(ValueError, match=r"no conditional form\. Choose from multinomial, killing"):
            conditional_name(choice)
