"""A linear solver for the active set: PARDISO's Cholesky factor, with one symbolic analysis."""

from measure.cholesky import Pardiso

import numpy as np

from peers.contest import Assembled

# A spring this much stiffer than its unknown holds it, and leaves the matrix's pattern as it is.
_RIGID = 1e30


class Factor:
    """Factorises once for each active set."""

    def __init__(self, problem: Assembled) -> None:
        self._matrix, self._factor = problem.matrix, Pardiso(problem.matrix)
        self._springs = _RIGID * problem.matrix.diagonal()

    def hold(self, held: np.ndarray) -> None:
        """Factorise with springs on the held unknowns."""
        self._factor.factorise(self._springs * held)

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """Multiply by the whole Hessian."""
        return self._matrix @ x

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Return the step."""
        return self._factor.solve(residual)

    def close(self) -> None:
        """Free the factor."""
        self._factor.close()


SETTINGS = {"": {"linear": Factor, "share": 0.0}}
