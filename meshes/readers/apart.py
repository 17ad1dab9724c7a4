"""Run a reader in a process of its own.

On a damaged file, Gmsh and VTK can crash and meshio can loop for ever. netCDF4 cannot be imported
beside petsc4py. And Gmsh has one state for each process, which a user's script may be using.
"""

import importlib
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from meshes.errors import MeshError
from meshes.files.blocks import Contents
from meshes.readers.guard import guarded

# Processor time that a reader may take. The slowest needs about 0.3 s for a megabyte.
SECONDS_TO_START, SECONDS_PER_MEGABYTE = 15, 3
# VTK and netCDF do not loop, and their files may be small indexes to large ones.
_UNLIMITED = ("vtk", "exodus")


def read(reader: str, path: Path) -> Contents:
    """Call `read` of the module meshes.readers.READER in a new process, with its outcome."""
    search_path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path if folder)  # noqa: PTH100
    root = str(Path(__file__).parents[2])
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder) / "answer"
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__, reader, path.absolute(), answer],
            env=os.environ | {"PYTHONPATH": root + os.pathsep + search_path, "TMPDIR": folder},
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if done.returncode != 0:
            raise MeshError(_failure(done.returncode))
        outcome: Contents | MeshError = pickle.loads(answer.read_bytes())
    if isinstance(outcome, MeshError):
        raise outcome
    return outcome


def _failure(status: int) -> str:
    if status == -signal.SIGXCPU:
        return "its reader did not come to an end, as happens when a file is truncated."
    if status == -signal.SIGKILL:
        return "its reader was killed, as happens when memory runs out."
    return f"its reader crashed with status {status}, as happens when a file is damaged."


def _limit(resource_name: int, most: int) -> None:
    soft, hard = resource.getrlimit(resource_name)
    if soft == resource.RLIM_INFINITY or most < soft:
        resource.setrlimit(resource_name, (most, hard))


def _serve(reader: str, path: Path, answer: Path) -> None:
    _limit(resource.RLIMIT_CORE, 0)
    if sys.platform == "linux":  # macOS refuses this limit
        # A wrong size in a header must fail at once, and not fill the machine.
        _limit(resource.RLIMIT_DATA, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2)
    if reader not in _UNLIMITED:
        size = sum(f.stat().st_size for f in path.parent.iterdir() if _is_part(f, path))
        _limit(resource.RLIMIT_CPU, SECONDS_TO_START + int(SECONDS_PER_MEGABYTE * size / 1e6))
    outcome: Contents | MeshError
    try:
        with guarded():
            outcome = importlib.import_module(f"meshes.readers.{reader}").read(path)
    except MeshError as error:
        outcome = error
    answer.write_bytes(pickle.dumps(outcome))


def _is_part(file: Path, mesh: Path) -> bool:
    """Return whether the file has the mesh's stem, as the data of XDMF and TetGen do."""
    return file.stem == mesh.stem and file.is_file()


if __name__ == "__main__":
    _serve(sys.argv[1], *map(Path, sys.argv[2:]))
