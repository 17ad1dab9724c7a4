"""What a run is about to solve, and what came of it, in words."""

from collections.abc import Iterator
from pathlib import Path

from app.base.arrays import Record
from app.base.errors import shorten
from app.case.schema import Boundary, Case
from app.case.values import ByRegion, Formula
from app.model.regions import Layout

type Line = tuple[str, str]


def _is(value: ByRegion, number: int) -> bool:
    return isinstance(value, Formula) and value.expr == number


def _text(value: ByRegion) -> str:
    if isinstance(value, Formula):
        return str(value)
    return ", ".join(f"{formula} in {shorten(name)}" for name, formula in value.items())


def _equation(case: Case) -> Iterator[Line]:
    e = case.equation
    laplace = "Δu" if _is(e.diffusivity, 1) else "∇·(a∇u)"
    left = "ρ " * (not _is(e.capacity, 1)) + "D^α u − "
    left += f"({e.kirchhoff}) " * (not _is(e.kirchhoff, 1)) + laplace
    left += " + q u" * (not _is(e.reaction, 0))
    kernel = "" if _is(e.memory, 1) else "b(t − τ) "
    right = "f" + f" − ∫₀ᵗ {kernel}{laplace} dτ" * (not _is(e.memory, 0))
    yield "Equation", f"{left} = {right},  α = {e.alpha:g}"
    if "s" in map(str, e.kirchhoff.expr.free_symbols):
        yield "  s", "‖∇u‖²" if _is(e.diffusivity, 1) else "∫ a |∇u|² dx"
    for name, value, plain in (("ρ", e.capacity, 1), ("a", e.diffusivity, 1), ("q", e.reaction, 0)):
        if not _is(value, plain):
            yield f"  {name}", _text(value)
    if kernel and not _is(e.memory, 0):
        yield "  b(t)", str(e.memory)
    for name, given in (("f", e.source), ("u(0)", e.initial)):
        yield f"  {name}", _text(given) if given else "from the exact solution" if e.exact else "0"
    if e.exact:
        yield "  exact", str(e.exact)


def _condition(part: Boundary) -> str:
    if part.transfer:
        return f"inflow = ({part.transfer}) · ({part.ambient or 0} − u)"
    return f"u = {part.value}" if part.value else f"inflow = {part.inflow}"


def describe_problem(layout: Layout) -> Iterator[Line]:
    case, domain, time = layout.case, layout.domain, layout.case.time
    yield from _equation(case)
    origin = case.mesh.file.name if case.mesh.file else case.mesh.shape
    cells = f"{domain.cell_count:,} cells ({domain.kind}, in {layout.axes}D)"
    ranks = f"{layout.comm.size} rank{'s' * (layout.comm.size > 1)}"
    yield "Mesh", f"{origin}: {cells}, degree {case.mesh.degree}, on {ranks}"
    if regions := domain.names.regions:
        yield "Regions", ", ".join(_named(region.name, region.number) for region in regions)
    for place, group in enumerate(layout.boundaries):
        parts = dict.fromkeys(_condition(layout.conditions[mark]) for mark in sorted(group.marks))
        name = _named(group.name, group.number)
        yield "" if place else "Boundaries", f"{name}: {'; in part '.join(parts)}"
    steps = (
        f"{time.steps:,} steps, {time.grid} grid" if time.steps else f"tolerance {time.tolerance:g}"
    )
    yield "Time", f"0 to {time.end:g}, {steps}, {time.scheme} scheme, {time.derivative}"


def _named(name: str, number: int | None) -> str:
    return shorten(name) + (f" ({number})" if number is not None and name != str(number) else "")


def describe_outcome(summary: Record, directory: Path | None) -> Iterator[Line]:
    final = summary["final"]
    yield (
        "Finished",
        f"t = {final['time']:g} after {summary['steps']:,} steps, in {summary['seconds']:.1f} s",
    )
    solves = summary["ksp_solves"]
    work = f"{summary['unknowns']:,} unknowns, {solves:,} KSP solve{'s' * (solves != 1)}"
    yield "Work", f"{summary['method']} method, {work}, {summary['peak_mb']:,} MB"
    norms = f"‖u‖ = {final['l2_norm']:.6g}, ‖∇u‖ = {final['gradient_norm']:.6g}"
    yield "At the end", f"{norms}, ∫u = {final['integral']:.6g}"
    for group in ("probes", "amounts"):
        if values := [f"{shorten(name)} {value:.6g}" for name, value in final[group].items()]:
            yield f"  {group}", ", ".join(values[:8]) + ", …" * (len(values) > 8)
    if errors := summary["errors"]:
        yield (
            "Greatest error",
            f"{errors['l2']:.3e} in L², {errors['gradient']:.3e} in the gradient",
        )
    if (estimate := summary["time_error_estimate"]) is not None:
        scope = "it covers time alone: app.converge gives the error in space"
        yield "Error estimate", f"{estimate:.1e} of the greatest ‖u‖; {scope}"
    if summary["warnings"]:
        yield "Warnings", f"{len(summary['warnings'])}: see above"
    if directory:
        names = ("solution.xdmf", "series.csv", "samples.csv", "summary.json", "case.toml")
        yield "Files", f"{directory}: {', '.join(n for n in names if (directory / n).exists())}"
