"""The source that makes u = Σ gᵢ(t) φᵢ(x) the exact solution:

f = Σ  D^α gᵢ · ρ φᵢ  +  (M gᵢ − b ∗ gᵢ) · A φᵢ  +  gᵢ · q φᵢ.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import Instant
from app.formulas.calculus import Course, caputo, convolution, first_jump
from app.formulas.evaluate import at_instant
from app.formulas.separate import Mode, separate
from app.formulas.symbols import SPACE, Expr, Opaque, is_smooth, varies_in_space
from app.model.assembly import Assembler
from app.model.kirchhoff import Kirchhoff
from app.model.regions import Layout, Patch
from forms import weak
from meshes.domain import INSIDE


def derivable_terms(exact: Expr, end: float) -> list[Mode]:
    terms, rest = separate(exact)
    if rest != 0 or any(g.has(Opaque) for g, _ in terms):
        raise InputError(
            "equation.exact: a source can be derived only from a sum of terms g(t)·φ(x), where g "
            "is a formula. Give equation.source as well."
        )
    for g, _ in terms:
        if jump := first_jump(g, end):
            raise InputError(
                f"equation.exact jumps at t = {jump:g}, which no finite source causes."
            )
    return terms


def derived_source(layout: Layout, assembler: Assembler) -> Iterator[tuple[Course, Array]]:
    equation, end = layout.case.equation, layout.case.time.end
    assert equation.exact
    terms = derivable_terms(equation.exact.expr, end)
    kappa = _coefficient(layout, assembler, terms)

    def times(key: str, phi: Expr) -> Array:
        return assembler.load((patch, weight * phi) for patch, weight in layout.pieces[key])

    def flux(value: Course, memory: Course, now: Instant) -> float:
        return kappa(now) * value(now) - memory(now)

    for g, phi in terms:
        yield caputo(g, equation.greatest_order, end), times("capacity", phi)
        course = partial(flux, at_instant(g), convolution(equation.memory.expr, g, end))
        yield course, _diffusion(layout, assembler, phi)
        if any(q != 0 for _, q in layout.pieces["reaction"]):
            yield at_instant(g), times("reaction", phi)


def _diffusion(layout: Layout, assembler: Assembler, phi: Expr) -> Array:
    """(Aφ, v): by differentiating where that is right, and else by parts."""
    mesh, pieces = assembler.mesh, layout.pieces["diffusivity"]
    (_, a), *others = pieces
    if not others and mesh.topology.dim == mesh.geometry.dim and is_smooth(a) and is_smooth(phi):
        return assembler.load([(Patch(), -sympy.Add(*((a * phi.diff(x)).diff(x) for x in SPACE)))])
    inside, outside = (partial(f, assembler.space) for f in (weak.gradient_load, weak.outflow_load))
    facets = np.argwhere(layout.domain.facet_marks != INSIDE).astype(np.int32)
    vector = np.zeros(assembler.size)
    for patch, a in pieces:
        own = facets if patch.entities is None else facets[np.isin(facets[:, 0], patch.entities)]
        vector += assembler.integral(inside, patch, a, phi).vector()
        vector += assembler.integral(outside, Patch(own), a, phi).vector()
    return vector


def gram(size: int, entry: Callable[[int, int], float]) -> Array:
    matrix = np.zeros((size, size))
    for i, j in combinations_with_replacement(range(size), 2):
        matrix[i, j] = matrix[j, i] = entry(i, j)
    return matrix


def _coefficient(layout: Layout, assembler: Assembler, terms: list[Mode]) -> Course:
    """M on the exact solution, from the integrals of the φᵢ."""
    kirchhoff = Kirchhoff(layout.case.equation.kirchhoff.expr)
    courses, shapes = [at_instant(g) for g, _ in terms], [phi for _, phi in terms]

    def energy(i: int, j: int) -> float:
        return sum(
            assembler.integral(weak.gradient_product, *piece, shapes[i], shapes[j]).scalar()
            for piece in layout.pieces["diffusivity"]
            if varies_in_space(shapes[i]) and varies_in_space(shapes[j])
        )

    def product(phi: Expr, psi: Expr) -> float:
        return assembler.integral(weak.product, Patch(), phi, psi).scalar()

    makers: dict[str, Callable[[], Array]] = {
        "s": lambda: gram(len(terms), energy),
        "l2_norm": lambda: gram(len(terms), lambda i, j: product(shapes[i], shapes[j])),
        "integral": lambda: np.array([product(phi, sympy.S.One) for phi in shapes]),
    }
    integrals: dict[str, Array] = {name: makers[name]() for name in kirchhoff.needs}

    def measure(now: Instant, name: str) -> float:
        g = np.array([course(now) for course in courses])
        if name == "integral":
            return float(integrals[name] @ g)
        return float(max(g @ integrals[name] @ g, 0) ** (1 if name == "s" else 0.5))

    return lambda now: kirchhoff(partial(measure, now), now)
