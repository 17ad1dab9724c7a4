"""Whether the source is derived from an exact solution, and whether that can be done."""

from app.base.errors import InputError
from app.case.schema import Case, named_formulas
from app.formulas.calculus import first_jump
from app.formulas.separate import Mode, separate
from app.formulas.symbols import Expr, Opaque, T, U


def derives_source(case: Case) -> bool:
    """Return whether the exact solution gives the source, or adds to one that holds u."""
    equation = case.equation
    if equation.exact is None or equation.source is None:
        return equation.exact is not None
    sources = (formula for key, formula in named_formulas(case) if key == "equation.source")
    return any(source.expr.has(U) for source in sources) and _modes(equation.exact.expr) is not None


def _modes(exact: Expr) -> list[Mode] | None:
    modes, rest = separate(exact)
    return None if rest != 0 or any(g.has(Opaque) for g, _ in modes) else modes


def derivable_modes(case: Case) -> list[Mode]:
    """Return the exact solution's terms g(t)·φ(x), or refuse if no source can be derived."""
    assert case.equation.exact
    if (modes := _modes(case.equation.exact.expr)) is None:
        raise InputError(
            "equation.exact: a source can be derived only from a sum of terms g(t)·φ(x), where g "
            "is a formula. Give equation.source as well."
        )
    if case.interface or isinstance(case.equation.partition, dict):
        raise InputError(
            "equation.exact: no source can be derived beside equation.partition or [interface], "
            "where u jumps. Give equation.source as well."
        )
    if case.point:
        raise InputError(
            "equation.exact: no source can be derived beside [point], where u is not smooth. "
            "Give equation.source as well."
        )
    for g, _ in modes:
        if jump := first_jump(g, case.time.end):
            raise InputError(
                f"equation.exact jumps at t = {jump:g}, which no finite source causes."
            )
        if case.equation.has_inertia and (jump := first_jump(g.diff(T), case.time.end)):
            raise InputError(
                f"equation.exact has a corner at t = {jump:g}, and an order above 1 allows none."
            )
    return modes
