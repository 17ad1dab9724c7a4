"""A caller's form as a stream of steps."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, override

import numpy as np

from app.base.arrays import Record
from app.base.errors import SolveError
from app.case.schema import Case
from app.control.plan import Plan
from app.control.planner import Planner, method_for
from app.control.start import after_an_instant, refuse_if_singular
from app.outputs.form_errors import FormErrors
from app.outputs.form_series import FormColumns, FormSeries
from app.run.discretisation import workspace_on
from app.run.system_run import ALL_ZERO, FieldMakers, Picture, Saved, SystemRun
from app.runtime.monitor import Monitor
from app.solvers.residual import Settings
from app.solvers.step_solver import StepSolver
from app.stepping.radau.stepper import RadauStepper
from app.stepping.radau.tableau import Radau
from app.stepping.schemes import Integrator
from app.system.system import Initial
from app.variational.frames import NodalFields, can_be_drawn
from app.variational.model import FormModel
from app.variational.space import function_with
from app.variational.wording import in_a_callers_terms
from meshes.domain import Domain
from meshes.ordering import CellwiseOrder, Order, order_unknowns

TIME_ALONE = "Each error is from the steps in time alone. The error in space is not counted."
NO_FIRST_STEP = (
    "Newton's method finds no first step. Under caputo, is the form's slope by u 0 or infinite at "
    "u₀, as that of u³ or √u is at 0? Then start a little beside that, or add a small linear term."
)


class FormRun(SystemRun):
    """A form's run always takes Radau steps, and finds its `errors` while it chooses them."""

    series: FormSeries

    def __init__(
        self,
        model: FormModel,
        case: Case,
        monitor: Monitor,
        on_warning: Callable[[str], None],
        saved: Saved | None = None,
    ) -> None:
        super().__init__(case, model.domain, monitor, on_warning)
        self.model, self.system, self._tolerance = model, model.system, case.time.tolerance
        self._workspace = workspace_on(model.problem.u.function_space, monitor)
        self._settings = Settings("auto", case.solver.tolerance, case.solver.petsc)
        for warning in model.first_warnings():
            self.warn(warning)
        start, basis = self._consistent(model.start), saved.basis if saved else None
        self.solver = StepSolver(
            self.system, start, self._settings, self._workspace, self.warn, basis
        )
        self._columns, end = FormColumns(model, self.solver), case.time.end
        # A switch in u is crossed within the tolerance, but a companion may cross it as wrongly.
        unseen = (case.time.tolerance or 0) if self.system.switches else case.solver.tolerance
        times = np.unique(np.minimum([*case.output.samples, end], end))
        self.errors = FormErrors(self._columns, times, unseen)
        self._begin(method_for(case, self.system.equation.orders))
        if saved:
            self._restore(saved.record)

    @override
    def warn(self, text: str) -> None:
        super().warn(in_a_callers_terms(text))

    def _on_the_mesh(self, start: Initial) -> StepSolver:
        settings = self._settings._replace(method="full")
        return StepSolver(self.system, start, settings, self._workspace, self.warn)

    def _consistent(self, start: Initial) -> Initial:
        """Give the fields without a derivative the values that the others leave them.

        A multiplier would start with an impulse, which puts u₀ onto its constraint. Under one law
        alone that changes nothing else, so then it is done at once.
        """
        fields = self.system.fields
        if not fields or fields.is_parabolic:
            return start
        solver = self._on_the_mesh(start)
        refuse_if_singular(solver, self.model.nudged_start())
        if not fields.underived.any():
            return start
        u = after_an_instant(solver)
        if fields.multipliers.any():
            u = np.where(fields.multipliers @ fields.members, start.values, u)
            if len(self.model.derivatives) == 1:
                start = start._replace(values=u)
            u = after_an_instant(self._on_the_mesh(start._replace(values=u)), briefly=True)
        return start._replace(values=np.where(fields.underived @ fields.members, u, start.values))

    @override
    def _begin(self, method: Integrator | Radau) -> None:
        assert isinstance(method, Radau)
        self.method, self.stepper = method, RadauStepper(self.system.equation, method, self.solver)
        self.series = FormSeries(self._columns, self.case.time, self.case.output.samples)

    @override
    def planner(self) -> Planner:
        return Planner(self.case, self.model.in_time, self.solver, self.warn, self.errors)

    @override
    def choose_steps(self) -> Plan:
        """Choose the steps, and take the samples before a checkpoint from the trial pass."""
        plan, errors = super().choose_steps(), self.errors
        has_a_storage = any(operator.jacobian.inertial for operator in self.system.nonlinear)
        if plan.failure and has_a_storage and not len(plan.grid):
            raise SolveError(NO_FIRST_STEP)
        reached = self.series.column("time")[-1]
        for time, values in zip(errors.times.tolist(), errors.values, strict=True):
            if time <= reached:
                self.series.sampled.setdefault(time, values)
        return plan

    @cached_property
    @override
    def order(self) -> Order:
        return order_of(self.domain, self.model.problem.u.function_space)

    @override
    def picture(self) -> Picture:
        for field in self.model.fields:
            if not can_be_drawn(field):
                self.warn(f'The frames leave out "{field.name}", which has no values at nodes.')
        return self.lasting().picture()

    @override
    def lasting(self) -> FieldMakers:
        u, domain = self.model.problem.u, self.domain
        names = [field.name for field in self.model.fields]

        def picture() -> Picture:
            fields = NodalFields(domain, u, names)
            order = order_unknowns(domain, fields.nodes.space)
            return Picture(fields.nodes, order, fields.shapes, lambda own, _: fields.values(own))

        return FieldMakers(lambda own: function_with(own, into=u.copy()), picture)

    @override
    def findings(self) -> Record:
        fields = [field.name for field in self.model.fields]
        return {"fields": fields, "final": self.series.final(), "errors_count": TIME_ALONE}

    @override
    def _last_warnings(self) -> Iterator[str]:
        for name, value in self.series.final()["quantities"].items():
            if not np.isfinite(value):
                yield f'The quantity "{name}" is NaN or infinite at the end.'
        if not self.stepper.state.peak:
            yield ALL_ZERO

    @override
    def snapshot(self) -> Record:
        return super().snapshot() | {"errors": self.errors.snapshot()}

    @override
    def _restore(self, record: Record) -> None:
        super()._restore(record)
        if self.plan and not self.errors.restore(record["errors"]):
            self.plan = replace(self.plan, estimate=None)  # so that the passes are compared again


def order_of(domain: Domain, space: Any) -> Order:
    """Return the order in which a form's unknowns are stored."""
    if space.element.needs_dof_transformations:
        return CellwiseOrder(domain, space)
    return order_unknowns(domain, space)
