"""The options that say how to read FILE. One that is left out is None."""

import argparse
from dataclasses import fields
from typing import Any

from jaxpf.cli.options import integer
from jaxpf.io.events.options import DATE_ORDERS, MISSING_PERIODS, Options


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading FILE", "Needed only to choose rows, or where it is ambiguous."
    ).add_argument
    add("--column", metavar="NAME", help="the time column: a name, a position from 1, or parts as in Date+Time")
    add("--count", metavar="COLUMN", help="the column of counts, or none if each row is one event")
    add("--exposure", metavar="COLUMN", help="a column that scales the rate of the counts, such as a population")
    add("--missing-periods", choices=MISSING_PERIODS, help="how to take a period that has no row among the counts")
    add("--where", action="append", metavar="COLUMN=VALUE", help="keep the rows with this value (repeatable)")
    add("--period", nargs=2, metavar=("START", "END"), help="keep what lies from START up to, but not at, END")
    add("--trial", metavar="COLUMN", help="the column of trials, or rows or columns if each is one trial")
    add("--num-trials", type=integer(1), metavar="N", help="the number of trials, if empty ones are not in FILE")
    add("--drop-missing", action="store_true", default=None, help="drop the rows that have no time")
    add("--date-order", choices=DATE_ORDERS, help="how to read 01/02/03")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--timezone", metavar="ZONE", help="where dates without an offset were recorded, as in Europe/Paris")
    add("--encoding", metavar="NAME", help="the text's encoding, as in cp1251")
    add("--sheet", metavar="NAME", help="the workbook's sheet")
    add("--skip-rows", type=integer(0), metavar="N", help="rows to pass over at the top")


def reading_options(namespace: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `read_events` that were given."""
    values = {field.name: getattr(namespace, field.name, None) for field in fields(Options)}
    return {name: value for name, value in values.items() if value is not None}
