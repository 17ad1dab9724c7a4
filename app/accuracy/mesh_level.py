"""One mesh of an adaptive run with its two degrees, and the one that the run begins on."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from app.accuracy.jumps import fitted, still_cut
from app.base.arrays import Array, Mask
from app.base.errors import InputError
from app.case.load import make_case, stated
from app.case.schema import DIMENSIONS, Case, named_formulas
from app.formulas.symbols import Discrete, varies_in_space
from app.run.discretisation import Discretisation
from app.runtime.memory import available_per_rank
from app.runtime.monitor import Monitor
from meshes.adapt import Refined, bisect, into_simplices
from meshes.domain import Domain, Names
from meshes.periodic import matched, unmatched
from meshes.shapes import ROUND
from meshes.whole import WholeMesh, deal, gather

# Divisions by dimension, where the case gives none. Data that vary get more, so as to be seen.
DIVISIONS = {1: 64, 2: 16, 3: 6}
DIVISIONS_FOR_DATA = {1: 64, 2: 32, 3: 8}
FINEST_PLAN = 1e-7  # the first steps need be no better: their tolerance falls if that counts
# A value may be a thousandth of its greatest, and that a hundredth of u.
SOLVER_SHARE, FINEST_SOLVE = 1e-5, 1e-12
QUARTIC_BELOW = {1: 1.0, 2: 1e-4, 3: 0.0}  # tolerances from which degree 4 pays, by dimension
LARGE_START = 200_000  # unknowns: a first mesh with more at a high degree hardly needs that degree
# By dimension: two meshes with two degrees each, with their matrices, solvers and bases.
BYTES_PER_UNKNOWN = {1: 10_000, 2: 10_000, 3: 22_000}
_OF_THE_GRID = ("steps", "grid", "grading")


class MeshLevel:
    """A level's `mesh` is what is refined. Runs are on `fitted`, which is cut along the jumps."""

    def __init__(self, case: Case, monitor: Monitor, mesh: WholeMesh, names: Names, degree: int):
        self.case, self.monitor = case, monitor
        self.mesh, self.degree = matched(mesh, case.mesh.periodic_axes), degree
        self.names = names if mesh.semi_axes is None else replace(names, missed=0.0)
        self.fitted, self.parents = _fitted(self.mesh, case)
        self.cut = self.on_parents(still_cut(self.fitted, case)) > 0

    def on(self, mesh: WholeMesh) -> "MeshLevel":
        """Return the level of this degree on another mesh."""
        return MeshLevel(self.case, self.monitor, mesh, self.names, self.degree)

    def raised(self) -> "MeshLevel":
        """Return the same mesh with the next degree, whose lower degree is this one's higher."""
        later = MeshLevel(self.case, self.monitor, self.mesh, self.names, self.degree + 1)
        later.coarse = self.fine
        return later

    def _discretise(self, mesh: WholeMesh, degree: int) -> Discretisation:
        domain = replace(deal(mesh, self.monitor.comm, self.names, degree), is_fitted=True)
        return Discretisation(self.case, self.monitor, domain, degree)

    @cached_property
    def fine(self) -> Discretisation:
        """This discretisation has the level's degree."""
        return self._discretise(self.fitted, self.degree)

    @cached_property
    def coarse(self) -> Discretisation:
        """This one has the same cells, and the degree one lower."""
        return self._discretise(self.fitted, self.degree - 1)

    @cached_property
    def closer(self) -> Discretisation:
        """This one is as `coarse`, but follows curved jumps with chords of half the length."""
        mesh = bisect(self.mesh, self.mesh.dimension * self.cut).mesh
        mesh = matched(mesh, self.case.mesh.periodic_axes)
        return self._discretise(_fitted(mesh, self.case).mesh, self.degree - 1)

    @cached_property
    def unknowns(self) -> int:
        """The higher degree has so many nodes, counted without discretising."""
        return _count_unknowns(self.fitted, self.degree)

    def on_parents(self, values: Array | Mask, combine: np.ufunc = np.add) -> Array:
        """Combine values on the cells of `fitted` into values on those of `mesh`."""
        firsts = np.searchsorted(self.parents, np.arange(len(self.mesh)))
        return np.asarray(combine.reduceat(values.astype(float), firsts))

    def widths_of(self, unresolved: dict[str, Array]) -> Array:
        """Return the greatest of these factors on the cells of `fitted`, for those of `mesh`."""
        greatest = np.max([np.zeros(len(self.fitted)), *unresolved.values()], axis=0)
        return self.on_parents(greatest, np.maximum)


def _fitted(mesh: WholeMesh, case: Case) -> Refined:
    """Return the mesh cut along the jumps, unless opposite periodic sides would then differ."""
    found = fitted(mesh, case)
    is_torn = unmatched(found.mesh, case.mesh.periodic_axes).any()
    return Refined(mesh, np.arange(len(mesh))) if is_torn else found


def _count_unknowns(mesh: WholeMesh, degree: int) -> int:
    return len(mesh.divided(mesh.as_simplices(), degree).points)


def starting_case(case: Case) -> tuple[Case, list[str]]:
    """Return the case with the first mesh and tolerances that `[accuracy]` needs, and notices."""
    tolerance = case.accuracy.tolerance
    if tolerance is None:
        return case, []
    _refuse_what_cannot_be_refined(case)
    changes: dict[str, Any] = {f"time.{key}": None for key in _OF_THE_GRID}
    changes["time.end"] = stated(case, "time.end") or case.time.end
    if case.rule != "radau":  # the keys that asked for it are gone
        changes["time.derivative"] = case.rule
    asked = case.time.tolerance if stated(case, "time.tolerance") else None
    changes["time.tolerance"] = min(max(tolerance, FINEST_PLAN), asked or 1)
    needed = max(float(f"{SOLVER_SHARE * tolerance:.3g}"), FINEST_SOLVE)
    changes["solver.tolerance"] = min(case.solver.tolerance, needed)
    if case.mesh.file is None and stated(case, "mesh.divisions") is None:
        varying = any(varies_in_space(formula.expr) for _, formula in named_formulas(case))
        divisions = DIVISIONS_FOR_DATA if varying else DIVISIONS
        changes["mesh.divisions"] = divisions[DIMENSIONS[case.mesh.shape]]
    notice = "accuracy.tolerance chooses the steps, so time.steps and time.grid are not used."
    return make_case(case, changes), [notice] if case.time.steps else []


def _refuse_what_cannot_be_refined(case: Case) -> None:
    if case.accuracy.estimate is False:
        raise InputError("accuracy.tolerance needs the estimate. Remove estimate = false.")
    if key := bound_to_its_mesh(case):
        raise InputError(
            f"{key}: a DOLFINx function lives on one mesh, and accuracy.tolerance makes others. "
            "Give a formula or a field from a file, or use accuracy.estimate alone."
        )


def bound_to_its_mesh(case: Case) -> str | None:
    """Return a key that holds a DOLFINx function, if there is one."""
    return next((key for key, given in named_formulas(case) if given.expr.has(Discrete)), None)


def is_round(case: Case, built_in: bool) -> bool:
    """Return whether the mesh is the built-in disk or ball, whose true boundary is known."""
    return built_in and case.mesh.file is None and case.mesh.shape in ROUND


def whole_mesh(case: Case, domain: Domain, built_in: bool) -> WholeMesh:
    """Gather the mesh as simplices, ready to be refined."""
    semi_axes = None
    if is_round(case, built_in):
        semi_axes = case.mesh.scale * np.resize(case.mesh.size, domain.mesh.topology.dim)
    return into_simplices(gather(domain, semi_axes))


def most_unknowns(case: Case, comm: MPI.Comm, dimension: int) -> int:
    """Return accuracy.max_unknowns, or else how many the free memory allows."""
    fit = int(available_per_rank(comm) * comm.size / BYTES_PER_UNKNOWN[dimension])
    return case.accuracy.max_unknowns or fit


def first_level(case: Case, domain: Domain, built_in: bool, monitor: Monitor) -> MeshLevel:
    """Return the level that the search begins on."""
    assert case.accuracy.tolerance
    mesh, comm = whole_mesh(case, domain, built_in), domain.mesh.comm
    degree = 4 if case.accuracy.tolerance < QUARTIC_BELOW[mesh.dimension] else 3
    most = min(LARGE_START, most_unknowns(case, comm, mesh.dimension))
    while degree > max(case.mesh.degree, 2) and _count_unknowns(mesh, degree) > most:
        degree -= 1
    return MeshLevel(case, monitor, mesh, domain.names, degree)
