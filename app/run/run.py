"""One case as a stream of steps. It prints and writes nothing."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, override

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import StepError, shorten
from app.case.calendar import calendar_of
from app.case.schema import Case
from app.case.warnings import unused_in_a_steady_state
from app.control.plan import Plan
from app.control.planner import Planner, method_for
from app.fem.initial import initial_value
from app.fem.scaling import Field
from app.outputs.columns import Columns
from app.outputs.reports.flux import Flux
from app.outputs.reports.peaks import peak_of
from app.outputs.series import Series
from app.outputs.stage_series import StageSeries
from app.outputs.steady_series import SteadySeries
from app.outputs.step_series import StepSeries
from app.run.discretisation import Discretisation
from app.run.system_run import ALL_ZERO, Block, FieldMakers, Picture, Saved, SystemRun
from app.solvers.krylov import WIGGLES
from app.solvers.reduced import Stored
from app.solvers.residual import Settings
from app.solvers.step_solver import StepSolver
from app.stepping.alarms import Alarms, Ringing, SawTooth
from app.stepping.caputo import OwnRule
from app.stepping.radau.stages import Stages
from app.stepping.radau.stepper import RadauStepper
from app.stepping.radau.tableau import Radau
from app.stepping.schemes import Integrator
from app.stepping.stepper import Stepper, march
from meshes.ordering import Ordering, order_unknowns

NOTICEABLE_JUMP = 0.01  # of ‖u‖: the mesh's own error makes a smaller one


def _picture_of(field: Field, order: Ordering | None = None) -> Picture:
    order = order or order_unknowns(field.nodes.domain, field.nodes.space)
    return Picture(field.nodes, order, {"u": ()}, lambda u, _: [field.values(u)])


class Run(SystemRun):
    """A run assembles a case, and then takes its steps as they are asked for."""

    series: Series[Any, Any]

    def __init__(
        self,
        case: Case,
        discretisation: Discretisation,
        on_warning: Callable[[str], None] = lambda text: None,
        saved: Saved | None = None,
    ) -> None:
        super().__init__(case, discretisation.domain, discretisation.monitor, on_warning)
        self.discretisation, self._tolerance = discretisation, case.accuracy.tolerance
        self.model = model = discretisation.model(case, saved.record["level"] if saved else None)
        self.system, self._columns = model.system, Columns(model.regions)
        for notice in model.regions.notices:
            self.warn(notice)
        self.solver = self._start_solver(saved.basis if saved else None)
        for warning in self._first_warnings():
            self.warn(warning)
        self._begin(method_for(case, self.system.equation.orders))
        for warning in self._warnings_of_an_own_rule():
            self.warn(warning)
        if saved:
            self._restore(saved.record)

    @override
    def _begin(self, method: Integrator | Radau) -> None:
        self.method, equation = method, self.system.equation
        if isinstance(method, Radau):
            self.stepper = RadauStepper(equation, method, self.solver)
            kind = SteadySeries if self.case.time.is_steady else StageSeries
            self.series = kind(self.model, self.solver, self._columns, method)
        else:
            self.stepper = Stepper(equation, method, self.solver)
            self.series = StepSeries(self.model, self.solver, self._columns, method)

    def _start_solver(self, basis: Stored | None) -> StepSolver:
        case, workspace = self.case, self.discretisation.workspace
        settings = Settings(case.solver.method, case.step_tolerance, case.solver.petsc)
        krylov = workspace.krylov(self.system, settings)
        trail = self.discretisation.trail_of(case)
        start = initial_value(self.model, krylov, settings.tolerance)
        return StepSolver(self.system, start, settings, workspace, self.warn, basis, trail)

    def _first_warnings(self) -> Iterator[str]:
        yield from unused_in_a_steady_state(self.case)
        if self.case.solver.history == "exact" and self.case.rule == "radau":
            yield (
                'solver.history = "exact" is not used, as Radau\'s method always keeps sums of '
                'exponentials. It needs time.derivative = "l2-1sigma" or "l1".'
            )
        if self.model.flow:
            yield from self.model.flow.misplaced_conditions()
        if self.system.peclet > WIGGLES and not self.case.accuracy.tolerance:
            yield (
                f"The cell Péclet number reaches {self.system.peclet:.3g}, and above 1 the "
                "solution may wiggle at fronts and outlets. Refine the mesh, or set "
                "accuracy.tolerance."
            )

    def _warnings_of_an_own_rule(self) -> Iterator[str]:
        method, time = self.method, self.case.time
        if isinstance(method, Radau) or not isinstance(rule := method.derivative, OwnRule):
            return
        is_uniform = time.grid == "uniform" or time.grading == 1
        kind, grading = ("uniform", 1) if is_uniform else ("graded", 2)
        with suppress(StepError):  # the step that meets it reports it
            for alpha in dict.fromkeys(method.orders):
                if error := rule.lasting_error(alpha, grading):
                    yield (
                        "time.derivative: the rule does not approximate Caputo's derivative of "
                        f"order {alpha:g}. For u = t + t² on {kind} steps it is off by "
                        f"{100 * error:.3g} %, and more steps do not lower that."
                    )

    @override
    def planner(self) -> Planner:
        return Planner(self.case, self.model.in_time, self.solver, self.warn)

    @property
    @override
    def order(self) -> Ordering:
        return self.discretisation.order

    @override
    def picture(self) -> Picture:
        field = self.model.field
        picture = _picture_of(field, self.order if field.nodes is field.unknowns else None)
        if "flux" not in self.case.output.fields:
            return picture
        flux, shapes = Flux(self.model), {"u": (), "flux": (3,)}
        return picture._replace(shapes=shapes, values=lambda u, t: [field.values(u), flux(u, t)])

    @override
    def lasting(self) -> FieldMakers:
        field, needs_the_model = self.model.field, "flux" in self.case.output.fields
        return FieldMakers(
            field.for_callers, self.picture if needs_the_model else partial(_picture_of, field)
        )

    @override
    def findings(self) -> Record:
        series, peaks, events = self.series, {}, {}
        if self.plan and series.count == len(series.completed_rows):  # filling rows sends messages
            for column in series.columns.peaks:
                value, time, _ = peak_of(series, column, self.plan.grid)
                peaks[column] = {"value": value, "time": time, "error": None, "time_error": None}
            events = series.events(self.plan.grid)
        return {
            "degree": self.discretisation.degree,
            "measure": self.model.measures.size,
            "initial_projection": self.solver.start.projection,
            "final": series.final(),
            "events": events,
            "peaks": peaks,
            "extremes": series.extremes(),
            "calendar": (calendar := calendar_of(self.case)) and calendar._asdict(),
            "errors": series.greatest_errors(),
        }

    @override
    def _steps(self, plan: Plan, most: int, pauses: Iterable[float]) -> Iterator[Block]:
        if isinstance(self.stepper, RadauStepper):
            for step in super()._steps(plan, most, pauses):
                if self.system.may_jump and isinstance(step, Stages) and step.number == 1:
                    self._warn_of_a_jump(step)
                yield step
            return
        alarms, coming = self._alarms(), islice(plan.grid, self.stepper.state.number, None)
        for steps in march(self.stepper, coming, most, pauses):
            if warning := alarms.check(steps):
                self.warn(warning)
            yield steps

    @override
    def _last_warnings(self) -> Iterator[str]:
        if imbalance := self.series.balance.warning(self.stepper.state.peak):
            yield imbalance
        yield from self.series.columns.undefined(self.series.rows[-1])
        for column in self.series.columns.peaks:
            values = self.series.column(column)
            if values[-1] > values[-2] and values[-1] >= np.fmax.reduce(values):
                yield f"{shorten(column)} still rises at the end, so its peak may come later."
        if not (self.stepper.state.peak or self.model.measures.offset):
            yield ALL_ZERO

    def _alarms(self) -> Alarms:
        watchers: list[SawTooth | Ringing] = []
        if self.case.time.scheme == "linearized":
            watchers.append(SawTooth())
        if self.case.time.steps:
            watchers.append(Ringing(self.solver))
        return Alarms(watchers)

    def _warn_of_a_jump(self, first: Stages) -> None:
        (jump,) = first.rule.interpolation(np.zeros(1), fresh=True) @ first.solution.increments
        size = max(first.peak, self.plan.change or 0) if self.plan else first.peak
        if (share := self.solver.norm(jump) / (size or 1)) > NOTICEABLE_JUMP:
            self.warn(
                f"u jumps at t = 0, by {100 * share:.0f} % of its size. Under a bounded kernel "
                "without equation.alpha, or a viscosity of the leading order, u₀ is kept only "
                "if it is in balance with the data."
            )

    def function(self, values: Array) -> Any:
        """Return u as a DOLFINx function, from the unknown on the mesh."""
        return self.model.field.function(values)

    @override
    def snapshot(self) -> Record:
        return super().snapshot() | {"level": self.model.measures.offset}
