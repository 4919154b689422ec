"""Check and convert the arrays, bounds and matrices that a caller hands over."""

import math
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Vector
from ddadagrad.errors import InputError


@runtime_checkable
class _SciPyBounds(Protocol):
    lb: Any
    ub: Any


def real_array(given: Any, title: str) -> Array:
    """Return a copy in double precision."""
    try:
        if np.iscomplexobj(given):
            raise TypeError("they are complex")
        return np.array(given.toarray() if sparse.issparse(given) else given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{title} must hold real numbers: {error}") from None


def refuse_first(bad: Array, values: Array, title: str) -> None:
    """Name the first value that is bad."""
    for index in np.flatnonzero(bad)[:1]:
        raise InputError(f"{title} is {values[index]} at index {index}")


def checked_vector(given: Any, title: str, size: int | None = None) -> Vector:
    """Return a flat array of finite numbers."""
    vector = real_array(given, title).ravel()
    if len(vector) != (size or len(vector) or 1):
        raise InputError(f"{title} has {len(vector)} entries, but needs {size or 'at least 1'}")
    refuse_first(~np.isfinite(vector), vector, title)
    return vector


def checked_table(given: Any, title: str) -> Array:
    """Return rows of finite numbers. A flat array is one column."""
    flat = checked_vector(given, title)
    return flat.reshape(np.shape(given)[0] if np.ndim(given) else 1, -1)


def _side(given: Any, size: int, title: str, absent: float) -> Vector:
    if given is None or isinstance(given, list | tuple) or np.asarray(given).dtype == object:
        given = np.array(given, dtype=object)
        given = np.where(np.equal(given, np.array(None)), absent, given)
    bound = real_array(given, title).ravel()
    if len(bound) not in (1, size):
        raise InputError(f"{title} has {len(bound)} entries, but needs 1 or {size}")
    refuse_first(np.isnan(bound) | (bound == -absent), bound, title)
    return np.broadcast_to(bound, size).copy()


def checked_bounds(bounds: Any, size: int) -> tuple[Vector, Vector]:
    """Take None, SciPy's Bounds, or (lower, upper); each a number, an array or None."""
    pair = (bounds.lb, bounds.ub) if isinstance(bounds, _SciPyBounds) else bounds
    try:
        given_lower, given_upper = (None, None) if pair is None else pair
    except (TypeError, ValueError):
        raise InputError("bounds must be (lower, upper), and not one pair a variable") from None
    if size == 2 and isinstance(pair, list) and all(isinstance(side, tuple) for side in pair):
        raise InputError("bounds look like one pair a variable; give a tuple (lower, upper)")
    lower = _side(given_lower, size, "the lower bound", -math.inf)
    upper = _side(given_upper, size, "the upper bound", math.inf)
    for index in np.flatnonzero(lower > upper)[:1]:
        raise InputError(
            f"the lower bound {lower[index]} is above the upper bound {upper[index]} "
            f"at index {index}"
        )
    return lower, upper


def checked_matrix(
    given: Any, title: str, rows: int | None, *, square: bool = True, finite: bool = True
) -> Any:
    """Return a matrix in canonical compressed rows, keeping stored zeros."""
    if hasattr(given, "matvec"):
        raise InputError(f"{title} must have entries; for an operator, give hessian_product")
    if not sparse.issparse(given):
        given = np.atleast_2d(real_array(given, title))
    if given.ndim != 2 or np.iscomplexobj(given):
        raise InputError(f"{title} must be a real matrix")
    height, width = given.shape
    if height != (rows or height or 1) or width != (height if square else width or 1):
        wanted = f"{rows or 'n'} by {rows or 'n' if square else 'm'}"
        raise InputError(f"{title} is {height} by {width}, but must be {wanted}")
    matrix = sparse.csr_array(given, dtype=float, copy=True)
    matrix.sum_duplicates()
    for entry in np.flatnonzero(finite & ~np.isfinite(matrix.data))[:1]:
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        raise InputError(
            f"{title} is {matrix.data[entry]} at index ({row}, {matrix.indices[entry]})"
        )
    return matrix


def symmetric_pattern(*matrices: Any) -> Any:
    """Return a matrix with an entry wherever these or their transposes have one, and a diagonal."""
    pattern = sparse.eye_array(matrices[0].shape[0], format="csr")
    for matrix in matrices:
        ones = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
        pattern = pattern + ones + ones.T
    pattern.sort_indices()
    return pattern
