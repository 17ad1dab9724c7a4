"""Solving from Python. Nothing is printed or written unless asked for, and errors are raised."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from pathlib import Path

from dolfinx.fem import Function
from dolfinx.mesh import Mesh, MeshTags
from mpi4py import MPI
from petsc4py import PETSc

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import START
from app.case.schema import Case
from app.driver.driver import Driver, Outcome, drive
from app.driver.job import Job
from app.driver.result import Result as Result
from app.outputs.series import Row
from app.run.run import Run
from app.runtime.environment import one_thread
from app.runtime.monitor import Monitor
from app.stepping.step_equation import Coordinates
from meshes.adopt import adopt
from meshes.domain import Domain


@dataclass(frozen=True)
class Snapshot:
    """A snapshot is the state at one row of the series, with that row and the warnings so far."""

    step: int
    time: float
    values: dict[str, float]
    warnings: tuple[str, ...]
    _build: Callable[[], Function] = field(repr=False)

    def function(self) -> Function:
        """Return the field u. It is built only on request, and all ranks must ask."""
        return self._build()


def simulate(
    case: Case,
    *,
    mesh: Mesh | None = None,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    comm: MPI.Comm | None = None,
    output: str | Path | None = None,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Solve a case, and return its `Result`.

        result = app.simulate(app.load_case("examples/capsule.toml"))
        result.plot("released")

    A DOLFINx `mesh`, with its `cell_tags` and `facet_tags`, takes the place of the case's own.
    `output` is a directory for the files of a run, `resume` goes on from its checkpoint, and
    `progress` prints. Errors are estimated if the case's [accuracy] asks for that.
    """
    comm, domain = _comm_and_domain(mesh, cell_tags, facet_tags, comm)
    with one_thread():
        job = Job.of_call(comm, output, resume, progress)
        outcome = drive(case, job, domain, keeps_its_past=True)
    result = result_of(outcome)
    if outcome.shortfall:
        outcome.shortfall.result = result
        raise outcome.shortfall
    return result


def result_of(outcome: Outcome) -> Result:
    """Return what a caller is given of a finished run."""
    run, estimates = outcome.run, outcome.estimates
    assert run.plan
    series, samples = run.series.tables(run.case.output.samples, run.plan.grid)
    u = _function(run, run.stepper.state.u, run.stepper.coordinates)
    errors = estimates.table() if estimates else {}
    return Result(u, series, samples, outcome.summary, errors, outcome.fields, run.case)


def iterate(
    case: Case,
    *,
    mesh: Mesh | None = None,
    cell_tags: MeshTags | None = None,
    facet_tags: MeshTags | None = None,
    comm: MPI.Comm | None = None,
) -> Iterator[Snapshot]:
    """Yield a `Snapshot` of the initial state, and of each later row of the series.

    The run goes only as far as it is asked, so a loop may break off. The arguments are those of
    `simulate`.
    """
    comm, domain = _comm_and_domain(mesh, cell_tags, facet_tags, comm)
    snapshots = _snapshots(case, comm, domain)
    while True:
        with one_thread():  # the caller's own code, between the steps, keeps its threads
            snapshot = next(snapshots, None)
        if snapshot is None:
            return
        yield snapshot


def _snapshots(case: Case, comm: MPI.Comm, domain: Domain | None) -> Iterator[Snapshot]:
    driver = Driver(case, Job(Monitor(comm)), domain)
    driver.prepare()
    run, choice = driver.run, driver.choice
    start = Row(0, START, run.solver.initial(), run.solver.coordinates)
    # The caller may change what a Python function returns between two steps.
    later = driver.rows(most=int(run.model.calls_python))
    first = list(islice(later, 1))  # it completes row 0
    for number, _, u, coordinates in chain([start], first, later):
        for row in run.series.shown(run.series.rows[number : number + 1]).tolist():
            values = dict(zip(run.series.columns.names, row, strict=True))
            build = partial(_function, run, u, coordinates)
            yield Snapshot(int(values["step"]), values["time"], values, tuple(run.warnings), build)
    if choice and (shortfall := choice.shortfall()):
        raise shortfall


def _comm_and_domain(
    mesh: Mesh | None,
    cell_tags: MeshTags | None,
    facet_tags: MeshTags | None,
    comm: MPI.Comm | None,
) -> tuple[MPI.Comm, Domain | None]:
    """Check where a caller wants the run, and return its ranks and any mesh of the caller's."""
    if mesh is None and (cell_tags is not None or facet_tags is not None):
        raise InputError("cell_tags and facet_tags need the mesh that they belong to.")
    if mesh is not None and comm is not None and comm.Compare(mesh.comm) > MPI.CONGRUENT:
        raise InputError("the mesh lives on another communicator than comm.")
    chosen = mesh.comm if mesh is not None else MPI.COMM_WORLD if comm is None else comm
    PETSc.garbage_cleanup(chosen)
    if mesh is not None and mesh.geometry.x.dtype != float:
        raise InputError("the mesh must have coordinates of type float64.")
    return chosen, None if mesh is None else adopt(mesh, cell_tags, facet_tags)


def _function(run: Run, u: Array, coordinates: Coordinates) -> Function:
    return run.model.field.for_callers(run.solver.on_mesh(u, coordinates))
