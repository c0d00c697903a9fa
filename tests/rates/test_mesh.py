import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpf
from jaxpf.models.cox_process import cox_points
from jaxpf.rates.data import Data, as_events, counted_for, offsets
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.posterior import Posterior
from jaxpf.rates.settings import PAPER, Settings


def prepared(times, **given):
    events = times if isinstance(times, jaxpf.Events) else as_events(np.asarray(times, float))
    settings = Settings.choose(events, given)
    return Mesh.build(events, settings), settings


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
    assert years.cells.step.size == 201
    for a, b in zip(*(jax.tree.leaves(p._replace(log_units=None)) for p in (years, seconds)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-9)


def test_the_papers_mesh_is_that_of_the_library():
    times = [0.3, 0.35, 0.35, 1.02]
    mesh, settings = prepared(times, window=(0, 1.25), **PAPER)
    ours, expected = Posterior.build(mesh, settings).cells, cox_points(times, (0, 1.25), 0.1)
    np.testing.assert_array_equal(ours.events, expected.num_events)
    np.testing.assert_allclose(ours.step[1:] * mesh.unit, expected.step_before[1:], rtol=1e-6)
    np.testing.assert_allclose(ours.exposure[:, 0] * mesh.unit, expected.step_after, rtol=1e-6)


def test_dates_with_many_events_a_day_do_not_look_like_bursts():
    days = np.repeat(np.arange(30.0), 1000)
    mesh, settings = prepared(days)
    assert settings.window == (0, 30)
    expected = 1000 * np.diff(mesh.edges)
    assert (abs(mesh.counts - expected) < 5 * np.sqrt(expected)).all()
    assert np.floor(offsets(as_events(days), (0, 30))).tolist() == days.tolist()
    assert prepared(days, window=(0, 29))[1].window == (0, 30)


def test_a_million_events_take_a_small_mesh_and_double_precision():
    times = np.sort(np.random.default_rng(0).random(10**6))
    mesh, settings = prepared(times)
    assert (mesh.times.size, mesh.counts.sum(), settings.precision) == (501, 10**6, "float64")
    with pytest.raises(ValueError, match="Use mesh='grid'"):
        prepared(times, **PAPER)


def test_events_dated_by_month_are_spread_over_the_observed_part_of_their_month():
    days = np.random.default_rng(0).uniform(0, 3653 - 20, 5000)
    days += 20 * (days > 400)
    events = jaxpf.read_events((np.datetime64("2000-01-01") + days.astype("m8[D]")).astype("M8[M]").astype("M8[D]"))
    mesh, settings = prepared(events, gaps=((400, 420),))
    spread = offsets(events, settings.window, settings.gaps)
    assert settings.window == (0, 3653) and mesh.pieces.exposure.sum() == pytest.approx(3633)
    assert not ((spread > 400) & (spread < 420)).any()
    assert stats.kstest(np.diff(spread - 20 * (spread > 410)) * 5000 / 3633, "expon").pvalue > 1e-3


def test_gaps_may_overlap_and_touch_events_but_not_hold_them():
    mesh, _ = prepared([0, 2, 5, 10], dt=1, gaps=((2, 4), (3, 5), (9.25, 9.75)))
    assert mesh.pieces.exposure.ravel().tolist() == [0.5, 1, 0.5, 0, 0, 0.5, 1, 1, 1, 0.75, 0.25]
    with pytest.raises(ValueError, match="The gap from 1 to 5 has events, from 2 to 2"):
        prepared([0, 2, 5, 10], gaps=((1, 2), (2, 5)))


def test_a_long_table_of_huge_counts_is_merged_into_a_small_mesh():
    events = jaxpf.read_events(pd.DataFrame({"date": pd.date_range("2000", periods=3500), "cases": 10**9}))
    mesh, settings = prepared(events)
    assert (settings.dt, mesh.times.size, settings.precision) == (4, 875, "float64")
    assert (mesh.counts == 4 * 10**9).all() and mesh.mean_rate == 1e9 and "times" not in vars(events)


def test_the_adaptive_mesh_is_fine_in_a_burst_and_nowhere_else():
    generator = np.random.default_rng(0)
    times = np.sort(np.r_[0, 1000, generator.uniform(0, 1000, 300), 502 + generator.exponential(0.2, 500)])
    mesh, _ = prepared(times, latent="gaussian")
    added = np.setdiff1d(mesh.times, np.arange(0, 1001, 5))
    assert added.size > 20 and 500 < added.min() < added.max() < 505 and mesh.counts.max() < 70
    assert mesh.counts.tolist() == np.histogram(times, mesh.edges)[0].tolist()


@pytest.mark.parametrize(
    ("label", "period", "kept"),
    [
        (0, ("2020-03-03", "2020-10-05"), ("2020-04-01", "2020-11-01")),
        (-1, ("2020-03-03", "2020-10-31"), ("2020-03-01", "2020-10-01")),
    ],
)
def test_a_period_takes_whole_months_of_events_that_are_dated_by_month(label, period, kept):
    months = (np.datetime64("2020-01-01") + np.arange(3660) // 10).astype("M8[M]")
    events = jaxpf.read_events(
        (months - np.timedelta64(label, "M")).astype("M8[D]") + np.timedelta64(label, "D"), period=period
    )
    mesh, settings = prepared(events)
    assert tuple(map(events.format_time, settings.window)) == kept and mesh.mean_rate == pytest.approx(10)
    with pytest.raises(ValueError, match="window= reaches outside period="):
        prepared(events, window=(-100, 500))


def test_under_a_short_cycle_dates_are_counted_by_day_however_few_are_tied():
    days = np.sort(np.random.default_rng(0).choice(700, 60, replace=False))
    data = Data(jaxpf.read_events(np.datetime64("2020-01-01") + days), "file")
    counted = counted_for((7.0, 365.0), data, (-3.0, 705.0))
    assert counted.events.periods.starts.tolist() == list(range(-3, 705))
    assert counted.events.times.tolist() == (days - days[0]).tolist() and counted.fingerprint() == data.fingerprint()
    assert counted_for((365.0,), data, None) is data
    with pytest.raises(ValueError, match="known only to 1 days, which hides a cycle of 1 days"):
        prepared(counted_for((1.0,), data, None).events, cycles=(1.0,))
