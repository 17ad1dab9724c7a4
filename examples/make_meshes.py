"""Make tablet.msh and clay.msh with Gmsh, in the directory given or else beside this file."""

import sys
from pathlib import Path

import gmsh


def tablet() -> int:
    """A cylinder with rounded rims, 9 mm across, whose outer half millimetre is the coat."""
    occ = gmsh.model.occ

    def pill(radius: float, half_height: float, rounding: float) -> list[tuple[int, int]]:
        body = occ.addCylinder(0, 0, -half_height, 0, 0, 2 * half_height, radius)
        occ.synchronize()
        faces = gmsh.model.getBoundary([(3, body)], oriented=False)
        edges = {tag for _, tag in gmsh.model.getBoundary(faces, combined=False, oriented=False)}
        rims = [tag for tag in sorted(edges) if gmsh.model.getType(1, tag) == "Circle"]
        return list(occ.fillet([body], rims, [rounding]))

    _, (whole, inner) = occ.fragment(pill(4.5, 2.0, 1.5), pill(4.0, 1.5, 1.0))
    occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in inner], name="core")
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in set(whole) - set(inner)], name="coat")
    outside = gmsh.model.getBoundary(whole, oriented=False)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in outside], name="surface")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.9)
    return 3


def clay() -> int:
    """A section 6 m wide and 2 m deep. The liner dips, and the pond covers half of the top."""
    geo = gmsh.model.geo
    depths = [(0.0, 0.0), (1.0, 0.7), (1.3, 1.0), (2.0, 2.0)]
    left = [geo.addPoint(0, y, 0) for y, _ in depths]
    right = [geo.addPoint(6, y, 0) for _, y in depths]
    shore = geo.addPoint(3, 2, 0)
    across = [[geo.addLine(a, b)] for a, b in zip(left[:3], right[:3], strict=True)]
    across.append([geo.addLine(left[3], shore), geo.addLine(shore, right[3])])
    for i, name in enumerate(("clay", "liner", "silt")):
        sides = [geo.addLine(points[i], points[i + 1]) for points in (left, right)]
        loop = geo.addCurveLoop([*across[i], *across[i + 1], *sides], reorient=True)
        geo.addPhysicalGroup(2, [geo.addPlaneSurface([loop])], name=name)
    geo.addPhysicalGroup(1, across[3][:1], name="pond")
    geo.addPhysicalGroup(1, across[0], name="aquifer")
    geo.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.2)
    return 2


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    for build in (tablet, clay):
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.mesh.generate(build())
        gmsh.write(str(folder / f"{build.__name__}.msh"))
        gmsh.finalize()
