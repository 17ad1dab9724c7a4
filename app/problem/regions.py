"""Which formula holds where: a case, laid on the regions and boundaries of its mesh."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

from app.base.arrays import listed
from app.base.errors import InputError, shorten, suggestion
from app.case.parameters import leaves
from app.case.schema import Boundary, Case, named_formulas
from app.case.values import Formula, constant
from app.case.warnings import case_warnings
from app.formulas.symbols import GRADIENT, SPACE, spelt_variables
from app.problem.coefficients import Coefficient, Subdomain, mapped, with_values
from app.problem.probes import Probe, locate_probes
from app.stepping.laws import Derivative
from meshes.domain import INSIDE, Domain, Group
from meshes.interfaces import Interfaces, Pair
from meshes.shapes import ROUND

type ByMark[V] = dict[int, V]

# Every other key of [equation] has one formula for each region.
_NOT_BY_REGION = ("alpha", "capacity", "kirchhoff", "memory", "exact", "viscosity_order")
DEFAULT = "default"
NOTICEABLE_SHAPE = 0.01  # of the measure
MOST_LISTED = 40  # names in one message


class CaputoTerm(NamedTuple):
    """One term ρ D^α u has these α and ρ."""

    orders: ByMark[float]
    capacities: ByMark[Formula]


class Leading(NamedTuple):
    """A region's greatest order with its capacities added up, or a kernel that stands alone.

    Under a storage that is not linear, the capacity is a usual slope of that.
    """

    law: Derivative
    capacity: Formula


class Bath(NamedTuple):
    """A bath is a well-stirred volume outside some boundaries."""

    name: str
    marks: frozenset[int]  # of the facets that it wets
    condition: Boundary

    @property
    def volume(self) -> float:
        """This is V."""
        assert self.condition.bath
        return float(self.condition.bath.expr)

    @property
    def start(self) -> float:
        """This is its value at t = 0."""
        return float(self.condition.ambient.expr if self.condition.ambient else 0)


class Point(NamedTuple):
    """A point of the case lies in this cell."""

    place: Subdomain
    located: Probe


class Regions:
    """The regions lay a case on its mesh, check it there, and report all faults together.

    What an `earlier` one has found on the same mesh is not searched for again.
    """

    def __init__(
        self,
        case: Case,
        domain: Domain,
        checks: Iterable[Callable[["Regions"], None]],
        earlier: "Regions | None" = None,
    ) -> None:
        """The `checks` see an empty value for whatever has a fault already."""
        self.case, self.domain, self.comm = case, domain, domain.mesh.comm
        self.varied = case._varied  # the value of each parameter that is kept as a symbol
        self.axes = int(domain.mesh.geometry.dim)
        self.notices = [*domain.names.notices, *case_warnings(case), *_of_the_shape(case, domain)]
        self.marks = domain.present_regions
        self._regions = _Groups(domain.names.regions, self.marks, "region")
        self._boundaries = _Groups(domain.names.boundaries, list(domain.outer_facets), "boundary")
        self._interfaces: Interfaces | None = earlier._interfaces if earlier else None
        self._faults = list(self._missing_axes())
        self.formulas: dict[str, ByMark[Formula]] = {
            key: {} for key, _ in case.equation if key not in _NOT_BY_REGION
        }
        self.derivatives: list[CaputoTerm] = []
        self.leading: ByMark[Leading] = {}  # found by the checks, as that can fail
        self.baths: list[Bath] = []
        self.contacts: dict[Pair, Formula] = {}
        self.probes: dict[str, Probe] = {}
        self.points: dict[str, Point] = {}
        for key in self.formulas:
            with self._collecting():
                self.formulas[key] = self._by_region(f"equation.{key}", getattr(case.equation, key))
        self.integrands: dict[str, ByMark[Formula]] = {}
        for name, given in case.output.integrals.items():
            with self._collecting():
                self.integrands[name] = self._by_region(f"output.integrals.{shorten(name)}", given)
        with self._collecting():
            self.derivatives = list(self._derivatives())
        with self._collecting():
            self.conditions, self.baths = self._conditions()
            self.boundaries = self._reported()
        with self._collecting():
            self.contacts = self._contacts()
        with self._collecting():
            self.probes = self._probes(earlier)
        with self._collecting():
            self.points = self._points()
        for check in checks:
            with self._collecting():
                check(self)
        if self._faults:
            raise InputError("\n".join([*self._faults, *domain.names.notices]))

    @contextmanager
    def _collecting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._faults.append(str(error))

    @property
    def interfaces(self) -> Interfaces:
        """The interfaces are found on demand, as that takes a pass over all facets."""
        self._interfaces = self._interfaces or Interfaces(self.domain)
        return self._interfaces

    @property
    def inlets(self) -> list[Group]:
        """These have an inflow and an amount: the boundaries, and the points that have a rate."""
        rated = (name for name, part in self.case.point.items() if part.rate)
        marks = {name: frozenset({self.points[name].place.boundary or 0}) for name in rated}
        return self.boundaries + [Group(name, None, own) for name, own in marks.items()]

    @property
    def jumps(self) -> frozenset[Pair]:
        """u jumps between these regions, which are listed in both orders."""
        partition = self.formulas["partition"]
        pairs = self.interfaces.touching if partition else ()
        unlike = {(a, b) for a, b in pairs if partition[a].general != partition[b].general}
        return self.cuts | unlike

    @property
    def cuts(self) -> frozenset[Pair]:
        """Even u/K jumps between these regions, which are listed in both orders."""
        return frozenset(pair for a, b in self.contacts for pair in ((a, b), (b, a)))

    def numeric(self, coefficient: Coefficient) -> Coefficient:
        """Return the coefficient with the values of the varied parameters put in."""
        return mapped(coefficient, lambda _, c: with_values(c, self.varied))

    def wet_region(self, marks: frozenset[int]) -> int:
        """Return a region that has outer facets with these marks."""
        return next(region for region, mark in self.domain.outer_places if mark in marks)

    def _missing_axes(self) -> Iterator[str]:
        integrals = self.case.output.integrals.items()
        reported = ((f"output.integrals.{n}", f) for n, given in integrals for f in leaves(given))
        for key, formula in (*named_formulas(self.case), *reported):
            for axis in (*SPACE[self.axes :], *GRADIENT[self.axes :]):
                if axis in spelt_variables(formula.expr):
                    yield f"{key}: it uses {axis}, but the mesh is {self.axes}D."

    def _by_region(self, key: str, value: Any) -> ByMark[Any]:
        if not isinstance(value, dict):
            return {} if value is None else dict.fromkeys(self.marks, value)
        owners = self._regions.owners(value, key)
        return {mark: value[name] for mark, name in owners.items()}

    def _derivatives(self) -> Iterator[CaputoTerm]:
        orders, capacities = self.case.equation.alpha, self.case.equation.capacity
        orders = () if orders is None else listed(orders)
        capacities = capacities if isinstance(capacities, tuple) else (capacities,) * len(orders)
        if self.case.time.is_steady:  # all orders have the same states, and 1 gets there soonest
            orders = (1.0,) * len(orders)
            if self.case.equation.storage:  # it must stand alone under the greatest order
                orders, capacities = (1.0,), (constant(1),)
        for order, capacity in zip(orders, capacities, strict=True):
            yield CaputoTerm(
                self._by_region("equation.alpha", order),
                self._by_region("equation.capacity", capacity),
            )

    def _conditions(self) -> tuple[ByMark[Boundary], list[Bath]]:
        given, exact = dict(self.case.boundary), self.case.equation.exact
        if (exact or not given) and DEFAULT not in map(str.casefold, given):
            given[DEFAULT] = Boundary.model_construct(value=exact or constant(0))
        owners, baths = self._boundaries.owners(given, "boundary"), []
        for name, part in given.items():
            group = self._boundaries.find(name)
            closed = part.inflow and part.inflow.expr == 0
            if group and not group.marks & owners.keys() and not closed:
                raise InputError(
                    f"boundary.{shorten(name)}: it lies on the axis of symmetry, which is inside "
                    "the body and takes no condition."
                )
            if part.bath and (wet := frozenset(mark for mark in owners if owners[mark] == name)):
                baths.append(Bath(group.name if group else DEFAULT, wet, part))
        return {mark: given[name] for mark, name in owners.items()}, baths

    def _reported(self) -> list[Group]:
        """Return the named boundaries, and then as "default" whatever none of them holds."""
        present = frozenset(self.conditions)
        named = [self._boundaries.find(name) for name in self.case.boundary]
        reported = [
            group._replace(marks=group.marks & present)
            for group in self._boundaries.groups
            if (group.listed or group in named) and group.marks & present
        ]
        rest = present.difference(*(group.marks for group in reported))
        return [*reported, Group(DEFAULT, None, rest)] if rest else reported

    def _contacts(self) -> dict[Pair, Formula]:
        """Return the transfer of each interface that has a contact resistance."""
        contacts: dict[Pair, Formula] = {}
        for first, neighbours in self.case.interface.items():
            for second, interface in neighbours.items():
                place = f"interface.{shorten(first)}.{shorten(second)}"
                for a, b in self._meeting(first, second, place):
                    if (a, b) in contacts or (b, a) in contacts:
                        raise InputError(f"{place}: this interface is given twice.")
                    contacts[a, b] = interface.transfer
        return contacts

    def _meeting(self, first: str, second: str, place: str) -> list[Pair]:
        sides = []
        for name in (first, second):
            if (group := self._regions.find(name)) is None:
                raise InputError(self._regions.unknown(name, place))
            sides.append(group.marks)
        if sides[0] & sides[1]:
            raise InputError(f"{place}: the regions overlap, so they have no interface.")
        if pairs := sorted(self.interfaces.touching.intersection(product(*sides))):
            return pairs
        raise InputError(f"{place}: these regions do not touch.")

    def _probes(self, earlier: "Regions | None") -> dict[str, Probe]:
        wanted = self.case.output.probes
        if earlier and earlier.case.output.probes == wanted:
            self._probe_notices: list[str] = earlier._probe_notices
            found = earlier.probes
        else:
            self._probe_notices = []
            found = locate_probes(self.domain, wanted, self._probe_notices)
        self.notices += self._probe_notices
        return found

    def _points(self) -> dict[str, Point]:
        """Locate the points, and give them negative marks, which no facet has."""
        taken = {DEFAULT, *(group.name.casefold() for group in self._boundaries.groups)}
        for name, part in self.case.point.items():
            if part.rate and name.casefold() in taken:
                raise InputError(
                    f"point.{shorten(name)}: a boundary has this name, and so its columns. "
                    "Choose another."
                )
        places = {name: part.at for name, part in self.case.point.items()}
        found = locate_probes(self.domain, places, self.notices, "point.{}.at")
        return {
            name: Point(Subdomain(probe.region, INSIDE - number, point=places[name]), probe)
            for number, (name, probe) in enumerate(found.items(), 1)
        }


def shape_matters(case: Case, domain: Domain) -> bool:
    """Return whether what straight cells miss of a curved body is worth a warning."""
    is_built_in = case.mesh.file is None and case.mesh.shape in ROUND  # the estimates count it
    noticeable = min(NOTICEABLE_SHAPE, case.accuracy.tolerance or 1)
    return not is_built_in and abs(domain.names.missed) > noticeable


def shape_in_words(domain: Domain) -> str:
    """Return what straight cells miss of a curved body."""
    share = domain.names.missed
    much = f"{100 * abs(share):.2g} % {'greater' if share > 0 else 'smaller'}"
    return f"if the straight cells stand for a curved boundary, the true measure is about {much}"


def _of_the_shape(case: Case, domain: Domain) -> Iterator[str]:
    if shape_matters(case, domain):
        yield (
            f"The mesh is faceted: {shape_in_words(domain)}. Results may be off by as much, which "
            "no error estimate counts. Make it with curved cells, or with more on its boundary."
        )


def _grouped(groups: Iterable[Group], key: Callable[[Group], str]) -> dict[str, list[Group]]:
    found: dict[str, list[Group]] = {}
    for group in groups:
        found.setdefault(key(group), []).append(group)
    return found


class _Groups:
    """The regions or the boundaries of a mesh. `present` are the marks that occur in it."""

    def __init__(self, groups: Sequence[Group], present: Sequence[int], noun: str) -> None:
        self.groups, self.present, self.noun = groups, present, noun
        self._by_name = _grouped(groups, lambda group: group.name)
        self._in_any_case = _grouped(groups, lambda group: group.name.casefold())
        self._by_number = _grouped(groups, lambda group: str(group.number))

    def find(self, name: str) -> Group | None:
        """Find a group by its name as typed, else in any letter case, else by its number."""
        found = (
            self._by_name.get(name)
            or self._in_any_case.get(name.casefold().strip())
            or self._by_number.get(name, [])
        )
        return found[0] if len(found) == 1 else None

    def unknown(self, name: str, place: str) -> str:
        names = [shorten(group.name) for group in self.groups]
        return (
            f'{place}: the mesh has no {self.noun} "{shorten(name)}".'
            f"{suggestion(name, names)} It has: {', '.join(names[:MOST_LISTED]) or 'none'}."
        )

    def owners(self, given: Mapping[str, object], place: str) -> dict[int, str]:
        """Return for each mark the name whose value holds there. Overlapping groups must agree."""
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
        shown = [group for group in self.groups if group.listed]
        names = [shorten(group.name) for group in shown if group.marks & missing]
        lacks, parts = ("value", "cells") if self.noun == "region" else ("condition", "facets")
        if missing.difference(*(group.marks for group in shown)):
            names.append(f"the {parts} in no group")
        raise InputError(
            f"{place}: no {lacks} is given for {', '.join(names[:MOST_LISTED])}. "
            f'Name each, or add "{DEFAULT}".'
        )
