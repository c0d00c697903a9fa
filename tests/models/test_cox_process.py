import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf.models import cox, ou_box, simulate_cox
from jaxpf.models.cox_process import reflect

KEY = jax.random.key(0)


def test_a_constant_rate_gives_the_poisson_likelihood_in_any_epoch():
    offsets = np.array([10, 3.25, 0, 3.25, 3.5, 7])
    for origin in (0, 1.7e9):
        model = cox(origin + offsets, sigma=1, alpha=0, beta=1.5, window=(origin, origin + 10), dt=1)
        assert model.num_steps == 13 and model.inputs.step_after[3] == 0.25
        assert jaxpf.particle_filter(KEY, model, 2).log_z == pytest.approx(6 * np.log(1.5) - 15, rel=1e-6)


def test_a_zero_rate_explains_no_events_and_nothing_else():
    log_z = lambda events: (
        jaxpf.particle_filter(KEY, cox(events, sigma=1, alpha=0, beta=0, window=(0, 12), dt=1), 2).log_z
    )
    assert log_z([]) == 0 and log_z([3]) == -np.inf


def test_a_wide_move_is_reflected_as_often_as_it_takes():
    def bounce(x):
        while not -1 <= x <= 2:
            x = -2 - x if x < -1 else 4 - x
        return x

    x = np.linspace(-40, 40, 801)
    np.testing.assert_allclose(reflect(jnp.asarray(x), -1.0, 2.0), [bounce(value) for value in x], atol=1e-5)


def test_simulated_events_are_poisson_in_rescaled_time():
    data = simulate_cox(KEY, sigma=0.3, alpha=1, beta=20, window=(5, 505))
    cumulative = np.r_[0, np.cumsum(np.diff(data.times) * 20 * np.exp(-data.states[:-1]))]
    gaps = np.diff(np.interp(data.event_times, data.times, cumulative))
    assert gaps.size > 1000 and stats.kstest(gaps, "expon").pvalue > 1e-4
    inner = np.diff(data.states)[(data.states[:-1] > 0.5) & (data.states[:-1] < 2.5)]
    assert stats.kstest(inner / (0.3 * 0.1**0.5), "norm").pvalue > 1e-4
    assert data.states.min() >= 0 and data.states.max() <= 3


@pytest.mark.parametrize(
    ("change", "message"),
    [({"sigma": -1}, "sigma is -1"), ({"beta": np.nan}, "beta is nan"), ({"bounds": (3, 0)}, "lower < upper")],
)
def test_bad_parameters_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        cox([1], **{"sigma": 1, "alpha": 1, "beta": 1, "window": (0, 2)} | change)


def test_ou_box_refuses_a_bad_rate_and_reports_a_traced_one():
    with pytest.raises(ValueError, match="theta is 0"):
        ou_box(0.5, theta=0)
    assert np.isnan(jax.jit(lambda theta: jaxpf.particle_filter(KEY, ou_box(0.5, theta=theta), 2).log_z)(-1.0))
