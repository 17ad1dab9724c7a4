"""Abaqus input, flat and as Abaqus/CAE writes it."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from meshes.errors import MeshError
from meshes.files.load import read_mesh
from tests.meshes.strips import by_gmsh, measure, rows, write

CUBE = [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]


def part(name, length=1, more="", element="DC2D4"):
    nodes = rows([[0, 0], [length, 0], [length, 1], [0, 1]])
    return (
        f"*Part, name={name}\n*Node\n{nodes}*Element, type={element}\n1, 1, 2, 3, 4\n"
        f"*Elset, elset=_Picked, internal\n1,\n{more}*End Part\n"
    )


def assembly(parts, *instances, more=""):
    text = "".join(
        f"*Instance, name={name}, part={name.partition('-')[0]}\n{place}*End Instance\n"
        for name, place in instances
    )
    return write(
        "job.inp", f"*Heading\n** a, comment\n{parts}*Assembly, name=A\n{text}{more}*End Assembly\n"
    )


def test_parts_keep_their_own_numbers_and_sections_name_the_materials():
    section = "*Solid Section, elset=_Picked, material={}\n,\n"
    parts = part("a", 1, section.format("Clay")) + part("b", 2, section.format("Sand"))
    found = measure(assembly(parts + part("spare", 7), ("a-1", ""), ("b-1", "1., 0., 0.\n")))
    assert found.regions == pytest.approx({"Clay": 1, "Sand": 2, "a-1": 1, "b-1": 2})
    assert "2 separate pieces" in found.notices


def test_an_instance_is_moved_first_and_then_turned():
    found = measure(
        assembly(part("a", 2), ("a-1", "10., 0., 0.\n10., -1., 0., 10., -1., 1., 90.\n"))
    )
    assert found.points.min(axis=0) == pytest.approx([8, -1, 0])
    assert found.points.max(axis=0) == pytest.approx([9, 1, 0])


def test_repeated_instances_sets_of_sets_and_a_reference_point():
    more = (
        "*Node\n1, 50., 50., 50.\n*Nset, nset=RP\n1,\n"
        "*Element, type=MASS, elset=weight\n1, 1\n"
        '*Elset, elset="last one", instance=a-3, generate\n1, 1, 1\n'
        '*ELSET,\n ELSET=ends\nA-1.Body, "LAST ONE"\n'
        "*Nset, nset=inlet, instance=a-2\n1, 4\n"
        "*Surface, type=ELEMENT, name=top\nends, S3\na-2.1, S3\n"
    )
    instances = [(f"a-{k}", f"{2 * k}, 0, 0\n") for k in (1, 2, 3)]
    found = measure(assembly(part("a", 1, "*Elset, elset=body\n_Picked\n"), *instances, more=more))
    expected = {"body": 3, "a-2.body": 1, "last one": 1, "ends": 2, "a-3": 1}
    assert {name: found.regions[name] for name in expected} == pytest.approx(expected)
    assert found.boundaries == pytest.approx({"inlet": 1, "top": 3})
    assert '"RP"' in found.notices
    assert "MASS" in found.notices


@pytest.mark.parametrize("shift", [0, 0.5])
def test_a_tie_joins_meshes_that_match_and_is_refused_otherwise(shift):
    faces = "*Surface, name=left\n_Picked, S4\n*Surface, name=right\n_Picked, S2\n"
    tie = "*Tie, name=glue, adjust=yes\na-2.left, a-1.right\n"
    path = assembly(part("a", 1, faces), ("a-1", ""), ("a-2", f"1, {shift}, 0\n"), more=tie)
    if shift:
        with pytest.raises(MeshError, match=r"\*TIE: .* node to node"):
            measure(path)
    else:
        found = measure(path)
        assert len(found.points) == 6
        assert "separate" not in found.notices


@pytest.mark.parametrize(
    ("element", "nodes", "faces"),
    [
        (
            "DC3D8",
            np.multiply(CUBE, [2, 3, 5]),
            {"zmin": 1, "zmax": 2, "ymin": 3, "xmax": 4, "ymax": 5, "xmin": 6},
        ),
        ("DC3D4", [[0, 0, 0], [2, 0, 0], [0, 3, 0], [0, 0, 5]], {"zmin": 1, "ymin": 2, "xmin": 4}),
    ],
)
def test_faces_are_numbered_as_in_the_manual(element, nodes, faces):
    surfaces = "".join(f"*Surface, name=S{k}\n1, S{k}\n" for k in faces.values())
    cell = rows([range(1, len(nodes) + 1)])
    write("job.inp", f"*Node\n{rows(nodes)}*Element, type={element}\n{cell}{surfaces}")
    marks = {g.name: g.marks for g in read_mesh(MPI.COMM_SELF, Path("job.inp")).names.boundaries}
    assert all(marks[side] == marks[f"S{k}"] for side, k in faces.items())


def test_several_blocks_an_included_file_a_local_system_and_long_elements():
    write(
        "far.inp",
        "*System\n3, 0, 0, 3, 1, 0\n*Node\n"
        + rows([[0, 0, 0], [1, 0, 0], [0, 0, 1], [1, 0, 1]], 9),
    )
    left, right = (
        [f"{k}, {x}., {y}D0, {z}\n" for k, (x, y, z) in enumerate(CUBE, 1) if x == side]
        for side in (0, 1)
    )
    text = (
        f"*Node, nset=inlet\n{''.join(left)}*NODE\n{''.join(right)}*Include, input=far.inp\n"
        "*Element, type=DC3D8\n1, 1, 2, 3, 4,\n5, 6, 7, 8\n"
        "*Element, type=DCC3D8D, elset=sand\n2, 2, 9, 10, 3, 6, 11, 12, 7\n"
        "*Surface, name=skin\nsand,\n*Surface, name=end, type=NODE\n9, 1.\n10\n11\n12\n"
    )
    found = measure(write("job.inp", text))
    assert (found.total, found.regions) == (pytest.approx(3), pytest.approx({"sand": 2}))
    assert found.boundaries == pytest.approx({"inlet": 1, "skin": 9, "end": 1})


@pytest.mark.parametrize(
    "element", ["CPE4", "cps4r", "DC2D4", "DCC2D4", "DS4", "S4R5", "CPE4PH", "DCAX4"]
)
def test_element_types_of_every_physics(element):
    found = measure(assembly(part("a", element=element), ("a-1", "")))
    assert found.total == pytest.approx(1)
    assert ("axisymmetric" in found.notices) == ("AX" in element)


@pytest.mark.parametrize(
    ("dimension", "division", "incomplete"), [(2, 0, 0), (2, 1, 1), (3, 0, 0), (3, 2, 1), (3, 2, 0)]
)
def test_quadratic_elements(dimension, division, incomplete):
    options = {"SubdivisionAlgorithm": division, "SecondOrderIncomplete": incomplete}
    found = measure(by_gmsh("job.inp", dimension, ElementOrder=2, **options))
    assert (found.regions["sand"], found.boundaries["inlet"]) == pytest.approx((2, 1))


@pytest.mark.parametrize(
    ("more", "fault"),
    [
        ("*Ngen\n1, 4\n", r"line 13, \*NGEN: it is not read"),
        ("*Element, type=COH3D6\n2, 1, 2, 3, 4, 1, 2\n", '"COH3D6" are not supported'),
        ("*El, elset=a\n1\n", 'could stand for any of "element", "elset"'),
        ("*Ngen\n1, 2\n", "NGEN: it is not read"),
        ("*Element, type=COH2D4\n2, 1, 2, 3, 4\n", '"COH2D4" are not supported'),
        ("*Element, type=CPS4\n2, 1, 2, 3\n", "element 2 does not have 4 nodes"),
        ("*Element, type=CPS3\n2, 1, 2, 9\n", "node 9, which is not there"),
        ("*Node\n1, 5, 5\n", "node 1 is defined twice"),
        ("*Node, system=C\n5, 1, 30\n", "rectangular"),
        ("*Elset, elset=a\nb\n", 'no element set "b"'),
        ("*Surface, name=s\n1, S5\n", 'face "S5"'),
        ("*Include, input=job.inp\n", "8 deep"),
        ("*Include, input=gone.inp\n", '"gone.inp", which is not there'),
    ],
)
def test_what_cannot_be_honoured_is_named(more, fault):
    with pytest.raises(MeshError, match=fault):
        measure(assembly(part("a", more=more), ("a-1", "")))
