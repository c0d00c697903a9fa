"""What a column's name says about it."""

import re
from enum import IntEnum

from jaxpf.io.events.spellings import clean

_TIME_WORDS = re.compile(r"t|times?|dates?|datetimes?|timestamps?|zeit|zeitpunkt|uhrzeit|datum|fecha|hora|temps|heure")
_LIKELY_WORDS = re.compile(r"(?:spike|event|origin|arrival)times?|onsets?|years?|when|utc|epoch")
_OTHER_MEANINGS = re.compile(r"zone|error|err|delta|diff|duration|interval|between|last|previous|updated|modified")
_LABELS = re.compile(r"|(?:\w+ )?(?:id|index|no|nr|number)|idx|row|rownames|unnamed \d+")
_UNIT = re.compile(r"\(.*\)|\[.*\]")
_BARE_UNIT = re.compile(r"[mnuμ]?s|[mu]?secs?|(?:milli|micro)?seconds|min|minutes|h|hours|d|days|yr|years|units?|utc")
_DATE_FORMAT = re.compile(r"[ymdhs]{2,4}(?:[-/.: t][ymdhs]{2,4})+")

_PERIODS = r"(?:(?:epi|iso|mmwr) ?)?(?:week|wk)|month|day|hour|minute|quarter|period|bin|interval|semana|woche|semaine"
_NUMBERED = r"s?(?: ?(?:id|no|nr|num|number|index|idx))?"
_TRIAL = re.compile(rf"(?:trial|sweep|repetition|repeat|rep|replicate){_NUMBERED}")
_RECORDED = re.compile(rf"(?:spike )?(?:unit|neuron|cell|cluster|channel|electrode|subject|animal){_NUMBERED}")
_EXPOSURE = re.compile(r".*\b(?:pop|population|exposure|at risk|person \w+|denominator|effort|einwohner)\b.*")
_CUMULATIVE = re.compile(r".*\b(?:cum|cumul\w*|cumsum|cumcases|kumul\w*|acumulad\w+|running|to date|ytd)\b.*")
_COUNTS = re.compile(
    r"n|n?counts?|n?cases|newcases|n?events|cnt|freq|incidence|tally|anzahl|f(?:ä|ae)lle|casos|cas|nombre|aantal|casi"
)
_COUNTED = re.compile(
    r"deaths?|died|dead|killed|fatalities|casualties|injur\w+|births|admissions|hospitali[sz]\w+|visits|calls|arrivals"
    r"|accidents|crashes|incidents|crimes|reports|notifications|infections|confirmed|positives?|recovered|n?spikes"
    r"|(?:earth)?quakes|failures|errors|requests|orders|claims|totals?|number|num|frequency|new|muertes|d[eé]c[eè]s"
)
_MEASURES = re.compile(
    r"mag|magnitude|m[lwbsd]|depth|lat|latitude|lon|long|longitude|[xz]|age|temp|temperature|tm(?:ax|in)|rain|rainfall"
    r"|precip\w*|humidity|pressure|wind|speed|flow|level|height|weight|mass|length|size|area|distance|duration|price"
    r"|cost|amount|amplitude|voltage|energy|score|severity|intensity|grade|class|category|type|kind|status|code|zip"
    r"|fips|sex|gender|rate|ratio|percent|pct|proportion|per|mean|average|avg|median|smoothed|id|flag|holiday|weekday"
    r"|dow|year|yr|mnth|mth|hr|doy|season|region|district|county|state|site|station|group|ward|stimulus|condition|session|run"
)


class Counting(IntEnum):
    """Whether a name is that of counts."""

    NO = 0  # A measurement, a label or a part of the date.
    UNKNOWN = 1
    MAYBE = 2  # Deaths may be those of a day, or of one accident.
    YES = 3


def words(name: str) -> str:
    """A name in lower case, without units or punctuation: `eventTime [s]` gives `event time`."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _UNIT.sub("", clean(name[:200])))
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def same_name(name: str, wanted: str | None) -> bool:
    return wanted is not None and clean(name).casefold() == clean(wanted).casefold()


def time_rank(name: str) -> int:
    """2 for a name such as `Time (s)`, 1 for one such as `event_time` or `year`, and 0 for any other."""
    parts = words(name).split()
    if _TIME_WORDS.fullmatch("".join(parts)):
        return 2
    if any(map(_OTHER_MEANINGS.fullmatch, parts)):
        return 0
    if parts[:1] == ["t"]:
        return int(is_unit(parts[-1]))
    return int(any(part != "t" and (_TIME_WORDS.fullmatch(part) or _LIKELY_WORDS.fullmatch(part)) for part in parts))


def is_bookkeeping(name: str) -> bool:
    """Whether the name is that of a date such as `last_updated`, which is not when the event happened."""
    return any(map(_OTHER_MEANINGS.fullmatch, words(name).split()))


def is_label(name: str) -> bool:
    """Whether the name is that of a row index or an identifier."""
    return bool(_LABELS.fullmatch(words(name)))


def is_unit(cell: str) -> bool:
    cell = clean(cell).casefold()
    bracketed = _UNIT.fullmatch(cell) and not re.search(r"\d", cell)
    return bool(bracketed or _BARE_UNIT.fullmatch(cell) or _DATE_FORMAT.fullmatch(cell))


def counting(name: str) -> Counting:
    plain = words(name)
    parts = re.sub(r"\b(?:per|by|each|a) (?:day|week|month|year|hour|minute|bin|date)\b", "", plain).split()
    if not parts:
        return Counting.UNKNOWN
    if is_exposure(name) or is_group(name) or "%" in name:
        return Counting.NO
    if {"rate", "per", "id", "mean", "average", "avg", "smoothed", "percent", "pct", "ratio"} & set(parts):
        return Counting.NO
    if len(parts) > 1 and (parts[0] in ("n", "num", "nb") or parts[:2] in (["number", "of"], ["no", "of"])):
        # The number of stations, or of vehicles, describes one event.
        return Counting.YES if any(map(_COUNTS.fullmatch, parts[1:])) else Counting.MAYBE
    if time_rank(" ".join(parts)) or (is_label(name) and plain != "number") or is_period(name):
        return Counting.NO
    if any(map(_COUNTS.fullmatch, parts)):
        others = [part for part in parts if not _COUNTS.fullmatch(part)]
        plain_words = ("case", "event", "spike", "new", "daily", "weekly", "monthly", "total", "confirmed", "reported")
        surely = "cases" in parts or all(part in plain_words or _CUMULATIVE.fullmatch(part) for part in others)
        return Counting.YES if surely else Counting.MAYBE
    if any(map(_MEASURES.fullmatch, parts)) or is_start(name) or is_end(name):
        return Counting.NO
    return Counting.MAYBE if any(map(_COUNTED.fullmatch, parts)) else Counting.UNKNOWN


def is_period(name: str) -> bool:
    """Whether the name is that of numbered periods, such as `week`."""
    return bool(re.fullmatch(rf"(?:{_PERIODS})s?(?: (?:no|nr|num|number|index|of \w+))?", words(name)))


def is_cumulative(name: str, *, surely: bool = False) -> bool:
    return bool(_CUMULATIVE.fullmatch(words(name)) or (not surely and "total" in words(name).split()))


def is_exposure(name: str) -> bool:
    return bool(_EXPOSURE.fullmatch(words(name)))


def is_trial(name: str) -> bool:
    return bool(_TRIAL.fullmatch(words(name)))


def is_unit_of_recording(name: str) -> bool:
    return bool(_RECORDED.fullmatch(words(name)))


def is_group(name: str) -> bool:
    """Whether the name is that of trials or of units, whose events are pooled unless an option says otherwise."""
    return is_trial(name) or is_unit_of_recording(name)


def is_start(name: str) -> bool:
    return bool({"start", "starting", "begin", "beginning", "from", "left"} & set(words(name).split()))


def is_end(name: str) -> bool:
    parts = words(name).split()
    return parts in (["to"], ["date", "to"]) or bool({"end", "ending", "ended", "stop", "until", "right"} & set(parts))
