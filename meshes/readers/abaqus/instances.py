"""Which cards belong to which instance."""

from meshes.errors import MeshError, damaged, quoted
from meshes.readers.abaqus.cards import Card

MOST_LINES_IN_INSTANCES = 50_000_000  # a short file could otherwise repeat a part without end


def divide(cards: list[Card]) -> tuple[list[tuple[Card, list[Card]]], list[Card]]:
    """Each instance with its part's cards and its own; and the cards outside all of them."""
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
