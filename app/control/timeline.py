"""All that is known of the data's features in time, before any step is chosen.

Poles and jumps are read from the formulas. The data are sampled only when features are asked for.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from app.base.instant import Instant, TimeFactor
from app.formulas import events
from app.formulas.evaluate import at_times
from app.formulas.separate import separate
from app.formulas.signals import Drivers, Signal, signals
from app.formulas.symbols import Staircase, U, step, switches_on_u
from app.runtime.parallel import greatest, together
from app.solvers.step_solver import StepSolver
from app.stepping.grids import SMALLEST, Grid
from app.system.system import System

CALLS = 8000  # times at which a formula that does not split is sampled
CALLS_PER_STEP = 20  # the same for fixed steps, which need only a warning
SHORT_OF_A_POLE = 0.999
GREATEST_GRADING = 100.0
CALM = 0.25  # of the time, to the power α, in which the fastest reaction acts
ROUGHER = 0.95  # data count as rougher than t^α when their power is below this share of α
MISSED = 0.5  # of a signal's range: a step that skips as much of it has missed a pulse
ROUND_OFF = 1e-6
DECADES = 10  # between the times from which a power of t is read
INFINITE_FROM = 1e-3  # a negative power that is nearer to 0 may be the round-off of that
GROWTH_TIMES, MOST_FOLDS = 32, 40  # at which a reaction is looked at; e⁴⁰ is beyond all digits


@dataclass(frozen=True)
class Features:
    """The choice of steps starts from these features of the data."""

    edges: list[float]  # 0, each time at which the grid starts again, and the end
    landmarks: list[list[float]]  # of each signal: no step may pass over them unseen
    rate: float  # about that at which u crosses the quickest cell
    calm: float  # a time within which the terms in u can make nothing grow much
    alpha: float
    power: float  # u starts like t to this power
    starts: frozenset[float]  # the edges at which the data jump. At the others they only bend
    gain: float = 1.0  # the most by which the linear terms can make a trace of u grow
    switches: bool = False  # a term may jump at any time, as u crosses some value

    @property
    def grading(self) -> float:
        """The grading r = 2 / power gives order 2, for a u that starts like t^power."""
        return min(2 / self.power, GREATEST_GRADING)


class Timeline:
    """A timeline ends with the system, or just short of a `pole`, where the data are infinite."""

    def __init__(self, system: System, drivers: Drivers) -> None:
        self.system, self.drivers = system, drivers
        forcing = [f for f in drivers.formulas if f != drivers.kirchhoff and not f.has(U)]
        time_factors = [g for formula in forcing for g, _ in separate(formula)[0]]
        self.pole = events.first_pole(time_factors, self.system.end, self.system.leading_order)
        self.end = SHORT_OF_A_POLE * self.pole if self.pole else self.system.end

    @cached_property
    def jumps(self) -> list[float]:
        """These are 0, the times at which a formula jumps, and the end."""
        found = events.breakpoints(self.drivers.formulas, self.end, jumps_only=True)
        return [0.0, *events.distinct([*found, *self.drivers.jumps], self.end), self.end]

    def features(self, tolerance: float, solver: StepSolver) -> Features:
        """Find the data's jumps and corners, and the pulses that matter at this tolerance."""
        found, formulas, end = self._signals(CALLS), self.drivers.formulas, self.end
        switches = events.breakpoints(formulas, end) + [t for one in found for t in one.jumps]
        corners = [t[(t > 0) & (t < end)].tolist() for t in events.corners(formulas)]
        edges = [0.0, *events.distinct(chain(switches, self.drivers.jumps, *corners), end), end]
        jumps = [0.0, *self.jumps[1:-1], *(time for one in found for time in one.jumps)]
        marks = (events.landmarks(s.times, s.values, tolerance, edges, jumps) for s in found)
        landmarks = [times.tolist() for times in marks if len(times) > 2]  # beyond 0 and the end
        power, alpha = self._leading_power(edges[1]), self.system.leading_order
        nearest = np.searchsorted(edges, np.array(jumps) * (1 + events.APART), side="right") - 1
        starts = frozenset(edges[place] for place in nearest)
        rate, growth = solver.transport_rate, max(solver.reaction_rate, CALM * end**-alpha)
        calm = max((CALM / growth) ** (1 / alpha) if self.system.nonlinear else end, SMALLEST)
        gain, switches_in_u = self._gain(), self.system.switches
        return Features(edges, landmarks, rate, calm, alpha, power, starts, gain, switches_in_u)

    def _gain(self) -> float:
        """Return exp(g^(1/α) T), for the greatest rate g of a negative reaction or transfer."""
        system, times = self.system, self.end * (np.arange(GROWTH_TIMES) + 0.5) / GROWTH_TIMES
        with np.errstate(all="ignore"):
            weights = np.nan_to_num(system.equation.weights(Instant.plain(times))[:, 0].sum(axis=2))
        growth = np.zeros(system.size)
        mass = sum(factor * part.matrix.diagonal for factor, part in system.mass)
        for own, (matrix, inertial) in zip(weights.T, system.operators, strict=True):
            if not (inertial or matrix.traits.derivatives):
                loss = np.sign(mass) * matrix.diagonal
                growth += np.maximum(-own.min() * loss, -own.max() * loss)
        rate = greatest(system.comm, growth[growth > 0] / np.abs(mass)[growth > 0])
        folds = min(rate * self.end**system.leading_order, MOST_FOLDS**system.leading_order)
        return math.exp(folds ** (1 / system.leading_order))

    def missed_pulse(self, grid: Grid) -> float | None:
        """Return a time at which the data go far beyond their values at both ends of its step."""
        ends = np.concatenate([segment.origin + segment.offsets[1:] for segment in grid.segments])
        for times, values, _ in self._signals(min(CALLS_PER_STEP * len(ends), CALLS)):
            times, values = times[times >= ends[0]], np.nan_to_num(values[times >= ends[0]])
            at_ends, later = np.interp(ends, times, values), np.searchsorted(ends, times)
            pairs = at_ends[[np.maximum(later - 1, 0), later]]
            beyond = np.maximum(values - pairs.max(axis=0), pairs.min(axis=0) - values)
            if beyond.max() > MISSED * np.ptp(values) + ROUND_OFF * np.abs(values).max():
                return float(times[beyond.argmax()])
        return None

    def warnings(self) -> Iterator[str]:
        """Yield warnings of data that end too early, or that jump where no grid can follow."""
        kernels = self.drivers.kernels
        for table in events.tables([*self.drivers.formulas, *kernels]):
            first, last = table.knots[[0, -1]]
            used = at_times(table.args[0], np.array([0, self.system.end]))
            slack = ROUND_OFF * (last - first)
            outlasted = used.max() > last + slack and not isinstance(table, Staircase)
            if used.min() < first - slack or outlasted:
                yield (
                    f"A table covers the times {first:g} to {last:g}, and the run needs "
                    f"{used.min():g} to {used.max():g}. Its end values are held there."
                )
        if any(kernel.has(step, Staircase) for kernel in kernels):
            yield "The memory kernel jumps, so the order in time may fall to 1."
        if self.singularity:
            yield f"{self.singularity}, and no steps follow that. The result may be far off."
        if switches_on_u(self.drivers.kirchhoff):
            yield (
                "M has a switch that depends on u. If M jumps there, a step may have no solution, "
                "and the error estimate is not to be trusted. Use a ramp, made with min and max."
            )

    def _leading_power(self, length: float) -> float:
        """Return the power of t by which u starts: α, unless the data, as t^(−β), are rougher."""
        alpha = self.system.leading_order
        weights = [term.weight for term in self.system.equation.terms if callable(term.weight)]
        powers = [alpha, *self._powers_of_u(length), *(alpha + p for p in _powers(weights, length))]
        least = min(power for power in powers if power > 0)
        return float(least if least < ROUGHER * alpha else alpha)

    def _powers_of_u(self, length: float) -> list[float]:
        """Return the power of t by which each part of the load and of the values starts u."""
        load, values = self.system.load, self.system.constraints.values
        of_load = [self.system.leading_order + p for p in _powers(load.time_factors, length)]
        return of_load + _powers(values.time_factors, length)

    @cached_property
    def singularity(self) -> str | None:
        """This is the message that the data make u infinite at t = 0, if they do."""
        if (power := min([0.0, *self._powers_of_u(self.jumps[1])])) > -INFINITE_FROM:
            return None
        return f"The data are so singular at t = 0 that u is infinite there, like t^({power:.2g})"

    def _signals(self, calls: int) -> list[Signal]:
        drivers, (points, box) = self.drivers, self.drivers.places()
        with together(self.system.comm):
            formulas = [*drivers.formulas, *drivers.reported]
            return [*signals(formulas, self.end, points, box, calls), *drivers.watched]


def _powers(time_factors: Iterable[TimeFactor], length: float) -> list[float]:
    """Return the power of t by which each one starts to change, unless it is constant."""
    times = length * 10.0 ** (DECADES * np.array([-6, -5, -4]))
    with np.errstate(all="ignore"):
        changes = (np.diff([factor(Instant.plain(t)) for t in times]) for factor in time_factors)
        powers = [float(np.log10(far / near) / DECADES) for near, far in changes]
    return list(filter(math.isfinite, powers))
