"""The bytes of a checkpoint: a line of text, vectors of the mesh's size, and a NumPy archive.

docs/checkpoints.md describes the format.
"""

import io
import json
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array, Record
from app.base.errors import InputError, SolveError
from app.files.writing import partial_name, read_back, write_at, writing
from app.runtime.parallel import together
from meshes.ordering import Order

FORMAT = 3
MAGIC = b"kirchhoff checkpoint"
FIRST_LINE, WORD = 128, 8  # bytes


def _checksum(block: Array, place: slice) -> int:
    """Return Σ (2i + 1) · wordᵢ mod 2⁶⁴, which adds up however the ranks divide a vector."""
    return int(block.view("<u8") @ np.arange(2 * place.start + 1, 2 * place.stop, 2, dtype="<u8"))


def _combined(comm: MPI.Comm, parts: list[int]) -> list[int]:
    return [sum(column) % 2**64 for column in zip(*comm.allgather(parts), strict=True)]


def _offset(number: int, order: Order) -> int:
    """Return where this rank's block of a vector lies in the file."""
    return int(FIRST_LINE + WORD * (number * order.total + order.block.start))


def write_container(
    comm: MPI.Comm, path: Path, record: Record, vectors: Iterable[Array], order: Order
) -> None:
    """Write a checkpoint. The one that is there stays until the new one is read back whole."""
    partial, sums = partial_name(path), []
    try:
        with writing(comm, path):
            if comm.rank == 0:
                partial.write_bytes(b"")
        for number, vector in enumerate(vectors):
            block = order.to_file(vector).astype("<f8", copy=False)
            sums.append(_checksum(block, order.block))
            with writing(comm, path):
                write_at(partial, _offset(number, order), block)
        record = record | {"checksums": _combined(comm, sums)}
        with writing(comm, path):
            ends = _ends(record, order) if comm.rank == 0 else {}
            for offset, data in ends.items():
                write_at(partial, offset, data)
            write_at(partial, 0, b"", sync=True)
        with writing(comm, path):
            if not _reads_back(partial, ends, sums, order):
                raise SolveError(
                    f"cannot write {path}: the file system gave back other bytes than were "
                    "written. Any earlier checkpoint is kept."
                )
        with writing(comm, path):
            if comm.rank == 0:
                partial.replace(path)
    finally:
        if comm.rank == 0:
            partial.unlink(missing_ok=True)


def _ends(record: Record, order: Order) -> dict[int, bytes]:
    """Return the first line and the archive, by their offsets."""
    archive, count = _pack(record), len(record["checksums"])
    line = MAGIC + b" %d %d %d %d" % (FORMAT, count, order.total, zlib.crc32(archive))
    return {0: line.ljust(FIRST_LINE - 1) + b"\n", FIRST_LINE + WORD * count * order.total: archive}


def _reads_back(path: Path, ends: dict[int, bytes], sums: list[int], order: Order) -> bool:
    """Tell whether this rank's part of the file is as it was written."""
    size = WORD * (order.block.stop - order.block.start)
    for number, expected in enumerate(sums):
        found = read_back(path, _offset(number, order), size)
        if len(found) < size or _checksum(np.frombuffer(found), order.block) != expected:
            return False
    return all(read_back(path, offset, len(data)) == data for offset, data in ends.items())


def _pack(record: Record) -> bytes:
    """Return a record as a NumPy archive: its JSON, and the arrays to which that refers."""
    arrays: dict[str, Any] = {}

    def refer(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}

    text, archive = json.dumps(record, default=refer), io.BytesIO()
    np.savez(archive, allow_pickle=False, json=np.frombuffer(text.encode(), np.uint8), **arrays)
    return archive.getvalue()


class Container:
    """A container is an open checkpoint of any format: `version` says what `record` holds."""

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self.comm, self.path = comm, path
        found = None
        with together(comm):
            if comm.rank == 0:
                found = self._read()
        self.version, self.unknowns, archive = comm.bcast(found)
        arrays = np.load(io.BytesIO(archive), allow_pickle=False)
        self.record: Record = json.loads(
            arrays["json"].tobytes(),
            object_hook=lambda item: arrays[item["array"]] if list(item) == ["array"] else item,
        )

    def _damaged(self) -> InputError:
        return InputError(f"the checkpoint {self.path} is damaged. Run again without --resume.")

    def _read(self) -> tuple[int, int, bytes]:
        try:
            with self.path.open("rb") as file:
                line = file.read(FIRST_LINE)
                first, *numbers = line.removeprefix(MAGIC).split()
                version = int(first)
                if line.startswith(MAGIC) and version > FORMAT:
                    raise InputError(
                        f"the checkpoint {self.path} has the newer format {version}, and this "
                        f"release reads formats up to {FORMAT}. Upgrade to resume it."
                    )
                count, unknowns, checksum = map(int, numbers)
                file.seek(FIRST_LINE + WORD * count * unknowns)
                archive = file.read()
        except OSError as error:
            raise InputError(f"cannot read the checkpoint {self.path}: {error.strerror}.") from None
        except (ValueError, OverflowError):
            raise self._damaged() from None
        if version < 1 or not archive or zlib.crc32(archive) != checksum:
            raise self._damaged()
        return version, unknowns, archive

    def vectors(self, order: Order) -> Iterator[Array]:
        """Yield this rank's part of each vector, once its checksum has been found right."""
        if order.total != self.unknowns:
            raise InputError(f"the checkpoint {self.path} is for another mesh.")
        for number, expected in enumerate(self.record["checksums"]):
            with together(self.comm):
                count = order.block.stop - order.block.start
                block = np.fromfile(self.path, "<f8", count, offset=_offset(number, order))
            if _combined(self.comm, [_checksum(block, order.block)]) != [expected]:
                raise self._damaged()
            yield order.from_file(block)


def with_rows(record: Record, change: Callable[[Any], Any]) -> Record:
    """Return a copy with everything under a key "rows" changed, in the order in which it stands."""
    changed = {}
    for key, part in record.items():
        if key == "rows":
            changed[key] = change(part)
        else:
            changed[key] = with_rows(part, change) if isinstance(part, dict) else part
    return changed
