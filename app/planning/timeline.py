"""What can be read from the data before any step is chosen."""

import numpy as np

from app.base.arrays import Array
from app.base.instant import Instant
from app.case.schema import driving_formulas
from app.formulas import events
from app.formulas.signals import Signal, signals
from app.formulas.symbols import MEASURES, switches_on_u
from app.model.system import System
from app.planning.survey import Terrain
from app.runtime.parallel import together
from app.solvers.space import FiniteElementSpace
from app.stepping.grids import Grid
from meshes.domain import Domain, bounding_box
from meshes.reference import Indices

CALLS, POINTS = 8000, 64
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


def read_terrain(space: FiniteElementSpace, end: float, tolerance: float) -> Terrain:
    system, case = space.system, space.system.case
    found, formulas = _signals(system, end, CALLS), driving_formulas(case)
    breaks = [*events.breakpoints(formulas, end), *events.corners(formulas)]
    edges = [0.0, *events.distinct([*breaks, *(t for one in found for t in one.jumps)], end), end]
    marks = {t for one in found for t in events.landmarks(one.times, one.values, tolerance)}
    power = _leading_power(system, edges[1])
    kirchhoff, alpha = case.equation.kirchhoff.expr, case.equation.greatest_order
    curved = any(kirchhoff.diff(measure).has(*MEASURES) for measure in MEASURES)
    curved |= switches_on_u(kirchhoff)
    return Terrain(edges, sorted(map(float, marks)), space.eigenvalue, alpha, power, curved)


def _leading_power(system: System, length: float) -> float:
    """u starts like t^α, unless a source such as t^(−β) or a boundary value is rougher."""
    alpha, times = system.case.equation.greatest_order, length * np.array([1e-60, 1e-50, 1e-40])
    powers = [alpha]
    for data, gain in ((system.load.data, alpha), (system.dirichlet.values, 0)):
        for course in data.courses.values():
            with np.errstate(all="ignore"):
                near, far = np.diff([course(Instant.plain(t)) for t in times])
                powers.append(gain + np.log10(far / near) / 10)
    least = min(power for power in powers if power > 0)
    return float(least if least < 0.95 * alpha else alpha)


def missed_pulse(system: System, grid: Grid) -> float | None:
    """A time at which the data go far beyond their values at both ends of the step around it."""
    ends = np.concatenate([stretch.origin + stretch.offsets[1:] for stretch in grid.stretches])
    for times, values, _ in _signals(system, ends[-1], min(20 * len(ends), CALLS)):
        times, values = times[times >= ends[0]], np.nan_to_num(values[times >= ends[0]])
        at_ends, later = np.interp(ends, times, values), np.searchsorted(ends, times)
        pairs = at_ends[[np.maximum(later - 1, 0), later]]
        beyond = np.maximum(values - pairs.max(axis=0), pairs.min(axis=0) - values)
        if beyond.max() > 0.5 * np.ptp(values) + 1e-6 * np.abs(values).max():
            return float(times[beyond.argmax()])
    return None


def _signals(system: System, end: float, calls: int) -> list[Signal]:
    domain = system.layout.domain
    points, box = _watched_points(domain), np.array(bounding_box(domain.mesh))
    with together(system.comm):
        return list(signals(driving_formulas(system.case), end, points, box, calls))


def _watched_points(domain: Domain) -> Array:
    """The centres of scattered cells, as three rows: the same ones on any number of ranks."""
    geometry = domain.mesh.geometry
    lots: Indices = domain.serial.astype(np.uint64)
    for _ in range(2):  # a hash: mere multiples would fall into rows of a structured mesh
        lots = (lots ^ lots >> 31) * _SCRAMBLE
    own = np.argpartition(lots, POINTS)[:POINTS] if len(lots) > POINTS else np.arange(len(lots))
    centres = geometry.x[geometry.dofmaps[0][own]].mean(axis=1)
    drawn = np.concatenate(domain.mesh.comm.allgather(np.column_stack([lots[own], centres])))
    return np.asarray(drawn[np.argsort(drawn[:, 0])[:POINTS], 1:].T)
