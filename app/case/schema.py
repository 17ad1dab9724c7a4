"""The keys of a case, with their types, ranges and defaults."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from app.case.values import (
    LISTED,
    Formula,
    Material,
    Number,
    OfSolution,
    OfSpace,
    OfSpaceAndTime,
    OfTime,
    Source,
    Whole,
    constant,
    one_of,
)
from app.formulas.symbols import Expr, T

MAX_STEPS = 10_000_000
MAX_FRAMES = 100_000
DIMENSIONS = {"interval": 1, "square": 2, "cube": 3, "disk": 2, "ball": 3, "l-shape": 2}

Size = Annotated[Number, Field(ge=1e-30, le=1e30)]
Times = Annotated[tuple[Annotated[Number, Field(ge=0)], ...], Field(max_length=MAX_FRAMES), LISTED]
Point = Annotated[tuple[Number, ...], Field(min_length=1, max_length=3), LISTED]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, defer_build=True)


class Equation(Section):
    alpha: Annotated[Number, Field(gt=0, le=1)] = 0.5
    kirchhoff: OfSolution = constant(1)
    memory: OfTime = constant(0)
    initial: Material | None = None
    source: Source | None = None
    exact: OfSpaceAndTime | None = None
    diffusivity: Material = constant(1)
    capacity: Material = constant(1)
    reaction: Material = constant(0)


class Mesh(Section):
    shape: Annotated[str, one_of(*DIMENSIONS)] = "square"
    file: Path | None = None
    divisions: Annotated[tuple[Annotated[Whole, Field(ge=1, le=10**9)], ...], LISTED] = (64,)
    size: Annotated[tuple[Size, ...], LISTED] = (1.0,)
    scale: Size = 1.0
    refine: Annotated[Whole, Field(ge=0, le=30)] = 0
    degree: Annotated[Whole, Field(ge=1, le=3)] = 1


class Boundary(Section):
    value: OfSpaceAndTime | None = None
    inflow: OfSpaceAndTime | None = None
    transfer: OfSpace | None = None
    ambient: OfSpaceAndTime | None = None


class Time(Section):
    end: Size = 1.0
    steps: Annotated[Whole, Field(ge=1, le=MAX_STEPS)] | None = None
    tolerance: Annotated[Number, Field(gt=0, lt=1)] | None = None
    max_steps: Annotated[Whole, Field(ge=16, le=MAX_STEPS)] = 200_000
    estimate: bool = False
    grid: Annotated[str, one_of("auto", "graded", "uniform", "two-part", "resolved")] = "auto"
    grading: Annotated[Number, Field(ge=1, le=1000)] | None = None
    scheme: Annotated[str, one_of("implicit", "linearized")] = "implicit"
    derivative: Annotated[str, one_of("l2-1sigma", "l1")] = "l2-1sigma"


class Solver(Section):
    method: Annotated[str, one_of("auto", "subspace", "full")] = "auto"
    history: Annotated[str, one_of("auto", "exact", "compressed")] = "auto"
    tolerance: Annotated[Number, Field(gt=0, lt=1)] = 1e-8
    petsc: dict[str, bool | int | float | str] = Field(default_factory=dict)


class Output(Section):
    directory: Path = Path("results")
    frames: Annotated[Whole, Field(ge=0, le=MAX_FRAMES)] = 50
    times: Times | None = None
    probes: dict[str, Point] = Field(default_factory=dict, max_length=1000)
    samples: Times = ()
    checkpoint_minutes: Annotated[Number, Field(ge=0)] = 10.0


class Case(Section):
    """A validated problem. Make one with `load_case` or `make_case`."""

    parameters: dict[str, Any] = Field(default_factory=dict)
    equation: Equation = Field(default_factory=Equation)
    mesh: Mesh = Field(default_factory=Mesh)
    boundary: dict[str, Boundary] = Field(default_factory=dict)
    time: Time = Field(default_factory=Time)
    solver: Solver = Field(default_factory=Solver)
    output: Output = Field(default_factory=Output)
    _given: dict[str, Any]


def named_formulas(case: Case) -> Iterator[tuple[str, Formula]]:
    """Every formula of the equation and the boundaries, with its key."""
    parts = [(f"boundary.{name}", part) for name, part in case.boundary.items()]
    for place, section in [("equation", case.equation), *parts]:
        for key, value in section:
            for formula in value.values() if isinstance(value, dict) else [value]:
                if isinstance(formula, Formula):
                    yield f"{place}.{key}", formula


def driving_formulas(case: Case) -> list[Expr]:
    """The formulas through which the time t enters the problem."""
    named = named_formulas(case)
    return [f.expr for key, f in named if f.expr.has(T) and key != "equation.memory"]
