"""Sparse Cholesky factors of a matrix whose diagonal changes: by PARDISO, or else by SuperLU."""

import ctypes
from importlib.util import find_spec

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


class Pardiso:
    """PARDISO for symmetric positive definite matrices, with one symbolic analysis for all.

    METIS orders, and there is no iterative refinement. pypardiso only finds the library: its own
    calls would analyse again for each factor, and compare the matrix at each solve.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        from pypardiso import ps

        upper = sparse.triu(matrix, format="csr")
        upper.sort_indices()
        self._values, self._firsts = upper.data.copy(), upper.indptr[:-1]
        self._diagonal = self._values[self._firsts]
        self._settings = np.zeros(64, np.int32)
        self._settings[[0, 1, 34]] = 1, 2, 1  # own settings, METIS, indices from zero
        self._handle = np.zeros(64, np.int64)
        self._pattern = upper.indptr.astype(np.int32), upper.indices.astype(np.int32)
        self._routine = ps.libmkl["pardiso"]
        self._routine.restype = None
        self._call(11)

    def _call(self, phase: int, rhs: np.ndarray | None = None) -> np.ndarray:
        rhs = np.zeros(len(self._firsts)) if rhs is None else np.ascontiguousarray(rhs, float)
        x, (one, kind, step, size, zero, error) = (
            np.empty_like(rhs),
            np.array([[1], [2], [phase], [len(rhs)], [0], [0]], np.int32),
        )
        arguments = self._handle, one, one, kind, step, size, self._values, *self._pattern
        arguments += zero, one, self._settings, zero, rhs, x, error
        self._routine(*(ctypes.c_void_p(array.ctypes.data) for array in arguments))
        if error[0]:
            raise np.linalg.LinAlgError(f"PARDISO failed with error {error[0]}")
        return x

    def factorise(self, shift: np.ndarray) -> None:
        """Factorise the matrix plus diag(shift)."""
        self._values[self._firsts] = self._diagonal + shift
        self._call(22)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve with the last factor."""
        return self._call(33, rhs)

    def close(self) -> None:
        """Free the factor."""
        self._call(-1)


class SuperLu:
    """The same by SciPy alone, and several times slower."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix = matrix

    def factorise(self, shift: np.ndarray) -> None:
        """Factorise the matrix plus diag(shift)."""
        shifted = sparse.csc_array(self._matrix + sparse.diags_array(shift))
        try:
            self._factor = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        if self._factor.U.diagonal().min() <= 0:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve with the last factor."""
        return self._factor.solve(np.asarray(rhs, float))

    def close(self) -> None:
        """Free the factor."""
        self._factor = None


def analysed(matrix: sparse.csr_array) -> Pardiso | SuperLu:
    """Return the fastest solver that is installed."""
    return Pardiso(matrix) if find_spec("pypardiso") else SuperLu(matrix)
