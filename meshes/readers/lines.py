"""Text files that are read line by line."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from meshes.errors import MeshError, damaged, printable
from meshes.readers.guard import read_text


class Lines:
    """The lines that are not blank, without comments. A fault is blamed on the present line."""

    def __init__(self, path: Path, is_comment: Callable[[str], bool]) -> None:
        stripped = enumerate(map(str.strip, read_text(path).splitlines()), 1)
        self._rest = ((number, line) for number, line in stripped if line and not is_comment(line))
        self._number, self._line = 0, ""

    def __iter__(self) -> Iterator[str]:
        for number, line in self._rest:
            self._number, self._line = number, line
            yield line

    def next(self) -> str:
        for line in self:
            return line
        raise damaged("it ends in the middle of a section")

    def take(self, count: int) -> Iterator[str]:
        return (self.next() for _ in range(count))

    @contextmanager
    def blaming(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, LookupError, OverflowError) as error:
            if isinstance(error, MeshError):
                raise
            shown = printable(self._line)
            raise damaged(f'line {self._number}, "{shown}", makes no sense there') from None
