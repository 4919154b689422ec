"""Stencil problems from CUTEst and COPS, on P × P nodes of the unit square, in NumPy."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass
class Stencil:
    """The quadratic ½xᵀAx - bᵀx, with its boundary nodes fixed by equal bounds."""

    matrix: sparse.csr_array
    rhs: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    calls: int = 0

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Evaluate, and count the call."""
        self.calls += 1
        return self.matrix @ x - self.rhs

    def both(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the objective and the gradient."""
        gradient = self.gradient(x)
        return x @ (gradient - self.rhs) / 2, gradient

    def criticality(self, x: np.ndarray) -> float:
        """Return the length of the projected gradient step."""
        return np.linalg.norm(np.clip(self.rhs - self.matrix @ x, self.lower - x, self.upper - x))


def stencil(name: str, side: int) -> Stencil:
    """Return TORSION1, OBSTCLAE or COPS, the last being that collection's torsion problem."""
    x, y = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j].reshape(2, -1)
    distance = np.minimum.reduce([x, y, 1 - x, 1 - y])
    inner = distance > 1e-9
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    edges = sparse.vstack(
        [sparse.kron(step, sparse.eye(side)), sparse.kron(sparse.eye(side), step)]
    )
    # In CUTEst, each inner node brings a quarter of the square of each of its edges.
    weights = np.ones(edges.shape[0]) if name == "COPS" else abs(edges) @ inner / 2
    matrix = sparse.csr_array(edges.T @ sparse.diags_array(weights) @ edges)
    if name == "OBSTCLAE":
        floor = np.sin(3.2 * x) * np.sin(3.3 * y)
        return Stencil(matrix, inner / (side - 1) ** 2, floor * inner, 2000.0 * inner, 1.0 * inner)
    reach = distance * inner
    return Stencil(matrix, 5 * inner / (side - 1) ** 2, -reach, reach, reach.copy())
