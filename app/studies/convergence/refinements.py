"""The runs of one study. Each level halves h, the steps, or both."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import NamedTuple

from app.base.arrays import Array
from app.base.errors import SolveError
from app.base.instant import START
from app.case.load import make_case
from app.case.schema import Case
from app.control.comparison import Companion
from app.control.fixed import Warn
from app.control.plan import Plan
from app.driver.driver import Driver
from app.driver.job import Job
from app.outputs.kinds import ERRORS, IN_EVERY_SERIES, INTEGRAL, PROBE, QUANTITY, Output
from app.run.discretisation import Discretisation
from app.run.run import Run
from app.run.system_run import Block
from app.runtime.terminal import Progress
from app.studies.convergence.norms import Difference, Norms, SamplePoints, cell_size, exact_maximum
from app.studies.convergence.orders import NORMS, Level, Theory

FIRST_STEPS = 32  # where the case gives no number of steps
# The tolerance of the Radau steps that levels in time are compared with: the first that is tried,
# the least, and its greatest share of a level's final error.
FIRST_REFERENCE, FINEST_REFERENCE, REFERENCE_SHARE = 1e-7, 1e-11, 0.01
COMPARED_TIMES = 32  # two meshes are compared at no more times than this
SOLVER_TOLERANCE = 1e-10
TIME_TOLERANCES = {1: 1e-6, 2: 1e-8, 3: 1e-8}  # by degree: below the error in space
ROUND_OFF = 1e-9  # of ‖u‖
MASKING = 0.3  # an error in time of this share of the whole error bends the order in space

type Errors = dict[float, Norms]  # by time, in order


class _Kept(NamedTuple):
    """This keeps a finished run, and its unknown at the times of comparison."""

    run: Run
    fields: dict[float, Callable[[], Array]]


class Refinements:
    """Refinements make `count` levels of each case, in a job that writes nothing."""

    def __init__(self, refine: str, count: int, norms: Sequence[str], job: Job, warn: Warn) -> None:
        self.refine, self.count, self.norms, self.job, self.warn = refine, count, norms, job, warn
        self._factor: int = 2 ** (count - 1)  # between the steps of the last level and the first
        self._progress = Progress(job.terminal, "Running")

    def levels(self, case: Case) -> tuple[list[Level], Theory]:
        """Run the case on each level. Return the levels from the coarsest, and what to expect."""
        case = make_case(case, {"solver.tolerance": min(case.solver.tolerance, SOLVER_TOLERANCE)})
        found = self._in_time(case) if self.refine == "time" else self._in_space(case)
        levels = []
        for run, errors in found:
            levels.append(self._level(run, errors))
        return levels[::-1], _theory(run)

    def _in_time(self, case: Case) -> Iterator[tuple[Run, Errors]]:
        """Yield each level's run and errors, from the most steps down, all on one mesh."""
        case, plans, reference = self._with_most_steps(case), list[Plan](), None
        discretisation, tolerance = Discretisation(case, self.job.monitor), FIRST_REFERENCE
        pending = list(range(self.count))  # the finest first, which shows what the reference needs
        while pending:
            driver = Driver(case, self.job, discretisation, self.warn)
            run, plans = driver.run, plans or self._plans(driver.run)
            with self._running(driver, plans[pending[-1]]) as blocks:
                reference = reference or run.planner().reference(tolerance)
                errors = dict(self._against_reference(run, blocks, reference))
            final = errors[max(errors)]["l2"] / (reference.change or 1.0)
            if tolerance > (needed := max(REFERENCE_SHARE * final, FINEST_REFERENCE)):
                reference, tolerance = None, max(needed / 2, FINEST_REFERENCE)
            else:
                pending.pop()
                yield run, errors

    def _against_reference(
        self, run: Run, blocks: Iterator[Block], reference: Plan
    ) -> Iterator[tuple[float, Norms]]:
        """Yield the errors by time. The reference has the same mesh, whose error cancels."""
        solver, samples = run.solver, SamplePoints(run.discretisation)
        companion = Companion.following(reference, run.system.equation, solver)
        for block in blocks:
            times, _, errors = companion.errors(block, between=False)
            for time, error in zip(times.tolist(), errors, strict=True):
                norms = {"l2": solver.norm(error), "h1": solver.gradient_norm(error)}
                if "max" in self.norms:
                    values = samples.of(run.function(solver.method.expand(error)))
                    norms["max"] = samples.norm(values - run.model.measures.offset)
                yield time, norms

    def _in_space(self, case: Case) -> Iterator[tuple[Run, Errors]]:
        """Yield each level's run and errors, finest first, to refuse a large study at once."""
        both = self.refine == "both"
        case = self._with_most_steps(case) if both else _with_small_time_error(case)
        plans: list[Plan] = []
        finer: _Kept | None = None
        for level in reversed(range(self.count)):
            refined = make_case(case, {"mesh.refine": case.mesh.refine + level})
            driver = Driver(refined, self.job, Discretisation(refined, self.job.monitor), self.warn)
            run, plans = driver.run, plans or self._plans(driver.run)
            with self._running(driver, plans[level]) as steps:
                if case.equation.exact:
                    errors = self._against_exact(run, steps)
                else:
                    times = list(finer.fields) if finer else self._compared_times(run)
                    kept = _Kept(run, _fields_at(run, steps, times))
                    errors, finer = _against_finer(kept, finer) if finer else {}, kept
            yield run, errors

    def _plans(self, finest: Run) -> list[Plan]:
        """Return each level's plan, shaped like the finest's grid, which its mesh may decide."""
        plan = finest.choose_steps()
        if plan.failure:
            raise plan.failure
        if self.refine == "space":  # the error in time then cancels between the levels
            return [plan] * self.count
        first = len(plan.grid) if _is_listed(finest.case) else len(plan.grid) // self._factor
        planner = finest.planner()
        return [Plan(planner.grid(first * 2**level), plan.radau) for level in range(self.count)]

    def _with_most_steps(self, case: Case) -> Case:
        steps = (case.time.steps or FIRST_STEPS) * self._factor
        changes = {} if _is_listed(case) else {"time.steps": steps}
        return make_case(case, changes | {"time.estimate": False})

    @contextmanager
    def _running(self, driver: Driver, plan: Plan) -> Iterator[Iterator[Block]]:
        """Give the steps of a level, and name the level in its warnings and errors."""
        driver.prepare(plan)
        name = f"{driver.run.discretisation.domain.cell_count:,} cells and {len(plan.grid):,} steps"
        self._progress.update(name, always=True)
        driver.run.on_warning = lambda text: self.warn(f"With {name}: {text}")
        try:
            with closing(driver.blocks()) as steps:  # or its bar would outlast a failure
                yield steps
        except SolveError as error:
            raise type(error)(f"With {name}: {error}") from None

    def _compared_times(self, finest: Run) -> list[float]:
        """Return the end, and some of the times that all levels have."""
        assert finest.plan
        stride = self._factor if self.refine == "both" else 1
        if finest.case.time.is_steady:
            return [finest.case.time.end]
        ends = [interval.time for interval in finest.plan.grid][::-stride]
        return ends[:: 1 + len(ends) // COMPARED_TIMES][::-1]

    def _against_exact(self, run: Run, steps: Iterator[Block]) -> Errors:
        assert run.case.equation.exact
        maximum = exact_maximum(run, run.case.equation.exact.expr) if "max" in self.norms else None
        maxima = [maximum(run.initial_field(), START) if maximum else math.nan]
        for row in (row for block in steps for row in run.series.rows_of(block)):
            unknown = partial(run.solver.on_mesh, row.u, row.coordinates)
            maxima.append(maximum(unknown(), row.instant) if maximum else math.nan)
        l2, h1 = run.series.error_columns.T.tolist()
        times, maxima = run.series.column("time").tolist()[-len(l2) :], maxima[-len(l2) :]
        self._warn_if_masked(run, max(l2))
        rows = zip(times, l2, h1, maxima, strict=True)
        return {time: dict(zip(NORMS, norms, strict=True)) for time, *norms in rows}

    def _warn_if_masked(self, run: Run, error: float) -> None:
        in_time = (run.plan.estimate or 0) * run.stepper.state.peak if run.plan else 0
        is_round_off = error <= ROUND_OFF * run.stepper.state.peak
        if in_time > MASKING * error and not is_round_off:
            self.warn("The error in time masks that in space on the finer meshes. Take more steps.")

    def _level(self, run: Run, errors: Errors) -> Level:
        assert run.plan
        h, peak = cell_size(run), run.stepper.state.peak
        scales = {"l2": peak, "h1": peak / h, "max": peak / math.sqrt(run.model.measures.size)}
        summary, worst_times = dict[str, float](), dict[str, float]()
        for norm in self.norms if errors else ():
            by_time = [(norms[norm], time) for time, norms in errors.items()]
            (greatest, time), (final, _) = max(by_time), by_time[-1]
            summary |= {f"{norm}_greatest": greatest, f"{norm}_final": final}
            if greatest > ROUND_OFF * scales[norm]:
                worst_times[norm] = time
        if errors and not worst_times:
            self.warn("The errors are at round-off, so their orders mean nothing.")
        sizes = run.discretisation.domain.cell_count, run.system.unknowns, h
        return Level(*sizes, len(run.plan.grid), summary, _values(run), worst_times)


def _is_listed(case: Case) -> bool:
    return isinstance(case.time.grid, tuple)


def _with_small_time_error(case: Case) -> Case:
    """Return the case with a small error in time, or else with an estimate of that error.

    Only a study against `exact` needs this. Between two levels that error cancels.
    """
    time = case.time
    if not case.equation.exact:
        return case
    if time.steps or case.rule not in ("l2-1sigma", "radau"):
        return make_case(case, {"time.estimate": True})
    tolerance = min(time.tolerance or 1, TIME_TOLERANCES[case.mesh.degree])
    return make_case(case, {"time.tolerance": tolerance})


def _fields_at(
    run: Run, steps: Iterator[Block], times: list[float]
) -> dict[float, Callable[[], Array]]:
    """Run to the end, and keep the steps that hold these times."""
    kept: dict[float, Callable[[], Array]] = {}
    for block in steps:
        for time in times[len(kept) :]:
            if step := block.holding(time):
                kept[time] = partial(run.field_at, step, time)
    return kept


def _against_finer(coarse: _Kept, fine: _Kept) -> Errors:
    difference = Difference(coarse.run, fine.run)
    return {time: difference(field(), fine.fields[time]()) for time, field in coarse.fields.items()}


def _values(run: Run) -> dict[str, float]:
    """Return what users read: the columns at the end and at the samples, and the events."""
    assert run.plan
    series, output = run.series, run.case.output
    left_out = [*map(Output, IN_EVERY_SERIES + ERRORS), *series.columns.sums]
    read = [each for each in series.columns.outputs if each not in left_out] + [Output(INTEGRAL)]
    read.sort(key=lambda each: each.kind not in (PROBE, QUANTITY))
    names = [each.name for each in read]
    places = [series.columns.places[name] for name in names]
    values = dict(zip(names, series.rows[-1, places].tolist(), strict=True))
    for name, time in series.events(run.plan.grid).items():
        values[f"event_{name}"] = math.nan if time is None else time
    earlier = sorted({time for time in output.samples if 0 < time < run.case.time.end})
    for time, row in zip(earlier, series.samples(earlier, run.plan.grid), strict=True):
        values |= {f"{n} at {time:.10g}": float(row[p]) for n, p in zip(names, places, strict=True)}
    return values


def _theory(run: Run) -> Theory:
    assert run.plan
    time, alpha = run.case.time, run.system.leading_order
    grading = None if _is_listed(run.case) or not time.steps else run.planner().grading
    return Theory(
        degree=run.discretisation.degree,
        time_order=run.method.order,
        start_order=alpha,
        grading=1.0 if time.grid == "uniform" else grading,
        segments=[(segment.origin, segment.end) for segment in run.plan.grid.segments],
        is_steady=time.is_steady,
    )
