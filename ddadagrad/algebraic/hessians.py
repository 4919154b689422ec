"""B on a sparsity pattern: from a caller's Hessian, or from a few products with colours."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ddadagrad.algebraic.callables import UserGradient, probe_point
from ddadagrad.algebraic.colouring import colours_of
from ddadagrad.algebraic.noisy_hessian import long_probe, regularised
from ddadagrad.arrays import Array, SciPyMatrix, Vector
from ddadagrad.core.model import AssembledCurvature
from ddadagrad.core.work import WorkCount
from ddadagrad.sparse.matrix import BlockMatrix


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
        self._colours = colours_of(self._pattern, matrix.layout)
        self._count = matrix.layout.team.largest(self._colours.max(initial=0)) + 1
        numbered = sparse.csr_array((np.arange(len(columns)), columns, starts), self._pattern.shape)
        self._mirror = numbered.T.tocsr().data

    def _gradient(self, x: Vector) -> Vector:
        self.tally.evaluations += 1
        self.model.gradient(x, out := np.empty(len(x)))
        return out

    def _products(self, x: Vector) -> Array:
        responses = np.empty((self._count, len(x)))
        self.tally.evaluations += len(responses)
        for colour, response in enumerate(responses):
            self.model.hessian_product(x, (self._colours == colour).astype(float), response)
        return responses

    def _differences(self, x: Vector, noise: float) -> tuple[Array, Vector]:
        """Return the gradient's change for each colour, and the step of each variable."""
        colours, here, layout = self._colours, self._gradient(x), self.matrix.layout
        if noise:
            probe = long_probe(self._gradient, x, here, self.box, colours == 0, noise, layout)
        else:
            probe = probe_point(x, *self.box, 10 * math.sqrt(self.model.epsilon))
        layout.update_ghosts(probe)
        points = (np.where(colours == colour, probe, x) for colour in range(self._count))
        responses = np.array([self._gradient(point) for point in points])
        with np.errstate(all="ignore"):
            return responses - here, probe - x

    def _values(self, x: Vector) -> Vector:
        if self.model.product:
            noise, responses, steps = 0.0, self._products(x), np.ones(len(x))
        else:
            noise = self.model.noise_in_differences / math.sqrt(self.matrix.layout.total)
            responses, steps = self._differences(x, noise)
        rows, columns = self._pattern.tocoo().coords
        with np.errstate(all="ignore"):
            values = responses[self._colours[columns], rows] / steps[columns]
            # A fixed variable cannot be probed, and its row and column are never used.
            values[steps[columns] == 0] = math.nan
            if noise:
                errors = math.sqrt(2) * noise / abs(steps)
                return regularised(values, rows, columns, self._mirror, errors, self.matrix.layout)
            return (values + values[self._mirror]) / 2
