"""Event files as people save them.

`source` loads the bytes; `text`, `workbook`, `array` or `frames` turns them into rows; `table` parts names from data;
`layout` gives each column its part; `selection` chooses rows; `times` reads them. `counts` and `spacing` tell a table
of counts from a list of events, and `tally` sums it into periods. `assemble` runs these steps and returns `Events`.
"""

from jaxpf.io.events.notes import ReadingWarning
from jaxpf.io.events.periods import Periods
from jaxpf.io.events.read import read_events
from jaxpf.io.events.result import Events
from jaxpf.io.events.rounding import Rounding, rounding_of

__all__ = ["Events", "Periods", "ReadingWarning", "Rounding", "read_events", "rounding_of"]
