"""Read files that may be damaged: whatever goes wrong becomes a MeshError."""

import gzip
import io
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from xml.etree import ElementTree

from meshes.errors import MeshError, damaged, printable
from meshes.text import decode

MOST_UNPACKED = 2**31  # bytes that a .gz file may hold


@contextmanager
def guarded() -> Iterator[None]:
    """Silence a reader, and turn its failures into a MeshError. meshio even prints and exits."""
    chatter = io.StringIO()
    try:
        with (
            redirect_stdout(chatter),
            redirect_stderr(chatter),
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


@contextmanager
def blaming(fault: Callable[[Exception], MeshError]) -> Iterator[None]:
    """Raise `fault(error)` in place of an error that wrong data cause in a parser."""
    try:
        yield
    except MeshError:
        raise
    except (ValueError, LookupError, OverflowError, SyntaxError) as error:
        raise fault(error) from None


def read_bytes(path: Path) -> bytes:
    """Return the file's content, unpacked if its name ends in .gz."""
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
    """Return the file's text, unpacked if its name ends in .gz."""
    if (text := decode(read_bytes(path))) is None:
        raise MeshError("it is not text. Save it as UTF-8.")
    return text


def companion(path: Path, name: str) -> Path:
    """Return a file that `path` refers to. It must be regular: a pipe would never end."""
    other = path.parent / name.strip().replace("\\", "/")
    if not other.is_file():
        raise MeshError(f'it refers to the file "{printable(name)}", which is not there.')
    return other


def numbered_lines(path: Path, comment: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, unless it is blank or begins with `comment`."""
    lines = enumerate(map(str.strip, read_text(path).splitlines()), 1)
    return ((number, line) for number, line in lines if line and not line.startswith(comment))


class Lines:
    """The lines of a text file, without blank ones and comments, to be read once through."""

    def __init__(self, path: Path, comment: str) -> None:
        self._rest = numbered_lines(path, comment)
        self._number, self._line = 0, ""

    def __iter__(self) -> Iterator[str]:
        for number, line in self._rest:
            self._number, self._line = number, line
            yield line

    def next(self) -> str:
        """Return the next line, which must be there."""
        for line in self:
            return line
        raise damaged("it ends in the middle of a section")

    def take(self, count: int) -> Iterator[str]:
        """Yield the next `count` lines, which must be there."""
        return (self.next() for _ in range(count))

    def fault(self, _: Exception) -> MeshError:
        """Return the error that blames the line that was read last."""
        return damaged(f'line {self._number}, "{printable(self._line)}", makes no sense there')
