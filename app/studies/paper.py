"""The paper's four tables beside what it prints, its three figures, and one of the instability."""

import math
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from app.api import Result, simulate
from app.base.arrays import Array
from app.case.load import load_case
from app.driver.driver import Driver
from app.driver.job import Job
from app.files.directory import claimed, describe_files, set_aside
from app.files.tables import as_csv, as_text
from app.files.writing import replace_text
from app.outputs.exact import assembled_errors
from app.pictures.figures import new_figure, save
from app.runtime.monitor import Monitor
from app.runtime.terminal import Terminal
from app.stepping import grids

FILES = ("tables.csv", "graded_grid.png", "two_part_grid.png", "solution.png", "instability.png")
STEPS, ALPHA = 25, 0.5  # of the figures
NODES = (3, 5, 9, 17)
GRIDS = {1: "uniform", 2: "uniform", 3: "graded", 4: "two-part"}
PRINTED_L2 = {
    (1, 0.4): (1.88e-2, 5.71e-3, 1.51e-3, 3.89e-4),
    (1, 0.6): (1.88e-2, 5.71e-3, 1.51e-3, 3.83e-4),
    (3, 0.4): (2.21e-2, 8.52e-3, 2.77e-3, 8.06e-4),
    (3, 0.6): (2.06e-2, 7.27e-3, 2.15e-3, 5.85e-4),
    (4, 0.4): (2.07e-2, 6.76e-3, 1.91e-3, 4.75e-4),
    (4, 0.6): (1.96e-2, 6.49e-3, 1.73e-3, 4.41e-4),
}
PRINTED_H1 = {  # Table 2 has 4.38e-03 at five nodes, a misprint that its own rates give away
    (1, 0.4): (8.24e-2, 4.38e-2, 2.22e-2, 1.11e-2),
    (1, 0.6): (8.25e-2, 4.38e-2, 2.22e-2, 1.11e-2),
    (2, 0.4): (8.26e-2, 4.38e-2, 2.22e-2, 1.11e-2),
    (2, 0.6): (8.26e-2, 4.38e-2, 2.22e-2, 1.11e-2),
}


class _Row(NamedTuple):
    """A row of tables.csv has the greatest errors over all steps.

    `true` and `centroid` are those of the linearized scheme.
    """

    table: int
    alpha: float
    grid: str
    nodes_per_side: int
    steps: int
    printed_l2: float | None
    true_l2: float
    implicit_l2: float
    printed_h1: float | None
    centroid_h1: float
    true_h1: float
    implicit_h1: float


def reproduce(directory: Path, terminal: Terminal) -> None:
    """Write the tables and the figures, on this rank alone: the meshes are too small to share."""
    table, graded, two_part, solution, instability = (directory / name for name in FILES)
    with claimed(MPI.COMM_SELF, directory):
        rows = list(_rows())
        set_aside(directory, FILES, terminal)
        replace_text(table, as_csv([_Row._fields, *rows]))
        r = 2 / ALPHA
        split, count = grids.paper_split(STEPS, r)
        _draw_grid(graded, grids.graded(1, STEPS, r), f"Graded grid, N = {STEPS}, r = {r:g}")
        title = f"Two-part grid, N = {STEPS}, r = {r:g}, $T_0$ = {split:g}, $N_0$ = {count}"
        _draw_grid(two_part, grids.two_part(1, STEPS, split, count, r), title)
        _draw_solution(solution)
        _draw_instability(instability)
    terminal.paragraph(_as_tables(rows))
    terminal.lines([describe_files(directory, FILES)])


def _rows() -> Iterator[_Row]:
    for (table, grid), alpha, nodes in product(GRIDS.items(), (0.4, 0.6), NODES):
        steps = {1: 150, 2: math.floor(nodes ** (1 / alpha) + 1e-9)}.get(table, nodes)
        settings: dict[str, object] = {"equation.alpha": alpha, "mesh.divisions": nodes - 1}
        settings |= {"time.steps": steps, "time.grid": grid}
        l2, h1, centroid = _errors(settings | {"time.scheme": "linearized"})
        implicit_l2, implicit_h1, _ = _errors(settings)
        printed_l2, printed_h1 = (
            column[table, alpha][NODES.index(nodes)] if (table, alpha) in column else None
            for column in (PRINTED_L2, PRINTED_H1)
        )
        errors = printed_l2, l2, implicit_l2, printed_h1, centroid, h1, implicit_h1
        yield _Row(table, alpha, grid, nodes, steps, *errors)


def _errors(settings: dict[str, object]) -> tuple[float, float, float]:
    """Return the greatest errors in L², in H¹, and in H¹ by the one-point rule."""
    driver = Driver(load_case(None, settings), Job(Monitor(MPI.COMM_SELF)))
    driver.prepare()
    run = driver.run
    assert run.case.equation.exact
    by_centroids = assembled_errors(run.case.equation.exact.expr, run.model, run.solver, rule=1)
    centroid = max(by_centroids(row.u[None], row.instant)[0, 1] for row in driver.rows())
    l2, h1 = run.series.error_columns.max(axis=0).tolist()
    return l2, h1, centroid


def _as_tables(found: list[_Row]) -> str:
    formats = (".2e", ".4e", ".4e", ".2e", ".4e", ".4e", ".4e")  # the paper prints three digits
    header = ["α", "nodes", "steps", "L² printed", "true", "implicit"]
    header += ["H¹ printed", "centroid", "true", "implicit"]
    parts = []
    for table, grid in GRIDS.items():
        rows = [
            [f"{alpha}", f"{nodes}", f"{steps}"]
            + [format(e, form) if e else "" for e, form in zip(errors, formats, strict=True)]
            for number, alpha, _, nodes, steps, *errors in found
            if number == table
        ]
        parts.append(f"Table {table}: {grid} grid\n{as_text([header, *rows])}\n")
    return "\n".join(parts) + (
        '\n"true" is the linearized scheme with exact norms. "centroid" is its H¹ error by a '
        "one-point rule,\nwhich misses the variation in each cell and gives the printed values."
    )


def _solve(scheme: str, steps: int, scale: int = 1) -> Result:
    settings = {"time.scheme": scheme, "time.steps": steps, "time.grid": "graded"}
    exact = f"{scale} * t^alpha * x*(1-x) * y*(1-y)"
    case = load_case(None, settings | {"mesh.divisions": 32, "equation.exact": exact})
    return simulate(case, comm=MPI.COMM_SELF)


def _draw_grid(path: Path, times: Array, title: str) -> None:
    figure = new_figure(6, 3.6)
    axes, numbers = figure.subplots(), np.arange(len(times))
    axes.vlines(times, 0, numbers, color="0.75", linewidth=0.8)
    axes.plot(times, numbers, "o", times, 0 * times, "k|", markersize=4)
    axes.set(xlabel="time $t_n$", ylabel="step $n$", title=title)
    axes.grid(visible=False)
    save(figure, path)


def _draw_solution(path: Path) -> None:
    u = _solve("linearized", STEPS).u
    x, y, _ = u.function_space.tabulate_dof_coordinates().T
    exact, figure = x * (1 - x) * y * (1 - y), new_figure(9, 4)
    for place, (title, values) in enumerate({"Computed": u.x.array, "Exact": exact}.items(), 1):
        axes = figure.add_subplot(1, 2, place, projection="3d")
        surface = axes.plot_trisurf(x, y, values, cmap="viridis", vmin=0, vmax=exact.max())
        axes.set(xlabel="x", ylabel="y", zlim=(0, 0.07), zticks=[0, 0.03, 0.06], title=title)
    figure.colorbar(surface, ax=figure.axes, shrink=0.7, pad=0.06, label="u")
    figure.suptitle(f"The paper's example at t = 1, α = {ALPHA}, 32 × 32 squares, N = {STEPS}")
    save(figure, path)


def _draw_instability(path: Path) -> None:
    figure = new_figure(9, 3.8)
    left, right = figure.subplots(1, 2)
    for scheme, color in (("linearized", "C3"), ("implicit", "C0")):
        series = _solve(scheme, 256, scale=10).series
        left.plot(series["time"], series["kirchhoff"], color=color, linewidth=1.2, label=scheme)
        right.semilogy(series["time"][1:], series["l2_error"][1:], color=color, linewidth=1.2)
    left.set(xlabel="t", ylabel=r"$1 + \|\nabla u_h\|^2$")
    right.set(xlabel="t", ylabel=r"$\|u - u_h\|$", ylim=(1e-5, None))
    left.legend()
    figure.suptitle("The example scaled by 10, N = 256: the linearized scheme is unstable")
    save(figure, path)
