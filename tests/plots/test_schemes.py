import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from jaxpf.plots.schemes import STYLES, draw, plot_by_step
from jaxpf.resampling import SCHEMES

TABLE = pd.DataFrame(
    {"scheme": ["ssp", "killing"] * 2, "log2_dt": [0, 0, -4, -4], "rmse_z": [1.0, 2, 3, 4], "rmse_z_se": 0.25}
)


def test_every_scheme_has_its_own_colour_and_marker():
    assert STYLES.keys() == SCHEMES.keys()
    assert all(len(set(column)) == len(SCHEMES) for column in zip(*STYLES.values(), strict=True))


def test_a_curve_shows_its_schemes_values_and_errors():
    axes = plot_by_step(Figure().subplots(), TABLE, "z")
    killing, ssp = axes.lines
    assert (ssp.get_label(), ssp.get_color(), ssp.get_marker()) == ("ssp", *STYLES["ssp"])
    np.testing.assert_allclose(killing.get_xdata(), [-4, 0], atol=0.5)
    np.testing.assert_array_equal([killing.get_ydata(), ssp.get_ydata()], [[4, 2], [3, 1]])
    np.testing.assert_array_equal(axes.collections[1].get_segments()[0][:, 1], [2.75, 3.25])


def test_errors_by_particles_are_scaled_by_root_n():
    figure = Figure()
    draw(figure, 2, "Title", TABLE.assign(log2_dt=-6, num_particles=[4, 4, 16, 16]), [])
    np.testing.assert_array_equal([line.get_ydata() for line in figure.axes[0].lines], [[4, 16], [2, 12]])
    assert figure.get_suptitle() == "Title, log₂ Δ = −6"


ERRORS = pd.DataFrame({"scheme": "ssp", "log2_dt": [-6, -4], "num_particles": 4, "ess_threshold": [0.25, 0.5]}).assign(
    rmse_z=[1, 2], rmse_filter=[3, 4], rmse_smooth=[5, 6], rmse_z_se=0.1, rmse_filter_se=0.1, rmse_smooth_se=0.1
)
CHAINS = (
    pd.DataFrame({"scheme": "ssp", "num_particles": [4, 16], "lag": 1, "autocorrelation": [0.9, 0.8]})
    .assign(acceptance_rate=[0.1, 0.2], mean_ire=[7, 8], acceptance_rate_se=0.01, mean_ire_se=0.1)
    .assign(mean_ire_lower_bound=np.nan, verdict="supported", note="")
)
BANDS = pd.DataFrame({"time": [0, 1], "q05": 1, "q25": 2, "q50": [3, 4], "q75": 5, "q95": 6})


@pytest.mark.parametrize(
    ("number", "table", "curves"),
    [
        (1, ERRORS, [[1, 2], [1, 2]]),
        (3, ERRORS, [[3, 4], [5, 6]]),
        (4, ERRORS.assign(num_particles=[4, 16]), [[6, 16], [10, 24]]),
        (5, ERRORS, [[3, 4], [5, 6]]),
        (6, ERRORS, [[1, 2], [3, 4], [5, 6]]),
        (7, BANDS, [[3, 4]]),
        (8, CHAINS, [[0.1, 0.2], [7, 8]]),
        (9, CHAINS, [[0.9], [0.8]]),
    ],
)
def test_each_panel_shows_its_own_column(number, table, curves):
    figure = Figure()
    draw(figure, number, "Title", table, [])
    assert [axes.lines[0].get_ydata().tolist() for axes in figure.axes] == curves


def drawn(axes, *, hollow):
    """The values that have an open marker, or else a filled one."""
    lines = [line for line in axes.lines if line.get_marker() == STYLES["ssp"][1]]
    return [y for x in lines if (x.get_markerfacecolor() == "white") == hollow for y in x.get_ydata() if np.isfinite(y)]


def test_short_chains_and_lower_bounds_are_set_apart_and_explained():
    table = pd.concat([CHAINS, CHAINS.tail(1).assign(num_particles=64, acceptance_rate=0.3)], ignore_index=True).assign(
        mean_ire=[np.nan, 8, np.nan],
        mean_ire_lower_bound=[20, np.nan, np.nan],
        verdict=["lower bound", "supported", "too short"],
        note=["Sticky.", "", "Run longer."],
    )
    draw(figure := Figure(), 8, "Title", table, [])
    left, right = figure.axes
    assert (drawn(left, hollow=False), drawn(left, hollow=True)) == ([0.1, 0.2], [0.3])
    assert (drawn(right, hollow=False), drawn(right, hollow=True)) == ([8], [20])
    assert figure.legends[0].get_title().get_text().endswith("long ones.\nSticky.\nRun longer.")
    draw(figure := Figure(), 9, "Title", table, [])
    assert [drawn(axes, hollow=True) for axes in figure.axes] == [[], [], [0.8]]


def test_a_panel_with_nothing_to_draw_says_so_and_has_no_scale():
    draw(figure := Figure(), 8, "Title", CHAINS.assign(mean_ire=np.nan, verdict="too short", note="Run longer."), [])
    figure.draw_without_rendering()
    assert "No chain is long enough" in figure.axes[1].texts[0].get_text()
    assert len(figure.axes[1].get_yticks()) == 0


def test_no_empty_panel_is_left_over():
    draw(figure := Figure(), 9, "Title", pd.concat([CHAINS, CHAINS.assign(num_particles=[8, 32])]), [])
    assert [axes.get_title() for axes in figure.axes] == ["N = 4", "N = 8", "N = 16", "N = 32"]
