"""What the solvers must know of a system that is not one scalar with a mass in every row."""

from typing import NamedTuple

from app.base.arrays import Array, Mask
from meshes.reference import Indices


class Fields(NamedTuple):
    """Each field, or each component of one, is followed and solved for at its own scale.

    A field's rows are those of its test function. No order block reaches into two fields.
    """

    names: list[str]
    members: Array  # a row of 0 and 1 for the unknowns of each
    orders: Array  # of the leading derivative in each row, or 0 in an algebraic one
    underived: Mask  # the fields that no derivative in time acts on
    multipliers: Mask  # those of them that no algebraic row determines, such as a pressure
    splits: list[Indices]  # the unknowns of each part of a mixed space
    is_definite: bool  # each row has a diagonal, in its derivative too: Galerkin's method is safe
    is_parabolic: bool  # each row has a mass term, so that a short step has a solution
    suits_multigrid: bool
