"""Types for command-line options."""

import argparse
import contextlib
import math
from collections.abc import Callable
from typing import TypeVar

Number = TypeVar("Number", int, float)


def integer(minimum: int, maximum: float = math.inf) -> Callable[[str], int]:
    limits = f"of at least {minimum}" if maximum == math.inf else f"from {minimum} to {maximum}"
    return _checked(int, lambda value: minimum <= value <= maximum, f"a whole number {limits}")


def _checked(read: Callable[[str], Number], holds: Callable[[Number], bool], wanted: str) -> Callable[[str], Number]:
    def parse(text: str) -> Number:
        with contextlib.suppress(ValueError):
            if holds(value := read(text)):
                return value
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return parse


seed = integer(0, 2**32 - 1)
finite = _checked(float, math.isfinite, "a finite number")
positive = _checked(finite, lambda value: value > 0, "positive")
fraction = _checked(float, lambda value: 0 <= value <= 1, "a number from 0 to 1")
