"""The names in a case, matched to the groups of its mesh."""

from collections.abc import Mapping, Sequence

from app.base.errors import InputError, shorten, suggestion
from meshes.domain import Group

DEFAULT = "default"
MOST_LISTED = 40  # names in one message


class Groups:
    """The regions or the boundaries of a mesh. `present` are the marks that occur in it."""

    def __init__(self, groups: Sequence[Group], present: Sequence[int], noun: str) -> None:
        self.groups, self.present, self.noun = groups, present, noun
        self._by_name: dict[str, list[Group]] = {}
        for group in groups:
            self._by_name.setdefault(group.name, []).append(group)

    def find(self, name: str) -> Group | None:
        """By its name as typed, else in any letter case, else by its number."""
        found = (
            self._by_name.get(name)
            or [group for group in self.groups if group.name.casefold() == name.casefold().strip()]
            or [group for group in self.groups if str(group.number) == name]
        )
        return found[0] if len(found) == 1 else None

    def unknown(self, name: str, place: str) -> str:
        names = [shorten(group.name) for group in self.groups]
        return (
            f'{place}: the mesh has no {self.noun} "{shorten(name)}".'
            f"{suggestion(name, names)} It has: {', '.join(names[:MOST_LISTED]) or 'none'}."
        )

    def owners(self, given: Mapping[str, object], place: str) -> dict[int, str]:
        """For every mark, the name whose value holds there. Groups that overlap must agree."""
        owner: dict[int, str] = {}
        faults, default = [], None
        for name, value in given.items():
            if name.casefold() == DEFAULT:
                default = name
            elif group := self.find(name):
                rivals = [owner.setdefault(mark, name) for mark in group.marks]
                if rival := next((rival for rival in rivals if given[rival] != value), None):
                    faults.append(f'{place}: "{name}" and "{rival}" overlap, and disagree.')
            else:
                faults.append(self.unknown(name, f"{place}.{shorten(name)}"))
        if faults:
            raise InputError("\n".join(faults))
        if default is None:
            self._require_cover(set(self.present) - set(owner), place)
        return {mark: owner.get(mark, str(default)) for mark in self.present}

    def _require_cover(self, missing: set[int], place: str) -> None:
        if not missing:
            return
        listed = [group for group in self.groups if group.listed]
        names = [shorten(group.name) for group in listed if group.marks & missing]
        lacks, parts = ("value", "cells") if self.noun == "region" else ("condition", "facets")
        if missing.difference(*(group.marks for group in listed)):
            names.append(f"the {parts} in no group")
        raise InputError(
            f"{place}: no {lacks} is given for {', '.join(names[:MOST_LISTED])}. "
            f'Name each, or add "{DEFAULT}".'
        )
