"""Your own rule for the Caputo derivative, and its table of orders.

    ./run exec python examples/own_scheme.py

The rule is L1. Its greatest error has order min(rα, 2 − α) on the grid t_n = T (n/N)^r.
"""

import math

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

import app


class L1:
    """D^α u(t_{n−σ}) ≈ Σ_j c_{n,j} (u^j − u^{j−1}), for a u that is linear on each step."""

    def sigma(self, alpha: float) -> float:
        return 0.0

    def order(self, alpha: float) -> float:
        return 2 - alpha

    def weights(self, alpha: float, steps: NDArray[np.float64]) -> NDArray[np.float64]:
        """c_{n,j} = ((t_n − t_{j−1})^(1−α) − (t_n − t_j)^(1−α)) / (Γ(2 − α) τ_j), for j = 1 … n."""
        ago = np.cumsum(steps[::-1])[::-1]  # t_n − t_{j−1}
        # The plain difference would lose all digits where τ_j is far shorter than t_n.
        share = -np.expm1((1 - alpha) * np.log1p(-steps[:-1] / ago[:-1]))
        return np.asarray(ago ** (1 - alpha) * np.append(share, 1) / steps / math.gamma(2 - alpha))


case = app.make_case(
    {
        "equation": {"alpha": 0.5, "initial": "sin(x)"},
        "mesh": {"shape": "interval", "size": "pi", "divisions": 32},
        "time": {"steps": 64, "derivative": L1()},
    }
)
result = app.run_convergence(case, "time", grading=[1, 2, "(2-alpha)/alpha"], norms=["l2"])
if MPI.COMM_WORLD.rank == 0:
    print(result.table())
