"""Tables, as CSV files and as text for a terminal. A table maps each column's name to its values."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxpf.runtime.system.files import replacing


def write_csv(path: Path, table: Mapping[str, Any]) -> None:
    """Writes UTF-8 CSV atomically. Numbers keep every digit, NaN is an empty cell, and text never runs as a formula."""
    import pandas as pd

    frame = pd.DataFrame(table)
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map(_defused)
    with replacing(path) as file:
        frame.rename(columns=_defused).to_csv(file, index=False, lineterminator="\n")


def format_table(table: Mapping[str, Any], formats: Mapping[str, str] | None = None) -> str:
    """Aligned columns: text to the left, numbers to the right. Floats get four digits, or their column's format."""
    columns = []
    for name, values in table.items():
        spec = (formats or {}).get(name, ".4g")
        cells = [name, *(_cell(value, spec) for value in values)]
        align = str.ljust if all(isinstance(value, str) for value in values) else str.rjust
        width = max(map(len, cells))
        columns.append([align(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def _cell(value: Any, spec: str) -> str:
    if value is None or value != value:
        return "-"
    return str(value) if isinstance(value, str) or hasattr(value, "__index__") else format(value, spec)


def _defused(value: Any) -> Any:
    """A spreadsheet runs a cell that starts with one of these signs, unless an apostrophe comes first."""
    if not isinstance(value, str):
        return value
    # The CSV writer would leave a lone carriage return unquoted, and so start a new row.
    text = value.replace("\r\n", "\n").replace("\r", "\n")
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
