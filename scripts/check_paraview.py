"""Write 1D, 2D, 3D and degree-2 results on 4 ranks, and read them in ParaView itself.

micromamba create --prefix ~/paraview --channel conda-forge paraview
~/paraview/bin/pvpython scripts/check_paraview.py
"""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from paraview import servermanager, simple
from vtkmodules.util.numpy_support import vtk_to_numpy

ROOT = Path(__file__).resolve().parents[1]
TIMES = [0, 1e-12, 0.25, 1]
CASES = {
    "1D": (1, ["mesh.shape=interval", "mesh.divisions=9"]),
    "2D with regions": (1, [f"mesh.file={ROOT / 'examples/clay.msh'}"]),
    "3D with regions": (1, [f"mesh.file={ROOT / 'examples/tablet.msh'}"]),
    "2D, degree 2": (2, ["mesh.divisions=5"]),
    "3D, degree 2": (2, ["mesh.shape=cube", "mesh.divisions=3"]),
}


def solve(folder: str, degree: int, settings: list[str]) -> None:
    """u = (1 + t) x^degree, which the solver holds exactly."""
    settings = [*settings, f"mesh.degree={degree}", f"equation.exact=(1 + t) * x^{degree}"]
    settings += ["equation.alpha=1", "equation.kirchhoff=1", "equation.memory=0"]
    settings += ["time.steps=8", f"output.times={TIMES}"]
    options = [word for setting in settings for word in ("--set", setting)]
    line = [str(ROOT / "run"), "solve", "-n", "4", "--quiet", "--output", folder, *options]
    subprocess.run(line, check=True, env={k: v for k, v in os.environ.items() if "PYTHON" not in k})


def check(name: str, folder: str, degree: int, reader_name: str) -> None:
    reader = getattr(simple, reader_name)(FileName=[f"{folder}/solution.xdmf"])
    reader.UpdatePipelineInformation()
    assert list(reader.TimestepValues) == TIMES, reader.TimestepValues
    for time in TIMES:
        merged = simple.MergeBlocks(Input=reader)
        merged.UpdatePipeline(time)
        grid = servermanager.Fetch(merged)
        x, u = (
            vtk_to_numpy(grid.GetPoints().GetData()),
            vtk_to_numpy(grid.GetPointData().GetArray("u")),
        )
        np.testing.assert_allclose(u, (1 + time) * x[:, 0] ** degree, atol=1e-6)
    regions = grid.GetCellData().GetArray("region")
    found = np.unique(vtk_to_numpy(regions)).tolist() if regions else []
    assert (len(found) > 1) == ("regions" in name)
    print(f"{name}, {reader_name}: {len(u)} points right at {len(TIMES)} times; regions {found}")


for name, (degree, settings) in CASES.items():
    with tempfile.TemporaryDirectory() as folder:
        solve(folder, degree, settings)
        for reader_name in ("Xdmf3ReaderS", "Xdmf3ReaderT"):
            check(name, folder, degree, reader_name)
