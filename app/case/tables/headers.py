"""What a column's header says about it."""

import re
from enum import IntEnum

from app.base.clock import unit_named

# Patterns for a header's `words`.
DATE = "date|datum|fecha|datetime|timestamp|month|monat|mois"
TIME = f"time|times|zeit|uhrzeit|temps|tiempo|tempo|tijd|elapsed|{DATE}"
DURATION = "elapsed|duration|dauer|durée|since|after|relative"
SPREAD = "sd|std|stdev|stddev|s d|se|sem|sigma|err|error|deviation|uncertainty|variance"
COUNTER = "|unnamed 0|index|idx|id|no|nr|n|row|record|rec|scan|sample|sample no|obs|x"
DIGITS = "yyyymm(?:dd(?:hh(?:mm(?:ss)?)?)?)?|yymmdd|ddmmyyyy|mmddyyyy|hhmm(?:ss)?"
_UNITS = "(?:second|minute|hour|day|week|year)s?|tage?|stunden|jahre?|jours?"


class Timeliness(IntEnum):
    """How surely a header names the time."""

    NONE = 0
    MENTIONED = 1  # "incubation time", but also "travel time"
    UNIT = 2  # "days"
    NAMED = 3  # "time_h", "Date"


def words(header: str) -> str:
    """Spell a header in lower case and without punctuation, so "Time_h" equals "time (h)"."""
    return " ".join(re.findall(r"[^\W_]+", header[:200].casefold()))


def before_bracket(header: str) -> str:
    """Return a header as it is typed, up to any bracket: "Rain (mm)" gives "Rain"."""
    return re.split(r"[(\[]", header)[0].rstrip()


def without_unit(header: str) -> str:
    """Return the words before any bracket: "Rain (mm)" gives "rain"."""
    return words(before_bracket(header))


def mentions(header: str, choices: str) -> str | None:
    """Return the first of the choices that stands in the header as a word of its own."""
    found = re.search(rf"\b(?:{choices})\b", words(header))
    return found[0] if found else None


def timeliness(header: str) -> Timeliness:
    """Judge how surely a header names the time. "T" is taken for a temperature."""
    if "°" in header or re.match(r"T(?![a-zA-Z])", header):
        return Timeliness.NONE
    name = without_unit(header)
    first, *rest = name.split() or [""]
    plain = all(unit_named(word) or re.fullmatch(f"in|utc|{TIME}", word) for word in rest)
    if (re.fullmatch(f"t|{TIME}", first) and plain) or re.fullmatch(DIGITS, name):
        return Timeliness.NAMED
    if re.fullmatch(_UNITS, name):
        return Timeliness.UNIT
    return Timeliness.MENTIONED if mentions(name, TIME) else Timeliness.NONE


def unit_in(header: str) -> str | None:
    """Return the last unit of time that a header mentions, if any."""
    return next(filter(None, map(unit_named, reversed(words(header).split()))), None)
