import sysconfig
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from forms import compile as compiler


@pytest.fixture
def line():
    return mesh.create_unit_interval(MPI.COMM_SELF, 2)


def test_a_second_installation_that_was_killed_while_compiling_recovers(line, monkeypatch):
    monkeypatch.setattr(compiler, "_cache", Path.cwd)
    form = ufl.SpatialCoordinate(line)[0] * ufl.dx

    def new_process():
        monkeypatch.setattr(compiler, "_modules", {})
        assert fem.assemble_scalar(compiler.compile_form(form)) == pytest.approx(0.5)
        return set(Path().glob("*/*.c.cached"))

    first = new_process()
    flags = sysconfig.get_config_var("CFLAGS")
    monkeypatch.setitem(sysconfig.get_config_vars(), "CFLAGS", f"{flags} -I/elsewhere")
    (second,) = new_process() - first
    second.unlink()
    assert new_process() == first | {second}


def test_expressions_at_points_that_print_alike_stay_apart(line):
    x, cell = ufl.SpatialCoordinate(line)[0], np.array([0], dtype=np.int32)
    near, far = (
        compiler.compile_expression(x, np.array([[point]]), line).eval(line, cell).item()
        for point in (0.3, 0.3 + 2e-10)
    )
    assert abs(far - near) == pytest.approx(1e-10, rel=1e-3)


def test_a_known_form_takes_no_lock(line, monkeypatch):
    compiler.compile_form(fem.Constant(line, 1.0) * ufl.dx)
    monkeypatch.setattr(compiler, "_sole_use", None)
    assert fem.assemble_scalar(compiler.compile_form(fem.Constant(line, 3.0) * ufl.dx)) == 3


@pytest.fixture
def source(monkeypatch):
    monkeypatch.setattr(compiler, "_cache", Path.cwd)
    path = Path("answer.c").resolve()
    path.write_text("int answer(void) { return 42; }")
    return path


def in_a_new_process(source):
    compiler._library.cache_clear()
    return compiler.compile_library(source, MPI.COMM_SELF)


def test_a_library_is_compiled_once_for_each_text(source, monkeypatch):
    assert in_a_new_process(source).answer() == 42
    source.write_text("int answer(void) { return 43; }")
    assert in_a_new_process(source).answer() == 43
    monkeypatch.setenv("CC", "false")
    assert in_a_new_process(source).answer() == 43


def test_it_follows_a_header_beside_it(source):
    source.write_text('#include "answer.h"\nint answer(void) { return ANSWER; }')
    for answer in (42, 43):
        source.with_suffix(".h").write_text(f"#define ANSWER {answer}")
        assert in_a_new_process(source).answer() == answer


@pytest.mark.parametrize("program", ["false", "./missing"])
def test_without_a_compiler_there_is_no_library(source, monkeypatch, program):
    monkeypatch.setenv("CC", program)
    assert in_a_new_process(source) is None
    assert list(Path().iterdir()) == [Path(source.name)]
