"""Values that the maximum principle rules out: u beyond its data, or a flow from low to high."""

from collections.abc import Iterable, Iterator

import numpy as np

from app.accuracy.times import report_times
from app.base.arrays import Array
from app.base.errors import shorten
from app.case.schema import Boundary
from app.formulas.bounds import bounds
from app.formulas.evaluate import number
from app.formulas.symbols import Expr, Opaque, varies_in_space
from app.model.regions import Regions
from app.run.run import Run
from meshes.domain import bounding_box

NOTICEABLE = 0.01  # of the range of the data, or of an amount that is read


def overshoot_in_field(run: Run, time: float, unknown: Array) -> str | None:
    if not (limits := _limits(run, time)):
        return None
    u = run.model.field.values(unknown)
    ranges = np.array(run.comm.allgather((u.min(initial=np.inf), u.max(initial=-np.inf))))
    extremes = np.array([ranges[:, 0].min(), ranges[:, 1].max()])
    return _beyond("u", extremes, np.full(2, time), *limits)


def overshoot_at_probes(run: Run) -> str | None:
    if not (limits := _limits(run, run.case.time.end)):
        return None
    times = run.series.column("time")
    read = times >= _first_read(run)
    probes = (f"probe_{name}" for name in run.case.output.probes)
    beyond = (_beyond(name, run.series.column(name)[read], times[read], *limits) for name in probes)
    return next(filter(None, beyond), None)


def backward_flow(run: Run) -> str | None:
    limits = _limits(run, run.case.time.end)
    return next(_wrong_way(run, *limits), None) if limits else None


def _limits(run: Run, time: float) -> tuple[float, float] | None:
    """Between which u must have stayed so far, if that is known."""
    regions = run.discretisation.regions
    if not _has_maximum_principle(regions):
        return None
    low, high = _range_of_data(regions, np.append(run.series.column("time"), time))
    return (low, high) if 0 < high - low < np.inf else None


def _has_maximum_principle(regions: Regions) -> bool:
    equation, formulas = regions.case.equation, regions.formulas
    if equation.exact or formulas["velocity"] or formulas["partition"] or equation.memory.expr != 0:
        return False
    loads = [*formulas["source"].values(), *formulas["reaction"].values()]
    loads += [part.inflow for part in regions.conditions.values() if part.inflow]
    return all(load.expr == 0 for load in loads)


def _outside(parts: Iterable[Boundary]) -> set[Expr]:
    """The values beyond those boundaries that are open."""
    given = (part.value or part.ambient for part in parts if not part.inflow)
    return {formula.expr if formula else number(0) for formula in given}


def _range_of_data(regions: Regions, times: Array) -> tuple[float, float]:
    """It may be too wide, and is infinite where nothing is known."""
    starts = {formula.expr for formula in regions.formulas["initial"].values()} or {number(0)}
    outside = _outside(regions.conditions.values())
    if any(varies_in_space(call) for expr in starts | outside for call in expr.atoms(Opaque)):
        return -np.inf, np.inf
    box = np.array(bounding_box(regions.domain.mesh))
    with np.errstate(all="ignore"):
        ranges = [bounds(expr, box, times[:1]) for expr in starts]
        ranges += [bounds(expr, box, times) for expr in outside]
    ends = np.concatenate([np.ravel(each) for each in ranges])
    return float(ends.min()), float(ends.max())


def _beyond(name: str, values: Array, times: Array, low: float, high: float) -> str | None:
    excess = np.maximum(low - values, values - high)
    if not excess[row := excess.argmax()] > NOTICEABLE * (high - low):
        return None
    data = f"though the data stay between {low:g} and {high:g}"
    return f"{shorten(name)} reaches {values[row]:.6g} at t = {times[row]:g}, {data}"


def _first_read(run: Run) -> float:
    """A rough start overshoots on any mesh, for a moment too short to show in a plot."""
    return min(NOTICEABLE * run.case.time.end, *filter(None, run.case.output.samples), np.inf)


def _first_amount(run: Run) -> float:
    """The greatest of all amounts up to the first report time, unless that is next to nothing."""
    boundaries, reported = run.model.boundaries, report_times(run.case)
    amounts = np.abs([run.series.column(f"amount_{name}") for name in boundaries]).max(axis=0)
    early = run.series.column("time") <= reported[reported > 0][0]
    return float(max(amounts[early].max(), NOTICEABLE * amounts.max()))


def _wrong_way(run: Run, low: float, high: float) -> Iterator[str]:
    """Nothing can enter from where the data are least, or leave to where they are greatest."""
    regions, times = run.discretisation.regions, run.series.column("time")
    for group in regions.boundaries:
        outside = _outside(regions.conditions[mark] for mark in group.marks)
        levels = {float(expr) if expr.is_number else np.nan for expr in outside}
        if levels not in ({low}, {high}):
            continue
        amounts = run.series.column(f"amount_{group.name}") * (1 if levels == {low} else -1)
        if amounts[row := amounts.argmax()] > NOTICEABLE * _first_amount(run):
            way = (
                "entered from where u is least"
                if levels == {low}
                else "left for where u is greatest"
            )
            amount = f"by t = {times[row]:.3g}, an amount of {amounts[row]:.3g}"
            yield f"{amount} has {way}, through {shorten(group.name)}"
