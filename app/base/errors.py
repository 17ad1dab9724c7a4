"""What can go wrong, and the wording that messages share."""

import difflib
from collections.abc import Iterable

_KNOWN_ELSEWHERE_AS = {
    "heaviside": "step",
    "flux": "inflow",
    "neumann": "inflow",
    "dirichlet": "value",
    "robin": "transfer",
    "conductivity": "diffusivity",
}


class Error(Exception):
    """Every exception that the solver raises on purpose. All ranks raise it together."""


class InputError(Error):
    """The case, or a file that it names, cannot be used."""


class SolveError(Error):
    """The input was accepted, but the run could not go on."""


class StepError(SolveError):
    """A step failed in a way that a shorter step might avoid."""


class GrowthError(StepError):
    """u grows so fast that a step of this length has no solution."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or nothing if none is near."""
    spelling = {name.casefold(): name for name in known}
    word = word.casefold()[:100]
    meant = _KNOWN_ELSEWHERE_AS.get(word)
    near = [meant] if meant in spelling else difflib.get_close_matches(word, spelling, n=1)
    return f' Did you mean "{spelling[near[0]]}"?' if near else ""


def shorten(text: object, width: int = 60) -> str:
    """Cut and clean a user's text, so that it can stand in a message."""
    clean = "".join(c if c.isprintable() else " " for c in str(text)[: width + 1])
    return clean if len(clean) <= width else clean[: width - 1] + "…"
