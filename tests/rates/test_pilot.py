import numpy as np
import pytest

from jaxpf.rates import pilot
from jaxpf.rates.data import as_events
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.settings import Settings

MODE, SD = np.array([-3, 2, 1.5]), np.array([0.05, 0.5, 0.2])


@pytest.mark.parametrize(
    ("noise", "given", "particles"), [(20, {}, 64), (160, {}, 256), (5000, {}, 1024), (20, {"particles": 10}, 10)]
)
def test_the_pilot_finds_a_known_posterior_and_raises_n_until_the_variance_is_small(
    monkeypatch, noise, given, particles
):
    generator = np.random.default_rng(0)

    def noisy_normal(estimator, jobs):
        error = np.sqrt(noise / estimator.particles) * generator.standard_normal(len(jobs[1]))
        return error - 0.5 * (((np.asarray(jobs[1]) - MODE) / SD) ** 2).sum(axis=1)

    monkeypatch.setattr(pilot, "map_on_devices", noisy_normal)
    events = as_events(np.arange(100.0))
    settings = Settings.choose(events, given)
    found = pilot.run_pilot(Mesh.build(events.times, settings), settings, lambda _: None)
    assert found.particles == particles
    assert found.variance == pytest.approx(noise / particles, rel=4 * np.sqrt(2 / pilot.RUNS_A_ROUND))
    assert (abs(found.frame.centre - MODE) < SD).all()
    assert (abs(np.log(np.linalg.norm(found.frame.root, axis=0) / SD)) < 1).all()
