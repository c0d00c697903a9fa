"""The periods of a table of counts."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Periods:
    """The periods that were observed, sorted and not overlapping. Time between two of them was not observed.

    Attributes:
        starts: Where each starts, as float64 on the events' axis.
        ends: Where each ends. Months and years have their lengths in the calendar.
        counts: The events in each, as int64, summed over its rows and trials.
        exposure: What scales the rate in each, as positive float64, for one trial. None if nothing does.
        unit: Their length in words, such as "day", "month" or "0.5".
        column: The name of the column of counts.
    """

    starts: NDArray[np.float64]
    ends: NDArray[np.float64]
    counts: NDArray[np.int64]
    exposure: NDArray[np.float64] | None = None
    unit: str = ""
    column: str = ""
    # The file's rows in the order of their periods, over the count of each.
    _tally: NDArray[np.int64] | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.starts)

    def _rows(self) -> NDArray[np.int64]:
        """The rows, over their counts."""
        return np.stack([np.arange(1, len(self) + 1), self.counts]) if self._tally is None else self._tally
