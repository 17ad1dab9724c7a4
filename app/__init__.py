"""Time-fractional diffusion with a Kirchhoff coefficient and memory.

    case = app.load_case("examples/capsule.toml", {"parameters.thickness": 0.2})
    result = app.simulate(case)
    result.table(), result.plot("released"), result.plot_field(t=4), result.at(0.5, t=4)

    load_case, make_case    a case, from a TOML file or from a dictionary laid out like one
    simulate, iterate       solve it, at once or row by row
    open_results            read a run from its directory
    run_fit                 fit values to data, predict with a band, or design for a target
    run_sweep               run every combination of some values
    run_convergence         observe the orders in space and time
    simulate_form           solve any UFL form, which may hold caputo, convolution and integral

The names in `__all__` are the public interface. They load on first use, so that `--help` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from app.api import Result, Snapshot, iterate, simulate
    from app.base.errors import Error, InputError, SolveError
    from app.case.load import load_case, make_case
    from app.case.schema import Case
    from app.driver.form_entry import simulate_form
    from app.driver.result import open_results
    from app.studies.convergence.entry import ConvergenceResult, run_convergence
    from app.studies.fitting.fits import run_fit
    from app.studies.fitting.result import FitResult
    from app.studies.sweeps import SweepResult, run_sweep
    from app.variational.markers import caputo, convolution, integral

__version__ = "1.0.0"
__all__ = [
    "Case",
    "ConvergenceResult",
    "Error",
    "FitResult",
    "InputError",
    "Result",
    "Snapshot",
    "SolveError",
    "SweepResult",
    "caputo",
    "convolution",
    "integral",
    "iterate",
    "load_case",
    "make_case",
    "open_results",
    "run_convergence",
    "run_fit",
    "run_sweep",
    "simulate",
    "simulate_form",
]
_MODULES = {
    **dict.fromkeys(("caputo", "convolution", "integral"), "app.variational.markers"),
    "simulate_form": "app.driver.form_entry",
    "open_results": "app.driver.result",
    **dict.fromkeys(("ConvergenceResult", "run_convergence"), "app.studies.convergence.entry"),
    "run_fit": "app.studies.fitting.fits",
    "FitResult": "app.studies.fitting.result",
    **dict.fromkeys(("SweepResult", "run_sweep"), "app.studies.sweeps"),
}


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if hasattr(errors := import_module("app.base.errors"), name):
        return getattr(errors, name)
    import_module("app.runtime.packages").load_own_packages()
    if hasattr(cases := import_module("app.case.load"), name):
        return getattr(cases, name)
    import_module("app.runtime.environment").start_mpi()
    return getattr(import_module(_MODULES.get(name, "app.api")), name)
