"""What tells one form's problem from another's. A form has no file, so numbers stand for it."""

from collections.abc import Iterator

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import InputError
from app.base.instant import Instant
from app.case.schema import Case
from app.files.checkpoint.container import Container
from app.runtime.parallel import greatest, total
from app.solvers.full import OnMesh
from app.variational.model import NUDGE, FormModel
from meshes.ordering import Order, Ordering

PROBED_AT = np.array([0.0137, 0.382, 0.861])  # shares of the first run, at which the data are read
SAME = 1e-6  # of a number: other ranks, or another fit of the data, change it by less
NOISE = 1e-12  # of a vector: so much of it in one field may be the round-off of another's
_GOLDEN = 0.6180339887498949  # its multiples are spread evenly, modulo 1


def identity(model: FormModel, case: Case, order: Order, first_end: float) -> Record:
    """Return all that a resumed run must share, up to the end of the first one."""
    system, u, instants = model.system, model.start.values, Instant.plain(first_end * PROBED_AT)
    weights = np.zeros(system.size)  # unless the unknowns are the same on any ranks
    if isinstance(order, Ordering):
        weights = order.from_file(np.arange(order.block.start, order.block.stop) * _GOLDEN % 1)
    sizes = np.array([greatest(system.comm, np.abs(own * u)) or 1.0 for own in model.members])
    probe = u + NUDGE * weights * (sizes @ model.members)
    with np.errstate(all="ignore"):
        vectors = _telling_vectors(model, probe, instants)
        sums = np.array([[model.members @ v**2, model.members @ (v * weights)] for v in vectors])
        numbers = np.array(list(_telling_numbers(model, probe, instants)))
    squares, moments = total(system.comm, np.nan_to_num(sums)).swapaxes(0, 1)
    return {
        "first_end": first_end,
        "end": case.time.end,
        "arguments": {
            "tolerance": case.time.tolerance,
            "jumps": [time for time in model.problem.jumps if time < first_end],
            "names": [field.name for field in model.fields],
            "quantities": list(model.quantities),
        },
        "lengths": np.sqrt(squares),
        "moments": moments / np.sqrt(system.unknowns),
        "numbers": np.nan_to_num(numbers),
    }


def _telling_vectors(model: FormModel, probe: Array, instants: Instant) -> Iterator[Array]:
    system, constraints = model.system, model.system.constraints
    yield from model.start.rows[1:]
    yield constraints.spread(np.ones(len(constraints.nodes)))
    for matrix, _ in system.operators:
        yield from (matrix.diagonal, matrix @ probe)
    for instant in instants.each():
        yield from (system.load.at(instant), constraints.spread(constraints.values.at(instant)))
        yield from (operator(probe, instant) for operator in system.nonlinear)


def _telling_numbers(model: FormModel, probe: Array, instants: Instant) -> Iterator[Array]:
    system, each = model.system, np.ones(len(PROBED_AT))
    for term in (*system.equation.terms, *system.equation.nonlinear):
        yield each * (term.weight(instants) if callable(term.weight) else term.weight)
    for law in model.laws:
        yield from law.at(np.asarray(instants.time))
    for function in (system.kirchhoff, *model.quantities.values()):
        yield each * function(OnMesh(system), np.outer(each, probe), instants)


def refuse_another_form(checkpoint: Container, now: Record) -> None:
    """Refuse a changed problem. Only a later end, the samples and the frames may differ."""
    before = checkpoint.record["form"]
    changes = [
        f"{key} was {value}, and is {now['arguments'][key]}"
        for key, value in before["arguments"].items()
        if value != now["arguments"][key]
    ]
    if now["end"] < before["end"]:
        changes.append(f"end was {before['end']:g}, and may only grow")
    if not (changes or _have_the_same_numbers(before, now)):
        changes.append("F, bcs, the quantities or their data have changed")
    if changes:
        raise InputError(
            f"the checkpoint {checkpoint.path} is for another problem: {'; '.join(changes)}. "
            "Undo the change, or run without --resume."
        )


def _have_the_same_numbers(before: Record, now: Record) -> bool:
    if any(before[key].shape != now[key].shape for key in ("lengths", "numbers")):
        return False
    lengths = before["lengths"]
    slack = SAME * lengths + NOISE * lengths.max(axis=1, keepdims=True)
    vectors_agree = all((abs(before[k] - now[k]) <= slack).all() for k in ("lengths", "moments"))
    return vectors_agree and np.allclose(before["numbers"], now["numbers"], rtol=SAME, atol=0)
