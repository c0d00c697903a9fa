"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.released.interface import breaks, describe


@pytest.mark.parametrize("record", sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def test_the_released_interface_is_whole(record):
    assert list(breaks(json.loads(record.read_text(encoding="utf-8")), describe())) == []


@pytest.mark.parametrize(
    ("parameters", "is_break"),
    [
        ("a positional_or_keyword, b positional_or_keyword 1, c keyword_only None", False),
        ("a positional_or_keyword, b positional_or_keyword 1, c keyword_only", True),
        ("a positional_or_keyword, c positional_or_keyword 0, b positional_or_keyword 1", True),
        ("a positional_or_keyword, b positional_or_keyword 2", True),
        ("a positional_or_keyword, b keyword_only 1", True),
        ("a positional_or_keyword 0, b positional_or_keyword 1", False),
        ("a positional_or_keyword, b positional_or_keyword", True),
        ("a positional_or_keyword", True),
    ],
)
def test_only_an_optional_parameter_at_the_end_is_no_break(parameters, is_break):
    old = {"f": {"parameters": ["a positional_or_keyword", "b positional_or_keyword 1"]}}
    assert list(breaks(old, {"f": {"parameters": parameters.split(", ")}})) == ["f has other parameters"] * is_break
