"""Regions from element sets, materials and instances; boundaries from surfaces and node sets."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from meshes.errors import MeshError, quoted
from meshes.files.blocks import Block, Contents, Label, facet_block, gather, set_numbers
from meshes.files.elements import check_nodes, identify, twins
from meshes.readers.abaqus.cards import Card
from meshes.readers.abaqus.model import Deck
from meshes.readers.abaqus.scope import Faces, Scope, Set, Surface, union
from meshes.readers.abaqus.types import FACES
from meshes.reference import Indices, Points


def as_contents(deck: Deck) -> Contents:
    """Return the deck's mesh with its sets and surfaces as groups, and its tied nodes joined."""
    scopes = [*deck.instances.values(), deck.outer]
    contents = Contents(np.concatenate([np.zeros((0, 3)), *deck.points]), list(deck.blocks))
    for label, cells in _regions(scopes).items():
        for block, rows in deck.by_block(cells):
            block.groups[label] = rows
    node_sets = _named((s, n) for s in scopes for n in s.sets["node"].values())
    parts = [
        (label, nodes.members)
        for label, nodes in node_sets
        if nodes.has_card or len(nodes.members) < deck.node_count  # "*NODE, NSET=Nall" is no side
    ]
    for label, surface in _named((s, f) for s in scopes for f in s.surfaces.values()):
        contents.blocks += [b for faces in surface.faces for b in _facets(deck, faces, label)]
        parts += [(label, nodes) for nodes in surface.nodes]
    contents.node_sets, contents.notices = gather(parts), list(deck.notices)
    if deck.ties:
        check_nodes(contents)
        pairs = [_tied(deck, contents.points, *tie) for tie in deck.ties]
        contents = identify(contents, np.concatenate(pairs))
    return contents


def _named[Item: (Set, Surface)](items: Iterable[tuple[Scope, Item]]) -> list[tuple[Label, Item]]:
    """A name stands for all that bear it. If several instances have it, INSTANCE.NAME is one's.

    The assembly's own name hides those of the instances.
    """
    shown = [(scope, item) for scope, item in items if not item.internal]
    bearers = Counter(item.name.lower() for _, item in shown)
    outer = {item.name.lower() for scope, item in shown if not scope.name}
    spelling = {item.name.lower(): item.name for _, item in shown}
    labelled = []
    for scope, item in shown:
        key = item.name.lower()
        if not scope.name or key not in outer:
            labelled.append((Label(spelling[key]), item))
        if scope.name and bearers[key] > 1:
            labelled.append((Label(f"{scope.name}.{item.name}"), item))
    return labelled


def _regions(scopes: list[Scope]) -> dict[Label, Indices]:
    """Materials and instances are regions too, where no set has their name."""
    sets = _named((scope, cells) for scope in scopes for cells in scope.sets["element"].values())
    # Stored runs hold their columns in this order.
    sets.sort(key=lambda pair: not pair[1].has_card)
    regions = gather((label, cells.members) for label, cells in sets)
    materials = [(Label(name), cells) for scope in scopes for name, cells in scope.materials]
    instances = [
        (Label(scope.name), np.fromiter(scope.numbers["element"].values(), dtype=np.int64))
        for scope in scopes
        if scope.name
    ]
    for more in (materials, instances if len(instances) > 1 else []):
        taken = {label.name.lower() for label in regions}
        regions |= gather(pair for pair in more if pair[0].name.lower() not in taken)
    return regions


def _facets(deck: Deck, faces: Faces, label: Label) -> Iterator[Block]:
    if not faces.face:
        yield from _free_faces(deck, faces.elements, label)
        return
    numbered = re.fullmatch(r"(?:S|E|END)([1-6])", faces.face)
    for block, rows in deck.by_block(faces.elements):
        if faces.face in ("SPOS", "SNEG"):  # a side of a shell is the shell
            yield Block(block.kind, block.nodes[rows], {label: np.arange(len(rows))})
        elif numbered and int(numbered[1]) <= len(FACES[block.kind]):
            corners = FACES[block.kind][int(numbered[1]) - 1]
            yield facet_block(block.nodes[rows][:, corners], label)
        else:
            raise MeshError(
                f"the surface {quoted([label.name])} names the face {quoted([faces.face])}, "
                f"which a {block.kind} does not have."
            )


def _free_faces(deck: Deck, elements: Indices, label: Label) -> Iterator[Block]:
    """The faces of the elements that no other element shares."""

    def faces(cells: Indices) -> dict[int, Indices]:
        """By their number of corners."""
        blocks = ((b.nodes[rows], FACES[b.kind]) for b, rows in deck.by_block(cells))
        return gather((len(face), nodes[:, face]) for nodes, listed in blocks for face in listed)

    everywhere = faces(np.arange(deck.cell_count))
    for width, own in faces(elements).items():
        mine, all_numbers = np.split(set_numbers(np.vstack([own, everywhere[width]])), [len(own)])
        yield facet_block(own[np.bincount(all_numbers)[mine] == 1], label)


def _tied(deck: Deck, points: Points, card: Card, secondary: Surface, main: Surface) -> Indices:
    """The pairs of nodes that a tie joins. It is exact only where the two meshes match."""

    def corners(surface: Surface) -> Indices:
        blocks = [b for faces in surface.faces for b in _facets(deck, faces, Label(surface.name))]
        return union([*surface.nodes, *(block.corners.ravel() for block in blocks)])

    first, second = sorted((corners(secondary), corners(main)), key=len)
    fewer, more = points[first], points[second]
    rows = twins(fewer, more) if len(first) else np.array([-1])
    low, high = fewer.min(axis=0, initial=np.inf), fewer.max(axis=0, initial=-np.inf)
    between = ((low <= more) & (more <= high)).all(axis=1)
    between[rows[rows >= 0]] = False  # what is left would hang on a face of the other side
    quadratic = any(block.degree > 1 for block in deck.blocks)
    if (rows < 0).any() or between.any() or quadratic:
        raise card.fault(
            f"{quoted([secondary.name, main.name])} can be tied only where linear elements meet "
            "node to node. Merge the instances in Abaqus/CAE, and mesh them as one."
        )
    return np.column_stack([first, second[rows]])
