"""Whatever goes wrong while a file is read becomes a MeshError."""

import contextlib
import gzip
import io
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from meshes.errors import MeshError, damaged, printable

MOST_UNPACKED = 2**31  # bytes that a .gz file may hold


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """meshio prints, exits, and raises whatever its parsers meet."""
    chatter = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(chatter),
            contextlib.redirect_stderr(chatter),
            warnings.catch_warnings(action="ignore"),
        ):
            yield
    except MeshError:
        raise
    except (ElementTree.ParseError, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise damaged(error) from None
    except OSError as error:
        raise MeshError(f"it cannot be read: {printable(error)}.") from None
    except MemoryError:
        raise MeshError("it does not fit in memory, or states a size that is wrong.") from None
    except ImportError as error:
        raise MeshError(f"its format needs a package that is not there: {error}.") from None
    except (Exception, SystemExit) as error:
        detail = chatter.getvalue() if isinstance(error, SystemExit) else repr(error)
        raise MeshError(
            f"it is truncated, or a variant of its format that is not read ({printable(detail)}). "
            "If Gmsh or ParaView opens it, save it there as .msh or .vtu."
        ) from None


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if its name ends in .gz."""
    if path.suffix.lower() != ".gz":
        return path.read_bytes()
    with gzip.open(path) as file:
        size = 0
        while chunk := file.read(2**24):
            if (size := size + len(chunk)) > MOST_UNPACKED:
                raise MeshError(f"it unpacks to more than {MOST_UNPACKED >> 30} GB. Unpack it.")
        file.seek(0)
        return file.read()


def read_text(path: Path) -> str:
    """Text in UTF-8 or UTF-16, or else in the code page of Western Windows."""
    data = read_bytes(path)
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def companion(path: Path, name: str) -> Path:
    """A file that the file at `path` refers to. A pipe or a device would never end."""
    other = path.parent / name.strip().replace("\\", "/")
    if not other.is_file():
        raise MeshError(f'it refers to the file "{printable(name)}", which is not there.')
    return other
