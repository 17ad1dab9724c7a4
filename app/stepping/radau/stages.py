"""The equation of a step's stages, what the stepper asks of a solver, and a solved step."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from app.base.arrays import Array, Map
from app.base.instant import Instant
from app.stepping.grids import Interval, first_to_reach
from app.stepping.radau.tableau import Radau
from app.stepping.step_equation import Coordinates, Solver


class StageEquation(NamedTuple):
    """The increments Δ_m = U_m − u solve, at each stage m,

        Σᵢ Aᵢ Σₗ weights[m, i, l] (laws[m, l] · Δ + known[m, l])
            + Σⱼ Σₖ factors[m, j, k] Nⱼ(U_k) + carried[m] = load(t_m),

    and U_m has the boundary values of t_m. After m, `weights` and `factors` have an axis for
    p + κ q, where κ = M(U_m).
    """

    rule: Radau
    interval: Interval
    instants: Instant
    weights: Array
    laws: Array
    known: Array
    factors: Array
    carried: Array | None  # what the nonlinear terms remember, on the mesh
    u: Array
    guess: Array | None
    peak: Any  # the greatest ‖u‖ so far, or an array with that of each field
    follows: bool  # a checked pass has taken the same step, and left a basis that serves

    def mapped(self, change: Map) -> "StageEquation":
        """Return the same equation in other coordinates."""
        guess = None if self.guess is None else change(self.guess)
        return self._replace(u=change(self.u), known=change(self.known), guess=guess)

    def at(self, kappas: Array) -> "StageOperands":
        """Return the equation for these values of κ at the stages."""
        each = kappas[:, None, None]
        weights = self.weights[:, 0] + each * self.weights[:, 1]
        slopes = weights @ self.laws
        if self.factors.size:
            factors = self.factors[:, 0] + each * self.factors[:, 1]
            slopes = np.concatenate([slopes, factors], axis=1)
        return StageOperands(
            kappas, slopes.swapaxes(0, 1).copy(), (weights @ self.known).swapaxes(0, 1)
        )


class StageOperands(NamedTuple):
    """With κ known, operator i acts on slopes[i] · Δ + known[i].

    After those of the operators come the slopes of the nonlinear terms, which act on their values.
    """

    kappas: Array
    slopes: Array
    known: Array

    def operands(self, increments: Array) -> Array:
        """Return what each operator acts on, as (stage, operator, coefficient)."""
        operands = self.slopes[: len(self.known)] @ increments
        operands += self.known
        return np.asarray(operands.swapaxes(0, 1))


class StageSolution(NamedTuple):
    """The stages come with the operands and loads from which their residuals are formed."""

    kappas: Array
    increments: Array
    operands: Array
    load: Array  # the weights of the load's vectors
    mesh_load: Array | None = None  # the rest of the load, less the nonlinear terms


class StageSolver(Solver, Protocol):
    """A solver that takes all stages of a step together."""

    @property
    def opening_power(self) -> float:
        """u starts like t to this power, or with a jump if it is 0."""

    @property
    def iterates(self) -> bool:
        """A solver that finds the stages by iteration has use for a guess."""

    @property
    def tolerance(self) -> float:
        """A step is solved to this relative residual."""

    def renewed(self, u: Array, interval: Interval) -> Array:
        """Return the u from which a step starts, given that at which the last one ended."""

    def initial_rate(self) -> Array:
        """Return ∂u/∂t at t = 0 in the present coordinates, for orders above 1."""

    def initial_rate_of(self, operator: int) -> Array:
        """Return the same of a nonlinear operator's value, on the mesh."""

    def field_norms(self, u: Array, interval: Interval | None = None) -> Array:
        """Return the norm of each field along a last axis, as it counts in this step."""

    def judged(self, changes: Array) -> Array:
        """Return the change that each field's errors count against."""

    def magnitudes(self, peaks: Array, interval: Interval | None = None) -> Array:
        """Return the size of each field that its round-off and the solver's error are shares of."""

    def tighten(self, tolerance: float) -> None:
        """Solve all later steps to this residual, if it is lower."""

    def solve_stages(self, equation: StageEquation) -> StageSolution:
        """Solve to tolerance. The result is in the coordinates that hold afterwards."""

    def remember(self, stages: "Stages") -> None:
        """Learn that this step has been chosen, and may serve a later pass as a guess."""


def interpolation(rule: Radau, interval: Interval, thetas: Array, alpha: float) -> Array:
    """Return the matrix from a step's increments to those at these θ.

    In an opening u is no polynomial, and is taken as linear in (t − origin)^α. For α = 0 it
    jumps onto the polynomial through its stages.
    """
    if interval.is_opening and not alpha:
        return rule.interpolation(thetas, fresh=True) * (thetas > 0)[:, None]
    if interval.is_opening:
        return np.outer(thetas**alpha, rule.last)
    return rule.interpolation(thetas, interval.fresh)


@dataclass(slots=True)
class Stages:
    """A solved step gives u at any time within it. To its readers it is also a block of one."""

    number: int
    rule: Radau
    interval: Interval
    instants: Instant
    start: Array  # uⁿ⁻¹
    solution: StageSolution
    coordinates: Coordinates
    peaks: Array  # the greatest norm of each field so far
    alpha: float  # after a jump, u starts like t to this power

    @property
    def peak(self) -> float:
        """This is the greatest ‖u‖ so far."""
        return math.hypot(*self.peaks.tolist())

    def at_time(self, time: float) -> Array:
        """Return u at a time within the step."""
        return np.asarray(self.at(np.array([self.interval.share_until(time)]))[0])

    @property
    def u(self) -> Array:
        """This is uⁿ, the last stage."""
        return np.asarray(self.start + self.solution.increments[-1])

    @property
    def kappa(self) -> float:
        """This is M at the last stage."""
        return float(self.solution.kappas[-1])

    def at(self, thetas: Array) -> Array:
        """Return u(t_{n−1} + θτ), in a row for each θ."""
        weights = interpolation(self.rule, self.interval, thetas, self.alpha)
        return np.asarray(self.start + weights @ self.solution.increments)

    def __getitem__(self, place: int) -> "Stages":
        return (self,)[place]

    def holding(self, time: float) -> "Stages | None":
        """Return this step if it ends at this time or later."""
        return None if first_to_reach([self.interval], time) else self
