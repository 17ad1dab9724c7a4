"""What cannot go with a point in which u is infinite."""

import math

from app.base.errors import InputError, shorten
from app.case.schema import PointSource
from app.formulas.symbols import S, U
from app.problem.regions import Regions
from meshes.domain import bounding_box

SAME_PLACE = 1e-12  # of the mesh's extent


def check_points(regions: Regions) -> None:
    """Refuse what reads u in a point where it is infinite."""
    case = regions.case
    if not regions.points:
        return
    near = SAME_PLACE * math.dist(*bounding_box(regions.domain.mesh))
    for name, part in case.point.items():
        if not _is_a_pole(regions, part, near):
            continue
        key = f"point.{shorten(name)}"
        for probe, at in case.output.probes.items():
            if math.dist(at[: regions.axes], part.at[: regions.axes]) <= near:
                raise InputError(
                    f"output.probes.{shorten(probe)}: it lies on {key}, where u is infinite. Move "
                    "it aside, by the well's radius or the spot's."
                )
        if case.equation.kirchhoff.expr.has(S):
            raise InputError(
                f"equation.kirchhoff: it holds s, which is infinite beside {key}. Give that a "
                "width, as a formula under [equation]."
            )
        if part.rate and part.rate.expr.has(U):
            trouble = f"{key}.rate holds u, which is infinite in that point"
            cure = "Give it a width, as equation.source or as a boundary."
            if case.accuracy.tolerance:
                raise InputError(f"{trouble}, so no accuracy.tolerance can be met. {cure}")
            regions.notices.append(f"{trouble}, so the result depends on the cells' size. {cure}")


def _is_a_pole(regions: Regions, point: PointSource, near: float) -> bool:
    """In 2D and 3D a source has a pole, and so has a mass under any law with a memory."""
    case = regions.case
    on_the_axis = case.mesh.symmetry is not None and abs(point.at[0]) <= near
    if regions.domain.mesh.topology.dim == 1 and not on_the_axis:
        return False
    orders = (order for each in regions.derivatives for order in each.orders.values())
    lingers = set(orders) != {1} or case.equation.memory.expr != 0 or case.equation.kernel
    has_rate, has_mass = (bool(part and part.expr != 0) for part in (point.rate, point.initial))
    return has_rate or bool(has_mass and lingers)
