"""One instance, or the assembly: where it puts its points, and what it calls its parts."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Self

import numpy as np

from meshes.files.blocks import Indices, Points
from meshes.readers.abaqus.cards import Card, reals

type Entity = Literal["node", "element"]
_SET_OPTION: dict[Entity, str] = {"node": "nset", "element": "elset"}


class Frame(NamedTuple):
    """The rigid motion x ↦ rotation · x + shift."""

    rotation: Points = np.eye(3)
    shift: Points = np.zeros(3)

    def apply(self, points: Points) -> Points:
        """Move points that are given as rows."""
        return np.asarray(points @ self.rotation.T + self.shift)

    @classmethod
    def of_instance(cls, card: Card) -> Self:
        """Read an *INSTANCE: a translation, and then a turn about the axis from a to b."""
        rows = [reals(line) for line in card.lines]
        if not rows or len(rows[0]) > 3:
            rows.insert(0, [])
        shift = _padded(rows[0], 3)
        *axis, degrees = _padded(rows[1] if len(rows) > 1 else [], 7)
        a, b = np.reshape(axis, (2, 3))
        if degrees == 0:
            return cls(shift=shift)
        from scipy.spatial.transform import Rotation

        rotation = Rotation.from_rotvec(degrees * _unit(b - a, card), degrees=True).as_matrix()
        # A quarter turn must keep a plane mesh plane, and its sides on the axes.
        rotation[np.abs(rotation) < 1e-15] = 0
        return cls(rotation, rotation @ (shift - a) + a)

    @classmethod
    def of_system(cls, card: Card) -> Self:
        """Read a *SYSTEM: the origin a, a point b on the x axis, and a point c in the xy plane."""
        if not card.lines:
            return cls()
        first = reals(card.lines[0])
        if len(first) <= 3:
            return cls(shift=_padded(first, 3))
        a, b = _padded(first, 6).reshape(2, 3)
        if len(card.lines) > 1:
            x = _unit(b - a, card)
            z = _unit(np.cross(x, _padded(reals(card.lines[1]), 3) - a), card)
        else:
            x, z = _unit((b - a) * [1, 1, 0], card), np.array([0.0, 0, 1])
        return cls(np.column_stack([x, np.cross(z, x), z]), a)


def _padded(values: list[float], count: int) -> Points:
    return np.array([*values, *[0.0] * count][:count])


def _unit(vector: Points, card: Card) -> Points:
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise card.fault("its points give no direction.")
    return np.asarray(vector / length)


@dataclass
class Set:
    """A named set of nodes or of elements, to which several cards may add."""

    name: str
    internal: bool
    has_card: bool  # or else it is named only in an option of *NODE or *ELEMENT
    parts: list[Indices] = field(default_factory=list)

    @property
    def members(self) -> Indices:
        """Return the rows in the whole model, sorted and each once."""
        self.parts = [union(self.parts)]
        return self.parts[0]


class Faces(NamedTuple):
    """The same face of each of some elements."""

    elements: Indices
    face: str  # such as "S3"; empty for all free faces


@dataclass
class Surface:
    """A *SURFACE, which is made of faces of elements or of nodes."""

    name: str
    internal: bool
    faces: list[Faces] = field(default_factory=list)
    nodes: list[Indices] = field(default_factory=list)


@dataclass
class Scope:
    """The labels and names of an instance, in lower case: Abaqus does not tell cases apart."""

    name: str
    numbers: dict[Entity, dict[int, int]] = field(
        default_factory=lambda: {"node": {}, "element": {}}
    )
    sets: dict[Entity, dict[str, Set]] = field(default_factory=lambda: {"node": {}, "element": {}})
    surfaces: dict[str, Surface] = field(default_factory=dict)
    materials: list[tuple[str, Indices]] = field(default_factory=list)

    def add(self, entity: Entity, card: Card, members: Indices) -> None:
        """Add the members to the set that the card names, if it names one."""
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

    def generated(self, entity: Entity, card: Card) -> Indices:
        """Return the rows of those labels first, first + step, … last that exist."""
        numbers, members = self.numbers[entity], []
        for row in card.rows():
            first, last, step = map(int, [*row, "1"][:3])
            wanted = range(first, last + 1, step)
            fewer = wanted if (last - first) // step < len(numbers) else numbers
            members += [numbers[label] for label in fewer if label in wanted and label in numbers]
        return np.array(members, dtype=np.int64)


def union(parts: list[Indices]) -> Indices:
    """Return the values of all the parts, sorted and each once. There may be no parts."""
    return np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *parts]))
