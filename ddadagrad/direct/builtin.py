"""The built-in factorisation: the first rank gathers B, and factorises it by itself."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Vector
from ddadagrad.direct.factorisation import Factorisation
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.cholesky import Analysis, CostEstimate, Factor
from ddadagrad.sparse.gathered import Gathering
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix


@kernel
def _scale(starts: Array, columns: Array, values: Vector, factors: Vector, out: Vector) -> None:
    for row in range(len(factors)):
        for k in range(starts[row], starts[row + 1]):
            out[k] = factors[row] * values[k] * factors[columns[k]]


class GatheredCholesky(Factorisation):
    """The variables are in the order of their nodes' keys, so the ranks do not affect the bits."""

    def __init__(self, graph: Graph, layout: Layout) -> None:
        self._gathering, self._values = Gathering(graph, layout), np.empty(0)
        self._factor: Factor | None = None
        self.team, cost = None, CostEstimate(0, 0, 0)
        if layout.team.rank == 0:
            self._upper = self._gathering.upper
            # Each row of the upper triangle begins on the diagonal.
            self._diagonal = self._upper.indptr[:-1]
            self._analysis = Analysis(self._upper, layout.block)
            self.team, cost = Team(), self._analysis.cost
        self.cost = layout.team.broadcast(cost)

    def set_matrix(self, matrix: BlockMatrix) -> bool:
        """Gather B's upper triangle, and say whether it has changed."""
        earlier, self._values = self._values, self._gathering.values(matrix)
        return not np.array_equal(earlier, self._values)

    def from_layout(self, *vectors: Vector) -> Array:
        """Gather vectors on the first rank."""
        return self._gathering.gather(*vectors)

    def to_layout(self, vector: Vector) -> Vector:
        """Hand out the first rank's vector."""
        return self._gathering.scatter(vector)

    def diagonal(self) -> Vector | None:
        """Return B's diagonal, or None if B is not finite."""
        return self._values[self._diagonal] if np.isfinite(self._values).all() else None

    def _scaled(self, scaling: Vector) -> Vector:
        values = np.empty(len(self._values))
        _scale(self._upper.indptr, self._upper.indices, self._values, scaling, values)
        return values

    def product(self, scaling: Vector) -> Callable[[Array], Array]:
        """Return the product with SBS, as that with a triangle and with its transpose."""
        values, upper = self._scaled(scaling), self._upper
        values[self._diagonal] /= 2
        triangle = sparse.csr_array((values, upper.indices, upper.indptr), upper.shape)
        return lambda x: triangle @ x + triangle.T @ x

    def factor(self, scaling: Vector, added: Vector, shift: float) -> Factor:
        """Factorise SBS + diag(added) + shift·I, in the place of the last factor."""
        values = self._scaled(scaling)
        values[self._diagonal] = values[self._diagonal] + added + shift
        self._factor = Factor(self._analysis, values, spent=self._factor)
        return self._factor
