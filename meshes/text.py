"""Bytes as text, for meshes, tables and case files alike."""

import math

from charset_normalizer import from_bytes

# Latin-1 keeps the numbers of any other code page, whose comments and names it garbles.
ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]


def decode(data: bytes) -> str | None:
    """Return the text with plain line ends, or None if it is in none of the encodings."""
    # Numbers and formulas are unlike any language, so no text is too "chaotic" to be taken.
    matches = from_bytes(data, cp_isolation=ENCODINGS, threshold=math.inf)
    # By its likeness to a language, the UTF-8 for "−x" would pass as Windows-1252 for "âˆ’x".
    best = max(
        matches, key=lambda m: m.encoding == "utf_8" and m.multi_byte_usage > 0, default=None
    )
    return None if best is None else str(best).replace("\r\n", "\n").replace("\r", "\n")
