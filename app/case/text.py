"""Text files as any editor saves them."""

from pathlib import Path

from app.base.errors import InputError
from meshes.text import decode


def read_text(path: Path, megabytes: int) -> str:
    """Read a text file of at most this size, in any encoding that `decode` knows."""
    if (text := decode(read_bytes(path, megabytes))) is None:
        raise InputError(f"{path} is not text. Save it as UTF-8.")
    return text


def read_bytes(path: Path, megabytes: int) -> bytes:
    """Read a file of at most this size, or raise an InputError that says why not."""
    limit = megabytes * 2**20
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot read {path}: {reason}.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {megabytes} MB.")
    return data
