import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpf
from jaxpf.plots import plot_profile, plot_searches


def test_searches_have_a_panel_for_each_number_that_moves_and_the_best_is_drawn_last():
    trace = {"held": np.ones((2, 3)), "rates": np.arange(12.0).reshape(2, 3, 2)}
    searches = jaxpf.Searches(
        None, np.array([np.nan, -4]), None, trace, np.array([[-np.inf, -9, -8], [-7, -6, -5]]), None
    )
    result = jaxpf.IteratedResult(None, None, searches, None, (), ())
    axes = plot_searches(result, axes=Figure().subplots(3))
    assert [ax.get_ylabel() for ax in axes[1:]] == ["rates[0]", "rates[1]"]
    assert [ax.lines[-1].get_ydata().tolist() for ax in axes] == [[-7, -6, -5], [6, 8, 10], [7, 9, 11]]
    with pytest.raises(ValueError, match="'rate', which is not among"):
        plot_searches(result, names="rate")


def test_a_profile_shows_its_cutoff_and_an_interval_that_may_run_to_the_edge():
    values = np.linspace(-3, 1, 9)
    ax = plot_profile(jaxpf.profile_interval(values, 10 - values**2 / 2), ax=Figure().subplots())
    (span,) = ax.patches
    np.testing.assert_allclose([span.get_x(), span.get_x() + span.get_width()], [-1.96, 1], atol=0.005)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), 10 - 1.9207, atol=1e-4)
