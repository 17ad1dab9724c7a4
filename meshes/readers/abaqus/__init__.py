"""Abaqus input files: flat, or with parts and instances as Abaqus/CAE writes them."""

from pathlib import Path

from meshes.blocks import Contents
from meshes.readers.abaqus.cards import read_cards
from meshes.readers.abaqus.groups import as_contents
from meshes.readers.abaqus.model import Model


def read(path: Path) -> Contents:
    return as_contents(Model(read_cards(path)))
