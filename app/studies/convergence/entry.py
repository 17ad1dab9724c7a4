"""A convergence study from Python, or for the command."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from app.base.arrays import Record, listed
from app.base.errors import InputError, shorten
from app.case.load import make_case
from app.case.parameters import leaves
from app.case.schema import Case, is_random
from app.driver.job import Job
from app.files.directory import describe_files, set_aside
from app.files.writing import replace_text, writing
from app.formulas.noise import ON_ONE_MESH
from app.runtime.environment import one_thread
from app.runtime.parallel import together
from app.runtime.terminal import Terminal
from app.studies.convergence import tables
from app.studies.convergence.orders import NORMS, REFINEMENTS, RefinementStudy, explain
from app.studies.convergence.refinements import FIRST_STEPS, Refinements
from app.studies.study import drawing

FILES = ("convergence.csv", "convergence_values.csv", "convergence.tex", "convergence.png")
MOST_LEVELS, MOST_STUDIES = 16, 100
STEPS_FOR_SPACE = 200  # for a grading, where the case gives no steps and they are not refined

type OneOrMany = Sequence[float | str] | float | str


@dataclass(frozen=True)
class ConvergenceResult:
    """A result has a study for each rule, α and grading, and `notes` on orders that fall short."""

    studies: list[RefinementStudy]
    refine: str
    norms: tuple[str, ...]
    against: str
    notes: list[str]
    warnings: list[str]
    is_steady: bool = False

    def table(self) -> str:
        """Return the errors with their orders, the columns with their limits, and the notes."""
        parts = [tables.errors_as_text(self.studies), tables.values_as_text(self.studies)]
        unrefined = {"space": "time", "time": "space"}.get(self.refine)
        if unrefined and not self.is_steady:
            parts[-1] += f"\nThe extrapolated values still hold the error in {unrefined}."
        return "\n\n".join(parts + [textwrap.fill(note, 100) for note in self.notes])

    def latex(self) -> str:
        """Return the errors and their orders as LaTeX tables."""
        return tables.as_latex(self.studies, self.refine, self.norms, self.against)


def run_convergence(
    case: Case,
    refine: str = "both",
    levels: int = 4,
    *,
    alpha: OneOrMany = (),
    grading: OneOrMany = (),
    derivative: Any = (),
    norms: Sequence[str] = ("l2", "h1"),
    comm: MPI.Comm | None = None,
    output: str | Path | None = None,
    progress: bool = False,
) -> ConvergenceResult:
    """Refine the case, which is the coarsest level. With `output`, write the files there."""
    alphas, gradings, chosen = (list(dict.fromkeys(leaves(v))) for v in (alpha, grading, norms))
    request = ConvergenceRequest(
        refine, levels, alphas, gradings, tuple(chosen), listed(derivative)
    )
    with one_thread():
        return converge(case, request, Job.of_call(comm, output, resume=False, progress=progress))


@dataclass(frozen=True)
class ConvergenceRequest:
    """A request says what to refine and to measure, and refuses what cannot be done."""

    refine: str
    levels: int
    alphas: list[float | str]
    gradings: list[float | str]
    norms: tuple[str, ...]
    rules: tuple[Any, ...] = ()  # values of time.derivative

    def __post_init__(self) -> None:
        if self.refine not in list(REFINEMENTS):
            raise InputError(f"refine must be space, time or both, not {shorten(self.refine)}.")
        if self.levels not in range(2, MOST_LEVELS + 1):
            raise InputError(f"--levels must be from 2 to {MOST_LEVELS}, not {self.levels}.")
        if not self.norms or not set(self.norms) <= set(NORMS):
            raise InputError(f"norms must be among l2, h1 and max, not {shorten(self.norms)}.")
        studies = math.prod(len(each) or 1 for each in (self.alphas, self.gradings, self.rules))
        if studies > MOST_STUDIES:
            raise InputError(
                f"there are at most {MOST_STUDIES} combinations of a rule, α and a grading."
            )


def converge(case: Case, request: ConvergenceRequest, job: Job) -> ConvergenceResult:
    """Do a study for each rule, α and grading, and show and write the tables."""
    comm, directory, terminal = job.comm, job.directory, job.terminal
    warnings: dict[str, None] = {}

    def warn(text: str) -> None:
        warnings[text] = None
        terminal.warn(text)

    if case.accuracy.tolerance:
        warn("accuracy.tolerance is not used here: a convergence study refines evenly.")
        case = make_case(case, {"accuracy": None})
    with together(comm):
        cases = _cases(case, request)
    refine, norms, against = request.refine, request.norms, _against(case, request.refine)
    terminal.lines([("Refining", f"{refine}, {request.levels} levels")])
    terminal.lines([("Errors", f"against {against}")])
    unwritten = replace(job, directory=None)
    refinements = Refinements(refine, int(request.levels), norms, unwritten, warn)
    with job.claimed():
        studies, notes = [], []
        for each in cases:
            alpha = None if each.equation.alpha is None else each.equation.greatest_order
            grading = each.time.grading if request.gradings else None
            study = RefinementStudy(alpha, grading, [], _rule_of(each, refine), bool(request.rules))
            terminal.lines([("Study", study.title)])
            levels, theory = refinements.levels(each)
            studies.append(study := replace(study, levels=levels))
            if note := explain(study, theory, refine):
                notes.append(note)
        result = ConvergenceResult(
            studies, refine, norms, against, notes, list(warnings), case.time.is_steady
        )
        terminal.paragraph(result.table())
        if directory:
            _write(result, comm, directory, terminal)
    return result


def _cases(case: Case, request: ConvergenceRequest) -> list[Case]:
    """Return the case of each study. All are made, and so checked, before any is run."""
    if request.alphas and len(list(leaves(case.equation.alpha))) > 1:
        raise InputError(
            "--alpha would replace all the orders of equation.alpha by one. Give the order that "
            "should vary a parameter, and run a study for each value with --set."
        )
    if case.time.is_steady and (request.refine != "space" or request.gradings or request.rules):
        raise InputError('time.end = "steady" has no steps to refine. Use --refine space alone.')
    if is_random(case) and request.refine != "time":
        raise InputError(f"{ON_ONE_MESH} Use --refine time.")
    if request.gradings and isinstance(case.time.grid, tuple):
        raise InputError("--grading needs a graded grid, and time.grid lists its own times.")
    cases = [make_case(case, {"equation.alpha": alpha}) for alpha in request.alphas] or [case]
    if request.rules:
        cases = [make_case(each, _with_rule(rule)) for rule in request.rules for each in cases]
    steps = case.time.steps or (STEPS_FOR_SPACE if request.refine == "space" else FIRST_STEPS)
    grid = case.time.grid if case.time.grid in ("two-part", "resolved") else "graded"
    changes = [
        {"time.steps": steps, "time.grid": grid, "time.grading": r} for r in request.gradings
    ]
    return [make_case(each, change) for each in cases for change in changes] or cases


def _with_rule(rule: Any) -> Record:
    """Return the overrides that set a rule, and remove the key that belongs to the others."""
    return {"time.derivative": rule, "time.scheme" if rule == "radau" else "time.stages": None}


def _rule_of(case: Case, refine: str) -> str:
    """Return the rule that a study's levels take.

    Levels in time have given steps, which "auto" takes by the paper's rule if it can.
    """
    is_open = case.time.derivative == "auto" and not case.beyond_the_schemes
    return "l2-1sigma" if is_open and refine != "space" else case.rule_name


def _against(case: Case, refine: str) -> str:
    if refine == "time":
        return "far more exact Radau steps on the same mesh"
    return "the exact solution" if case.equation.exact else "the next finer level"


def _write(result: ConvergenceResult, comm: MPI.Comm, directory: Path, terminal: Terminal) -> None:
    errors, values, latex, picture = (directory / name for name in FILES)
    with writing(comm, directory):
        if comm.rank == 0:
            set_aside(directory, FILES, terminal)
            replace_text(errors, tables.errors_as_csv(result.studies))
            replace_text(values, tables.values_as_csv(result.studies))
            replace_text(latex, result.latex())
            with drawing(picture.name, terminal.warn):
                from app.studies.pictures import draw_convergence

                draw_convergence(result.studies, result.refine, result.norms, picture)
            terminal.lines([describe_files(directory, FILES)])
