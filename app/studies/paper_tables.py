"""Tables 1 to 4 of the paper, recomputed beside what it prints."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

from app.case.load import load_case
from app.driver.driver import Driver
from app.driver.job import Job
from app.files.tables import as_text
from app.outputs.exact import assembled_errors
from app.runtime.monitor import Monitor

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


class Row(NamedTuple):
    """Errors are the greatest over all steps. `true` and `centroid` are the linearized scheme's."""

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


def table_rows() -> Iterator[Row]:
    for table, grid in GRIDS.items():
        for alpha in (0.4, 0.6):
            for place, nodes in enumerate(NODES):
                steps = {1: 150, 2: math.floor(nodes ** (1 / alpha) + 1e-9)}.get(table, nodes)
                settings: dict[str, object] = {"equation.alpha": alpha, "mesh.divisions": nodes - 1}
                settings |= {"time.steps": steps, "time.grid": grid}
                l2, h1, centroid = _errors(settings | {"time.scheme": "linearized"})
                implicit = _errors(settings)
                printed = [
                    column.get((table, alpha), [None] * 4)[place]
                    for column in (PRINTED_L2, PRINTED_H1)
                ]
                setting = table, alpha, grid, nodes, steps
                yield Row(
                    *setting, printed[0], l2, implicit[0], printed[1], centroid, h1, implicit[1]
                )


def _errors(settings: dict[str, object]) -> tuple[float, float, float]:
    driver = Driver(load_case(None, settings), Job(Monitor(MPI.COMM_SELF)))
    driver.prepare()
    run = driver.run
    assert run.case.equation.exact
    by_centroids = assembled_errors(run.case.equation.exact.expr, run.model, run.solver, rule=1)
    centroid = max(by_centroids(step.u[None], step.interval.at(1))[0, 1] for step in driver.steps())
    l2, h1 = run.series.error_columns.max(axis=0).tolist()
    return l2, h1, centroid


_ERRORS = [name for name in Row._fields if name.endswith(("_l2", "_h1"))]


def _shown(name: str, error: float | None) -> str:
    """The paper prints three digits."""
    return format(error, ".2e" if name.startswith("printed") else ".4e") if error else ""


def as_tables(found: list[Row]) -> str:
    header = ["α", "nodes", "steps", "L² printed", "true", "implicit"]
    header += ["H¹ printed", "centroid", "true", "implicit"]
    parts = []
    for table, grid in GRIDS.items():
        rows = [
            [f"{e.alpha}", f"{e.nodes_per_side}", f"{e.steps}"]
            + [_shown(name, getattr(e, name)) for name in _ERRORS]
            for e in found
            if e.table == table
        ]
        parts.append(f"Table {table}: {grid} grid\n{as_text([header, *rows])}\n")
    return "\n".join(parts) + (
        '\n"true" is the linearized scheme with exact norms. "centroid" is its H¹ error by a '
        "one-point rule,\nwhich misses the variation in each cell and gives the printed values."
    )
