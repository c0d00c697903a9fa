"""Event files as people save them.

`source` loads the bytes; `text`, `workbook` or `arrays` turns them into rows; `table` parts names from data; `columns`
finds the times, and `layout` the other columns; `selection` chooses rows; `times` parses them. `counts` tells a table
of counts from a list of events, and `tally` sums it into periods. `read` runs these steps and returns `Events`.
"""

from jaxpf.io.events.options import ReadingWarning
from jaxpf.io.events.read import read_events
from jaxpf.io.events.result import Events, Periods, Rounding, rounding_of

__all__ = ["Events", "Periods", "ReadingWarning", "Rounding", "read_events", "rounding_of"]
