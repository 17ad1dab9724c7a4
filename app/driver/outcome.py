"""What came of a run, in words."""

import math
from collections.abc import Iterator, Mapping
from decimal import ROUND_UP, Decimal
from itertools import batched
from pathlib import Path

from app.base.arrays import Record
from app.base.errors import shorten
from app.case.schema import Case, is_random
from app.files.directory import describe_files
from app.formulas.noise import ON_ONE_MESH
from app.outputs.kinds import AMOUNT, BATH, INFLOW, PROBE, QUANTITY, REMOVED, Output
from app.runtime.terminal import Line

IN_A_LINE, MOST_SHOWN = 3, 99  # values of one kind
MOST_ZEROS = 6  # names of outputs that are taken for zero
SAME_MASS = 1e-9  # of ∫u: a mass that differs by less is not shown beside it
DIGITS = 6  # of a value without an error
MOST_DIGITS = 9
PLAIN_WITHIN = 4  # powers of ten: beyond them a value has an exponent, as in Python's own format
SHOWN = (PROBE, INFLOW, AMOUNT, BATH, REMOVED, QUANTITY)
FILES = ("solution.xdmf", "series.csv", "samples.csv", "estimates.csv", "summary.json", "case.toml")


def with_error(value: float | None, error: float | None) -> str:
    """Spell the value as far as the error's one digit, which covers the rounding too."""
    if value is None:
        return "not reached"
    if error is None or not math.isfinite(value + error) or value == error == 0:
        return f"{value:.{DIGITS}g}"
    error = max(error, abs(value) * 10.0**-MOST_DIGITS)
    place = Decimal(1).scaleb(Decimal(error).adjusted())
    shown = Decimal(value).quantize(place)
    bound = (Decimal(error) + abs(shown - Decimal(value))).quantize(place, ROUND_UP)
    if bound.adjusted() > place.adjusted():  # the error has gained a digit, so the value loses one
        return with_error(value, float(10 * place) * (1 + 1e-12))
    digits = max(shown.adjusted() - place.adjusted() + 1, 1)
    plain = -PLAIN_WITHIN <= shown.adjusted() <= PLAIN_WITHIN + 1
    text = f"{shown:f}" if plain else f"{float(shown):.{digits - 1}e}"
    return f"{text if shown else 0} ± {float(bound):g}"


def describe_outcome(summary: Record, case: Case | None, directory: Path | None) -> Iterator[Line]:
    """Yield the lines with which a run ends on the terminal. A form's run has no `case`."""
    yield from describe_result(summary, case)
    if summary["warnings"]:
        yield "Warnings", f"{len(summary['warnings'])}: see above"
    if directory:
        yield describe_files(directory, FILES)


def describe_result(summary: Record, case: Case | None) -> Iterator[Line]:
    """Yield how far a run has come, at what cost, and its last values with their errors."""
    yield from _work(summary)
    if "fields" in summary:
        yield from _of_a_form(summary)
    else:
        yield from _values(summary)
        yield from _errors(summary, case is not None and is_random(case))


def _work(summary: Record) -> Iterator[Line]:
    steps, solves = summary["steps"], summary["ksp_solves"]
    end = summary["final"]["time"]
    taken = f"{steps:,} steps"
    if radau := summary["radau"]:
        taken = f"{radau['steps']:,} Radau steps of {radau['stages']} stages ({steps + 1:,} rows)"
    reached = "the steady state" if end == math.inf else f"t = {end:g} after {taken}"
    yield "Finished", f"{reached}, in {summary['seconds']:.1f} s"
    work = f"{summary['unknowns']:,} unknowns, {solves:,} KSP solve{'' if solves == 1 else 's'}"
    yield "Work", f"{summary['method']} method, {work}, {summary['peak_mb']:,} MB"


def _of_a_form(summary: Record) -> Iterator[Line]:
    """Yield the last values of a form's run, and what their errors cover."""
    final, errors = summary["final"] | summary["final"]["quantities"], summary["final_errors"]
    texts = [
        f"{name} {with_error(final[name], error)}"
        for name, error in errors.items()
        if name in final
    ]
    yield from _under("At the end", texts)
    if (estimate := summary["time_error_estimate"]) is not None:
        yield "Error estimate", f"of each field, at most {estimate:.1e} of its greatest change"
    yield "", summary["errors_count"]


def _values(summary: Record) -> Iterator[Line]:
    final, errors = summary["final"], summary["final_errors"] or {}
    norms = {"‖u‖": "l2_norm", "‖∇u‖": "gradient_norm", "∫u": "integral"}
    if not math.isclose(final["mass"], final["integral"], rel_tol=SAME_MASS):
        norms["mass"] = "mass"
    shown = (f"{label} = {with_error(final[key], errors.get(key))}" for label, key in norms.items())
    yield "At the end", ", ".join(shown)
    for kind in SHOWN:
        values = {} if kind == AMOUNT and final["time"] == math.inf else final[kind.group]
        own = {subject: errors.get(Output(kind, subject).name) for subject in values}
        yield from _group(kind.group, values, own)
    yield from _group("events", summary["events"], summary["event_errors"] or {})
    for name, extreme in (summary["extremes"] or {}).items():
        place = ", ".join(f"{x:.{DIGITS}g}" for x in extreme["at"])
        yield f"  {name}", f"{with_error(extreme['value'], errors.get(name))}, at ({place})"
    for number, (column, peak) in enumerate(list(summary["peaks"].items())[:MOST_SHOWN]):
        value = with_error(peak["value"], peak["error"])
        time = with_error(peak["time"], peak["time_error"])
        yield "" if number else "  peaks", f"{shorten(column)} {value}, at t = {time}"


def _group(
    label: str, values: Mapping[str, float | None], errors: Mapping[str, float | None]
) -> Iterator[Line]:
    texts = [f"{shorten(name)} {with_error(values[name], errors.get(name))}" for name in values]
    if len(texts) > MOST_SHOWN:
        texts[MOST_SHOWN:] = ["… and more in the files"]
    yield from _under(f"  {label}", texts)


def _under(label: str, texts: list[str]) -> Iterator[Line]:
    """Yield the texts a few to a line, with the label on the first."""
    for number, some in enumerate(batched(texts, IN_A_LINE)):
        yield "" if number else label, ", ".join(some)


def _errors(summary: Record, has_random_data: bool) -> Iterator[Line]:
    """Yield what is known of the error of u, and whether a tolerance is met."""
    if true := summary["errors"]:
        yield "Greatest error", f"{true['l2']:.3e} in L², {true['gradient']:.3e} in the gradient"
    time, space = summary["time_error_estimate"], summary["space_error_estimate"]
    of_u = [] if time is None else [f"{time:.1e} of its greatest change, from the steps"]
    if space is None:
        estimate = f"of u, {of_u[0]}: it covers time alone" if of_u else "none was made"
        yield "Error estimate", estimate
        cure = (
            ON_ONE_MESH if has_random_data else "set accuracy.estimate = true, or run app.converge"
        )
        yield "", f"the error in space was not estimated: {cure}"
        return
    of_u.append(f"{space:.1e} of its greatest norm, from the mesh")
    yield "Error estimate", "each ± is from space and time together"
    yield "", f"of u, {'; '.join(of_u)}"
    if accuracy := summary["accuracy"]:
        verdict = "met" if accuracy["met"] else "NOT met"
        reached = (
            f"the greatest relative error is {accuracy['reached']:.1e}, in {accuracy['where']}"
        )
        yield "Accuracy", f"{accuracy['tolerance']:g} is {verdict}: {reached}"
        if zeros := accuracy["zero"]:
            more = f", and {len(zeros) - MOST_ZEROS} more" if len(zeros) > MOST_ZEROS else ""
            yield "", f"taken for zero: {', '.join(map(shorten, zeros[:MOST_ZEROS]))}{more}"
