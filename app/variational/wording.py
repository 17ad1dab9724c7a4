"""The solver's messages name the keys of a case. A caller with a form has arguments instead."""

import re

_ARGUMENTS = {
    **{f"time.{name}": name for name in ("end", "tolerance", "max_steps")},
    **{f"output.{name}": name for name in ("samples", "frames", "checkpoint_minutes")},
    "output.times": "frames",
    "solver.petsc": "petsc_options",
    "equation.kernel": "caputo's kernel",
    "equation.memory": "convolution's kernel",
    "--resume": "resume",
    "--output": "output",
    "max(u, 0)": "ufl.max_value(u, 0)",
}
_KEYS = re.compile("|".join(map(re.escape, _ARGUMENTS)))


def in_a_callers_terms(text: str) -> str:
    """Return a message with each key replaced by the argument that stands for it."""
    return _KEYS.sub(lambda key: _ARGUMENTS[key[0]], text)
