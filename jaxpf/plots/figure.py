"""Where a plot is drawn, and how a command saves it."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxpf.runtime.system.files import replacing

if TYPE_CHECKING:
    import matplotlib.axes
    from matplotlib.figure import Figure

# matplotlib is slow to import, so annotations only name it.
Axes: TypeAlias = "matplotlib.axes.Axes"
DARK, MIDDLE, PALE, ACCENT = "#08306b", "#85b8dc", "#d3e4f3", "#d95f02"


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def panels_or_new(axes: "Sequence[Axes] | None", count: int) -> "list[Axes]":
    """New ones are stacked, and share their x axis."""
    if axes is None:
        from matplotlib import pyplot

        size = 6.4, 0.8 + 1.8 * count
        axes = pyplot.subplots(count, sharex=True, figsize=size, layout="constrained")[1]
    if len(panels := list(np.ravel(np.asarray(axes, object)))) != count:
        raise ValueError(f"This plot has {count} panels, but axes holds {len(panels)}. Pass as many, or none.")
    return panels


@contextlib.contextmanager
def saved_figure(path: Path, size: tuple[float, float]) -> Iterator["Figure"]:
    """A figure of `size` inches that is written to `path` atomically, in its suffix's format. It needs no display."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    # A user's settings might send labels through TeX, and a name from their file may be in a script the font lacks.
    with rc_context({"text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(size, dpi=150, layout="constrained")
        yield figure
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:])
