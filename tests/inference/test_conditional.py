import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf.inference.conditional import follow_reference
from jaxpf.resampling.conditional import CONDITIONAL_SCHEMES
from tests.inference.enumeration import INITIAL, MODEL, PATHS, POTENTIAL, posterior, transition_matrix
from tests.resampling.conditional_laws import ordinary_law, pinned_law, real_law, shifted_law

pytestmark = pytest.mark.unoptimised
each_direction = pytest.mark.parametrize("backward", [False, True], ids=["traced", "backward"])
EXACT, WRONG = 1e-10, 1e-6


@functools.cache
def real_matrix(name, n, backward):
    return transition_matrix(functools.partial(real_law, name), n, backward)


def drift(matrix):
    """How far one step moves the posterior."""
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    return np.abs(posterior() @ matrix - posterior()).max()


@pytest.mark.slow
@each_direction
@pytest.mark.parametrize(("name", "n"), [*((name, 3) for name in CONDITIONAL_SCHEMES), ("systematic_partition", 4)])
def test_the_real_schemes_leave_the_posterior_invariant(name, n, backward):
    matrix = real_matrix(name, n, backward)
    assert drift(matrix) < EXACT
    assert (matrix > 0).all()


@each_direction
@pytest.mark.parametrize("base", [ordinary_law, shifted_law])
@pytest.mark.parametrize("name", ["killing", "systematic_partition"])
def test_pinning_one_ancestor_of_an_ordinary_scheme_is_not_invariant(name, base, backward):
    assert drift(transition_matrix(functools.partial(pinned_law, base, name), 3, backward)) > WRONG


def test_a_fixed_slot_for_the_reference_is_not_invariant():
    law = functools.partial(real_law, "systematic_partition")
    assert drift(transition_matrix(law, 4, backward=False, slots=[0])) > WRONG


def test_backward_weights_without_the_potential_are_not_invariant():
    law = functools.partial(real_law, "multinomial")
    assert drift(transition_matrix(law, 3, backward=True, backward_potential=np.ones_like(POTENTIAL))) > WRONG


@pytest.mark.parametrize(
    ("name", "backward"),
    [
        ("systematic_partition", True),
        pytest.param("killing", False, marks=pytest.mark.slow),
        pytest.param("killing", True, marks=pytest.mark.slow),
        pytest.param("systematic_partition", False, marks=pytest.mark.slow),
        pytest.param("multinomial", False, marks=pytest.mark.slow),
        pytest.param("multinomial", True, marks=pytest.mark.slow),
    ],
)
def test_the_real_filter_has_the_enumerated_transition_matrix(name, backward):
    runs = 25_000
    options = {"resampler": name, "backward_sampling": backward}
    step = jax.jit(jax.vmap(lambda key, path: jaxpf.conditional_filter(key, MODEL, path, 3, **options), (0, None)))
    keys = jax.random.split(jax.random.key(0), (len(PATHS), runs))
    results = [step(*start) for start in zip(keys, PATHS, strict=True)]
    for result in results:
        result.check()
    counts = np.array([np.bincount(np.asarray(result.path) @ [4, 2, 1], minlength=8) for result in results])

    p_value = lambda matrix: stats.chi2.sf(((counts - runs * matrix) ** 2 / (runs * matrix)).sum(), 8 * 7)
    assert p_value(real_matrix(name, 3, backward)) > 1e-4
    if name != "multinomial":
        assert p_value(transition_matrix(functools.partial(pinned_law, ordinary_law, name), 3, backward)) < 1e-12


def test_the_reference_keeps_its_line_through_uniform_independent_slots():
    reference, scheme = PATHS[5], CONDITIONAL_SCHEMES["systematic_partition"]

    def line(key):
        run, slots = follow_reference(key, MODEL, reference, 4, scheme)
        return slots, run.history.lineage(slots[-1]), run.history.paths(slots[-1])

    slots, lineage, paths = jax.device_get(jax.jit(jax.vmap(line))(jax.random.split(jax.random.key(0), 10_000)))
    assert (lineage == slots).all()
    assert (paths == reference).all()
    assert stats.chisquare(np.bincount(slots @ [16, 4, 1], minlength=64)).pvalue > 1e-4


# Each row of inputs holds the log potential at rest, that elsewhere, and a term added to the move's log density.
WALK = jaxpf.FeynmanKac(
    initial=lambda key, u: {"x": jax.random.normal(key, (2,)), "age": 0},
    transition=lambda noise, s, u: {"x": s["x"] + noise, "age": s["age"] + 1},
    log_potential=lambda _, s, u: jnp.where((s["x"] == 0).all(), u[0], u[1]),
    inputs=jnp.zeros((5, 3)),
    noise_shape=(2,),
    log_transition=lambda before, s, u: u[2] - 0.5 * jnp.sum((s["x"] - before["x"]) ** 2),
)
AT_REST = {"x": np.zeros((5, 2)), "age": np.arange(5)}


def test_states_may_be_pytrees_of_mixed_types():
    result = jaxpf.conditional_filter(jax.random.key(0), WALK, AT_REST, 8)
    result.check()
    assert result.failed_at == -1
    assert result.path["x"].shape == (5, 2)
    assert result.path["age"].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("step", "row", "message"),
    [
        (0, [-np.inf, 0, 0], "reference path has zero potential at step 0"),
        (3, [-np.inf, -np.inf, 0], "reference path has zero potential at step 3"),
        (2, [0, np.nan, 0], r"NaN or \+inf at step 2"),
        (4, [0, 0, -np.inf], "no parent at step 4"),
        (1, [0, 0, np.nan], "no parent at step 1"),
    ],
)
def test_failure_is_a_value_that_names_its_step_and_cause(step, row, message):
    model = dataclasses.replace(WALK, inputs=WALK.inputs.at[step].set(jnp.array(row)))
    result = jaxpf.conditional_filter(jax.random.key(0), model, AT_REST, 8)
    assert result.failed_at == step
    assert np.isnan(result.path["x"]).all()
    with pytest.raises(ValueError, match=message):
        result.check()


def test_a_single_step_works():
    model = dataclasses.replace(MODEL, inputs=POTENTIAL[:1])
    run = lambda key: jaxpf.conditional_filter(key, model, np.array([0]), 3)
    assert jax.eval_shape(run, jax.random.key(0)).path.shape == (1,)
    # The reference, in state 0, competes with two free particles, of which k are in state 1.
    k, (g0, g1), runs = np.arange(3), POTENTIAL[0].diagonal(), 20_000
    chance = stats.binom.pmf(k, 2, INITIAL[1]) @ (k * g1 / (k * g1 + (3 - k) * g0))
    paths = jax.jit(jax.vmap(lambda key: run(key).path))(jax.random.split(jax.random.key(0), runs))
    assert stats.binomtest(int(np.sum(np.asarray(paths))), runs, chance).pvalue > 1e-4


def test_mistakes_name_their_fix():
    key = jax.random.key(0)
    with pytest.raises(ValueError, match=r"reference has shape \[2\].*\[3\]"):
        jaxpf.conditional_filter(key, MODEL, PATHS[0, :2], 3)
    with pytest.raises(ValueError, match="one state for each step"):
        jaxpf.conditional_filter(key, WALK, AT_REST["x"], 3)
    with pytest.raises(ValueError, match="num_particles is 1; it must be at least 2"):
        jaxpf.conditional_filter(key, MODEL, PATHS[0], 1)
    with pytest.raises(ValueError, match="backward_sampling=False"):
        jaxpf.conditional_filter(key, dataclasses.replace(MODEL, log_transition=None), PATHS[0], 3)
