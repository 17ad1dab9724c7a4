"""What one instance, or the assembly, calls its nodes, elements, sets and surfaces."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from meshes.blocks import Indices
from meshes.readers.abaqus.cards import Card

type Entity = Literal["node", "element"]
_SET_OPTION: dict[Entity, str] = {"node": "nset", "element": "elset"}


@dataclass
class Set:
    name: str
    internal: bool
    has_card: bool  # or else it is named only in an option of *NODE or *ELEMENT
    parts: list[Indices] = field(default_factory=list)

    @property
    def members(self) -> Indices:
        self.parts = [union(self.parts)]
        return self.parts[0]


class Faces(NamedTuple):
    elements: Indices
    face: str  # such as "S3"; empty for all free faces


@dataclass
class Surface:
    name: str
    internal: bool
    faces: list[Faces] = field(default_factory=list)
    nodes: list[Indices] = field(default_factory=list)


@dataclass
class Scope:
    """Names are kept in lower case, since Abaqus does not tell cases apart."""

    name: str
    numbers: dict[Entity, dict[int, int]] = field(
        default_factory=lambda: {"node": {}, "element": {}}
    )
    sets: dict[Entity, dict[str, Set]] = field(default_factory=lambda: {"node": {}, "element": {}})
    surfaces: dict[str, Surface] = field(default_factory=dict)
    materials: list[tuple[str, Indices]] = field(default_factory=list)

    def add(self, entity: Entity, card: Card, members: Indices) -> None:
        """To the set that the card names, if it names one."""
        if name := card.options.get(_SET_OPTION[entity]):
            found = self.sets[entity].setdefault(
                name.lower(), Set(name, "internal" in card.options, card.keyword != entity)
            )
            found.parts.append(members)

    def number(self, entity: Entity, card: Card, labels: list[int], rows: Indices) -> None:
        """Record which row of the whole model each of the card's labels stands for."""
        numbers = self.numbers[entity]
        for label, row in zip(labels, rows.tolist(), strict=True):
            if label in numbers:
                raise card.fault(f"{entity} {label} is defined twice.")
            numbers[label] = row
        self.add(entity, card, rows)


def union(parts: list[Indices]) -> Indices:
    return np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *parts]))


def generated(numbers: dict[int, int], card: Card) -> Indices:
    """Those of first, first + step, … last that exist."""
    members = []
    for row in card.rows():
        first, last, step = map(int, [*row, "1"][:3])
        wanted = range(first, last + 1, step)
        fewer = wanted if (last - first) // step < len(numbers) else numbers
        members += [numbers[label] for label in fewer if label in wanted and label in numbers]
    return np.array(members, dtype=np.int64)
