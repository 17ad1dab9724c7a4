"""The types of cell that are read, and the order of their nodes in each convention."""

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}
# The degree of a cell's map, by its number of nodes.
DEGREES = {
    "point": {1: 1},
    "interval": {2: 1, 3: 2, 4: 3},
    "triangle": {3: 1, 6: 2, 10: 3},
    "quadrilateral": {4: 1, 8: 2, 9: 2, 16: 3},
    "tetrahedron": {4: 1, 10: 2, 20: 3},
    "hexahedron": {8: 1, 20: 2, 27: 2},
    "prism": {6: 1, 15: 2, 18: 2},
    "pyramid": {5: 1, 13: 2, 14: 2},
}
CORNERS = {kind: min(degrees) for kind, degrees in DEGREES.items()}

# Where each node of a Basix cell stands in the cells of VTK and of Gmsh, by kind and degree. Cells
# that are not listed have the same order everywhere. DOLFINx has these tables too, and a test
# compares them. Importing it would start MPI.
# fmt: off
VTK = {
    ("triangle", 2): [0, 1, 2, 4, 5, 3],
    ("triangle", 3): [0, 1, 2, 5, 6, 8, 7, 3, 4, 9],
    ("quadrilateral", 1): [0, 1, 3, 2],
    ("quadrilateral", 2): [0, 1, 3, 2, 4, 7, 5, 6, 8],
    ("quadrilateral", 3): [0, 1, 3, 2, 4, 5, 10, 11, 6, 7, 8, 9, 12, 13, 14, 15],
    ("tetrahedron", 2): [0, 1, 2, 3, 9, 8, 5, 7, 6, 4],
    ("tetrahedron", 3): [0, 1, 2, 3, 14, 15, 12, 13, 6, 7, 10, 11, 9, 8, 4, 5, 17, 18, 16, 19],
    ("hexahedron", 1): [0, 1, 3, 2, 4, 5, 7, 6],
    ("hexahedron", 2): [0, 1, 3, 2, 4, 5, 7, 6, 8, 11, 16, 9, 17, 10, 19, 18, 12, 15, 13, 14,
                        24, 22, 20, 21, 23, 25, 26],
    ("prism", 2): [0, 1, 2, 3, 4, 5, 6, 8, 12, 7, 13, 14, 9, 11, 10, 15, 17, 16],
    ("pyramid", 1): [0, 1, 3, 2, 4],
    ("pyramid", 2): [0, 1, 3, 2, 4, 5, 8, 9, 6, 10, 7, 12, 11, 13],
}
GMSH = VTK | {
    ("quadrilateral", 3): [0, 1, 3, 2, 4, 5, 11, 10, 6, 7, 9, 8, 12, 13, 15, 14],
    ("tetrahedron", 2): [0, 1, 2, 3, 8, 9, 5, 7, 6, 4],
    ("tetrahedron", 3): [0, 1, 2, 3, 13, 12, 15, 14, 6, 7, 11, 10, 9, 8, 4, 5, 19, 18, 17, 16],
    ("hexahedron", 2): [0, 1, 3, 2, 4, 5, 7, 6, 8, 9, 10, 11, 12, 13, 15, 14, 16, 17, 18, 19,
                        20, 21, 22, 23, 24, 25, 26],
    ("prism", 2): list(range(18)),
    ("pyramid", 2): [0, 1, 3, 2, 4, 5, 6, 7, 8, 9, 10, 12, 11, 13],
}
# The kind and the number of nodes, by the number that Gmsh gives the type.
OF_GMSH_TYPE = {
    15: ("point", 1),
    1: ("interval", 2), 8: ("interval", 3), 26: ("interval", 4),
    2: ("triangle", 3), 9: ("triangle", 6), 21: ("triangle", 10),
    3: ("quadrilateral", 4), 16: ("quadrilateral", 8), 10: ("quadrilateral", 9),
    36: ("quadrilateral", 16),
    4: ("tetrahedron", 4), 11: ("tetrahedron", 10), 29: ("tetrahedron", 20),
    5: ("hexahedron", 8), 17: ("hexahedron", 20), 12: ("hexahedron", 27),
    6: ("prism", 6), 18: ("prism", 15), 13: ("prism", 18),
    7: ("pyramid", 5), 19: ("pyramid", 13), 14: ("pyramid", 14),
}
# fmt: on
# Where VTK's nodes stand in the cells of Exodus and Nastran, by kind and number of nodes.
UPRIGHT_EDGES_FIRST = {
    ("hexahedron", 20): [*range(12), *range(16, 20), *range(12, 16)],
    ("prism", 15): [*range(9), *range(12, 15), *range(9, 12)],
}
