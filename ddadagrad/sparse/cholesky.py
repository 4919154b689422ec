"""Sparse Cholesky factors. Only this file knows the library that computes them.

Work is counted in multiples of what one entry of a matrix costs in a product with a vector.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix, Vector

_WORK_PER_FLOP = 0.06
_WORK_PER_FILL = 40.0
_COLUMN_WORK_PER_FILL = 0.6
# Below this size, nested dissection does not repay its search.
_DISSECTED_SIZE = 10_000


class Factor:
    """LDLᵀ of a symmetric matrix."""

    def __init__(self, handle: Any) -> None:
        self._handle = handle
        numeric = handle.diagnostics()["numeric"]
        self.definite: bool = numeric["inertia"][0] == handle.n
        self.least_pivot: float = numeric["min_pivot"]

    def solve(self, right: Array) -> Array:
        """Solve for a vector, or for columns. No column's bits depend on the others."""
        right = np.ascontiguousarray(right)
        return self._handle.solve(right) if right.ndim == 1 else self._handle.solve_many(right)


class Price(NamedTuple):
    """The work of a factorisation and of one column of the inverse, and the bytes at the peak."""

    factor: float
    column: float
    memory: float

    @classmethod
    def of(cls, flops: float, fill: float, entries: float) -> "Price":
        """Price a factor by its counts, and by the entries of the matrix's triangle."""
        work = _WORK_PER_FLOP * flops + _WORK_PER_FILL * fill
        return cls(work, _COLUMN_WORK_PER_FILL * fill, 11 * fill + 70 * entries)


class Analysis:
    """The ordering and elimination tree of a pattern, given as the rows of its upper triangle."""

    def __init__(self, upper: SciPyMatrix) -> None:
        import rslab

        lower = sparse.csc_array((np.ones(upper.nnz), upper.indices, upper.indptr), upper.shape)
        ordering = "amf" if upper.shape[0] < _DISSECTED_SIZE else "auto"
        self._symbolic = symbolic = rslab.analyze(
            lower, "ldlt", ordering=ordering, threads=1, scaling="identity", force_accept=True
        )
        flops, fill = symbolic.estimate_memory()["factor_flops"], symbolic.factor_nnz
        self.price = Price.of(flops, fill, upper.nnz)

    def factor(self, values: Vector) -> Factor:
        """Factorise the matrix that has these values on the pattern."""
        return Factor(self._symbolic.factor(values))
