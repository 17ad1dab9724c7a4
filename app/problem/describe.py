"""What a run is about to solve, in words."""

from collections.abc import Iterator
from typing import Any

from app.base.errors import shorten
from app.case.schema import Boundary, Case, Equation
from app.case.values import Formula
from app.formulas.symbols import S
from app.problem.checks import as_point
from app.problem.exact import derives_source
from app.problem.regions import MOST_LISTED, Regions, shape_in_words, shape_matters
from app.runtime.terminal import Line

MOST_SHOWN = 8  # regions of one key
VISIBLE = 1e-6  # of the measure: a smaller share does not show in the digits that are printed
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def _is(value: Any, number: int) -> bool:
    return isinstance(value, Formula) and value.expr == number


def _text(value: Any) -> str:
    if isinstance(value, dict):
        parts = [f"{_text(part)} in {shorten(name)}" for name, part in value.items()]
        more = f", and {len(parts) - MOST_SHOWN:,} more" if len(parts) > MOST_SHOWN else ""
        return ", ".join(parts[:MOST_SHOWN]) + more
    return f"{value:g}" if isinstance(value, float) else str(value)


def _derivatives(equation: Equation) -> tuple[str, list[Line]]:
    """Return the derivatives' part of the left side, and what their symbols mean."""
    orders, capacities = equation.alpha, equation.capacity
    if orders is None:
        return "", []
    if not isinstance(orders, tuple):
        symbols = [("α", _text(orders))] if isinstance(orders, dict) else []
        if _is(capacities, 1):
            return "D^α u", symbols
        return "ρ D^α u", [*symbols, ("ρ", _text(capacities))]
    capacities = capacities if isinstance(capacities, tuple) else (capacities,) * len(orders)
    marks = [str(number).translate(_SUBSCRIPTS) for number in range(1, len(orders) + 1)]
    symbols = [
        (f"α{mark}, ρ{mark}", f"{_text(order)}; {_text(capacity)}")
        for mark, order, capacity in zip(marks, orders, capacities, strict=True)
    ]
    return " + ".join(f"ρ{mark} D^α{mark} u" for mark in marks), symbols


def _formula(equation: Equation, left: str) -> str:
    stands_alone, has_one_order = equation.alpha is None, not isinstance(equation.alpha, tuple)
    if equation.storage and has_one_order and not stands_alone:
        left = "D^α S"
    if equation.kernel:
        changing = "S" if stands_alone and equation.storage else "u"
        left += f"{'' if stands_alone else ' + '}∫₀ᵗ k(t − τ) ∂{changing}/∂τ dτ"
    if equation.viscosity:
        left += " − ∇·(η ∇ D^β u)"
    plain = _is(equation.diffusivity, 1) and not equation.dispersivity
    diffusion = "Δu" if plain else "∇·(a∇u)"
    kirchhoff = "" if _is(equation.kirchhoff, 1) else f"({equation.kirchhoff}) "
    left += f" − {kirchhoff}{diffusion}"
    if equation.velocity:
        left += " + ∇·(v u)"
    if not _is(equation.reaction, 0):
        left += " + q u"
    kernel = "" if _is(equation.memory, 1) else "b(t − τ) "
    right = "f" if _is(equation.memory, 0) else f"f − ∫₀ᵗ {kernel}{diffusion} dτ"
    order = f",  α = {equation.alpha:g}" if isinstance(equation.alpha, float) else ""
    return f"{left} = {right}{order}"


def _symbols(case: Case) -> Iterator[Line]:
    equation = case.equation
    if equation.storage:
        where = ", for u under the greatest order" if isinstance(equation.alpha, tuple) else ""
        yield "S", _text(equation.storage) + where
    if equation.kernel:
        yield "k(t)", _text(equation.kernel)
    if equation.viscosity:
        yield "η, β", f"{_text(equation.viscosity)}; {equation.viscosity_order or 1:g}"
    if equation.kirchhoff.expr.has(S):
        yield "s", "‖∇u‖²" if _is(equation.diffusivity, 1) else "∫ a |∇u|² dx"
    if equation.dispersivity:
        dispersion = f"|v| times {_text(equation.dispersivity)}, along and across the flow"
        yield "a", f"{_text(equation.diffusivity)}, plus {dispersion}"
    elif not _is(equation.diffusivity, 1):
        yield "a", _text(equation.diffusivity)
    if equation.velocity:
        yield "v", _text(equation.velocity)
    if not _is(equation.reaction, 0):
        yield "q", _text(equation.reaction)
    if not (_is(equation.memory, 1) or _is(equation.memory, 0)):
        yield "b(t)", str(equation.memory)
    if equation.partition:
        yield "partition", _text(equation.partition)
    absent = "from the exact solution" if equation.exact else "0"
    added = ", plus what the exact solution needs" if derives_source(case) else ""
    yield "f", _text(equation.source) + added if equation.source else absent
    yield "u(0)", _text(equation.initial) if equation.initial else absent
    if equation.has_inertia:
        yield "∂u/∂t(0)", _text(equation.initial_rate) if equation.initial_rate else absent
    if equation.exact:
        yield "exact", str(equation.exact)


def _condition(part: Boundary) -> str:
    if part.bath:
        contact = f"inflow = ({part.transfer}) · (c − u)" if part.transfer else "u = c"
        bath = f"{contact}, in a bath of volume {part.bath} that starts at c = {part.ambient or 0}"
        if part.renew:
            share, count = 100 * part.renew.share, len(part.renew.times)
            return f"{bath}; {share:g} % of it is renewed, {count:,} time{'s' * (count != 1)}"
        return bath
    if part.transfer:
        return f"inflow = ({part.transfer}) · ({part.ambient or 0} − u)"
    if part.feed or part.outflow:
        return f"fluid that enters carries {part.feed or 0}, and fluid that leaves carries u"
    return f"u = {part.value}" if part.value else f"inflow = {part.inflow}"


def _mesh(regions: Regions, degree: int) -> Iterator[Line]:
    mesh, domain, ranks = regions.case.mesh, regions.domain, regions.comm.size
    origin = mesh.file.name if mesh.file else mesh.shape
    cells = f"{domain.cell_count:,} cells ({domain.kind}, in {regions.axes}D)"
    yield "Mesh", f"{origin}: {cells}, degree {degree}, on {ranks} rank{'s' if ranks > 1 else ''}"
    if abs(domain.names.missed) > VISIBLE and not shape_matters(regions.case, domain):
        yield "Shape", shape_in_words(domain)
    if mesh.periodic:
        yield "Periodic", f"along {', '.join(mesh.periodic)}"
    if mesh.symmetry:
        yield "Symmetry", f"{mesh.symmetry}: x is the radius, and measures are of the whole body"
    if groups := domain.names.regions:
        names = [_named(group.name, group.number) for group in groups]
        more = [f"and {len(names) - MOST_LISTED:,} more"] if len(names) > MOST_LISTED else []
        source = f"; {domain.names.source}" if domain.names.source else ""
        yield "Regions", ", ".join(names[:MOST_LISTED] + more) + source


def _time(case: Case) -> str:
    time, rule = case.time, case.rule_name
    if time.is_steady:
        return "the steady state"
    grid = "the times that are listed" if isinstance(time.grid, tuple) else f"{time.grid} grid"
    steps = f"{time.steps:,} steps, {grid}" if time.steps else f"tolerance {time.tolerance:g}"
    method = "Radau IIA" if rule == "radau" else f"{time.scheme} scheme, {rule}"
    return f"0 to {time.end:g}, {steps}, {method}"


def describe_problem(regions: Regions, degree: int) -> Iterator[Line]:
    """Yield the lines that state the equation, the mesh, the conditions and the times."""
    derivatives, symbols = _derivatives(regions.case.equation)
    yield "Equation", _formula(regions.case.equation, derivatives)
    for name, meaning in (*symbols, *_symbols(regions.case)):
        yield f"  {name}", meaning
    yield from _mesh(regions, degree)
    for first, neighbours in regions.case.interface.items():
        for second, interface in neighbours.items():
            between = f"{shorten(first)} to {shorten(second)}"
            yield "Interface", f"{between}: flux = ({interface.transfer}) · (jump in u/K)"
    for place, group in enumerate(regions.boundaries):
        parts = dict.fromkeys(_condition(regions.conditions[mark]) for mark in sorted(group.marks))
        name = _named(group.name, group.number)
        yield "" if place else "Boundaries", f"{name}: {'; in part '.join(parts)}"
    for place, (name, point) in enumerate(regions.case.point.items()):
        data = {"rate": point.rate, "initial mass": point.initial}
        given = ", ".join(f"{key} = {value}" for key, value in data.items() if value)
        yield "" if place else "Points", f"{shorten(name)} at {as_point(point.at)}: {given}"
    yield "Time", _time(regions.case)


def _named(name: str, number: int | None) -> str:
    return shorten(name) + (f" ({number})" if number is not None and name != str(number) else "")
