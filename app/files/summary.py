"""What summary.json says of a run."""

import platform
from pathlib import Path

import dolfinx
import numpy as np
from petsc4py import PETSc

import app
from app.accuracy.estimates import Estimates
from app.base.arrays import Record
from app.files.tables import as_json
from app.files.writing import replace_text
from app.outputs.kinds import EVENT, PEAK, PEAK_TIME
from app.run.system_run import SystemRun
from app.stepping.radau.tableau import Radau


def summarise(run: SystemRun, status: str, seconds: float, peak_mb: float | None) -> Record:
    """Return the summary so far. It sends no messages, so a rank can call it if others are lost."""
    radau = (
        {"steps": run.stepper.state.number, "stages": run.method.stages}
        if isinstance(run.method, Radau)
        else None
    )
    return {
        "status": status,
        "cells": run.domain.cell_count,
        "unknowns": run.system.unknowns,
        "steps": 0 if run.case.time.is_steady else run.series.count - 1,
        "ranks": run.comm.size,
        "scheme": run.case.time.scheme,
        "derivative": run.case.rule_name,
        "radau": radau,
        "method": run.solver.method.name,
        "ksp_solves": run.ksp_solves,
        "seconds": round(seconds, 3),
        "peak_mb": peak_mb and round(peak_mb),
        **run.findings(),
        "time_error_estimate": run.plan and run.plan.estimate,
        **dict.fromkeys(("space_error_estimate", "final_errors", "event_errors")),
        "accuracy": None,
        "warnings": list(run.warnings),
        "versions": {
            "app": app.__version__,
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
    }


def summarise_estimates(estimates: Estimates, summary: Record) -> Record:
    """Return the summary's keys for errors from space and time. An event that is null has none."""
    events, values, times = map(estimates.of_kind, (EVENT, PEAK, PEAK_TIME))
    return {
        "space_error_estimate": estimates.space,
        "final_errors": estimates.at_the_end(),
        "event_errors": {
            name: None if time is None else events[name] for name, time in summary["events"].items()
        },
        "peaks": {
            column: peak | {"error": values[column], "time_error": times[column]}
            for column, peak in summary["peaks"].items()
        },
    }


def write_summary(directory: Path, summary: Record) -> None:
    """Replace the directory's summary.json."""
    replace_text(directory / "summary.json", as_json(summary))
