"""B on a sparsity pattern: from a caller's Hessian, or from a few products with colours."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ddadagrad.algebraic.callables import UserGradient, probe_point
from ddadagrad.arrays import Array, Index, Vector
from ddadagrad.core.work import Tally
from ddadagrad.jit import kernel
from ddadagrad.subspaces.graph import Graph
from ddadagrad.subspaces.matrix import BlockMatrix


@kernel
def _colour(starts: Index, columns: Index) -> Array:
    """Give different colours to any two columns that meet in a row."""
    nodes = len(starts) - 1
    colours, barred_for = np.full(nodes, nodes), np.full(nodes + 1, -1)
    for node in range(nodes):
        for row in columns[starts[node] : starts[node + 1]]:
            for other in columns[starts[row] : starts[row + 1]]:
                barred_for[colours[other]] = node
        colour = 0
        while barred_for[colour] == node:
            colour += 1
        colours[node] = colour
    return colours


def values_on(graph: Graph, matrix: Any) -> Vector:
    """Return a SciPy matrix's values at a graph's entries."""
    if np.array_equal(matrix.indptr, graph.starts) and np.array_equal(
        matrix.indices, graph.columns
    ):
        return np.asarray(matrix.data, dtype=float)
    return np.asarray(matrix[graph.rows(), graph.columns.astype(int)], dtype=float)


class GivenHessian:
    """A function of x that returns a SciPy matrix. Entries off the pattern are left out."""

    constant = False

    def __init__(self, matrix: BlockMatrix, function: Callable[[Vector], Any]) -> None:
        self.matrix, self._function = matrix, function
        self._at: Vector | None = None

    def forget(self) -> None:
        """Note that the problem has changed."""
        self._at = None

    def _values(self, x: Vector) -> Vector:
        return values_on(self.matrix.graph, self._function(x))

    def update(self, x: Vector, caution: float = 0.0) -> None:
        """Bring B up to date at x."""
        moved = self._at is None or not np.array_equal(x, self._at)
        if self.matrix.layout.team.sum(moved)[0]:
            self.matrix.values[:] = np.nan_to_num(self._values(x), posinf=0.0, neginf=0.0)
            self.matrix.version += 1
            self._at = x.copy()


class ColouredHessian(GivenHessian):
    """Columns that share no row are found together, by one product or gradient difference."""

    def __init__(
        self, matrix: BlockMatrix, model: UserGradient, box: tuple[Vector, Vector]
    ) -> None:
        super().__init__(matrix, self._values)
        self.model, self.box = model, box
        self.tally = Tally(matrix.layout.size)
        graph = matrix.graph
        self._colours = _colour(*graph)
        numbered = sparse.csr_array((np.arange(len(graph.columns)), graph.columns, graph.starts))
        self._mirror = numbered.T.tocsr().data

    def _values(self, x: Vector) -> Vector:
        model, graph, colours = self.model, self.matrix.graph, self._colours
        responses, here = np.empty((colours.max() + 1, len(x))), np.empty(len(x))
        steps = np.ones(len(x))
        if not model.product:
            model.gradient(x, here)
            probe = probe_point(x, *self.box, 10 * math.sqrt(model.epsilon))
            steps = probe - x
        self.tally.evaluations += len(responses) + (not model.product)
        for colour, response in enumerate(responses):
            if model.product:
                model.hessian_product(x, (colours == colour).astype(float), response)
            else:
                model.gradient(np.where(colours == colour, probe, x), response)
        rows = graph.rows()
        with np.errstate(all="ignore"):
            responses -= 0.0 if model.product else here
            values = responses[colours[graph.columns], rows] / steps[graph.columns]
            # A fixed variable cannot be probed, and its row and column are never used.
            values[steps[graph.columns] == 0] = math.nan
            return (values + values[self._mirror]) / 2
