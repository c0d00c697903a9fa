import jax
import numpy as np
import pytest

from jaxpf.models.cox_process import cox_points
from jaxpf.rates.data import as_events, offsets, rounding
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.posterior import Posterior
from jaxpf.rates.settings import PAPER, Settings


def prepared(times, **given):
    settings = Settings.choose(as_events(np.asarray(times, float)), given)
    return Mesh.build(np.asarray(times, float), settings), settings


def test_events_count_at_the_nearest_point_ties_and_ends_included():
    mesh, _ = prepared([10, 10.4, 10.5, 11, 11, 12.5], dt=1)
    assert mesh.times.tolist() == [0, 1, 2, 2.5]
    assert mesh.edges.tolist() == [0, 0.5, 1.5, 2.25, 2.5]
    assert mesh.counts.tolist() == [2, 3, 0, 1]


@pytest.mark.parametrize("kind", ["grid", "events"])
def test_rounding_on_the_files_axis_adds_no_step(kind):
    mesh, _ = prepared([1851.1, 1851.4, 1851.9], dt=0.1, mesh=kind)
    assert mesh.counts.tolist() == [1, 0, 0, 1, 0, 0, 0, 0, 1]


def test_the_default_posterior_is_the_same_in_any_unit():
    # Whole numbers over a span of 400 put half the events exactly on an edge.
    days = np.r_[0, np.sort(np.random.default_rng(0).choice(np.arange(1, 400), 60, replace=False)), 400]
    years, seconds = (Posterior.build(*prepared(t)) for t in (2023 + days / 365.25, 1.7e9 + days * 86_400.0))
    assert years.points.time.size == 201
    for a, b in zip(*(jax.tree.leaves(p._replace(log_units=None)) for p in (years, seconds)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-9)


def test_the_papers_mesh_is_that_of_the_library():
    times = [0.3, 0.35, 0.35, 1.02]
    mesh, settings = prepared(times, window=(0, 1.25), **PAPER)
    ours, expected = Posterior.build(mesh, settings).points, cox_points(times, (0, 1.25), 0.1)
    np.testing.assert_array_equal(ours.num_events, expected.num_events)
    for field in "step_before", "step_after":
        np.testing.assert_allclose(getattr(ours, field) * mesh.unit, getattr(expected, field), rtol=1e-6)


def test_dates_with_many_events_a_day_do_not_look_like_bursts():
    days = np.repeat(np.arange(30.0), 1000)
    mesh, settings = prepared(days)
    assert (rounding(days), settings.window) == (1, (0, 30))
    expected = 1000 * np.diff(mesh.edges)
    assert (abs(mesh.counts - expected) < 5 * np.sqrt(expected)).all()
    assert np.floor(offsets(days, (0, 30))).tolist() == days.tolist()
    assert offsets(days, (0, 29)).max() <= 29


def test_a_million_events_take_a_small_mesh_and_double_precision():
    times = np.sort(np.random.default_rng(0).random(10**6))
    mesh, settings = prepared(times)
    assert (mesh.times.size, mesh.counts.sum(), settings.precision) == (501, 10**6, "float64")
    with pytest.raises(ValueError, match="Use --mesh grid"):
        prepared(times, **PAPER)
