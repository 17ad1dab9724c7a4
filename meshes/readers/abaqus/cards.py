"""The file as cards, each a keyword with its options and data, sorted by instance."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from meshes.errors import MeshError, damaged, printable, quoted
from meshes.readers.abaqus.keywords import KEYWORDS, OPTIONS, in_full, options_of
from meshes.readers.guard import companion, numbered_lines

MOST_NESTED_FILES, MOST_FILES = 8, 1000
MOST_LINES_IN_INSTANCES = 50_000_000  # a short file could otherwise repeat a part without end

_WORD = re.compile(r'(?:"[^"]*"|[^,])+')


@dataclass
class Card:
    """A keyword line with its options, and the data lines that follow it."""

    keyword: str  # in lower case and without blanks, as are the names of the options
    options: dict[str, str]
    place: str
    lines: list[str] = field(default_factory=list)

    def fault(self, text: str) -> MeshError:
        """Return an error that names this card's line and keyword."""
        return MeshError(f"{self.place}, *{printable(self.keyword.upper())}: {text}")

    def option(self, name: str) -> str:
        """Return the value of an option that the card must have."""
        if not self.options.get(name):
            raise self.fault(f'it lacks its option "{name}".')
        return self.options[name]

    def rows(self) -> Iterator[list[str]]:
        """Yield the words of each data line."""
        return filter(None, map(words, self.lines))

    def damage(self, error: Exception) -> MeshError:
        """Return the error for data of this card that could not be parsed."""
        return self.fault(f"its data are truncated or damaged ({printable(error)}).")


def words(line: str) -> list[str]:
    """Split a line at the commas outside quotation marks, and drop empty words."""
    parts = _WORD.findall(line) if '"' in line else line.split(",")
    return [word for part in parts if (word := part.replace('"', "").strip())]


def reals(line: str) -> list[float]:
    """Return a line's numbers. A blank is zero, and the exponent may be Fortran's D."""
    parts = line.lower().replace("d", "e").rstrip(", \t").split(",")
    return [float(part) if part.strip() else 0.0 for part in parts]


def read_cards(path: Path) -> list[Card]:
    """Return the cards of a file, with those of included files in their places."""
    cards: list[Card] = []
    _read_into(cards, path, [path], 0)
    if not any(card.keyword == "node" for card in cards):
        raise MeshError("it has no *NODE, so it is no Abaqus mesh.")
    return cards


def _read_into(cards: list[Card], path: Path, files: list[Path], depth: int) -> None:
    """An included file goes on where the including one stands, even in the middle of a card."""
    lines_left = list(numbered_lines(path, comment="**"))[::-1]
    while lines_left:
        number, line = lines_left.pop()
        if not line.startswith("*"):
            if cards:
                cards[-1].lines.append(line)
            continue
        parts = [line]
        while parts[-1].endswith(",") and lines_left and _holds_options(lines_left[-1][1]):
            parts.append(lines_left.pop()[1])
        card = _card("".join(parts), f"line {number}" + (f" of {path.name}" if depth else ""))
        if card.keyword != "include":
            cards.append(card)
        if card.keyword == "include" or (card.keyword in OPTIONS and "input" in card.options):
            if depth == MOST_NESTED_FILES or len(files) == MOST_FILES:
                raise card.fault(
                    f"at most {MOST_FILES} files are included, {MOST_NESTED_FILES} deep."
                )
            name = card.option("input")
            beside = path if (path.parent / name).is_file() else files[0]
            files.append(companion(beside, name))
            _read_into(cards, files[-1], files, depth + 1)


def _holds_options(line: str) -> bool:
    """Some programs end a keyword line with a comma, although data follow."""
    first = line.partition(",")[0].strip().lower()
    is_flag = first in ("gen", "generate", "internal", "unsorted")
    return not line.startswith("*") and ("=" in first or is_flag)


def _card(line: str, place: str) -> Card:
    keyword, *given = words(line)
    pairs = (option.partition("=") for option in given)
    keyword = in_full("".join(keyword[1:].lower().split()), KEYWORDS, place)
    options = {
        in_full("".join(name.lower().split()), options_of(keyword), place): value.strip()
        for name, _, value in pairs
    }
    return Card(keyword, options, place)


def divide(cards: list[Card]) -> tuple[list[tuple[Card, list[Card]]], list[Card]]:
    """Return each instance with its part's cards and its own, and the cards outside them all."""
    parts: dict[str, list[Card]] = {}
    bodies: list[tuple[Card, list[Card]]] = []
    outer: list[Card] = []
    present = outer
    for card in cards:
        if card.keyword == "part":
            present = parts[card.option("name").lower()] = []
        elif card.keyword == "instance":
            bodies.append((card, present := []))
        elif card.keyword in ("endpart", "endinstance"):
            present = outer
        else:
            present.append(card)
    keywords = {card.keyword for card in outer}
    if present is not outer or ("assembly" in keywords and "endassembly" not in keywords):
        raise damaged("it ends inside a part or the assembly")
    if not bodies:  # parts that nothing places stand where they are
        for card in (card for card in cards if card.keyword == "part"):
            name = card.option("name")
            bodies.append((Card("part", {"name": name, "part": name}, card.place), []))
    for head, _ in bodies:
        if head.option("part").lower() not in parts:
            raise head.fault(f"there is no part {quoted([head.option('part')])}.")
    sizes = {name: sum(1 + len(card.lines) for card in own) for name, own in parts.items()}
    if sum(sizes[head.option("part").lower()] for head, _ in bodies) > MOST_LINES_IN_INSTANCES:
        raise MeshError(f"its instances come to more than {MOST_LINES_IN_INSTANCES:,} lines.")
    return [(head, parts[head.option("part").lower()] + own) for head, own in bodies], outer
