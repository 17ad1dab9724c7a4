"""Making sure that the packages which are about to load are the right ones."""

import sys
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path

from app.base.errors import Error

DOLFINX_SERIES = "0.11"  # meshes are built through dolfinx.cpp, which changes with each series
_BESIDE_APP = ("forms", "meshes")
_HOME = Path(__file__).parents[2]
_ADVICE = (
    'Get it from conda-forge: "conda env create -f environment.yml", '
    'or "./run setup" in a checkout.'
)


def require_dolfinx() -> None:
    """Raise unless the series of DOLFINx that the solver needs is installed."""
    if find_spec("dolfinx") is None:
        raise Error(f"DOLFINx is not installed, and pip cannot install it. {_ADVICE}")
    from importlib import metadata

    try:
        version = metadata.version("fenics-dolfinx")
    except metadata.PackageNotFoundError:  # a build that was only put on the path
        return
    if not f"{version}.".startswith(f"{DOLFINX_SERIES}."):
        raise Error(f"This is DOLFINx {version}, and the solver needs {DOLFINX_SERIES}. {_ADVICE}")


def load_own_packages() -> None:
    """Import our packages by their place, since a meshes.py beside a script would come first."""
    for name in _BESIDE_APP:
        ours = PathFinder.find_spec(name, [str(_HOME)])
        if not (ours and ours.loader and ours.origin):  # an editable install finds them its way
            continue
        if name not in sys.modules:
            sys.modules[name] = module_from_spec(ours)
            ours.loader.exec_module(sys.modules[name])
        loaded = getattr(sys.modules[name], "__file__", None)
        if loaded is None or not Path(loaded).samefile(ours.origin):
            raise Error(
                f"{loaded or name} has been imported as {name}, which is the name of one of the "
                "solver's packages. Give it another name."
            )
