"""The keys of a case, with their types, ranges and defaults."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from app.case import values
from app.case.parameters import leaves
from app.case.values import LISTED, Formula, Number, OfSpaceAndTime, Whole, constant, one_of
from app.formulas.noise import Noise
from app.formulas.symbols import Expr, T, components, step

MAX_STEPS, MAX_DEGREE = 10_000_000, 3
SOLVER_SHARE = 0.1  # of time.tolerance
MAX_STAGES = 7  # a companion has two more, and beyond nine their eigenvectors lose the digits
# The keys of [time] that ask for one of the paper's schemes.
OF_A_SCHEME = ("steps", "grid", "grading", "scheme")
# The keys that a steady state has no use for, by section.
IN_TIME = {
    "equation": ("initial_rate", "viscosity", "viscosity_order"),
    "time": (*OF_A_SCHEME, "stages"),
    "output": ("samples", "times", "events", "totals", "peaks"),
}
MAX_FRAMES = 100_000
MAX_NAMES = 1000  # of probes, points, layers, quantities or events
DIMENSIONS = {"interval": 1, "square": 2, "cube": 3, "disk": 2, "ball": 3, "l-shape": 2}
# The keys of [mesh] that describe a built-in shape, and cannot stand beside a file.
OF_A_SHAPE = ("shape", "divisions", "size", "layers", "inner_radius", "periodic")
AXES = ("x", "y", "z")

Size = Annotated[Number, Field(ge=1e-30, le=1e30)]
Tolerance = Annotated[Number, Field(gt=0, lt=1)]
Times = Annotated[tuple[Annotated[Number, Field(ge=0)], ...], Field(max_length=MAX_FRAMES), LISTED]
Point = Annotated[tuple[Number, ...], Field(min_length=1, max_length=3), LISTED]


class Section(BaseModel):
    """A table of a case file, checked and frozen."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, defer_build=True)


class Equation(Section):
    """[equation]: the orders, the coefficients and the data."""

    alpha: values.Orders | None = 0.5  # None where a kernel stands alone
    kirchhoff: values.OfSolution = constant(1)
    memory: values.OfTime = constant(0)
    initial: values.Initial | None = None
    source: values.Source | None = None
    exact: OfSpaceAndTime | None = None
    diffusivity: values.Diffusivity = constant(1)
    capacity: values.Capacities = constant(1)
    reaction: values.Reaction = constant(0)
    velocity: values.Velocity | None = None
    dispersivity: values.Dispersivity | None = None
    partition: values.PartitionCoefficient | None = None
    initial_rate: values.Initial | None = None
    kernel: values.Kernel | None = None
    viscosity: values.Initial | None = None
    viscosity_order: values.OneOrder | None = None
    storage: values.Storage | None = None

    @property
    def greatest_order(self) -> float:
        """Return what `alpha` means in formulas, which is 0 where a kernel stands alone."""
        return float(max(leaves(self.alpha or 0)))

    @property
    def has_inertia(self) -> bool:
        """Tell whether an order is above 1, so that u has an initial rate."""
        return max(self.greatest_order, self.viscosity_order or 1) > 1


class Mesh(Section):
    """[mesh]: a built-in shape or a file, and the degree of the elements."""

    shape: Annotated[str, one_of(*DIMENSIONS)] = "square"
    file: Path | None = None
    divisions: Annotated[tuple[Annotated[Whole, Field(ge=1, le=10**9)], ...], LISTED] = (64,)
    size: Annotated[tuple[Size, ...], LISTED] = (1.0,)
    scale: Size = 1.0
    refine: Annotated[Whole, Field(ge=0, le=30)] = 0
    degree: Annotated[Whole, Field(ge=1, le=MAX_DEGREE)] = 1
    facets: Path | None = None
    regions: str | None = None
    symmetry: Annotated[str, one_of("spherical", "cylindrical")] | None = None
    layers: dict[str, Size] = Field(default_factory=dict, max_length=MAX_NAMES)
    inner_radius: Annotated[Number, Field(ge=0, le=1e30)] | None = None
    periodic: Annotated[tuple[Annotated[str, one_of(*AXES)], ...], LISTED] | None = None

    @property
    def periodic_axes(self) -> list[int]:
        """Return the axes along which opposite sides are joined."""
        return sorted(set(map(AXES.index, self.periodic or ())))


class Renew(Section):
    """A bath's `renew`: at these times, this share of it is replaced by medium as it first was."""

    times: Annotated[Times, AfterValidator(lambda times: tuple(sorted(times)))]
    share: Annotated[Number, Field(ge=0, le=1)] = 1.0


class Boundary(Section):
    """[boundary.NAME]: the condition on one part of the boundary."""

    value: OfSpaceAndTime | None = None
    inflow: values.Inflow | None = None
    transfer: OfSpaceAndTime | None = None
    ambient: OfSpaceAndTime | None = None
    feed: OfSpaceAndTime | None = None
    outflow: bool | None = None
    bath: values.Constant | None = None
    renew: Renew | None = None


class Interface(Section):
    """[interface.REGION.REGION]: the transfer across the facets between two regions."""

    transfer: OfSpaceAndTime


class PointSource(Section):
    """[point.NAME]: a source, a mass at t = 0, or both, in one point."""

    at: Point
    rate: values.Rate | None = None
    initial: values.Constant | None = None


class Time(Section):
    """[time]: the end, the steps or their tolerance, and the scheme."""

    end: values.End = 1.0
    steps: Annotated[Whole, Field(ge=1, le=MAX_STEPS)] | None = None
    tolerance: Tolerance | None = None
    max_steps: Annotated[Whole, Field(ge=16, le=MAX_STEPS)] = 200_000
    estimate: bool = False
    grid: values.GridChoice = "auto"
    grading: Annotated[Number, Field(ge=1, le=1000)] | None = None
    scheme: Annotated[str, one_of("implicit", "linearized")] = "implicit"
    derivative: values.DerivativeChoice = "auto"
    stages: Annotated[Whole, Field(ge=2, le=MAX_STAGES)] | None = None

    @property
    def is_steady(self) -> bool:
        """Tell whether the case asks for the steady state."""
        return self.end == values.FOREVER


class Accuracy(Section):
    """[accuracy]: the estimate of the error, and a tolerance that chooses mesh and steps."""

    tolerance: Tolerance | None = None
    of: Annotated[tuple[str, ...], LISTED] | None = None
    estimate: values.EstimateChoice = "auto"
    max_unknowns: Annotated[Whole, Field(ge=1)] | None = None


class Solver(Section):
    """[solver]: how the steps are solved, and how their history is kept."""

    method: Annotated[str, one_of("auto", "subspace", "full")] = "auto"
    history: Annotated[str, one_of("auto", "exact", "compressed")] = "auto"
    tolerance: Tolerance = 1e-8
    petsc: dict[str, bool | int | float | str] = Field(default_factory=dict)


class Output(Section):
    """[output]: what is recorded, when, and where it is written."""

    directory: Path = Path("results")
    frames: Annotated[Whole, Field(ge=0, le=MAX_FRAMES)] = 50
    times: Times | None = None
    probes: dict[str, Point] = Field(default_factory=dict, max_length=MAX_NAMES)
    samples: Times = ()
    checkpoint_minutes: Annotated[Number, Field(ge=0)] = 10.0
    quantities: dict[str, values.OfColumns] = Field(default_factory=dict, max_length=MAX_NAMES)
    events: dict[str, values.OfColumns] = Field(default_factory=dict, max_length=MAX_NAMES)
    integrals: dict[str, values.Integrand] = Field(default_factory=dict, max_length=MAX_NAMES)
    totals: dict[str, values.OfColumns] = Field(default_factory=dict, max_length=MAX_NAMES)
    extremes: bool = False
    peaks: Annotated[tuple[str, ...], Field(max_length=MAX_NAMES), LISTED] = ()
    fields: Annotated[tuple[Annotated[str, one_of("u", "flux")], ...], LISTED] = ()
    labels: dict[str, str] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)

    @property
    def own_names(self) -> list[str]:
        """Return the columns whose names the user chose. They may look like ours."""
        return [*self.integrals, *self.totals, *self.quantities]


class Case(Section):
    """A validated problem. Make one with `load_case` or `make_case`."""

    parameters: dict[str, Any] = Field(default_factory=dict)
    equation: Equation = Field(default_factory=Equation)
    mesh: Mesh = Field(default_factory=Mesh)
    boundary: dict[str, Boundary] = Field(default_factory=dict)
    interface: dict[str, dict[str, Interface]] = Field(default_factory=dict)
    point: dict[str, PointSource] = Field(default_factory=dict, max_length=MAX_NAMES)
    time: Time = Field(default_factory=Time)
    accuracy: Accuracy = Field(default_factory=Accuracy)
    solver: Solver = Field(default_factory=Solver)
    output: Output = Field(default_factory=Output)
    sweep: dict[str, Any] = Field(default_factory=dict)
    fit: dict[str, Any] = Field(default_factory=dict)
    _given: dict[str, Any]  # the keys as they were typed, in their own spelling
    _varied: dict[Expr, Expr]  # the value of each symbol in the formulas' general trees
    _unused: frozenset[str]  # the parameters that no key depends on
    _changed: frozenset[str]  # those that overrides have set

    @property
    def rule(self) -> Any:
        """Return time.derivative, with "auto" worked out."""
        if self.time.is_steady:
            return "radau"
        if self.time.derivative != "auto":
            return self.time.derivative
        asks_for_a_scheme = self._given.get("time", {}).keys() & OF_A_SCHEME
        return "l2-1sigma" if asks_for_a_scheme and not self.beyond_the_schemes else "radau"

    @property
    def beyond_the_schemes(self) -> str | None:
        """Name what only Radau's method takes, if the case has any such thing."""
        if self.equation.has_inertia:
            return "an order above 1"
        keys = [f"equation.{key}" for key in ("kernel", "storage") if getattr(self.equation, key)]
        keys += [f"boundary.{name}.renew" for name, part in self.boundary.items() if part.renew]
        return next(iter(keys), None)

    @property
    def renewals(self) -> list[float]:
        """Return the times within the run at which some bath is renewed."""
        lists = (part.renew.times for part in self.boundary.values() if part.renew)
        return sorted({time for times in lists for time in times if 0 < time < self.time.end})

    @property
    def rule_name(self) -> str:
        """Return the name of the rule. A user's own goes by that of its class."""
        return self.rule if isinstance(self.rule, str) else type(self.rule).__name__

    @property
    def step_tolerance(self) -> float:
        """Return the tolerance of a step's residual, which must not show in the error in time."""
        return min(self.solver.tolerance, SOLVER_SHARE * (self.time.tolerance or 1))


def named_formulas(case: Case) -> Iterator[tuple[str, Formula]]:
    """Yield every formula of the equation, boundaries, interfaces and points, with its key."""
    parts: dict[str, Section] = {"equation": case.equation}
    parts |= {f"boundary.{name}": part for name, part in case.boundary.items()}
    parts |= {f"point.{name}": part for name, part in case.point.items()}
    for first, neighbours in case.interface.items():
        parts |= {f"interface.{first}.{second}": part for second, part in neighbours.items()}
    for place, section in parts.items():
        for key, value in section:
            for formula in leaves(value):
                if isinstance(formula, Formula):
                    yield f"{place}.{key}", formula


def typed_formulas(case: Case) -> str:
    """Return the formulas of the problem and of its parameters as they were typed, in one text."""
    given = [formula.given for _, formula in named_formulas(case)]
    given += [value for value in case.parameters.values() if not isinstance(value, dict)]
    return " ".join(text for text in leaves(given) if isinstance(text, str))


def is_random(case: Case) -> bool:
    """Tell whether the initial data are drawn at the nodes, and so are others on each mesh."""
    return any(formula.expr.has(Noise) for _, formula in named_formulas(case))


def reported_in_time(case: Case) -> list[Expr]:
    """Return the parts in t alone of what totals and peaks may read, if those may hide a pulse."""

    def parts(expr: Expr) -> Iterator[Expr]:
        if isinstance(expr, step):
            return
        if expr.free_symbols != {T} or expr.has(step):
            for part in expr.args:
                yield from parts(part)
        elif not expr.is_rational_function(T):
            yield expr

    output = case.output
    if not (output.totals or output.peaks):
        return []
    read = leaves([output.totals, output.integrals, output.quantities])
    return list(dict.fromkeys(part for formula in read for part in parts(formula.expr)))


def driving_formulas(case: Case) -> list[Expr]:
    """Return the formulas through which the time t enters the problem."""
    kernels = ("equation.memory", "equation.kernel")
    named = (formula for key, formula in named_formulas(case) if key not in kernels)
    return list(dict.fromkeys(part for f in named for part in components(f.expr) if part.has(T)))
