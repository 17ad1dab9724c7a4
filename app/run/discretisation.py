"""A mesh with its matrices, its basis and its preconditioners. It outlives a run."""

from collections.abc import Hashable

from mpi4py import MPI

from app.case.schema import Case
from app.model.assembly import Assembler
from app.model.build import build_model
from app.model.checks import MATERIAL_CHECKS
from app.model.domain import create_domain
from app.model.model import Model
from app.model.readings import refuse_probes_on_jumps
from app.model.regions import Regions
from app.model.unknowns import Unknowns
from app.solvers.workspace import Workspace
from meshes.domain import Domain


class Discretisation:
    """Making one checks the case, and assembles nothing. A given `domain` is used as it is."""

    def __init__(
        self, case: Case, comm: MPI.Comm, domain: Domain | None = None, degree: int | None = None
    ) -> None:
        self.comm, self.domain = comm, domain or create_domain(case.mesh, comm)
        self.degree, self._outline = degree or case.mesh.degree, _outline(case)
        self.regions = regions = Regions(case, self.domain, MATERIAL_CHECKS)
        self.unknowns = self._unknowns(regions.cuts, len(regions.baths))
        plain = regions.jumps == regions.cuts and not regions.baths
        self.nodes = self.unknowns if plain else self._unknowns(regions.jumps, baths=0)
        """The space of u itself."""
        refuse_probes_on_jumps(regions, self.nodes)
        self.assembler, self.workspace = Assembler(self.unknowns, case.mesh.symmetry), Workspace()

    def _unknowns(self, cuts: frozenset[tuple[int, int]], baths: int) -> Unknowns:
        interfaces = self.regions.interfaces if cuts or baths else None
        return Unknowns(self.domain, self.degree, interfaces, cuts, baths)

    def serves(self, case: Case) -> bool:
        """Whether the case has this mesh, and the same kinds of condition in the same places."""
        return _outline(case) == self._outline

    def model(self, case: Case, level: float | None = None) -> Model:
        assert self.serves(case)
        if case is not self.regions.case:
            self.regions = Regions(case, self.domain, MATERIAL_CHECKS, self.regions)
        return build_model(self.regions, self.assembler, self.nodes, level)


def _outline(case: Case) -> Hashable:
    kinds = tuple(
        (name, part.value is None, part.bath is None, part.transfer is None)
        for name, part in case.boundary.items()
    )
    contacts = tuple((first, *neighbours) for first, neighbours in case.interface.items())
    partition = case.equation.partition
    shares = tuple(f.general for f in partition.values()) if isinstance(partition, dict) else None
    mesh = case.mesh.model_copy(update={"degree": 1})
    return repr(mesh), kinds, contacts, shares, case.equation.exact is None
