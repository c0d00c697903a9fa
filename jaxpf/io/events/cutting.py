"""Keeping what lies in the period asked for."""

import numpy as np

from jaxpf.io.events.grids import Values
from jaxpf.io.events.notes import Notes, several
from jaxpf.io.events.options import Options, option
from jaxpf.io.events.result import Events
from jaxpf.io.events.selection import Mask
from jaxpf.io.events.spellings import Kind, kind
from jaxpf.io.events.times import Times, on_axis


def cut_period(
    times: Times, starts: Values, ends: Values | None, name: str, options: Options, notes: Notes
) -> tuple[Mask, Values | None]:
    """Which events, or which periods with these `ends`, lie in `options.period`, and that in the units of `times`."""
    if options.period is None:
        return np.ones(len(starts), bool), None
    origin = times.origin(starts.min())
    axis = Events(np.empty(0), origin, name, np.empty(0, np.int64), options)
    for value in options.period if times.dated else ():
        if kind(str(value)) is Kind.NUMBER and len(str(value)) not in (8, 12, 14):
            # A number would count days from the first event, which the period itself decides.
            raise ValueError(f"The times are dates, so {option('period')} takes dates such as 2024-01-31, not {value}.")
    low, high = axis.parse_window(options.period[0], options.period[1], name="period")
    period = axis.to_dates([low, high]).astype(np.int64) if times.dated else np.array([low, high])
    inside = (starts >= period[0]) & (starts < period[1] if ends is None else ends <= period[1])
    span, noun = f"from {axis.format_time(low)} up to {axis.format_time(high)}", "event" if ends is None else "period"
    if not inside.any():
        extremes = np.array([starts.min(), (starts if ends is None else ends).max()])
        first, last = map(axis.format_time, on_axis(extremes, origin))
        whole = "" if ends is None else "whole "
        raise ValueError(f"No {whole}{noun} lies {span}: they run from {first} to {last}. Correct {option('period')}.")
    text = f"Kept {inside.sum():,} of {several(len(inside), noun)}, {span}."
    if ends is not None and (cut := (~inside & (ends > period[0]) & (starts < period[1])).sum()):
        text += f" Left out {several(cut, 'period')} lying only partly in that time."
    elif ends is None and (at_end := (starts == period[1]).sum()):
        text += f" Left out {several(at_end, 'event')} at the end itself."
    notes.tell(text)
    return inside, period
