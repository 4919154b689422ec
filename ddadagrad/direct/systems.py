"""Dense and sparse matrices with the factorisations that the box solvers ask for."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ddadagrad.arrays import Array, Mask, SciPyMatrix, Vector
from ddadagrad.direct.box_qp import Solve
from ddadagrad.jit import kernel
from ddadagrad.sparse.cholesky import Analysis, Factor

# Truncation can make columns of P dependent, a body can float, and a Hessian can be indefinite.
_SHIFTS = (2e-15, 1e-13, 1e-10, 1e-7, 1e-5, 1e-3, 1e-2, 1e-1, 1.0, 10.0, 1e3)
# A factor with no smaller pivot has no soft mode: one with a smaller Rayleigh quotient.
_SOFT_PIVOT, _SOFT_MODE = 1e-6, 1e-13
_PROBES, _MOST_PROBES = 8, 128


class IndefiniteError(ArithmeticError):
    """No shift makes the matrix positive definite."""


class DenseSystem:
    """A small matrix, as an array."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def multiply(self, x: Vector) -> Vector:
        """Return Bx."""
        return self.matrix @ x

    def solver(self, free: Mask, extra: Vector | None = None) -> Solve:
        """Factorise among the free variables."""
        at = np.flatnonzero(free)
        if not len(at):
            return np.zeros_like
        for shift in _SHIFTS:
            among = self.matrix.take(at, axis=0).take(at, axis=1)
            among.flat[:: len(at) + 1] += shift if extra is None else shift + extra[at]
            factor, failed = linalg.lapack.dpotrf(among.T, overwrite_a=True, clean=False)
            if not failed:
                break
        else:
            raise IndefiniteError

        def solve(right: Vector) -> Vector:
            x = np.zeros(len(right))
            x[at] = linalg.lapack.dpotrs(factor, right[at])[0]
            return x

        return solve


@kernel
def _scale(starts: Array, columns: Array, values: Vector, factors: Vector, out: Vector) -> None:
    for row in range(len(factors)):
        for k in range(starts[row], starts[row + 1]):
            out[k] = factors[row] * values[k] * factors[columns[k]]


class SparseSystem:
    """A matrix in variables that are multiplied by `scale`, so that its diagonal is one."""

    def __init__(self, upper: SciPyMatrix, values: Vector, analysis: Analysis) -> None:
        self.given, self.analysis, self.size = values, analysis, upper.shape[0]
        self._rows, self._diagonal = (upper.indptr, upper.indices), upper.indptr[:-1]
        stiffness = abs(values[self._diagonal])
        self.stiff = stiffness > 0
        self.scale = np.sqrt(np.where(self.stiff, stiffness, 1.0))
        self._factored: tuple[Mask, Vector, Factor] | None = None
        self.factorisations = 0

    def _scaled(self, kept: Mask) -> Vector:
        values = np.empty(len(self.given))
        _scale(*self._rows, self.given, kept / self.scale, values)
        return values

    @cached_property
    def _halved(self) -> SciPyMatrix:
        """The triangle that, with its transpose, sums to B."""
        values = self._scaled(np.ones(self.size, dtype=bool))
        values[self._diagonal] /= 2
        return sparse.csr_array((values, *self._rows[::-1]), (self.size, self.size))

    def multiply(self, x: Array) -> Array:
        """Return Bx, for a vector or for columns."""
        return self._halved @ x + self._halved.T @ x

    def factor(self, free: Mask, extra: Vector | None = None) -> Factor:
        """Factorise, with ones on the diagonal of other variables. The last factor is kept."""
        added = ~free + (np.zeros(self.size) if extra is None else extra)
        if self._factored and all(map(np.array_equal, (free, added), self._factored[:2])):
            return self._factored[2]
        self._factored, values = None, self._scaled(free)
        diagonal = values[self._diagonal] + added
        for shift in _SHIFTS:
            values[self._diagonal] = diagonal + shift
            factor = Factor(self.analysis, values)
            self.factorisations += 1
            if factor.definite:
                self._factored = free, added, factor
                return factor
            del factor  # two at once might not fit
        raise IndefiniteError

    def solver(self, free: Mask, extra: Vector | None = None) -> Solve:
        """Factorise among the free variables. The solver lasts until the next factorisation."""
        self.factor(free, extra)
        return lambda right: self.factor(free, extra).solve(right * free)

    def soft_modes(self, free: Mask) -> Array:
        """Return orthonormal columns that cost next to no energy, by inverse iteration."""
        factor, count = self.factor(free), _PROBES
        if factor.least_pivot > _SOFT_PIVOT:
            return np.empty((self.size, 0))
        while True:
            count = min(count, int(free.sum()))
            modes = np.random.default_rng(0).standard_normal((self.size, count)) * free[:, None]
            for _ in range(2):
                modes = linalg.qr(factor.solve(modes), mode="economic", check_finite=False)[0]
            energies, mixes = np.linalg.eigh(modes.T @ self.multiply(modes))
            soft = abs(energies) < _SOFT_MODE
            if not soft.all() or count >= min(_MOST_PROBES, free.sum()):
                return modes @ mixes[:, soft] * free[:, None]
            count *= 4
