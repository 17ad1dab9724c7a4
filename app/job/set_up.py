"""From a case to its first discretisation, said in words."""

from mpi4py import MPI

from app.accuracy.start import starting_case
from app.accuracy.targets import check_names
from app.case.schema import Case
from app.case.warnings import table_lines
from app.job.adaptation import Adaptation
from app.model.domain import create_domain
from app.model.manufactured import derivable_modes, derives_source
from app.model.terms import list_terms
from app.output.checkpoint.container import Container
from app.output.describe import describe_problem
from app.output.terminal import Terminal
from app.run.discretisation import Discretisation
from meshes.domain import Domain


def check(case: Case, comm: MPI.Comm, terminal: Terminal) -> None:
    """Find what faults can be found without assembling, and say what would be solved."""
    case, notices = starting_case(case)
    if derives_source(case):
        derivable_modes(case)
    discretisation, _ = discretise(case, comm, terminal, None, None)
    regions, unknowns = discretisation.regions, discretisation.unknowns.count
    list_terms(regions)
    for notice in [*notices, *regions.notices]:
        terminal.warn(notice)
    terminal.lines([*table_lines(case), ("Check", f"valid, with {unknowns:,} unknowns")])


def discretise(
    case: Case, comm: MPI.Comm, terminal: Terminal, given: Domain | None, resumed: Container | None
) -> tuple[Discretisation, Adaptation | None]:
    with terminal.working("the mesh"):
        domain, adaptation = create_domain(case.mesh, comm, given), None
        if case.accuracy.tolerance:
            adaptation = Adaptation(case, domain, given is None, resumed)
        discretisation = adaptation.stage.fine if adaptation else Discretisation(case, comm, domain)
    check_names(discretisation.regions)
    terminal.lines(describe_problem(discretisation.regions, discretisation.degree))
    return discretisation, adaptation
