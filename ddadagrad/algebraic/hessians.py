"""B on a sparsity pattern: from a caller's Hessian, or from a few products with colours."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ddadagrad.algebraic.callables import UserGradient, probe_point
from ddadagrad.arrays import Array, Index, SciPyMatrix, Vector, as_index
from ddadagrad.core.model import AssembledCurvature
from ddadagrad.core.work import WorkCount
from ddadagrad.jit import kernel
from ddadagrad.sparse.matrix import BlockMatrix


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


def values_on(pattern: SciPyMatrix, matrix: SciPyMatrix) -> Vector:
    """Return a SciPy matrix's values at the entries of another."""
    same = np.array_equal(matrix.indptr, pattern.indptr)
    if same and np.array_equal(matrix.indices, pattern.indices):
        return np.asarray(matrix.data, dtype=float)
    return np.asarray(matrix[pattern.tocoo().coords], dtype=float)


class GivenHessian(AssembledCurvature):
    """A function of x that returns a SciPy matrix. Entries off the pattern are left out."""

    constant = False

    def __init__(self, matrix: BlockMatrix, function: Callable[[Vector], SciPyMatrix]) -> None:
        self._matrix, self._function = matrix, function
        self._pattern = matrix.numbered()
        self._at: Vector | None = None

    @property
    def matrix(self) -> BlockMatrix:
        """The values of the last update."""
        return self._matrix

    def forget(self) -> None:
        """Note that the problem has changed."""
        self._at = None

    def _values(self, x: Vector) -> Vector:
        return values_on(self._pattern, self._function(x))

    def update(self, x: Vector, stiffening: float = 0.0) -> None:
        """Bring B up to date at x."""
        moved = self._at is None or not np.array_equal(x, self._at)
        if self.matrix.layout.team.sum(moved)[0]:
            values = np.nan_to_num(self._values(x), posinf=0.0, neginf=0.0)
            self.matrix.values[self._pattern.data] = values
            self.matrix.version += 1
            self._at = x.copy()


class ColouredHessian(GivenHessian):
    """Columns that share no row are found together, by one product or gradient difference."""

    def __init__(
        self, matrix: BlockMatrix, model: UserGradient, box: tuple[Vector, Vector]
    ) -> None:
        super().__init__(matrix, self._values)
        self.model, self.box = model, box
        self.tally = WorkCount(matrix.layout.size)
        starts, columns = self._pattern.indptr, self._pattern.indices
        self._colours = _colour(as_index(starts), as_index(columns))
        numbered = sparse.csr_array((np.arange(len(columns)), columns, starts))
        self._mirror = numbered.T.tocsr().data

    def _values(self, x: Vector) -> Vector:
        model, colours = self.model, self._colours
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
        rows, columns = self._pattern.tocoo().coords
        with np.errstate(all="ignore"):
            responses -= 0.0 if model.product else here
            values = responses[colours[columns], rows] / steps[columns]
            # A fixed variable cannot be probed, and its row and column are never used.
            values[steps[columns] == 0] = math.nan
            return (values + values[self._mirror]) / 2
