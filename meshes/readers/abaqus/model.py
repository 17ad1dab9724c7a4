"""The nodes, elements, sets and surfaces of all instances, numbered through.

Each instance is a scope, in which its part's cards are read anew. All else is the outer scope,
which reaches into an instance by `instance=NAME` or by NAME.LABEL.
"""

from collections.abc import Iterator

import numpy as np

from meshes.errors import printable, quoted
from meshes.files.blocks import AXISYMMETRIC, Block, Indices, Points, rows_by_value
from meshes.readers.abaqus.cards import Card, divide, reals, words
from meshes.readers.abaqus.keywords import GENERATING, LEFT_OUT, OPTIONS, in_full
from meshes.readers.abaqus.scope import Entity, Faces, Frame, Scope, Surface, union
from meshes.readers.abaqus.types import Shape, shape_of
from meshes.readers.guard import blaming

DISCRETE = -1  # stands for an element that is no cell


class Deck:
    """The model that the cards describe: its points, its blocks of cells and their scopes."""

    def __init__(self, cards: list[Card]) -> None:
        self.points: list[Points] = []
        self.blocks: list[Block] = []
        self.node_count = self.cell_count = 0
        self.notices: dict[str, None] = {}  # a set that keeps its order
        self.instances: dict[str, Scope] = {}
        self.outer = Scope("")
        instances, outer = divide(cards)
        for head, own in instances:
            name = head.option("name")
            if name.lower() in self.instances:
                raise head.fault(f"the instance {quoted([name])} is defined twice.")
            with blaming(head.damage):
                frame = Frame.of_instance(head)
            self.instances[name.lower()] = Scope(name)
            self._read(self.instances[name.lower()], own, frame)
        self._read(self.outer, outer, Frame())
        self.ties = [
            self._tie(card, row) for card in outer if card.keyword == "tie" for row in card.rows()
        ]

    def _read(self, scope: Scope, cards: list[Card], placement: Frame) -> None:
        """Nodes come first and elements next, since a card may refer to those of a later one."""
        system = Frame()
        for card in cards:
            with blaming(card.damage):
                self._check(card)
                if card.keyword == "system":
                    system = Frame.of_system(card)
                elif card.keyword == "node":
                    self._nodes(scope, card, system, placement)
        stages = [
            {"element": self._elements},
            {"nset": self._set, "elset": self._set},
            {"surface": self._surface},
        ]
        for stage in stages:
            for card in (card for card in cards if card.keyword in stage):
                with blaming(card.damage):
                    stage[card.keyword](scope, card)
        for card in cards:
            if card.keyword.endswith("section") and {"material", "elset"} <= card.options.keys():
                with blaming(card.damage):
                    cells = self._members(scope, "element", [card.option("elset")], card)
                scope.materials.append((card.option("material"), cells))

    def _check(self, card: Card) -> None:
        if card.keyword in GENERATING:
            raise card.fault(
                "it is not read. Import the file into Abaqus/CAE, and write it from there."
            )
        if card.keyword in LEFT_OUT:
            self.notices[f"*{card.keyword.upper()} was left out: it changes nothing here."] = None
        if unknown := sorted(card.options.keys() - OPTIONS.get(card.keyword, card.options)):
            notice = f"The options {quoted(unknown)} of *{card.keyword.upper()} were left out."
            self.notices[notice] = None

    def _nodes(self, scope: Scope, card: Card, system: Frame, placement: Frame) -> None:
        if card.options.get("system", "R").upper() != "R":
            raise card.fault("only rectangular coordinates are read. Write it from Abaqus/CAE.")
        labels, coordinates = [], []
        for line in card.lines:
            label, _, rest = line.partition(",")
            labels.append(int(label))
            coordinates.append([*reals(rest), 0.0, 0.0][:3])
        rows = np.arange(self.node_count, self.node_count + len(labels))
        scope.number("node", card, labels, rows)
        self.points.append(placement.apply(system.apply(np.reshape(coordinates, (-1, 3)))))
        self.node_count += len(labels)

    def _elements(self, scope: Scope, card: Card) -> None:
        element_type = card.option("type")
        shape = shape_of(element_type)
        if shape is None:
            labels = [int(row[0]) for row in card.rows()]
            scope.number("element", card, labels, np.full(len(labels), DISCRETE))
            self.notices[f"Elements of type {printable(element_type)} were left out."] = None
            return
        if "AX" in element_type.upper():
            self.notices[AXISYMMETRIC] = None
        records = list(_records(card, shape))
        own = scope.numbers["node"]
        nodes = [
            [
                own[int(w)] if w.isdecimal() and int(w) in own else self._node(w, card)
                for w in row[1:]
            ]
            for row in records
        ]
        rows = np.arange(self.cell_count, self.cell_count + len(records))
        scope.number("element", card, [int(row[0]) for row in records], rows)
        listed = np.array(nodes, dtype=np.int64).reshape(len(records), len(shape.to_vtk))
        self.blocks.append(Block(shape.kind, listed[:, shape.to_vtk]))
        self.cell_count += len(records)

    def _node(self, word: str, card: Card) -> int:
        """A node that an element of the assembly takes from an instance."""
        scope, label = self._enter(self.outer, word)
        if scope is self.outer or int(label) not in scope.numbers["node"]:
            raise card.fault(f"it refers to node {printable(word)}, which is not there.")
        return scope.numbers["node"][int(label)]

    def _set(self, scope: Scope, card: Card) -> None:
        entity: Entity = "node" if card.keyword == "nset" else "element"
        card.option(card.keyword)
        source = self._instance(card) if "instance" in card.options else scope
        if entity == "node" and "elset" in card.options:
            cells = self._members(source, "element", [card.option("elset")], card)
            members = union([block.nodes[rows].ravel() for block, rows in self.by_block(cells)])
        elif "generate" in card.options:
            members = source.generated(entity, card)
        else:
            members = self._members(source, entity, [w for row in card.rows() for w in row], card)
        scope.add(entity, card, members)

    def _surface(self, scope: Scope, card: Card) -> None:
        name, kind = card.option("name"), card.options.get("type", "element").lower()
        kind = in_full(kind, ("element", "node"), card.place)
        surface = Surface(name, "internal" in card.options)
        if "crop" in card.options or card.options.get("combine", "union").lower() != "union":
            notice = f"The surface {quoted([name])} is cut from others, and was left out."
            self.notices[notice] = None
        elif "combine" in card.options:
            parts = {word.lower(): word for row in card.rows() for word in row}
            for other in (self._find_surface(scope, word, card) for word in parts.values()):
                surface.faces += other.faces
                surface.nodes += other.nodes
            surface.faces = list({id(faces): faces for faces in surface.faces}.values())
            surface.nodes = list({id(nodes): nodes for nodes in surface.nodes}.values())
        elif kind == "node":
            surface.nodes = [self._members(scope, "node", [row[0] for row in card.rows()], card)]
        elif kind == "element":
            by_face: dict[str, list[str]] = {}
            for elements, *face in card.rows():
                by_face.setdefault("".join(face[:1]).upper(), []).append(elements)
            for face_name, listed in by_face.items():
                cells = self._members(scope, "element", listed, card)
                surface.faces.append(Faces(cells, face_name))
        else:
            self.notices[f"The surface {quoted([name])} is not meshed, and was left out."] = None
        scope.surfaces[name.lower()] = surface

    def _tie(self, card: Card, row: list[str]) -> tuple[Card, Surface, Surface]:
        if len(row) != 2:
            raise card.fault("a line must name two surfaces.")
        secondary, main = (self._find_surface(self.outer, word, card) for word in row)
        return card, secondary, main

    def _find_surface(self, scope: Scope, word: str, card: Card) -> Surface:
        if word.lower() not in scope.surfaces:
            scope, word = self._enter(scope, word)
        if word.lower() not in scope.surfaces:
            raise card.fault(f"there is no surface {quoted([word])}.")
        return scope.surfaces[word.lower()]

    def by_block(self, cells: Indices) -> Iterator[tuple[Block, Indices]]:
        """Yield each block that has some of the cells, with their rows in it."""
        starts = np.cumsum([0, *(len(block.nodes) for block in self.blocks)])
        cells = cells[cells != DISCRETE]
        for index, among in rows_by_value(np.searchsorted(starts, cells, "right") - 1).items():
            yield self.blocks[index], cells[among] - starts[index]

    def _instance(self, card: Card) -> Scope:
        name = card.option("instance")
        if name.lower() not in self.instances:
            raise card.fault(f"there is no instance {quoted([name])}.")
        return self.instances[name.lower()]

    def _enter(self, scope: Scope, word: str) -> tuple[Scope, str]:
        """INSTANCE.NAME, or ASSEMBLY.INSTANCE.NAME, as that instance and NAME."""
        *owners, name = word.split(".")
        if owners and owners[-1].lower() in self.instances:
            return self.instances[owners[-1].lower()], name
        return scope, word

    def _members(self, scope: Scope, entity: Entity, listed: list[str], card: Card) -> Indices:
        """Each word is a number, or the name of a set."""
        single, sets = [], []
        for word in dict.fromkeys(listed):
            owner, name = (
                (scope, word) if word.lower() in scope.sets[entity] else self._enter(scope, word)
            )
            if name.isdecimal() and int(name) in owner.numbers[entity]:
                single.append(owner.numbers[entity][int(name)])
            elif name.lower() in owner.sets[entity]:
                sets.append(owner.sets[entity][name.lower()].members)
            elif name.isdecimal():
                self.notices[f"The set at {card.place} lists {entity}s that are not there."] = None
            else:
                raise card.fault(f"there is no {entity} set {quoted([word])} before it.")
        return union([np.array(single, dtype=np.int64), *sets])


def _records(card: Card, shape: Shape) -> Iterator[list[str]]:
    """Each element's number and nodes, which may run over several lines."""
    width, record = 1 + len(shape.to_vtk), []
    for line in card.lines:
        record += words(line)
        if len(record) > width + shape.is_beam:
            break
        if len(record) >= width:
            yield record[:width]
            record = []
    if record:
        raise card.fault(f"element {printable(record[0])} does not have {width - 1} nodes.")
