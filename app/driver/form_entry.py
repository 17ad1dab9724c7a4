"""Solving a caller's own UFL form, from Python."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from app.base.errors import Error, InputError
from app.case.load import make_case
from app.case.schema import Case
from app.driver.form_driver import FormDriver
from app.driver.job import Job
from app.driver.result import Result
from app.runtime.environment import one_thread
from app.variational import checks
from app.variational.space import function_with
from app.variational.wording import in_a_callers_terms
from forms.weak import Ufl

MOST_JUMPS = 100_000
# A step's residual is this share of the tolerance, within these bounds. Over a thousand steps that
# are not damped, as of an oscillator, what they leave adds up.
OF_THE_TOLERANCE, RESIDUALS = 1e-3, (1e-14, 1e-7)


def simulate_form(
    F: Ufl,
    u: fem.Function,
    *,
    end: float = 1.0,
    bcs: Iterable[fem.DirichletBC] | None = None,
    time: fem.Constant | Literal[False] | None = None,
    update: Callable[[float], object] | None = None,
    jumps: Iterable[float] | None = None,
    initial_rate: fem.Function | None = None,
    tolerance: float = 1e-4,
    samples: Iterable[float] | None = None,
    quantities: Mapping[str, Ufl] | None = None,
    output: str | Path | None = None,
    resume: bool = False,
    progress: bool = False,
    names: Sequence[str] | None = None,
    frames: int | Iterable[float] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    max_steps: int = 200_000,
    checkpoint_minutes: float = 10.0,
) -> Result:
    """Solve F = 0 for 0 < t ≤ end, from the values in u. Afterwards u holds those at the end.

    F is a UFL form in u and one test function, and may hold `caputo`, `convolution` and
    `integral`. The solver sets the constant `time`, and calls `update(t)` before it reads data at
    t. Steps start afresh at the `jumps`, and hold each field to the `tolerance`, as a share of its
    own greatest change.

    `quantities` are forms without a test function, by name. Each is a column, and has an error at
    the `samples` and at the end. The errors are those in time: the mesh's are not counted.
    `output` is a directory for the files, with the fields under their `names` in the `frames`.
    """
    if not isinstance(petsc_options or {}, Mapping):
        raise InputError('petsc_options: expected a dictionary, such as {"pc_type": "lu"}.')
    if not isinstance(output, str | PathLike | None):
        raise InputError("output: expected the path of a directory.")
    sections: dict[str, dict[str, Any]] = {
        "time": {"end": end, "tolerance": tolerance, "max_steps": max_steps},
        "output": {"samples": _listed(samples), "checkpoint_minutes": checkpoint_minutes},
        "solver": {"petsc": {k: "" if v is None else v for k, v in (petsc_options or {}).items()}},
    }
    if frames is not None:
        many = isinstance(frames, Iterable)
        sections["output"] |= {"times": _listed(frames)} if many else {"frames": frames}
    caller = inspect.currentframe().f_back  # type: ignore[union-attr]
    with _in_the_callers_terms(), one_thread():
        case, clock = _settings(sections), None if time is False else time
        times, scalars = _jumps(jumps, case.time.end), checks.as_quantities(quantities or {})
        rate = None if isinstance(initial_rate, Real) and initial_rate == 0 else initial_rate
        problem = checks.FormProblem(F, u, _listed(bcs), clock, update, times, rate, scalars, names)
        checks.check(problem)
        checks.check_the_time(problem)
        doubts = []
        if time is None and not update and caller:
            doubts = list(checks.look_for_a_time(problem, {**caller.f_globals, **caller.f_locals}))
        job = Job.of_call(u.function_space.mesh.comm, output, resume, progress)
        with job.claimed(), _restored_on_failure(problem):
            return _solve(problem, case, job, doubts)


def _solve(problem: checks.FormProblem, case: Case, job: Job, doubts: list[str]) -> Result:
    PETSc.garbage_cleanup(job.comm)
    driver = FormDriver(problem, case, job)
    for doubt in doubts:
        driver.run.warn(doubt)
    summary, run = driver.complete(), driver.run
    run.model.clock.move_to(case.time.end)
    function_with(driver.latest_u(), into=problem.u)
    assert run.plan
    series, samples = run.series.tables(case.output.samples, run.plan.grid)
    return Result(problem.u.copy(), series, samples, summary, run.errors.table(), driver.fields())


def _listed(values: Any) -> list[Any]:
    if values is None:
        return []
    return list(
        values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def _settings(sections: Mapping[str, Any]) -> Case:
    """Return a case with these settings, whose equation is never read."""
    case = make_case(sections)
    if case.time.is_steady:
        raise InputError("end: a form has no steady state of its own here. Give a late time.")
    if case.time.tolerance is None:
        raise InputError("tolerance: expected a number between 0 and 1.")
    residual = np.clip(OF_THE_TOLERANCE * case.time.tolerance, *RESIDUALS)
    return make_case(case, {"solver.tolerance": float(residual)})


def _jumps(given: Any, end: float) -> list[float]:
    try:
        times = sorted(set(map(float, _listed(given))))
    except (TypeError, ValueError):
        times = [math.nan]
    if not all(time >= 0 for time in times) or len(times) > MOST_JUMPS:
        raise InputError(f"jumps: expected up to {MOST_JUMPS:,} times, none of them negative.")
    return [time for time in times if 0 < time < end]


@contextmanager
def _in_the_callers_terms() -> Iterator[None]:
    """Reword errors, so that they name arguments and not the keys of a case."""
    try:
        yield
    except Error as error:
        error.args = (in_a_callers_terms(str(error)),)
        raise


@contextmanager
def _restored_on_failure(problem: checks.FormProblem) -> Iterator[None]:
    """Put the caller's u and time back if the run fails, since it works in them."""
    views = [problem.u.x.array, *([] if problem.time is None else [problem.time.value])]
    kept = list(map(np.copy, views))
    try:
        yield
    except BaseException:
        for view, values in zip(views, kept, strict=True):
            view[...] = values
        raise
