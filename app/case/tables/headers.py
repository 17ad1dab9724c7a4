"""What a column's header says about it."""

import re
from enum import IntEnum

from app.case.tables.source import unit_named

_DATE_WORDS = "date|datum|fecha|datetime|timestamp|month|monat|mois"
_TIME_WORDS = f"time|times|zeit|uhrzeit|temps|tiempo|tempo|tijd|elapsed|{_DATE_WORDS}"
_TIME_UNITS = r"(?:second|minute|hour|day|week|year)s?|tage?|stunden|jahre?|jours?"
_PATTERN = re.compile(r"yyyymm(?:dd(?:hh(?:mm(?:ss)?)?)?)?|yymmdd|ddmmyyyy|mmddyyyy|hhmm(?:ss)?")
_COUNTERS = "|unnamed 0|index|idx|id|no|nr|n|row|record|rec|scan|sample|sample no|obs|x"
_SPREADS = r"sd|std|stdev|stddev|s d|se|sem|sigma|err|error|deviation|uncertainty|variance"


class Timeliness(IntEnum):
    """How surely a header names the time."""

    NONE = 0
    MENTIONED = 1  # "incubation time", but also "travel time"
    UNIT = 2  # "days"
    NAMED = 3  # "time_h", "Date"


def words(header: str) -> str:
    """Spell a header in lower case and without punctuation, so "Time_h" equals "time (h)"."""
    return " ".join(re.findall(r"[^\W_]+", header[:200].casefold()))


def without_unit(header: str) -> str:
    """Return the words before any bracket: "Rain (mm)" gives "rain"."""
    return words(re.split(r"[(\[]", header)[0])


def timeliness(header: str) -> Timeliness:
    """Judge how surely a header names the time. "T" is taken for a temperature."""
    if "°" in header or re.match(r"T(?![a-zA-Z])", header):  # a temperature
        return Timeliness.NONE
    name = without_unit(header)
    first, *rest = name.split() or [""]
    plain = all(unit_named(word) or re.fullmatch(f"in|utc|{_TIME_WORDS}", word) for word in rest)
    if (re.fullmatch(f"t|{_TIME_WORDS}", first) and plain) or _PATTERN.fullmatch(name):
        return Timeliness.NAMED
    if re.fullmatch(_TIME_UNITS, name):
        return Timeliness.UNIT
    mentioned = re.search(rf"\b(?:{_TIME_WORDS})\b", name)
    return Timeliness.MENTIONED if mentioned else Timeliness.NONE


def names_a_date(header: str) -> bool:
    """Tell whether the numbers under this header may be dates in disguise."""
    return bool(re.search(rf"\b(?:{_DATE_WORDS}|unix|epoch)\b", words(header)))


def names_a_counter(header: str) -> bool:
    """Tell whether a header, such as "No." or a blank, may stand over row numbers."""
    return bool(re.fullmatch(_COUNTERS, words(header)))


def names_a_spread(header: str) -> bool:
    """Tell whether a header speaks of a standard deviation or an error."""
    return bool(re.search(rf"\b(?:{_SPREADS})\b", without_unit(header))) or "±" in header


def unit_in(header: str) -> str | None:
    """Return the last unit of time that a header mentions, if any."""
    return next(filter(None, map(unit_named, reversed(words(header).split()))), None)


def pattern_in(header: str) -> str | None:
    """Return the pattern of a date in bare digits, as "Date (YYYYMMDD)" has one."""
    return next((word for word in words(header).split() if _PATTERN.fullmatch(word)), None)
