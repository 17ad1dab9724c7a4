"""Data flows one way, and the manual tells the truth."""

import ast
import re
import shlex
import tomllib
from collections import Counter
from pathlib import Path

import pytest

import app
from app.case import schema
from app.case.dump import as_data
from app.case.keys import SECTIONS
from tests.support import ROOT, command, execute, long

LAYERS = [
    "forms",
    "meshes",
    "app.base",
    "app.runtime",
    "app.formulas",
    "app.case",
    "app.stepping",
    "app.system",
    "app.solvers",
    "app.problem",
    "app.fem",
    "app.variational",
    "app.accel",
    "app.outputs",
    "app.control",
    "app.run",
    "app.accuracy",
    "app.files",
    "app.pictures",
    "app.driver app.api",
    "app.studies",
    "app.solve app.converge app.paper app.plot app.sweep app.fit",
]
SOURCES = [
    path for package in ("app", "forms", "meshes") for path in (ROOT / package).rglob("*.py")
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = ("output", "sweeps-and-fits", "time", "convergence", "checkpoints")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer(module):
    found = (
        i
        for i, names in enumerate(LAYERS)
        for name in names.split()
        if f"{module}.".startswith(f"{name}.")
    )
    return next(found, -1)


def test_imports_go_one_way():
    for path in set(SOURCES) - {ROOT / "app/__init__.py"}:
        own = layer(".".join(path.relative_to(ROOT).with_suffix("").parts))
        assert own >= 0, path
        assert max(map(layer, imports(path)), default=-1) <= own, path


def test_stepping_knows_only_numpy_and_only_the_solvers_know_ksp():
    foreign = ("dolfinx", "petsc4py", "mpi4py", "sympy", "meshes", "forms", "app.case")
    for path in (ROOT / "app/stepping").glob("*.py"):
        assert not [name for name in imports(path) if name.startswith(foreign)], path
    users = {path.parent.name for path in SOURCES if "PETSc.KSP" in path.read_text()}
    assert users == {"solvers"}


def test_the_system_and_the_solvers_know_no_case_formula_or_form():
    foreign = ("dolfinx", "ufl", "sympy", "forms", "app.case", "app.formulas")
    for path in (path for path in SOURCES if path.parent.name in ("system", "solvers")):
        assert not [name for name in imports(path) if name.startswith(foreign)], path


def test_only_the_discretisation_reaches_the_speed_code():
    users = {p for p in SOURCES if any(name.startswith("app.accel") for name in imports(p))}
    assert {path for path in users if path.parent.name != "accel"} == {
        ROOT / "app/run/discretisation.py"
    }


def test_no_folder_has_more_than_twenty_files():
    assert max(Counter(path.parent for path in SOURCES).values()) <= 20


def test_the_map_of_the_code_has_every_package_in_order_and_no_file_that_is_gone():
    page = (ROOT / "docs/code.md").read_text()
    rows = re.findall(r"(?m)^\| `([\w/]+)/`.*\|(?: `(\S+)`)? \|$", page)
    assert [folder.replace("/", ".") for folder, _ in rows] == [n.split()[0] for n in LAYERS[:-1]]
    named = [f"{folder}/{start}" for folder, start in rows]
    for name in named + re.findall(r"`(\w+/[\w/]+\.py)`", page):
        assert (ROOT / name).exists() or (ROOT / "app" / name).exists(), name


def test_the_case_reference_lists_every_key_with_its_default():
    page, defaults = (ROOT / "docs/case.md").read_text(), as_data(app.make_case({}))
    named = {"boundary.NAME": schema.Boundary, "point.NAME": schema.PointSource}
    for name, section in (SECTIONS | named | {"interface.REGION.REGION": schema.Interface}).items():
        text = page.partition(f"## [{name}]")[2].partition("\n## ")[0]
        rows = dict(re.findall(r"(?m)^\| `(\w+)` \| `?([^|`]*)`? ?\|", text))
        assert list(rows) == list(section.model_fields)
        for key, shown in rows.items():
            if section.model_fields[key].default is not None and name in defaults:
                assert tomllib.loads(f"value = {shown}")["value"] == defaults[name][key], key


def test_the_python_page_lists_every_public_name():
    listed = re.findall(
        r"(?m)^\| `(\w+)[(`]", (ROOT / "docs/python.md").read_text().partition("## ")[0]
    )
    assert sorted(listed) == sorted(app.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    "page", [long(p) if p.stem in SLOW_PAGES else p for p in PAGES], ids=lambda page: page.name
)
def test_snippets_run(page):
    """Blocks marked `sh` are run. Those marked `bash` install things, or take minutes."""
    text = page.read_text()
    Path("examples").symlink_to(ROOT / "examples")
    for language, code in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", text):
        if language == "toml":
            Path(name := code.split()[1]).write_text(code)
            app.load_case(name)
        elif language == "python":
            assert execute(["python", "-c", code]).stdout
        elif language == "sh":
            for line in code.splitlines():
                _, name, *arguments = shlex.split(line, comments=True)
                ranks = int(arguments[1]) if arguments[:1] == ["-n"] else 1
                assert command(name, *arguments[2 * (ranks > 1) :], ranks=ranks).stdout
