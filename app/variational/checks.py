"""The arguments of simulate_form, and what is refused before anything is compiled."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes
from ufl.algorithms import extract_type
from ufl.algorithms.analysis import has_type
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from app.base.errors import InputError
from app.variational.clock import values_of
from app.variational.layout import require_names
from app.variational.markers import Integral, LawMarker, has_a_law, require_form
from app.variational.space import data_of
from app.variational.splitting import lowered
from forms.weak import Ufl

NAMES_OF_TIME = ("t", "time")
_IN_SPACE = (classes.FormArgument, classes.GeometricQuantity)
_NONLINEAR = (classes.MathFunction, classes.Power, classes.Condition)
_GIVE_THE_TIME = (
    "Pass it as time=, so that the solver sets it. If it is a parameter, pass time=False."
)


class FormProblem(NamedTuple):
    """A problem holds the arguments of simulate_form that say what is solved, and not how."""

    form: Ufl
    u: fem.Function
    bcs: Sequence[fem.DirichletBC]
    time: fem.Constant | None
    update: Callable[[float], object] | None
    jumps: Sequence[float]
    initial_rate: fem.Function | None
    quantities: Mapping[str, Ufl]  # scalar expressions, which hold integrals
    names: Sequence[str] | None

    @property
    def forms(self) -> list[Ufl]:
        """These are F and each quantity, as forms whose constants and functions can be listed."""
        everywhere = ufl.dx(domain=self.u.function_space.mesh)
        return [self.form, *(each * everywhere for each in self.quantities.values())]

    @property
    def data(self) -> list[Any]:
        """These are the caller's constants and functions, apart from u."""
        held = dict.fromkeys(each for form in self.forms for each in data_of(form))
        orders = (each.order for each in held if isinstance(each, LawMarker))
        held |= dict.fromkeys(order for order in orders if order is not None)
        ours = Integral | LawMarker
        return [each for each in held if each is not self.u and not isinstance(each, ours)]

    @property
    def links_cells(self) -> bool:
        """This is true if F, or some app.integral, has an integral over interior facets."""
        held = (each for form in self.forms for each in data_of(form))
        forms = [self.form, *(each.form for each in held if isinstance(each, Integral))]
        return any(form.integrals_by_type("interior_facet") for form in forms)


def as_quantities(given: Any) -> dict[str, Ufl]:
    """Return each quantity as an expression in integrals."""
    if not isinstance(given, Mapping):
        raise InputError('quantities: expected forms by name, as in {"mass": u * dx}.')
    require_names("quantities", list(given), taken=("step", "time"))
    found = {}
    for name, quantity in given.items():
        if isinstance(quantity, ufl.Form) and not (quantity.empty() or quantity.arguments()):
            quantity = Integral(quantity)
        if not (isinstance(quantity, classes.Expr) and _is_a_number(quantity)):
            raise InputError(
                f'quantities: "{name}" must be a form without a test function, such as u * dx, '
                "or a formula in app.integral of such forms."
            )
        if isinstance(quantity, Integral) and has_a_law(quantity.form):
            raise InputError(
                f'quantities: "{name}" cannot hold caputo or convolution. Give that term a field '
                "of its own in F, and integrate the field."
            )
        found[name] = quantity
    return found


def _is_a_number(expr: Ufl) -> bool:
    """Tell whether an expression is a scalar that does not vary in space."""
    return not (expr.ufl_shape or extract_type(expr, _IN_SPACE))


def check(problem: FormProblem) -> None:
    """Refuse what cannot be meant, in the caller's terms."""
    form, u = problem.form, problem.u
    require_form("F", form)
    if not isinstance(u, fem.Function):
        raise InputError("u: expected the dolfinx.fem.Function that F holds, with u₀ in it.")
    if u.x.array.dtype != float or u.function_space.mesh.geometry.x.dtype != float:
        raise InputError("u and its mesh must have numbers of type float64.")
    _check_the_test_function(form, u.function_space)
    for datum in problem.data:
        _check_datum(datum, u)
    if not any(each is u for each in form.coefficients()):
        raise InputError("F does not hold u. For a mixed space, write it with ufl.split(u).")
    for each in problem.forms:
        _check_the_mesh(each, u.function_space.mesh)
    for bc in problem.bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise InputError("bcs: expected a list of what dolfinx.fem.dirichletbc returns.")
        if not u.function_space._cpp_object.contains(bc.function_space):
            raise InputError("bcs: a condition is on another space than u's, or a collapsed one.")
    rate = problem.initial_rate
    if rate is not None and not _is_in_the_space_of(u, rate):
        raise InputError("initial_rate: expected a dolfinx.fem.Function in the space of u.")
    if problem.update is not None and not _takes_one_argument(problem.update):
        raise InputError("update: expected a function of the time, which sets the data.")


def _takes_one_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind(0.0)
    except TypeError:
        return False
    return True


def _is_in_the_space_of(u: fem.Function, other: Any) -> bool:
    return isinstance(other, fem.Function) and other.ufl_function_space() == u.ufl_function_space()


def _check_the_test_function(form: Ufl, space: Any) -> None:
    wrong = "F must be linear in its test function"
    try:
        arguments = form.arguments()
    except ValueError:
        raise InputError(f"{wrong}, and it holds those of two spaces.") from None
    if any(each.number() for each in arguments):
        raise InputError("F holds a TrialFunction. Write it with the Function u in that place.")
    if not arguments:
        raise InputError(f"{wrong}, and it has none. Multiply by v = ufl.TestFunction(V).")
    if len(arguments) > 1 or arguments[0].ufl_function_space() != space:
        raise InputError("F: its test function must be of u's own space, which may be mixed.")
    if any(has_type(node, Integral) for node in extract_type(form, classes.CoefficientDerivative)):
        raise InputError("F: ufl.derivative takes app.integral for a constant. Work it out.")
    for each in lowered(form).integrals():
        try:
            check_integrand_arity(each.integrand(), arguments)
        except ArityMismatch:
            raise InputError(
                f"{wrong}: each term has it as a factor, exactly once. Some term of an integral "
                f"over {each.integral_type().replace('_', ' ')}s lacks it, or has it inside a "
                "function or a product with itself."
            ) from None


def _check_datum(datum: Any, u: fem.Function) -> None:
    if not isinstance(datum, fem.Constant | fem.Function):
        raise InputError(
            "F holds a Constant or a Coefficient of UFL's, which has no value. Use those of "
            "dolfinx.fem, and pass the one for the time as time=."
        )
    if values_of(datum).dtype != float:
        raise InputError("the constants and functions of F must have numbers of type float64.")
    is_part_of_u = isinstance(datum, fem.Function) and np.shares_memory(datum.x.array, u.x.array)
    if u.function_space.mesh.comm.allreduce(int(is_part_of_u)):
        raise InputError(
            "a form holds a part of u from u.sub or u.split(), which UFL takes for given data. "
            "Use ufl.split(u)."
        )


def _check_the_mesh(form: Ufl, own: Any) -> None:
    if any(domain != own.ufl_domain() for domain in form.ufl_domains()):
        raise InputError("all integrals and functions must be on the mesh of u.")
    if form.integrals_by_type("interior_facet") and own.comm.size > 1:
        cells = own.topology.index_map(own.topology.dim)
        if not own.comm.allreduce(cells.num_ghosts) and _has_shared_facets(own):
            raise InputError("dS on several ranks needs a mesh with GhostMode.shared_facet.")
    for each in form.constants():
        if isinstance(each, Integral):
            _check_the_mesh(each.form, own)


def _has_shared_facets(own: mesh.Mesh) -> bool:
    own.topology.create_entities(own.topology.dim - 1)
    return bool(own.comm.allreduce(len(own.topology.interprocess_facets())))


def check_the_time(problem: FormProblem) -> None:
    """Refuse a time that is no constant, or that nothing reads."""
    time = problem.time
    if time is not None and not (isinstance(time, fem.Constant) and not time.ufl_shape):
        raise InputError("time: expected the scalar dolfinx.fem.Constant that stands for t in F.")
    if problem.update:
        return
    if time is None and len(problem.jumps):
        raise InputError("jumps needs time or update, as without them no data change in time.")
    if time is not None and not _is_used(time, problem):
        raise InputError(
            "time: this Constant stands neither in F nor in bcs. Pass the one that they hold; or "
            "if it stands in an Expression, interpolate that in update."
        )


def _is_used(constant: fem.Constant, problem: FormProblem) -> bool:
    """Tell whether F, a quantity or a boundary condition holds this constant."""
    data = [*problem.data, *(bc.g for bc in problem.bcs)]
    return any(np.shares_memory(values_of(datum), constant.value) for datum in data)


def look_for_a_time(problem: FormProblem, variables: Mapping[str, Any]) -> Iterator[str]:
    """Refuse a constant that looks like a time nobody sets, and yield a warning if one may be.

    It looks so if it is 0, and stands in a function like sin or is t among these `variables`.
    """
    for name in NAMES_OF_TIME:
        if _is_zero(variables.get(name)) and _is_used(variables[name], problem):
            raise InputError(f"time is missing, and the Constant {name} is used. {_GIVE_THE_TIME}")
    integrands = [each.integrand() for each in problem.form.integrals()]
    for node in (node for integrand in integrands for node in unique_pre_traversal(integrand)):
        held = list(traverse_unique_terminals(node)) if isinstance(node, _NONLINEAR) else []
        if any(map(_is_zero, held)) and not any(each is problem.u for each in held):
            raise InputError(
                f"time is missing: F has a function of a Constant that is 0. {_GIVE_THE_TIME}"
            )
        is_a_source = any(isinstance(each, classes.Argument) for each in node.ufl_operands)
        if any(map(_is_zero, node.ufl_operands)) and not is_a_source:
            yield f"F holds a Constant that is 0, and stays so. Is it the time? {_GIVE_THE_TIME}"


def _is_zero(value: Any) -> bool:
    """Tell whether a value is one of the caller's scalar constants, and is 0."""
    is_scalar = isinstance(value, fem.Constant) and not value.ufl_shape
    return is_scalar and not isinstance(value, Integral) and bool(value.value == 0)
