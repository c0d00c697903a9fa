"""How a message names an option: as a function's argument, or as a command's flag.

`jaxpf cox` is a shell over `fit_rate`, so one message serves both. The outermost caller says which it is.
"""

import contextlib
import shlex
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Literal

Caller = Literal["function", "command"]

_caller: ContextVar[Caller | None] = ContextVar("caller", default=None)

# An argument that takes a list is a flag that is repeated.
_FLAGS = {"gaps": "gap", "cycles": "cycle"}


@contextlib.contextmanager
def called_as(caller: Caller) -> Iterator[None]:
    token = _caller.set(_caller.get() or caller)
    try:
        yield
    finally:
        _caller.reset(token)


def argument(name: str, *values: object) -> str:
    """An option, with any values to choose from: `decimal=','`, or in a command `--decimal ,`."""
    spell = _as_flag if _caller.get() == "command" else _as_keyword
    return " or ".join(spell(name, value) for value in values or [...])


def option(name: str, *values: object) -> str:
    """As `argument`, but in both spellings if the caller is unknown: the reader's notes may be shown by either."""
    if _caller.get():
        return argument(name, *values)
    return " or ".join(f"{_as_keyword(name, value)} ({_as_flag(name, value)})" for value in values or [...])


def for_caller(function: str, command: str) -> str:
    """Whichever of two wordings suits."""
    return command if _caller.get() == "command" else function


def _as_keyword(name: str, value: object) -> str:
    return f"{name}={'' if value is ... else repr(value)}"


def _as_flag(name: str, value: object) -> str:
    flag = "--" + "no-" * (value is False) + _FLAGS.get(name, name).replace("_", "-")
    if value is ... or isinstance(value, bool):
        return flag
    texts = map(str, value if isinstance(value, tuple) else [value])
    return " ".join([flag, *(shlex.quote(text) if text.isprintable() else repr(text) for text in texts)])
