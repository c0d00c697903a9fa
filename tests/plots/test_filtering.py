import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpf
from jaxpf.plots import plot_filter, plot_simulations


def test_a_filter_has_a_line_for_each_run_and_one_where_a_run_failed():
    ess, increments = np.array([[4, 2, 3], [4, 1, np.nan]]), np.array([[-1, -5, -2], [-1, -9, -np.inf]])
    runs = jaxpf.FilterResult(0, None, np.zeros((2, 4)), np.array([-1, 2]), ess, log_increments=increments)
    axes = plot_filter(runs, times=[10, 20, 40], axes=Figure().subplots(2))
    for ax, values in zip(axes, (ess, increments), strict=True):
        np.testing.assert_array_equal([line.get_ydata() for line in ax.lines[:2]], values)
        assert [list(line.get_xdata()) for line in ax.lines[1:]] == [[10, 20, 40], [40, 40]]
    with pytest.raises(ValueError, match="keep_increments=True"):
        plot_filter(jaxpf.FilterResult(0, None, np.zeros(4), -1))
    with pytest.raises(ValueError, match="2 panels, but axes holds 1"):
        plot_filter(runs, axes=Figure().subplots())


def test_simulations_have_their_quantiles_as_bands():
    ax = plot_simulations(np.arange(101)[:, None] + [0, 1000], [3, 7], ax=Figure().subplots())
    ends = [np.unique(band.get_paths()[0].vertices[:, 1]) for band in ax.collections]
    np.testing.assert_allclose(ends, [[5, 95, 1005, 1095], [25, 75, 1025, 1075]])
    assert ax.lines[-1].get_xydata().tolist() == [[0, 3], [1, 7]]
    with pytest.raises(ValueError, match="one number for each of 2 times"):
        plot_simulations(np.zeros((5, 2)), [1, 2, 3])
