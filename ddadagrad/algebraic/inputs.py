"""Check and convert the arrays, bounds and matrices that a caller hands over."""

import math
import warnings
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
    """Return a flat array of finite numbers: so many, or else at least one."""
    vector = real_array(given, title).ravel()
    if len(vector) != (max(len(vector), 1) if size is None else size):
        wanted = "at least 1" if size is None else size
        raise InputError(f"{title} has {len(vector)} entries, but needs {wanted}")
    refuse_first(~np.isfinite(vector), vector, title)
    return vector


def checked_table(given: Any, title: str) -> Array:
    """Return rows of finite numbers. A flat array is one column."""
    flat = checked_vector(given, title)
    return flat.reshape(np.shape(given)[0] if np.ndim(given) else 1, -1)


def checked_labels(given: Any, size: int) -> Array:
    """Return a subdomain's number for each variable. The numbers run from zero, with no gap."""
    labels = checked_vector(given, "partition", size)
    refuse_first((labels < 0) | (labels >= size) | (labels % 1 != 0), labels, "partition")
    for part in np.flatnonzero(np.bincount(labels.astype(int)) == 0)[:1]:
        raise InputError(f"partition gives no variable to subdomain {part}")
    return labels.astype(np.int32)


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
    if (
        size == 2
        and pair is bounds
        and not (
            isinstance(pair, tuple | list) and all(isinstance(side, np.ndarray) for side in pair)
        )
    ):
        _warn_of_pairs(given_lower, given_upper, lower, upper)
    return lower, upper


def _warn_of_pairs(first: Any, second: Any, lower: Vector, upper: Vector) -> None:
    """With two unknowns, SciPy's one pair a variable has the same shape as (lower, upper)."""
    if np.shape(first) == np.shape(second) == (2,):
        lows = [-math.inf if pair[0] is None else pair[0] for pair in (first, second)]
        highs = [math.inf if pair[1] is None else pair[1] for pair in (first, second)]
        if np.less_equal(lows, highs).all() and not np.array_equal([lows, highs], [lower, upper]):
            warnings.warn(
                f"bounds are read as lower = {lower.tolist()} and upper = {upper.tolist()}, "
                "and not as one pair a variable; two NumPy arrays or SciPy's Bounds are clear",
                stacklevel=5,
            )


def require_symmetric(matrix: Any) -> None:
    """Judge each entry by its own row and column, so that no large one hides a fault elsewhere."""
    roots, differences = np.sqrt(abs(matrix.diagonal())), matrix - matrix.T
    if sparse.issparse(matrix):
        (rows, columns), misses = differences.tocoo().coords, abs(differences.tocoo().data)
        doubted = misses > 1e-6 * roots[rows] * roots[columns]
        rows, columns = rows[doubted], columns[doubted]
    else:
        rows, columns = np.nonzero(abs(differences) > np.outer(1e-6 * roots, roots))
    if len(rows):
        largest = abs(matrix).max(axis=1)
        largest = largest.toarray().ravel() if sparse.issparse(largest) else largest
        allowed = 1e-6 * abs(matrix[rows, columns]) + 1e-12 * np.minimum(
            largest[rows], largest[columns]
        )
        for k in np.flatnonzero(abs(differences[rows, columns]) > allowed)[:1]:
            raise InputError(
                f"the matrix is not symmetric at index ({rows[k]}, {columns[k]}); "
                "if it is a triangle, add the other"
            )


def checked_matrix(
    given: Any,
    title: str,
    rows: int | None,
    *,
    columns: int | None = None,
    square: bool = True,
    finite: bool = True,
) -> Any:
    """Return a matrix in canonical compressed rows, keeping stored zeros."""
    if hasattr(given, "matvec"):
        raise InputError(f"{title} must have entries; for an operator, give hessian_product")
    if not sparse.issparse(given):
        given = np.atleast_2d(real_array(given, title))
    if given.ndim != 2 or np.iscomplexobj(given):
        raise InputError(f"{title} must be a real matrix")
    height, width = given.shape
    if columns is not None:
        if (height, width) != (rows, columns):
            raise InputError(f"{title} is {height} by {width}, but must be {rows} by {columns}")
    elif height != (rows or height or 1) or width != (height if square else width or 1):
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


def checked_quadratic(given: Any, *, may_be_dense: bool) -> Any:
    """Return a symmetric matrix: as an array if it may be one, and is large and mostly full."""
    if may_be_dense and np.ndim(given) == 2 and not hasattr(given, "matvec"):
        rows, columns = np.shape(given)
        if (
            rows == columns > 200
            and 4 * (given.nnz if sparse.issparse(given) else np.count_nonzero(given)) > rows**2
        ):
            matrix = real_array(given, "the matrix")
            if np.isfinite(matrix).all():
                require_symmetric(matrix)
                return (matrix + matrix.T) / 2
    matrix = checked_matrix(given, "the matrix", None)
    require_symmetric(matrix)
    return matrix
