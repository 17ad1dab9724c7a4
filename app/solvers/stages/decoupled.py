"""The stages' equations in the basis, taken apart along the eigenvectors of Butcher's matrix."""

import numpy as np

from app.base.arrays import Array
from app.base.errors import GrowthError
from app.solvers.galerkin import TOO_LONG, Diagonal
from app.solvers.residual import EPSILON
from app.solvers.subspace import Subspace
from app.stepping.radau.tableau import Radau

USABLE = 1e-3  # the error of a solve along the operators' eigenvectors, up to which it is iterated


class Decoupled:
    """Each pair of eigenvalues leaves one small complex system.

    A solve is off by about the share `error`: by round-off, or as far as weights differ between
    the stages.
    """

    def __init__(self, rule: Radau, slopes: Array, subspace: Subspace) -> None:
        self.rule, images = rule, rule.to_eigenvectors @ slopes
        factors = (images * rule.from_eigenvectors.T).sum(axis=2) / rule.shares
        rest = np.abs(images - factors[..., None] * rule.to_eigenvectors).max(axis=(1, 2))
        self.error = float((rest / np.abs(images).max(axis=(1, 2)).clip(1e-300)).max())
        operators = subspace.operators_for(slopes.reshape(1, len(slopes), -1), fewest=1)
        self._axes: Array | None = None
        self._uses = 0
        if isinstance(operators, Diagonal):
            self._systems = factors[operators.leaders].T @ operators.matrices
            round_off = EPSILON * np.abs(self._systems).max() / np.abs(self._systems).min()
            if round_off < USABLE:
                self._axes, self.error = operators.axes, max(self.error, round_off)
                return
        dense = subspace.dense
        parts = np.concatenate([factors.real.T, factors.imag.T]) @ dense.matrices
        real, imaginary = parts.reshape(2, len(rule.eigenvalues), *dense.axes.shape)
        self._systems = real + 1j * imaginary

    @property
    def size(self) -> int:
        """It holds so many numbers."""
        return int(self._systems.size)

    def solve(self, residual: Array) -> Array:
        """Return the correction of each stage. Dense systems are inverted once they are reused."""
        rule, axes = self.rule, self._axes
        if axes is not None:
            solved = rule.to_eigenvectors @ (residual @ axes.T) / self._systems
            return np.asarray(np.ascontiguousarray((rule.from_eigenvectors @ solved).real) @ axes)
        sides, self._uses = (rule.to_eigenvectors @ residual)[..., None], self._uses + 1
        try:
            if self._uses == 2:
                self._systems = np.linalg.inv(self._systems)
            is_inverse = self._uses > 1
            solved = self._systems @ sides if is_inverse else np.linalg.solve(self._systems, sides)
        except np.linalg.LinAlgError:
            raise GrowthError(TOO_LONG) from None
        return np.asarray((rule.from_eigenvectors @ solved[..., 0]).real)
