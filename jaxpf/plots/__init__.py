"""Figures. Each function takes and returns matplotlib axes."""

from jaxpf.plots.diagnostics import plot_rescaled_gaps, plot_trace
from jaxpf.plots.filtering import plot_blocks, plot_filter, plot_simulations
from jaxpf.plots.intensity import plot_intensity
from jaxpf.plots.likelihood import plot_levels, plot_profile, plot_result, plot_searches

__all__ = [
    "plot_blocks",
    "plot_filter",
    "plot_intensity",
    "plot_levels",
    "plot_profile",
    "plot_rescaled_gaps",
    "plot_result",
    "plot_searches",
    "plot_simulations",
    "plot_trace",
]
