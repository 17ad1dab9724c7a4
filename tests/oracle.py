"""A second solver for the unit square, to check ours against. It shares no code with it.

Linear elements with dense matrices, the paper's closed forms for the weights, and a direct solve
with fixed-point iteration for M. Data are NumPy functions, and loads are integrated by the same
Gauss rule in every step.
"""

import math
from itertools import product

import numpy as np
from scipy.linalg import solve

SIDES = {"xmin": (0, 0), "xmax": (0, 1), "ymin": (1, 0), "ymax": (1, 1)}
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(7)
_POINTS, _WEIGHTS = (_POINTS + 1) / 2, _WEIGHTS / 2


class Square:
    """Cut along the rising diagonals. `cells` and each of `sides` is a rule: points, weights, and
    the basis functions' values there."""

    def __init__(self, divisions):
        self.divisions = divisions
        self.nodes = np.array(list(product(np.linspace(0, 1, divisions + 1), repeat=2))).T
        along, across = (part.ravel() for part in np.meshgrid(_POINTS, _POINTS))
        lower, weights = (
            np.array([along, along * across]),
            np.outer(_WEIGHTS, _WEIGHTS).ravel() * along,
        )
        corners = np.array(list(product(range(divisions), repeat=2))).T
        points = (corners[:, :, None] + np.hstack([lower, lower[::-1]])[:, None]) / divisions
        self.cells = self._rule(
            points.reshape(2, -1), np.tile(weights, 2 * divisions**2) / divisions**2
        )
        line = ((np.arange(divisions)[:, None] + _POINTS) / divisions).ravel()
        self.sides = {
            name: self._rule(
                np.insert([line], axis, end, 0), np.tile(_WEIGHTS, divisions) / divisions
            )
            for name, (axis, end) in SIDES.items()
        }

    def _rule(self, points, weights):
        return points, weights, self.hats(points)

    def hats(self, points):
        dx, dy = self.divisions * (points[:, :, None] - self.nodes[:, None])
        return np.maximum(0, 1 - np.maximum.reduce([abs(dx), abs(dy), abs(dx - dy)]))

    def mass(self, weight, rule):
        points, weights, hats = rule
        return hats.T @ ((weights * weight(*points))[:, None] * hats)

    def stiffness(self):
        points, weights, _ = self.cells
        nudges = 1e-6 * np.eye(2)[:, :, None]
        slopes = [(self.hats(points + h) - self.hats(points - h)) / 2e-6 for h in nudges]
        slopes = np.round(np.array(slopes) / self.divisions) * self.divisions
        return sum(slope.T @ (weights[:, None] * slope) for slope in slopes)

    def load(self, f, rule, t):
        points, weights, hats = rule
        return hats.T @ (weights * f(*points, t))


def l2_1sigma(times, alpha):
    now, tau = times[-1] - alpha / 2 * (times[-1] - times[-2]), np.diff(times)
    far, near = now - times[:-1], np.maximum(now - times[1:], 0)
    a = (far ** (1 - alpha) - near ** (1 - alpha)) / math.gamma(2 - alpha)
    lever = (far ** (2 - alpha) - near ** (2 - alpha)) / (2 - alpha) / math.gamma(1 - alpha)
    b = np.append(2 * ((far + near) / 2 * a - lever)[:-1] / (tau[:-1] + tau[1:]), 0)
    return (a - b + np.append(0, b[:-1])) / tau


def march(square, times, alpha, f, rho, q, b, values, robin):
    """ρ D^α u − (1 + s) Δu + q u = f − b ∫Δu from u = 0, at the nodes and at every time.

    `values` holds u on some sides, and `robin` the transfer and the ambient value on others.
    """
    mass, stiffness, theta = square.mass(rho, square.cells), square.stiffness(), 1 - alpha / 2
    fixed = square.mass(q, square.cells)
    fixed += sum(square.mass(h, square.sides[side]) for side, (h, _) in robin.items())
    u, area = np.zeros((len(times), square.nodes.shape[1])), 0
    for n in range(1, len(times)):
        c, part = l2_1sigma(times[: n + 1], alpha), theta * (times[n] - times[n - 1])
        now, last = times[n - 1] + part, u[n - 1]
        known = square.load(f, square.cells, now) - mass @ (c[:-1] @ np.diff(u[:n], axis=0))
        for side, (h, ambient) in robin.items():
            known += square.load(ambient, square.sides[side], now) * h(0, 0)
        known += b * stiffness @ (area + part / 2 * last) - fixed @ last
        kappa, earlier = 1.0, 0.0
        while abs(kappa - earlier) > 1e-13:
            k = kappa - b * part / 2
            matrix, rhs = (
                c[-1] * mass + theta * (k * stiffness + fixed),
                known - k * stiffness @ last,
            )
            for side, value in values.items():
                on = square.nodes[SIDES[side][0]] == SIDES[side][1]
                matrix[on], rhs[on] = (
                    np.eye(len(on))[on],
                    (value(*square.nodes, times[n]) - last)[on],
                )
            delta = solve(matrix, rhs)
            v = last + theta * delta
            kappa, earlier = 1 + v @ stiffness @ v, kappa
        u[n] = last + delta
        area = area + (times[n] - times[n - 1]) / 2 * (last + u[n])
    return u
