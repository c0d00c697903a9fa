import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import online
from tests.compiles import no_compilation
from tests.models.cases import BLURRED, assert_score, build, data, matrices

pytestmark = pytest.mark.unoptimised
KEY, Y = jax.random.key(0), data(BLURRED)
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def itself(x):
    return x


def row_by_row(model, rows, **options):
    state = online.init(KEY, model, 16, rows[0], **options)
    for u in rows[1:]:
        state = online.step(state, model, u)
    return state


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("bootstrap", {}),
        slow("auxiliary", {"ess_threshold": 0.8}),
        slow("guided", {"resampler": "multinomial"}),
        slow("auxiliary", {"resampler": "ssp_partition"}),
    ],
)
def test_the_batch_result_for_the_same_key(form, options):
    # Few particles, so that a rounding difference between the programs is most unlikely to flip an ancestor.
    batch = jaxpf.particle_filter(KEY, build(form, BLURRED, Y), 16, **options)
    state = row_by_row(build(form, BLURRED, np.zeros(1)), Y, **options)
    for name in ("log_z", "particles", "log_weights", "failed_at"):
        np.testing.assert_allclose(getattr(state, name), getattr(batch, name), atol=1e-4)


def test_a_loop_from_python_sees_changes_and_gives_ordinary_states():
    scale = [1.0]
    model = jaxpf.FeynmanKac(
        lambda key, u: 0.0, lambda noise, x, u: x + noise, lambda x_prev, x, u: scale[0] * u, jnp.zeros(1), ()
    )
    state = row_by_row(model, [1.0, 2.0, 3.0])
    scale[0] = 10.0
    with no_compilation():
        state = online.step(state, model, 4.0)
    assert state.log_z == 46
    # The first read of the particles is inside a trace, which must leave nothing behind.
    assert jax.jit(lambda: state.particles.max())() == np.asarray(state.particles).max()
    copies = [pickle.loads(pickle.dumps(online.step(state, model, 0.0))), online.step(state, model, 0.0)]
    for copy in (*copies, jax.tree.map(jnp.asarray, copies[1])):
        np.testing.assert_array_equal(copy.particles, copies[1].particles)
        assert online.step(copy, model, 0.5).log_z == 51


def test_an_auxiliary_filter_reports_the_filtering_law_and_likelihood_after_every_row():
    last, trace = online.run(KEY, build("auxiliary", BLURRED, Y), 20_000, keep_means=itself)
    exact = [jaxpf.exact.kalman_filter(Y[: t + 1], **matrices(BLURRED)) for t in range(len(Y))]
    np.testing.assert_allclose(trace.log_z, [each.log_z for each in exact], atol=0.05)
    np.testing.assert_allclose(trace.means, exact[-1].means, atol=0.04)
    # Fully adapted, so the filtering weights are equal.
    np.testing.assert_allclose(trace.ess, 20_000, rtol=1e-3)
    assert last.log_z == trace.log_z[-1]


def test_any_spelling_of_a_row_and_new_parameters_share_a_program():
    transition = lambda size, noise, x, u: x + size * noise
    chain = lambda size, rows: jaxpf.FeynmanKac(
        initial, jax.tree_util.Partial(transition, size), log_potential, jnp.zeros(rows), noise_shape=()
    )
    initial, log_potential = lambda key, u: 0, lambda x_prev, x, u: jnp.where(jnp.isnan(u), 0, u)
    state = row_by_row(chain(1.0, 1), [1.0, 1.0])
    rows = 1, np.float64(1), jnp.array(1.0), None, np.ma.masked
    models = [chain(2.0, 5) for _ in rows]
    rows[2].astype(jnp.float32)  # JAX compiles even this, once.
    with no_compilation():
        for model, u in zip(models, rows, strict=True):
            state = online.step(state, model, u)
    assert state.log_z == pytest.approx(5)


@pytest.mark.slow
def test_a_missing_count_is_not_rounded_to_an_integer():
    model = jaxpf.models.state_space(
        np.array([1]), initial=lambda key, u: 0, transition=lambda key, x, u: x, log_observation=lambda x, y, u: y + 1
    )
    assert online.init(KEY, model, 2, np.nan).log_z == 0


def test_failure_is_a_value_and_an_earlier_state_survives_it():
    model = build("bootstrap", BLURRED, np.zeros(1))
    sound = row_by_row(model, Y[:3])
    failed = online.step(online.step(sound, model, np.inf), model, 0.0)
    assert (failed.log_z, failed.failed_at) == (-np.inf, 3) and np.isnan(failed.log_weights).all()
    with pytest.raises(ValueError, match="step 3"):
        failed.check()
    restored = pickle.loads(pickle.dumps(sound))
    assert online.step(restored, model, Y[3]).log_z == row_by_row(model, Y[:4]).log_z


@pytest.mark.slow
def test_a_look_ahead_that_fails_is_reported():
    state = row_by_row(build("auxiliary", BLURRED, np.zeros(1)), [0.0, 0.0, np.inf], ess_threshold=0.8)
    assert (state.log_z, state.failed_at) == (-np.inf, 1)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["pathwise", "score"])
def test_gradients_under_vmap(gradient):
    log_z = lambda theta, key: online.run(key, build("auxiliary", theta, Y), 64, gradient=gradient)[0].log_z
    estimates = jax.jit(jax.vmap(jax.value_and_grad(log_z), (None, 0)))(BLURRED, jax.random.split(KEY, 2000))
    assert_score(*estimates, lambda theta: jaxpf.exact.kalman_filter(Y, **matrices(theta)).log_z, BLURRED)


def test_mistakes():
    model = build("bootstrap", BLURRED, np.zeros(1))
    for u in ([1.0, 2.0], "a", {"y": 1.0}):
        with pytest.raises(ValueError, match=r"must be float32\[\]"):
            online.init(KEY, model, 16, u)
    with pytest.raises(TypeError, match="must come from"):
        online.step(model, model, 1.0)
    with pytest.raises(TypeError, match="paris or fixed_lag"):
        online.init(KEY, model, 16, 1.0, smoother="paris")
