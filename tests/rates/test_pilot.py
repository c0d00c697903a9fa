import numpy as np
import pytest

from jaxpf.rates import pilot
from jaxpf.rates.data import as_events
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.settings import Settings

MODE, SD = np.array([-3, 2, 1.5]), np.array([0.05, 0.5, 0.2])


@pytest.mark.parametrize(
    ("noise", "given", "particles", "twist"),
    [
        (20, {}, 64, False),
        (160, {}, 256, False),
        (5000, {"twist": False}, 1024, False),
        (5000, {}, 256, True),
        (20, {"particles": 10}, 10, False),
        (100, {"particles": 10}, 10, True),
    ],
)
def test_the_pilot_finds_a_known_posterior_and_a_filter_whose_variance_is_small(
    monkeypatch, noise, given, particles, twist
):
    """A twist divides the variance by 30."""
    generator = np.random.default_rng(0)

    def noisy_normal(estimator, jobs):
        if len(jobs) == 2:
            return "twists"
        size = estimator.args[1].num_particles
        error = np.sqrt(noise / size / (30 if jobs[2] else 1)) * generator.standard_normal(len(jobs[1]))
        return error - 0.5 * (((np.asarray(jobs[1]) - MODE) / SD) ** 2).sum(axis=1)

    monkeypatch.setattr(pilot, "map_on_devices", noisy_normal)
    events = as_events(np.arange(100.0))
    settings = Settings.choose(events, given)
    found = pilot.run_pilot(Mesh.build(events, settings), settings, lambda _: None)
    assert (found.particles, found.twist) == (particles, twist)
    assert found.variance == pytest.approx(
        noise / particles / 30**twist, rel=4 * np.sqrt(2 / (3 * pilot.RUNS_A_PARAMETER))
    )
    assert (abs(found.frame.centre - MODE) < SD).all()
    assert (abs(np.log(np.linalg.norm(found.frame.root, axis=0) / SD)) < 1).all()
