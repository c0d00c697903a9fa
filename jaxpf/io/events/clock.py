"""Days and months begin by the wall clock, while the events' axis runs in UTC."""

import numpy as np

from jaxpf.io.events.grids import Integers


def to_utc(wall: Integers, known: Integers, offsets: Integers | None, timezone: str | None) -> Integers:
    """Readings of the `wall` clock in UTC, given its `offsets` at the readings `known`. All are in microseconds."""
    if offsets is None:
        return wall
    known, first = np.unique(known, return_index=True)
    if timezone and (_in_zone(known, timezone) == known - offsets[first]).mean() > 0.9:
        return _in_zone(wall, timezone)
    return wall - offsets[first][np.maximum(np.searchsorted(known, wall, "right") - 1, 0)]


def _in_zone(wall: Integers, timezone: str) -> Integers:
    import pandas as pd

    index = pd.DatetimeIndex(wall.astype("M8[us]"))
    zoned = index.tz_localize(timezone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
    return zoned.tz_convert(None).to_numpy().astype("M8[us]").astype(np.int64)
