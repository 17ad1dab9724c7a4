"""Forms whose solutions are known. Their elements hold them exactly, or to eight digits."""

import math
from typing import Any, NamedTuple

import basix.ufl
import mpmath
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import cos, div, dot, ds, dx, exp, grad, inner, pi, sin, sym, tr

import app
from app import caputo, convolution, integral
from tests.one_mode import inverse_laplace

TIMES = [0.01, 0.3, 1.0]


class Problem(NamedTuple):
    form: Any
    u: Any
    arguments: dict
    exact: dict  # a function of the time for each quantity

    def solve(self, **more):
        return app.simulate_form(self.form, self.u, **{"samples": TIMES} | self.arguments | more)

    def check(self, result, tolerance, in_space=0.0):
        """Each quantity is right to the tolerance of its own size, and within its estimate."""
        for name, exact in self.exact.items():
            times = result.samples["time"]
            truth, found = np.array(list(map(exact, times))), result.samples[name]
            errors, size = np.abs(found - truth), np.abs(truth).max()
            estimates = result.estimates[name][np.isin(result.estimates["time"], times)]
            assert errors.max() <= (tolerance + in_space) * size, (name, errors / size)
            assert (errors <= estimates + in_space * size).all(), (name, errors, estimates)


def line(comm, cells=8):
    return mesh.create_unit_interval(comm, cells)


def square(comm, cells=4):
    return mesh.create_unit_square(comm, cells, cells)


def element(domain, degree, family="Lagrange", shape=None):
    return basix.ufl.element(family, domain.basix_cell(), degree, shape=shape)


def unknown(domain, *elements):
    own = basix.ufl.mixed_element(list(elements)) if len(elements) > 1 else elements[0]
    space = fem.functionspace(domain, own)
    return fem.Function(space), ufl.TestFunction(space)


def given(value, space, where=lambda x: np.full(x.shape[1], True)):
    facets = mesh.locate_entities_boundary(space.mesh, space.mesh.topology.dim - 1, where)
    if isinstance(value, fem.Function):
        spaces = (space, value.function_space) if len(space.component()) else space
        dofs = fem.locate_dofs_topological(spaces, space.mesh.topology.dim - 1, facets)
        return fem.dirichletbc(value, dofs, *([space] if len(space.component()) else []))
    dofs = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(value, dofs, space)


def relaxed(alpha, rate, time):
    """E_α(−rate · t^α)."""
    return inverse_laplace(lambda s: s ** (alpha - 1) / (s**alpha + rate), time)


def decay_chain(comm, yields=(1e-6, 1e-6)):
    """Three species in one eigenmode of a flow, each a millionth of the one before."""
    domain, orders, decays, diffusivity = line(comm, 24), (0.6, 0.8, 1.0), (2.0, 0.5, 30.0), 0.2
    u, v = unknown(domain, *3 * [element(domain, 3)])
    u.sub(0).interpolate(lambda x: np.exp(x[0] / 2) * np.sin(np.pi * x[0]))
    births, form = [0, yields[0] * decays[0] * u[0], yields[1] * decays[1] * u[1]], 0
    for i in range(3):
        form += caputo(u[i] * v[i] * dx, orders[i]) + (decays[i] * u[i] - births[i]) * v[i] * dx
        form += diffusivity * (u[i].dx(0) * v[i].dx(0) + u[i].dx(0) * v[i]) * dx
    (x,), rate = ufl.SpatialCoordinate(domain), diffusivity * (math.pi**2 + 1 / 4)

    def transform(i, s):
        gain = yields[i - 1] * decays[i - 1] * transform(i - 1, s) if i else s ** (orders[0] - 1)
        return gain / (s ** orders[i] + rate + decays[i])

    names, amplitude = "abc", 2 * exp(-x / 2) * sin(pi * x)
    arguments = {
        "bcs": [given(0.0, u.function_space.sub(i)) for i in range(3)],
        "names": ["A", "B", "C"],
        "quantities": {names[i]: u[i] * amplitude * dx for i in range(3)},
    }
    exact = {
        names[i]: lambda t, i=i: inverse_laplace(lambda s: transform(i, s), t) for i in range(3)
    }
    return Problem(form, u, arguments, exact)


def cahn_hilliard_mode(comm, swapped=False, unit=1.0):
    """D^α c = μ″ with μ = c/2 − c″/10, for c = cos πx. The potential is in a `unit` of its own."""
    domain, alpha = line(comm, 24), 0.7
    u, tests = unknown(domain, *2 * [element(domain, 3)])
    (c, mu), (q, v) = ufl.split(u), (tests[1], tests[0]) if swapped else tests
    u.sub(0).interpolate(lambda x: np.cos(np.pi * x[0]))
    form = caputo(c * q * dx, alpha) + unit * inner(grad(mu), grad(q)) * dx
    form += (unit * mu - c / 2) * v * dx - inner(grad(c), grad(v)) / 10 * dx
    (x,), ratio = ufl.SpatialCoordinate(domain), 1 / 2 + math.pi**2 / 10
    quantities = {"of_c": 2 * c * cos(pi * x) * dx, "of_mu": 2 * unit * mu * cos(pi * x) * dx}
    exact = {"of_c": lambda t: relaxed(alpha, math.pi**2 * ratio, t)}
    exact["of_mu"] = lambda t: ratio * exact["of_c"](t)
    return Problem(form, u, {"names": ["c", "mu"], "quantities": quantities}, exact)


def creep(comm, poisson=0.3):
    """A Kelvin-Voigt plate of steel's stiffness under a pull, σ = C (ε + τ^α D^α ε)."""
    domain, alpha, young, pull, viscous = square(comm), 0.4, 2e11, 1e6, 0.7
    u, v = unknown(domain, element(domain, 1, shape=(2,)))
    strain = sym(grad(u))
    stress = (
        young / (1 + poisson) * (strain + poisson / (1 - poisson) * tr(strain) * ufl.Identity(2))
    )
    work, normal = inner(stress, grad(v)) * dx, ufl.FacetNormal(domain)
    form = viscous * caputo(work, alpha) + work - pull * normal[0] * v[0] * ds
    bcs = [given(0.0, u.function_space.sub(i), lambda x, i=i: x[i] == 0) for i in range(2)]
    exact = {"stretch": lambda t: pull / young * (1 - relaxed(alpha, 1 / viscous, t))}
    if poisson:
        exact["thinning"] = lambda t: -poisson * exact["stretch"](t)
    quantities = {"stretch": strain[0, 0] * dx, "thinning": strain[1, 1] * dx}
    return Problem(form, u, {"bcs": bcs, "quantities": quantities}, exact)


def stokes(comm, pinned=True):
    """u = t (y², x²) and p = cos t · (x + y), with the velocity given all around."""
    domain, alpha = square(comm, 6), 0.6
    w, tests = unknown(domain, element(domain, 2, shape=(2,)), element(domain, 1))
    (u, p), (v, q) = ufl.split(w), ufl.split(tests)
    (x, y), t, space = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0), w.function_space
    force = t ** (1 - alpha) / math.gamma(2 - alpha) * ufl.as_vector([y**2, x**2])
    force += (cos(t) - 2 * t) * ufl.as_vector([1, 1])
    form = caputo(inner(u, v) * dx, alpha) + inner(grad(u), grad(v)) * dx
    form -= (p * div(v) + q * div(u) + inner(force, v)) * dx
    wall = fem.Function(space.sub(0).collapse()[0])
    corner = mesh.locate_entities(domain, 0, lambda x: x[0] + x[1] == 0)
    domain.topology.create_connectivity(0, 2)
    pin = fem.dirichletbc(0.0, fem.locate_dofs_topological(space.sub(1), 0, corner), space.sub(1))
    arguments = {
        "bcs": [given(wall, space.sub(0)), *pinned * [pin]],
        "time": t,
        "update": lambda now: wall.interpolate(lambda x: now * x[[1, 0]] ** 2),
        "names": ["velocity", "pressure"],
        "quantities": {"flow": u[0] * dx, "head": p * dx},
    }
    return Problem(form, w, arguments, {"flow": lambda t: t / 3, "head": math.cos})


def interior_penalty(comm):
    """Discontinuous elements, with 0 on the boundary in the weak sense."""
    domain, alpha = line(comm, 24), 0.5
    u, v = unknown(domain, element(domain, 4, "DG"))
    u.interpolate(lambda x: np.sin(np.pi * x[0]))
    (x,), n, penalty = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain), 2000
    form = caputo(u * v * dx, alpha) + inner(grad(u), grad(v)) * dx
    for measure, mean, leap in ((ufl.dS, ufl.avg, ufl.jump), (ds, lambda a: a, lambda a, n: a * n)):
        form += penalty * dot(leap(u, n), leap(v, n)) * measure
        form -= (dot(mean(grad(u)), leap(v, n)) + dot(mean(grad(v)), leap(u, n))) * measure
    exact = {"mode": lambda t: relaxed(alpha, math.pi**2, t)}
    return Problem(form, u, {"quantities": {"mode": 2 * u * sin(pi * x) * dx}}, exact)


def mixed_poisson(comm):
    """Raviart-Thomas fluxes σ = −∇u, for u = (1 + t)(x + 2y)."""
    domain, alpha = square(comm, 6), 0.5
    w, tests = unknown(domain, element(domain, 2, "RT"), element(domain, 1, "DG"))
    (sigma, u), (tau, v) = ufl.split(w), ufl.split(tests)
    w.sub(1).interpolate(lambda x: x[0] + 2 * x[1])
    (x, y), t, n = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0), ufl.FacetNormal(domain)
    source = t ** (1 - alpha) / math.gamma(2 - alpha) * (x + 2 * y)
    form = caputo(u * v * dx, alpha) + (div(sigma) - source) * v * dx
    form += (inner(sigma, tau) - u * div(tau)) * dx + (1 + t) * (x + 2 * y) * dot(tau, n) * ds
    arguments = {"time": t, "quantities": {"mass": u * dx, "flux": sigma[1] * dx}}
    exact = {"mass": lambda t: 1.5 * (1 + t), "flux": lambda t: -2 * (1 + t)}
    return Problem(form, w, arguments | {"names": ["sigma", "u"]}, exact)


def uniform(comm, start=0.0):
    """Return u, v and a time, on a mesh where a form without gradients is one equation."""
    u, v = unknown(domain := line(comm, 4), element(domain, 1))
    u.x.array[:] = start
    return u, v, fem.Constant(domain, 0.0)


def of_the_mean(form, u, exact, **arguments):
    return Problem(form, u, {"quantities": {"mean": u * dx}} | arguments, {"mean": exact})


def storage(comm):
    """D^α eᵘ = 1."""
    u, v, _ = uniform(comm)
    form = caputo(exp(u) * v * dx, 0.5) - v * dx
    return of_the_mean(form, u, lambda t: math.log1p(t**0.5 / math.gamma(1.5)))


def growing_capacity(comm):
    """D^α ((1 + t) u) = 0, with the time under the derivative."""
    u, v, t = uniform(comm, 1.0)
    return of_the_mean(caputo((1 + t) * u * v * dx, 0.3), u, lambda t: 1 / (1 + t), time=t)


def factor_outside(comm):
    """(1 + t) ∂u²/∂t = 1."""
    u, v, t = uniform(comm, 1.0)
    form = (1 + t) * caputo(u**2 * v * dx, 1) - v * dx
    return of_the_mean(form, u, lambda t: math.sqrt(1 + math.log1p(t)), time=t)


def volterra(comm):
    """u + ∫₀ᵗ u = 1 has no derivative at all."""
    u, v, _ = uniform(comm)
    return of_the_mean((u - 1) * v * dx + convolution(u * v * dx, 1), u, lambda t: math.exp(-t))


def own_kernels(comm):
    """A tempered derivative beside a memory that is a Python function, all with a minus."""
    u, v, _ = uniform(comm, 1.0)
    form = caputo(u * v * dx, kernel="exp(-t) / sqrt(pi*t)") + 2 * u * v * dx
    form += convolution(u * v * dx, lambda t: np.exp(-3 * t))

    def transform(s):
        k = 1 / mpmath.sqrt(s + 1)
        return k / (s * k + 2 + 1 / (s + 3))

    return of_the_mean(-form, u, lambda t: inverse_laplace(transform, t))


def logistic(comm):
    """u′ = (1 − ∫u) u, whose factor changes sign, so that it is no Kirchhoff coefficient."""
    u, v, _ = uniform(comm, 3.0)
    form = caputo(u * v * dx, 1) - (1 - integral(u * dx)) * u * v * dx
    return of_the_mean(form, u, lambda t: 1 / (1 - 2 / 3 * math.exp(-t)))


def pulse(start, stop, alpha=0.5):
    def ramp(t):
        return max(t, 0) ** alpha / math.gamma(1 + alpha)

    return lambda t: ramp(t - start) - ramp(t - stop)


def pulse_in_the_form(comm):
    u, v, t = uniform(comm)
    source = ufl.conditional(ufl.And(t > 0.2, t <= 0.20001), 1, 0)
    return of_the_mean(caputo(u * v * dx, 0.5) - source * v * dx, u, pulse(0.2, 0.20001), time=t)


def pulse_by_update(comm, start=0.2, stop=0.3, **arguments):
    u, v, source = uniform(comm)

    def update(t):
        source.value = start <= t < stop

    form = caputo(u * v * dx, 0.5) - source * v * dx
    return of_the_mean(form, u, pulse(start, stop), update=update, **arguments)


def named_pulse(comm):
    return pulse_by_update(comm, 0.20001, 0.20002, jumps=[0.20001, 0.20002])


def time_by_update(comm):
    u, v, now = uniform(comm)
    form = caputo(u * v * dx, 0.5) - ufl.conditional(abs(now - 0.21) < 0.01, 1, 0) * v * dx
    return of_the_mean(form, u, pulse(0.2, 0.22), update=lambda t: setattr(now, "value", t))


def pulse_at_a_fields_time(comm):
    u, v, t = uniform(comm)
    (arrival := u.copy()).x.array[:] = 0.21
    form = caputo(u * v * dx, 0.5) - ufl.conditional(abs(t - arrival) < 0.01, 1, 0) * v * dx
    return of_the_mean(form, u, pulse(0.2, 0.22), time=t)


def wandering_heater(comm):
    """For a while the heater is in the other half, and the sum of its values stays the same."""
    u, v = unknown(domain := line(comm), element(domain, 0, "DG"))
    heater, (x,) = u.copy(), ufl.SpatialCoordinate(domain)

    def update(t):
        heater.interpolate(lambda x: 1.0 * ((x[0] > 0.5) == (0.2 < t < 0.22)))

    def moment(t):
        return pulse(0, 9)(t) / 8 + pulse(0.2, 0.22)(t) / 4

    arguments = {"update": update, "quantities": {"moment": x * u * dx}}
    return Problem(caputo(u * v * dx, 0.5) - heater * v * dx, u, arguments, {"moment": moment})


def integral_under_a_derivative(comm):
    """(u ∫u)′ = 2."""
    u, v, _ = uniform(comm, 1.0)
    form = caputo(integral(u * dx) * u * v * dx, 1) - 2 * v * dx
    return of_the_mean(form, u, lambda t: math.sqrt(1 + 2 * t))


def pole_that_is_none(comm):
    """u′ = 1 + 1 / (∫u − t)."""
    u, v, t = uniform(comm, 2.0)
    form = caputo(u * v * dx, 1) - v * dx - 1 / (integral(u * dx) - t) * v * dx
    return of_the_mean(form, u, lambda t: t + math.sqrt(4 + 2 * t), time=t)


def switch_in_u(comm, level=0.35):
    """The second field counts the time for which the first, which is t, has been above a level."""
    u, (p, q) = unknown(domain := line(comm, 2), element(domain, 1, shape=(2,)))
    form = (
        caputo((u[0] * p + u[1] * q) * dx, 1) - (p + ufl.conditional(u[0] > level, 1, 0) * q) * dx
    )
    arguments = {"quantities": {"above": u[1] * dx}}
    return Problem(form, u, arguments, {"above": lambda t: max(t - level, 0)})


def couette(comm):
    """u = (t y, 0), with no pressure at all."""
    problem = stokes(comm)
    w, t, space = problem.u, problem.arguments["time"], problem.u.function_space
    (u, p), (v, q), (_, y) = (
        ufl.split(w),
        ufl.TestFunctions(space),
        ufl.SpatialCoordinate(space.mesh),
    )
    form = caputo(inner(u, v) * dx, 1) + inner(grad(u), grad(v)) * dx
    form -= (p * div(v) + q * div(u) + y * v[0]) * dx
    wall = fem.Function(space.sub(0).collapse()[0])
    arguments = {
        "bcs": [given(wall, space.sub(0)), problem.arguments["bcs"][1]],
        "update": lambda now: wall.interpolate(lambda x: [now * x[1], 0 * x[1]]),
    }
    return Problem(form, w, problem.arguments | arguments | {"time": t}, {"flow": lambda t: t / 2})


def moving_source(comm):
    """A source that is no sum of products, with ∫f = sin(1 − t) + sin t, in a closed body."""
    u, v = unknown(domain := line(comm, 24), element(domain, 3))
    (x,), t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    form = caputo(u * v * dx, 1) + inner(grad(u), grad(v)) * dx - cos(x - t) * v * dx
    return of_the_mean(form, u, lambda t: math.cos(1 - t) - math.cos(1) + 1 - math.cos(t), time=t)


def rising_wall(comm):
    """u = t + x²/2, where the time itself is one boundary value."""
    u, v = unknown(domain := line(comm), element(domain, 2))
    u.interpolate(lambda x: x[0] ** 2 / 2)
    (x,), t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    form = caputo(u * v * dx, 1) + inner(grad(u), grad(v)) * dx - x * v * ds
    bcs = [given(t, u.function_space, lambda x: x[0] == 0)]
    return of_the_mean(form, u, lambda t: t + 1 / 6, time=t, bcs=bcs)


def brusselator(comm):
    """Guglielmi and Hairer's problem, with their values at t = 220."""
    domain = line(comm, 3)
    u, (p, q) = unknown(domain, element(domain, 1, shape=(2,)))
    (x, y), rate = u, fem.Function(u.function_space)
    u.x.array.reshape(-1, 2)[:], rate.x.array[::2] = (1.2, 2.8), 1
    form = caputo(x * p * dx, 1.3) - (1 - 4 * x + x**2 * y) * p * dx
    form += caputo(y * q * dx, 0.8) - (3 * x - x**2 * y) * q * dx
    arguments = {"end": 220, "samples": [220], "initial_rate": rate}
    exact = {"x": lambda _: 1.0097684171, "y": lambda _: 2.1581264031}
    return Problem(form, u, arguments | {"quantities": {"x": x * dx, "y": y * dx}}, exact)


def paper(comm, cells=16, alpha=0.5):
    """The paper's example, with the source of u = t^α x(1 − x) y(1 − y)."""
    u, v = unknown(domain := square(comm, cells), element(domain, 1))
    (x, y), t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    diffused = (1 + t ** (2 * alpha) / 45) * t**alpha - t ** (1 + alpha) / (1 + alpha)
    f = math.gamma(1 + alpha) * x * (1 - x) * y * (1 - y) + diffused * 2 * (x - x**2 + y - y**2)
    form = (
        caputo(u * v * dx, alpha)
        + (1 + integral(inner(grad(u), grad(u)) * dx)) * inner(grad(u), grad(v)) * dx
        - convolution(inner(grad(u), grad(v)) * dx, "1")
        - f * v * dx
    )
    arguments = {"time": t, "bcs": [given(0.0, u.function_space)], "quantities": {"mass": u * dx}}
    return Problem(form, u, arguments, {})


SELF, WORLD = MPI.COMM_SELF, MPI.COMM_WORLD
