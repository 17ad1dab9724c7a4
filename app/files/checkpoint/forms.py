"""What tells one form's problem from another's. A form has no file, so numbers stand for it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from app.base.arrays import Array, Record
from app.base.instant import Instant, tabulated
from app.case.schema import Case
from app.files.checkpoint.container import Container
from app.files.checkpoint.state import another_problem
from app.formulas.events import breakpoints
from app.runtime.parallel import total
from app.solvers.full import OnMesh
from app.stepping.laws import Convolution
from app.variational.model import FormModel
from meshes.fingerprint import IRRATIONAL
from meshes.ordering import Order, Ordering

# The weights are read at these shares of the first run, and what needs the mesh at the first few.
PROBED_AT: Array = np.arange(1, 400, dtype=np.float64) * IRRATIONAL % 1
IN_VECTORS, IN_QUANTITIES = 32, 2
SAME = 1e-6  # of a number: other ranks, or another fit of the data, change it by less
NOISE = 1e-12  # of a vector: so much of it in one field may be the round-off of another's


def identity(model: FormModel, case: Case, order: Order, first_end: float) -> Record:
    """Return all that a resumed run must share, up to the end of the first one."""
    system, instants = model.system, Instant.plain(first_end * PROBED_AT[:IN_VECTORS])
    weights = np.zeros(system.size)  # unless the unknowns are the same on any ranks
    if isinstance(order, Ordering):
        weights = order.from_file(np.arange(order.block.start, order.block.stop) * IRRATIONAL % 1)
    probe = model.nudged_start(weights)
    with np.errstate(all="ignore"):
        vectors = _identifying_vectors(model, probe, instants)
        sums = np.array([[model.members @ v**2, model.members @ (v * weights)] for v in vectors])
        numbers = np.concatenate(list(_identifying_numbers(model, probe, first_end)), axis=None)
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
        "changing": model.clock.changing,
        "lengths": np.sqrt(squares),
        "moments": moments / np.sqrt(system.unknowns),
        "numbers": np.nan_to_num(numbers),
    }


def _identifying_vectors(model: FormModel, probe: Array, instants: Instant) -> Iterator[Array]:
    """Yield vectors that change with the form's operators, its data or its constraints."""
    system, constraints = model.system, model.system.constraints
    yield from model.start.rows[1:]
    yield constraints.spread(np.ones(len(constraints.nodes)))
    for matrix, _ in system.operators:
        yield from (matrix.diagonal, matrix @ probe)
    load, values = np.zeros((2, system.size))
    terms = np.zeros((len(system.nonlinear), system.size))
    for share, instant in zip(PROBED_AT, instants.each(), strict=False):
        load += share * system.load.at(instant)
        values += share * constraints.spread(constraints.values.at(instant))
        for row, operator in zip(terms, system.nonlinear, strict=True):
            row += share * operator(probe, instant)
    yield from (load, values, *terms)


def _identifying_numbers(model: FormModel, probe: Array, end: float) -> Iterator[Any]:
    """Yield numbers that change with its weights, its laws in time or its quantities."""
    system, times = model.system, end * PROBED_AT
    few = Instant.plain(times[:IN_QUANTITIES])
    for _, law, weight, _ in (*system.equation.terms, *system.equation.nonlinear):
        inner = law.time_factor if isinstance(law, Convolution) else None
        yield from (w(Instant.plain(times)) if callable(w) else w for w in (weight, inner or 0))
    yield tabulated(system.load.time_factors, Instant.plain(times))
    yield from (law.at(times) for law in model.laws)
    yield breakpoints(model.in_time.formulas, end)
    for function in (system.kirchhoff, *model.quantities.values()):
        yield function(OnMesh(system), np.tile(probe, (IN_QUANTITIES, 1)), few)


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
    if before["changing"] != now["changing"]:
        changes.append("update changes other data than it did before the first end")
    if not (changes or _have_the_same_numbers(before, now)):
        changes.append("F, bcs, the quantities or their data have changed")
    if changes:
        raise another_problem(checkpoint, changes)


def _have_the_same_numbers(before: Record, now: Record) -> bool:
    if any(before[key].shape != now[key].shape for key in ("lengths", "numbers")):
        return False
    lengths = before["lengths"]
    slack = SAME * lengths + NOISE * lengths.max(axis=1, keepdims=True)
    vectors_agree = all((abs(before[k] - now[k]) <= slack).all() for k in ("lengths", "moments"))
    return vectors_agree and np.allclose(before["numbers"], now["numbers"], rtol=SAME, atol=0)
