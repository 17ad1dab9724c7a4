"""A formula's text as tokens, with the symbols of a printed paper turned into plain ones."""

import re
import unicodedata
from typing import NamedTuple

from app.base.errors import InputError, shorten

MAX_LENGTH = 10_000

_SIGNS = str.maketrans("−–‐‑·⋅×∗∙•÷∕[]", "----******//()", "\u200b\u2061\ufeff")
_RAISED = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻]+")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[-+*/^(),])|(?P<other>\S))"
)
_ADVICE = {
    **dict.fromkeys("<>=≤≥", "For a condition use step: step(0.5 - x) is 1 where x < 0.5."),
    **dict.fromkeys("{}", "Use round brackets."),
    "√": "Write sqrt(...).",
    "|": "Write abs(...).",
    "\\": "Write names without a backslash.",
}


class Token(NamedTuple):
    """A number, a name or a sign. `spaced` tells whether a space stands before it."""

    kind: str
    text: str
    spaced: bool = False


END = Token("end", "")


def plain_name(name: str) -> str:
    """Spell out a lone Greek letter: α is alpha, and Γ is Gamma."""
    name = unicodedata.normalize("NFKC", name)
    words = unicodedata.name(name, "").split() if len(name) == 1 else []
    if words[:1] != ["GREEK"]:
        return name
    spelt = words[-1].lower().replace("lamda", "lambda")
    return spelt.capitalize() if "CAPITAL" in words else spelt


def folded(name: str) -> str:
    """Return the form in which names are compared: "Γ", "Gamma" and "gamma" share one."""
    return plain_name(name).casefold()


def tokenize(text: str) -> list[Token]:
    """Cut a formula into tokens, of which the last is END."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    text = _RAISED.sub(lambda raised: f"^({raised[0]})", text)
    text = unicodedata.normalize("NFKC", text).translate(_SIGNS).strip()
    tokens = []
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        word = match[kind]
        if kind == "other":
            advice = _ADVICE.get(word, "")
            raise InputError(f'"{shorten(word)}" has no meaning in a formula. {advice}'.strip())
        word = plain_name(word) if kind == "name" else word.replace("**", "^")
        tokens.append(Token(kind, word, match[0][0].isspace()))
    return [*tokens, END]
