"""For the image alone: delete from this environment what the solver never loads.

conda-forge's VTK, Gmsh and compiler bring a window toolkit, video codecs and whole languages with
them. The environment cannot be updated afterwards.
"""

import json
import shutil
import subprocess
import sys
from fnmatch import fnmatch
from pathlib import Path

PACKAGES = {
    "VTK's Qt windows": ["qt6-main", "libpq", "libcups"],
    "VTK's video export": [
        *("ffmpeg", "libopenvino*", "intel-media-driver", "intel-gmmlib", "libvpl"),
        *("libprotobuf", "libabseil"),
        *("aom", "svt-av1", "x264", "x265", "sdl2", "sdl3", "librsvg", "libjxl", "libhwy"),
    ],
    "VTK's filters for graphics cards": ["viskores"],
    "C++ and debugging": ["libboost-headers", "libstdcxx-devel_*", "libsanitizer"],
}
PATHS = {
    "the compiler's locales": ["*/sysroot/usr/lib64/locale", "*/sysroot/usr/share"],
    "its other languages, and link-time optimisation": [
        "libexec/gcc/*/*/cc1obj*",
        "libexec/gcc/*/*/lto1",
        "lib/gcc/*/*/plugin",
    ],
    "sanitizers and debuggers": ["lib/gcc/*/*/lib*san.*", "lib/libarcher*", "lib/libompd*"],
    "map projections": ["share/proj"],
    "MPI on graphics cards": ["lib/ucc/*cuda*", "lib/ucc/*nccl*"],
    "what only builds against the libraries": [
        *("lib/*.a", "lib/cmake", "lib/vtk-*", "share/gir-*"),
        *("include/vtk-*", "include/opencascade", "include/eigen3", "include/boost"),
    ],
    "manuals and translations": ["share/doc", "share/man", "share/info", "share/locale"],
    "the packages' own tests": ["lib/python3.*/site-packages/*/**/tests"],
}
WITH_SYMBOLS = ["libvtk*.so.*", "libpython3.*.so.*", "libstdc++.so.*", "libLLVM.so.*"]


def unused(prefix: Path) -> list[Path]:
    patterns = [pattern for group in PATHS.values() for pattern in group]
    paths = [path for pattern in patterns for path in prefix.glob(pattern)]
    names = [name for group in PACKAGES.values() for name in group]
    for listing in (prefix / "conda-meta").glob("*.json"):
        package = json.loads(listing.read_text())
        if any(fnmatch(package["name"], name) for name in names):
            paths += [listing, *(prefix / file for file in package["files"])]
    return paths


def slim(prefix: Path) -> None:
    for path in unused(prefix):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    libraries = {path.resolve() for name in WITH_SYMBOLS for path in prefix.glob(f"lib/{name}")}
    for library in filter(lambda path: path.suffix != ".py", libraries):
        stripped = library.with_name("stripped")  # not in place: the library may be in use
        subprocess.run(["x86_64-conda-linux-gnu-strip", "-o", stripped, library], check=True)
        stripped.replace(library)


if __name__ == "__main__":
    if not Path(sys.prefix).is_relative_to("/opt/kirchhoff"):
        sys.exit(f"{sys.prefix} is not the image's environment, and is left as it is.")
    slim(Path(sys.prefix))
