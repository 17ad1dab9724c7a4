"""Warnings that a mesh is too coarse for the run on it. They cost next to nothing.

Overshoots and backward amounts are judged only where the maximum principle holds. Beside a
front or a sudden boundary value, u undershoots at first by up to a quarter of the jump.
"""

from collections.abc import Iterable

import numpy as np

from app.accuracy.cells import Cells, materials_at
from app.accuracy.doubts import doubtful_totals
from app.accuracy.fronts import holds_front, too_wide
from app.accuracy.hidden import HiddenData, may_hide_data
from app.accuracy.jumps import cutting_keys
from app.accuracy.times import report_times
from app.base.arrays import Array
from app.base.errors import shorten
from app.case.schema import Boundary
from app.case.values import FOREVER
from app.formulas.bounds import bounds
from app.formulas.evaluate import number
from app.formulas.symbols import Expr, Opaque, varies_in_space
from app.outputs.kinds import AMOUNT, EXTREMES, PROBE, Output
from app.outputs.reports.peaks import peak_of
from app.problem.regions import Regions
from app.run.run import Run
from app.run.system_run import Block
from app.runtime.parallel import greatest
from app.stepping.steps import naming
from meshes.domain import Group, bounding_box

SOME_CELLS = 300  # on each rank, that tell whether all of them are worth a look
NEARLY = 0.25  # of the width at which a cell is too wide: the others may be that much wider
THIN, OVERSHOOTS = "A front is thinner than its cell", "The solution overshoots"
HIDDEN = "Some data are narrower than a cell"
BACKWARD = "An undershoot reaches the amounts"
TRACE = 1e-4  # of the mass: amounts that stay below it are next to nothing
NOTICEABLE = 0.01  # of the range of the data, or of an amount that is read


class ResolutionCheck:
    """The check looks at the data at once, and at u at the first report time and at the end."""

    def __init__(self, run: Run) -> None:
        self.run, times = run, report_times(run.case)
        reached = run.series.column("time")[-1]
        self._pending = [t for t in sorted({times[times > 0][0], times[-1]})[::-1] if t > reached]
        self._cutting = [] if run.case.accuracy.tolerance else cutting_keys(run.case, run.domain)
        if keys := self._cutting:
            run.warn(
                f"{', '.join(keys)}: a step() jumps inside cells, so the error falls only slowly "
                "with their size. Put nodes on the jump, with regions or mesh.layers, or set "
                "accuracy.tolerance."
            )

    def record(self, steps: Block) -> None:
        """Warn of thin fronts and overshoots, if these steps hold a time to look at."""
        while self._pending and (step := steps.holding(self._pending[-1])):
            with naming(step):
                time, kappa = self._pending.pop(), step.kappa
                unknown = self.run.field_at(step, time)
                self._warn_once(THIN, self._of_fronts(time, unknown, kappa))
                self._warn_once(HIDDEN, self._of_data(time, unknown, kappa))
                self._warn_once(OVERSHOOTS, _overshoot_in_field(self.run, time, unknown))

    def finish(self) -> None:
        """Warn of probes and amounts that the maximum principle rules out, and of lost data."""
        for _, sentence in doubtful_totals(self.run.model):
            self.run.warn(sentence)
        if integrals := self.run.series.on_mesh.integrals:
            for doubt in integrals.doubts():
                self.run.warn(doubt)
        if limits := _limits(self.run, self.run.case.time.end):
            self._warn_once(OVERSHOOTS, _overshoot_at_probes(self.run, *limits))
            self._warn_once(OVERSHOOTS, _overshoot_in_a_peak(self.run, *limits))
            self._warn_once(BACKWARD, _backward_flow(self.run, *limits))

    def _warn_once(self, subject: str, detail: str | None) -> None:
        if detail and not any(warning.startswith(subject) for warning in self.run.warnings):
            change = "lower" if self.run.case.accuracy.tolerance else "set"
            self.run.warn(f"{subject}: {detail}. Refine the mesh, or {change} accuracy.tolerance.")

    def _of_data(self, time: float, unknown: Array, kappa: float) -> str | None:
        run = self.run
        if run.case.accuracy.tolerance or not may_hide_data(run.model):
            return None
        cells = Cells(run.domain, run.case.mesh.symmetry)
        field = cells.field(run.function(unknown))
        then = materials_at(run.model, cells, time, kappa, field.nodal)
        found = HiddenData(run.model, cells, field, then, time).shares()
        keys = {key for key, shares in found if greatest(run.comm, shares) > NOTICEABLE}
        keys -= set(self._cutting)
        return f"those of {', '.join(sorted(keys))}, so u near them is wrong" if keys else None

    def _of_fronts(self, time: float, unknown: Array, kappa: float) -> str | None:
        run, domain = self.run, self.run.domain
        degree, u = run.discretisation.degree, run.function(unknown)
        for stride in (1 + len(domain.serial) // SOME_CELLS, 1):
            cells = Cells(domain, run.case.mesh.symmetry, stride)
            field = cells.field(u)
            materials = materials_at(run.model, cells, time, kappa, field.nodal)
            widths = too_wide(cells, degree, materials)
            if greatest(run.comm, widths) < NEARLY:
                return None
        widths *= holds_front(cells, field, cells.field(run.function(run.initial_field())))
        own = zip(widths, materials.reach, cells.widths, strict=True)
        worst, reach, width = max(run.comm.allgather(max(own, default=(0, 0, 0))))
        if worst <= 1:
            return None
        return (
            f"by t = {time:g} diffusion has reached {reach:.2g}, and the cell is {width:.2g} wide. "
            "Inflows, amounts and u near it are wrong"
        )


def _overshoot_in_field(run: Run, time: float, unknown: Array) -> str | None:
    if not (limits := _limits(run, time)):
        return None
    u = run.model.field.values(unknown)
    ranges = np.array(run.comm.allgather((u.min(initial=np.inf), u.max(initial=-np.inf))))
    extremes = np.array([ranges[:, 0].min(), ranges[:, 1].max()])
    return _beyond("u", extremes, np.full(2, time), *limits)


def _overshoot_at_probes(run: Run, *limits: float) -> str | None:
    times = run.series.column("time")
    # A rough start overshoots on any mesh, for a moment too short to show in a plot.
    read = times >= min([NOTICEABLE * run.case.time.end, *filter(None, run.case.output.samples)])
    probes = (Output(PROBE, name).name for name in run.case.output.probes)
    beyond = (_beyond(name, run.series.column(name)[read], times[read], *limits) for name in probes)
    return next(filter(None, beyond), None)


def _overshoot_in_a_peak(run: Run, *limits: float) -> str | None:
    assert run.plan
    if (column := EXTREMES[0].stem) not in run.series.columns.peaks:
        return None
    value, time, _ = peak_of(run.series, column, run.plan.grid)
    return _beyond(f"the peak of {column}", np.array([value]), np.array([time]), *limits)


def _limits(run: Run, time: float) -> tuple[float, float] | None:
    """Return the values between which u must have stayed so far, if they are known."""
    regions = run.model.regions
    changes_bounds = regions.case.equation.exact or regions.formulas["partition"] or regions.points
    if changes_bounds or not all(term.keeps_bounds for term in run.model.terms):
        return None
    low, high = _range_of_data(regions, np.append(run.series.column("time"), time))
    return (low, high) if 0 < high - low < np.inf else None


def _outside(parts: Iterable[Boundary]) -> set[Expr]:
    """Return the values beyond those boundaries that are open."""
    given = (part.value or part.ambient for part in parts if not part.inflow)
    return {formula.expr if formula else number(0) for formula in given}


def _range_of_data(regions: Regions, times: Array) -> tuple[float, float]:
    """Return bounds on u₀ and the boundary data, which are infinite if nothing is known."""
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
    when = f" at t = {times[row]:g}" if times[row] < FOREVER else ""
    return f"{shorten(name)} reaches {values[row]:.6g}{when}, {data}"


def _amounts(run: Run, boundary: Group) -> Array:
    return run.series.column(Output(AMOUNT, boundary.name).name)


def _first_amount(run: Run) -> float:
    """Return the greatest amount up to the first report time, or a floor if that is tiny."""
    boundaries, reported = run.model.regions.boundaries, report_times(run.case)
    amounts = np.abs([_amounts(run, group) for group in boundaries]).max(axis=0)
    early = run.series.column("time") <= reported[reported > 0][0]
    least = NOTICEABLE * max(amounts.max(), TRACE * np.abs(run.series.column("mass")).max())
    return float(max(amounts[early].max(), least))


def _backward_flow(run: Run, low: float, high: float) -> str | None:
    """Describe an amount that enters where the data are least, or leaves where greatest."""
    regions, times = run.discretisation.regions, run.series.column("time")
    for group in regions.boundaries:
        outside = _outside(regions.conditions[mark] for mark in group.marks)
        levels = {float(expr) if expr.is_number else np.nan for expr in outside}
        if levels not in ({low}, {high}):
            continue
        is_low = levels == {low}
        amounts = _amounts(run, group) * (1 if is_low else -1)
        if amounts[row := amounts.argmax()] > NOTICEABLE * _first_amount(run):
            way = "entered from where u is least" if is_low else "left for where u is greatest"
            amount = f"by t = {times[row]:.3g}, an amount of {amounts[row]:.3g}"
            return f"{amount} has {way}, through {shorten(group.name)}"
    return None
