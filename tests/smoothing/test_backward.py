import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import chisquare

import jaxpf
from jaxpf.randomness.noise import Stream
from jaxpf.smoothing.backward import backward_slots, exact_parents, mcmc_parents, states_at

KEY, DRAWS = jax.random.key(0), 40_000
MOVE = np.array([[0.6, 0.4, 0], [0.2, 0.3, 0.5], [0.1, 0.6, 0.3]])
# A guided model's potential is +inf where its proposal cannot go.
POTENTIAL = np.array([[1, 3, np.inf], [2, 0.5, 1], [4, 1, 2]])
WEIGHTS = np.array([[0.5, 0.2, 0.3], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]])
POWERS = np.array([0.0, 1.0, 2.0])

MODEL = jaxpf.FeynmanKac(
    initial=lambda key, u: 0,
    transition=lambda key, x, u: x,
    log_potential=lambda x_prev, x, u: u * jnp.log(POTENTIAL)[x_prev, x],
    log_transition=lambda x_prev, x, u: jnp.log(MOVE)[x_prev, x],
    inputs=jnp.asarray(POWERS),
)
SLOTS = jnp.tile(jnp.arange(3), (3, 1))
HISTORY = jaxpf.History(SLOTS, jnp.log(WEIGHTS), SLOTS)


def backward_path(key, model, history):
    """One path, drawn as the conditional filter draws it."""
    return states_at(history.particles, backward_slots(key, model, history, 1, exact_parents))[0]


def backward_law(t):
    """Entry [j, i] is the chance that particle i of step t takes parent j."""
    joint = WEIGHTS[t - 1][:, None] * MOVE * np.where(MOVE > 0, POTENTIAL, 0) ** POWERS[t]
    return joint / joint.sum(axis=0)


def assert_law(outcomes, chances):
    counts = np.bincount(np.asarray(outcomes), minlength=len(chances))
    assert not counts[chances == 0].any()
    assert chisquare(counts[chances > 0], counts.sum() * chances[chances > 0]).pvalue > 1e-5


def test_exact_paths_have_the_enumerated_law():
    triples = itertools.product(range(3), repeat=3)
    chances = np.array([backward_law(1)[a, b] * backward_law(2)[b, c] * WEIGHTS[2, c] for a, b, c in triples])
    one_by_one = jax.jit(jax.vmap(lambda key: backward_path(key, MODEL, HISTORY)))(jax.random.split(KEY, DRAWS))
    together = jax.jit(lambda key: backward_slots(key, MODEL, HISTORY, DRAWS, exact_parents))(KEY)
    for paths in (one_by_one, together):
        assert_law(paths @ np.array([9, 3, 1]), chances)


def test_the_metropolis_step_moves_and_keeps_the_backward_law():
    move = jax.jit(lambda *pair: mcmc_parents(Stream.start(KEY), MODEL, SLOTS[0], HISTORY.log_weights[1], *pair, 2.0))
    for child in range(3):
        ancestors = np.random.default_rng(child).choice(3, DRAWS, p=backward_law(2)[:, child])
        parents = move(np.full(DRAWS, child), ancestors)
        assert_law(parents, backward_law(2)[:, child])
        assert (parents != ancestors).mean() > 0.05


def test_a_path_through_a_broken_density_is_not_a_number():
    model = dataclasses.replace(MODEL, log_potential=lambda *_: 0, log_transition=lambda *_: jnp.nan)
    path = jax.jit(backward_path)(KEY, model, HISTORY._replace(particles=1.0 * SLOTS))
    assert np.isnan(path[:-1]).all()
