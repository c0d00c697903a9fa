"""Event files as people save them.

1. Bytes become a table: `source` loads them; `text`, `logs`, `workbook`, `records` or `arrays` makes rows; `table`
   parts names from data; and `wide` or `trial_rows` gives another layout a row for each time.
2. `columns` finds the times and `layout` the other columns; `selection` chooses rows; `times` parses them.
3. `counts` tells a table of counts from a list of events, helped by the `series` that its labels form. `totals` undoes
   running totals and corrections, and `tally` sums the rows into periods.

`read` runs these steps and returns `Events`.
"""

from jaxpf.io.events.options import ReadingWarning
from jaxpf.io.events.read import read_events
from jaxpf.io.events.result import Events, Periods, Rounding, rounding_of

__all__ = ["Events", "Periods", "ReadingWarning", "Rounding", "read_events", "rounding_of"]
