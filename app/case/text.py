"""Text files as any editor saves them."""

import codecs
from contextlib import suppress
from pathlib import Path

from app.base.errors import InputError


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


def decode(data: bytes) -> str | None:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends; else return None."""
    for encoding in _encodings(data):
        with suppress(UnicodeDecodeError):
            return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    return None


def _encodings(data: bytes) -> list[str]:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    if data.count(0) > len(data) / 4:  # UTF-16 without its mark. A few are a logger's stray bytes
        return ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    return ["utf-8-sig", "cp1252"]
