"""Warnings that a mesh is too coarse for the run on it. They cost next to nothing."""

from collections.abc import Iterator

from app.accuracy.cells import Cells
from app.accuracy.fronts import holds_front, too_wide
from app.accuracy.jumps import cutting_keys
from app.accuracy.materials import materials_at
from app.accuracy.times import report_times
from app.accuracy.undershoot import backward_flow, overshoot_at_probes, overshoot_in_field
from app.base.arrays import Array
from app.run.run import Run
from app.stepping.steps import Steps, naming

SOME_CELLS = 300  # on each rank, that tell whether all of them are worth a look
NEARLY = 0.25  # of the width at which a cell is too wide: the others may be that much wider
THIN, OVERSHOOTS = "A front is thinner than its cell", "The solution overshoots"
BACKWARD = "An undershoot reaches the amounts"


class Lookout:
    """It looks at the data at once, and at u at the first report time and at the end."""

    def __init__(self, run: Run) -> None:
        self.run, times = run, report_times(run.case)
        reached = run.series.column("time")[-1]
        self._pending = [t for t in sorted({times[times > 0][0], times[-1]})[::-1] if t > reached]
        if not run.case.accuracy.tolerance:
            for warning in self._of_jumps():
                run.warn(warning)

    def record(self, steps: Steps) -> None:
        while self._pending and (step := steps.holding(self._pending[-1])):
            with naming(step):
                time, kappa = self._pending.pop(), self.run.series.column("kirchhoff")[step.number]
                self._look(time, self.run.field_at(step, time), kappa)

    def finish(self) -> None:
        self._warn_once(OVERSHOOTS, overshoot_at_probes(self.run))
        self._warn_once(BACKWARD, backward_flow(self.run))

    def _warn_once(self, subject: str, detail: str | None) -> None:
        if detail and not any(warning.startswith(subject) for warning in self.run.warnings):
            change = "lower" if self.run.case.accuracy.tolerance else "set"
            self.run.warn(f"{subject}: {detail}. Refine the mesh, or {change} accuracy.tolerance.")

    def _of_jumps(self) -> Iterator[str]:
        if keys := cutting_keys(self.run.case, self.run.discretisation.domain):
            yield (
                f"{', '.join(keys)}: a step() jumps inside cells, so the error falls only like "
                "their size, and a thin layer may be missed. Put nodes on the jump, with regions "
                "or mesh.layers, or set accuracy.tolerance."
            )

    def _look(self, time: float, unknown: Array, kappa: float) -> None:
        self._warn_once(THIN, self._of_fronts(time, unknown, kappa))
        self._warn_once(OVERSHOOTS, overshoot_in_field(self.run, time, unknown))

    def _of_fronts(self, time: float, unknown: Array, kappa: float) -> str | None:
        run, domain = self.run, self.run.discretisation.domain
        regions, degree, u = (
            run.discretisation.regions,
            run.discretisation.degree,
            run.function(unknown),
        )
        for stride in (1 + len(domain.serial) // SOME_CELLS, 1):
            cells = Cells(domain, run.case.mesh.symmetry, stride)
            field = cells.field(u)
            materials = materials_at(regions, cells, time, kappa, field.nodal)
            widths = too_wide(cells, degree, materials)
            if max(run.comm.allgather(widths.max(initial=0))) < NEARLY:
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
