"""Abaqus input files: flat, or with parts and instances as Abaqus/CAE writes them."""

from pathlib import Path

from meshes.files.blocks import Contents
from meshes.readers.abaqus.cards import read_cards
from meshes.readers.abaqus.groups import as_contents
from meshes.readers.abaqus.model import Deck


def read(path: Path) -> Contents:
    """Read an input file and those that it includes, with each instance in its place."""
    return as_contents(Deck(read_cards(path)))
