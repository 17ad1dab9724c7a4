"""The keywords and options that bear on a mesh. Abaqus lets both be cut short."""

from collections.abc import Iterable

from meshes.errors import MeshError, quoted

_OF_A_SET = ("elset", "generate", "input", "instance", "internal", "unsorted")
_OF_A_SECTION = ("elset", "material")
# The keywords that are read, each with the options that are read or that change no group.
OPTIONS = {
    "node": ("input", "nset", "system"),
    "element": ("elset", "input", "type"),
    "nset": ("nset", *_OF_A_SET),
    "elset": _OF_A_SET,
    "surface": ("combine", "crop", "input", "internal", "name", "property", "trim", "type"),
    "include": ("input",),
    "part": ("name",),
    "instance": ("name", "part"),
    "system": (),
}
GENERATING = (
    *("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "parameter", "import"),
    "symmetricmodelgeneration",
)
LEFT_OUT = (
    *("equation", "mpc", "coupling", "contact", "contactpair", "embeddedelement", "rigidbody"),
    *("kinematiccoupling", "adjust", "imperfection", "modelchange"),
)
_SECTIONS = ("solidsection", "shellsection", "membranesection", "beamsection")
_FRAMING = ("assembly", "endassembly", "endpart", "endinstance", "tie")
KEYWORDS = (*OPTIONS, *GENERATING, *LEFT_OUT, *_SECTIONS, *_FRAMING)


def options_of(keyword: str) -> tuple[str, ...]:
    """Return the options that are read of this keyword."""
    return _OF_A_SECTION if keyword.endswith("section") else OPTIONS.get(keyword, ())


def in_full(word: str, known: Iterable[str], place: str) -> str:
    """Return the known word that begins with this one, or else the word itself."""
    meant = [other for other in known if other.startswith(word)] if word else []
    if len(meant) > 1 and word not in meant:
        raise MeshError(f"{place}: {quoted([word])} could stand for any of {quoted(meant)}.")
    return meant[0] if len(meant) == 1 else word
