"""The system in time that is left once space is discretised:

Mass D^α u + M(u) Stiffness u + Fixed u = load(t) + b ∗ Stiffness u.
"""

import math

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.errors import InputError
from app.model.assembly import Assembler, Build, uniform_value
from app.model.dirichlet import Dirichlet
from app.model.functionals import inflow_rows, readings
from app.model.kirchhoff import Kirchhoff
from app.model.loads import Load
from app.model.matrix import Matrix, Norm
from app.model.regions import Layout, Patch, Pieces
from app.runtime.parallel import dot
from forms import weak


class System:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.case, self.comm = layout, layout.case, layout.comm
        self.assembler = assembler = Assembler(layout.domain, self.case.mesh.degree)
        self.size, self.unknowns = assembler.size, assembler.space.dofmap.index_map.size_global
        self.mass = self._matrix(weak.mass, layout.pieces["capacity"], "equation.capacity")
        self.stiffness = self._matrix(
            weak.stiffness, layout.pieces["diffusivity"], "equation.diffusivity"
        )
        pieces = self._fixed_pieces()
        self.fixed = self._matrix(weak.mass, pieces, "reaction or transfer") if pieces else None
        self.l2 = self._norm(weak.mass, self.mass, "capacity")
        self.gradient = self._norm(weak.stiffness, self.stiffness, "diffusivity")
        self.kirchhoff = Kirchhoff(self.case.equation.kirchhoff.expr)
        self.dirichlet = Dirichlet(layout, assembler)
        self.load = Load(layout, assembler, self.dirichlet)

        self.volumes: Array = self.l2.factor * (self.l2.matrix @ np.ones(self.size))
        self.measure: float = self.comm.allreduce(float(self.volumes.sum()))
        self.reading_names, self.readings = readings(layout, assembler)
        self.inflow_rows = inflow_rows(layout, assembler, self.dirichlet, self.operators)

    @property
    def operators(self) -> list[Matrix]:
        """What acts on a Solution's rate, potential and v."""
        return [self.mass, self.stiffness, *([self.fixed] if self.fixed else [])]

    @property
    def nodes_across(self) -> float:
        """About how many unknowns lie along one side of the domain."""
        return float(self.unknowns ** (1 / self.assembler.mesh.topology.dim))

    def norm(self, values: Array, norm: Norm) -> float:
        return math.sqrt(abs(norm.factor * dot(self.comm, values, norm.matrix @ values)))

    def _matrix(self, build: Build, pieces: Pieces, key: str) -> Matrix:
        matrix = self.assembler.matrix(build, pieces)
        if not np.isfinite(self.comm.allreduce(matrix.diagonal.sum())):
            raise InputError(f"{key}: it is NaN or infinite somewhere on the mesh.")
        return matrix

    def _fixed_pieces(self) -> Pieces:
        layout = self.layout
        robin = [(mark, part.transfer) for mark, part in layout.conditions.items()]
        pieces = [(Patch(layout.facets[mark]), h.expr) for mark, h in robin if h]
        return [(patch, expr) for patch, expr in layout.pieces["reaction"] + pieces if expr != 0]

    def _norm(self, build: Build, weighted: Matrix, key: str) -> Norm:
        if value := uniform_value(self.layout.pieces[key]):
            return Norm(weighted, 1 / value)
        return Norm(self.assembler.matrix(build, [(Patch(), sympy.S.One)]))
