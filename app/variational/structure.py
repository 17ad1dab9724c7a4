"""Which rows have a derivative in time, which fields are multipliers, and what follows from it."""

from typing import Any

import basix
import numpy as np

from app.base.arrays import Array, Mask
from app.base.errors import InputError
from app.runtime.parallel import greatest, total
from app.solvers.krylov import WIGGLES
from app.stepping.equation import DiscreteTerm
from app.stepping.laws import Derivative, Relaxation
from app.system.fields import Fields
from app.system.matrix import Matrix, Operator
from app.variational.layout import Field, component_names

type Pairs = list[tuple[DiscreteTerm, Operator]]


class Structure:
    """A structure is read from where the matrices, and the Jacobians at some u, have entries."""

    def __init__(
        self, comm: Any, pairs: Pairs, fields: list[Field], members: Array, is_free: Mask
    ) -> None:
        self._comm, self._pairs, self._fields = comm, pairs, fields
        self._members, self._is_free = members, is_free
        self._names = component_names(fields)
        # Σ |entries| of each term's matrix in the columns of each field, as (term, field, row).
        self._entries = np.array([self._sizes(matrix) for _, (matrix, _) in pairs])
        self._inertial = np.array([operator.inertial for _, operator in pairs])
        self.orders = np.zeros(len(is_free))
        """Each row's leading derivative has this order. An algebraic row has 0."""
        for (term, _), entries in zip(pairs, self._entries, strict=True):
            if isinstance(term.law, Derivative):
                self.orders = np.maximum(self.orders, term.law.order * entries.any(axis=0))
        self._refuse_empty_rows()

    def _sizes(self, matrix: Matrix) -> list[Array]:
        """Return the size of a matrix's entries in each row, for the columns of each field.

        A scalar's full diagonal tells as much as all its entries, and needs no copy of them.
        """
        is_scalar = len(self._members) == 1 and matrix.traits.symmetric
        if is_scalar and not self._anywhere(matrix.diagonal == 0):
            return [2 * np.abs(matrix.diagonal)]
        return [matrix.in_size(own) for own in self._members]

    def _anywhere(self, masks: Any) -> Mask:
        """Return whether each mask holds in any free row, on any rank."""
        return np.asarray(total(self._comm, (masks & self._is_free).sum(axis=-1, dtype=float)) > 0)

    def _refuse_empty_rows(self) -> None:
        lacks_an_equation = self._anywhere((self._members > 0) & ~self._entries.any(axis=(0, 1)))
        is_absent = ~self._anywhere(self._entries.any(axis=0)) & self._anywhere(self._members > 0)
        for name, lacks, absent in zip(self._names, lacks_an_equation, is_absent, strict=True):
            if lacks or absent:
                no_row = f'on all or part of the mesh, no term has the test function of "{name}"'
                cause = no_row if lacks else f'"{name}" stands in no term'
                raise InputError(f"F is singular: {cause}.")

    @property
    def least_order(self) -> float:
        """This is the least order of any row's leading derivative, or 1 if no row has one."""
        return 1 / (greatest(self._comm, 1 / self.orders[self.orders > 0]) or 1.0)

    def blocks(self) -> Array:
        """Return a row of 0 and 1 for each field's unknowns of each leading order."""
        orders = sorted(set().union(*self._comm.allgather(set(self.orders.tolist()))))
        blocks = np.array([own * (self.orders == each) for own in self._members for each in orders])
        return np.asarray(blocks[total(self._comm, blocks.sum(axis=1)) > 0])

    @property
    def derivatives(self) -> list[Derivative]:
        """These derivatives in time act on some free row."""
        laws = zip(self._pairs, self._anywhere(self._entries.any(axis=1)), strict=True)
        acting = dict.fromkeys(term.law for (term, _), acts in laws if acts)
        return [law for law in acting if isinstance(law, Derivative)]

    def _has_mass_in_every_row(self) -> bool:
        """Tell whether each row's leading order has a mass matrix: symmetric, with no gradient."""
        has_mass = np.zeros_like(self._is_free)
        for term, (matrix, _) in self._pairs:
            if isinstance(term.law, Derivative) and not matrix.traits.derivatives:
                leads = self.orders == term.law.order
                has_mass |= leads & (matrix.diagonal != 0) & matrix.traits.symmetric
        return not self._anywhere(~has_mass)

    def _leading_has_derivatives(self) -> bool:
        """Tell whether a term of the greatest order in time has derivatives in space."""
        greatest_order = greatest(self._comm, self.orders)
        return any(
            isinstance(term.law, Derivative)
            and term.law.order == greatest_order
            and matrix.traits.derivatives > 0
            for term, (matrix, _) in self._pairs
        )

    @property
    def may_jump(self) -> bool:
        """This is true if nothing holds some field back when the data jump."""
        is_bounded = any(isinstance(law, Relaxation) and law.is_bounded for law in self.derivatives)
        return is_bounded or not self._has_mass_in_every_row() or self._leading_has_derivatives()

    def _is_continuous_lagrange(self) -> bool:
        elements = (c.function_space.ufl_element() for f in self._fields for c in f.components)
        return all(
            each.element_family == basix.ElementFamily.P and not each.discontinuous
            for each in elements
        )

    def _peclet(self) -> float:
        """Return about the greatest cell Péclet number, from terms with one derivative and two."""
        sizes = np.zeros((3, len(self._is_free)))
        for (term, (matrix, inertial)), entries in zip(self._pairs, self._entries, strict=True):
            weight = 1.0 if callable(term.weight) else abs(term.weight)
            sizes[matrix.traits.derivatives] += (not inertial) * weight * entries.sum(axis=0)
        _, flow, diffusion = sizes[:, sizes[1] > 0]
        with np.errstate(divide="ignore"):
            return greatest(self._comm, flow / diffusion)

    def is_a_plain_scalar(self, linear: int) -> bool:
        """Return whether a case could make this system. The first `linear` terms are linear."""
        derivatives = [pair for pair in self._pairs if pair[1].inertial]
        return (
            len(self._members) == len(self.blocks()) == 1
            and self._is_continuous_lagrange()
            and self._has_mass_in_every_row()
            and not self._inertial[linear:].any()
            and not self._peclet()
            and all(self._is_positive(term, operator) for term, operator in derivatives)
        )

    def _is_positive(self, term: DiscreteTerm, operator: Operator) -> bool:
        """Tell whether a term is a positive number times a symmetric matrix that looks positive."""
        weight, matrix = term.weight, operator.matrix
        is_plain = not callable(weight) and weight > 0 and matrix.traits.symmetric
        return is_plain and not self._anywhere(matrix.diagonal < 0)

    def fields(self) -> Fields:
        """Return what the solvers must know of any other system."""
        in_rows = self._entries.any(axis=0)
        underived = ~self._anywhere(self._entries[self._inertial].any(axis=0))
        multipliers = underived & ~self._anywhere(in_rows & (self.orders == 0))
        diagonals = np.array([matrix.diagonal != 0 for _, (matrix, _) in self._pairs])
        has_a_pivot = np.where(
            self.orders > 0, diagonals[self._inertial].any(axis=0), diagonals.any(axis=0)
        )
        is_parabolic = self._has_mass_in_every_row()
        firsts = np.cumsum([len(field.components) for field in self._fields])[:-1]
        return Fields(
            names=self._names,
            members=self._members,
            orders=self.orders,
            underived=underived,
            multipliers=multipliers,
            splits=[np.flatnonzero(own.any(axis=0)) for own in np.split(self._members, firsts)],
            is_definite=not self._anywhere(~has_a_pivot),
            is_parabolic=is_parabolic,
            suits_multigrid=is_parabolic
            and self._is_continuous_lagrange()
            and self._peclet() <= WIGGLES,
        )
