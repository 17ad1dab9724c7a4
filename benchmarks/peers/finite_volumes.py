"""swelling.toml by the method of lines, as a modeller would write it. Prints the uptake."""

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array

CELLS = 100
GAPS = np.diff(np.append(0, np.arange(CELLS) + 0.5)) / CELLS


def rate(_: float, u: NDArray[np.float64]) -> NDArray[np.float64]:
    """The flux is the slope of ∫ a du, which needs no mean of a across the front."""
    potential = np.exp(10 * (np.append(1, u) - 1)) / 10
    return CELLS * np.diff(np.append(np.diff(potential) / GAPS, 0))


if __name__ == "__main__":
    pattern = diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(CELLS, CELLS))
    found = solve_ivp(rate, (0, 1), np.zeros(CELLS), method="BDF", jac_sparsity=pattern)
    print(found.y[:, -1].mean())
