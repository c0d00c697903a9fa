from argparse import ArgumentTypeError

import pytest

from jaxpf.cli.options import finite, fraction, integer, positive


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [(integer(1, 3), "3", 3), (finite, "-1e3", -1000.0), (positive, ".5", 0.5), (fraction, "1", 1.0)],
)
def test_a_number_in_its_range_is_read(parse, text, value):
    assert parse(text) == value and type(parse(text)) is type(value)


@pytest.mark.parametrize(
    ("parse", "text", "wanted"),
    [
        (integer(1), "1.5", "a whole number of at least 1"),
        (integer(1, 3), "4", "a whole number from 1 to 3"),
        (finite, "inf", "a finite number"),
        (positive, "x", "a finite number"),
        (positive, "0", "positive"),
        (fraction, "nan", "a number from 0 to 1"),
        (fraction, "half", "a number from 0 to 1"),
    ],
)
def test_any_other_text_is_refused_with_what_is_wanted(parse, text, wanted):
    with pytest.raises(ArgumentTypeError) as caught:
        parse(text)
    assert str(caught.value) == f"{text!r} is not {wanted}"
