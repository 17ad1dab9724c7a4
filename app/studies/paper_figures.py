"""The paper's three figures, and one of the instability that it does not show."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from app.api import Result, simulate
from app.base.arrays import Array
from app.case.load import load_case
from app.pictures.figures import new_figure, save
from app.stepping import grids

FILES = ("graded_grid.png", "two_part_grid.png", "solution.png", "instability.png")
STEPS, ALPHA = 25, 0.5


def draw_all(directory: Path) -> None:
    r = 2 / ALPHA
    split, count = grids.paper_split(STEPS, r)
    _grid(directory / FILES[0], grids.graded(1, STEPS, r), f"Graded grid, N = {STEPS}, r = {r:g}")
    title = f"Two-part grid, N = {STEPS}, r = {r:g}, $T_0$ = {split:g}, $N_0$ = {count}"
    _grid(directory / FILES[1], grids.two_part(1, STEPS, split, count, r), title)
    _solution(directory / FILES[2])
    _instability(directory / FILES[3])


def _solve(scheme: str, steps: int, scale: int = 1) -> Result:
    settings = {"time.scheme": scheme, "time.steps": steps, "time.grid": "graded"}
    exact = f"{scale} * t^alpha * x*(1-x) * y*(1-y)"
    case = load_case(None, settings | {"mesh.divisions": 32, "equation.exact": exact})
    return simulate(case, comm=MPI.COMM_SELF)


def _grid(path: Path, times: Array, title: str) -> None:
    figure = new_figure(6, 3.6)
    axes, numbers = figure.subplots(), np.arange(len(times))
    axes.vlines(times, 0, numbers, color="0.75", linewidth=0.8)
    axes.plot(times, numbers, "o", times, 0 * times, "k|", markersize=4)
    axes.set(xlabel="time $t_n$", ylabel="step $n$", title=title)
    axes.grid(visible=False)
    save(figure, path)


def _solution(path: Path) -> None:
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


def _instability(path: Path) -> None:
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
