"""Split a graph's nodes into subdomains with METIS."""

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix
from ddadagrad.sparse.metis import parts_of, weighted_parts_of


def partition(
    pattern: SciPyMatrix, parts: int, *, symmetric: bool = False, sizes: Array | None = None
) -> Array:
    """Label each row of a SciPy matrix. A part is empty only if there are too few rows.

    The parts have about equal numbers of rows, or else equal sums of the rows' whole `sizes`.
    """
    nodes = pattern.shape[0]
    if parts == 1 or nodes <= parts:
        return (np.arange(nodes) * parts // max(nodes, 1)).astype(np.int32)
    # METIS may crash on loops and on edges that run one way only.
    edges = sparse.csr_array(pattern if symmetric else abs(pattern) + abs(pattern.T), copy=True)
    edges.data[
        edges.indices == np.repeat(np.arange(nodes, dtype=np.int32), np.diff(edges.indptr))
    ] = 0
    edges.sort_indices()
    edges.eliminate_zeros()
    # The k-way method leaves parts empty when they are small; bisection seldom does.
    bisect = parts <= 8 or nodes < 30 * parts
    return _fill_empty_parts(parts_of(edges, parts, bisect=bisect, sizes=sizes), parts)


def weighted_partition(edges: SciPyMatrix, sizes: Array, parts: int) -> Array:
    """Label nodes that have sizes. `edges` is symmetric, with whole weights and no diagonal."""
    edges.sort_indices()
    return _fill_empty_parts(weighted_parts_of(edges, sizes, parts), parts)


def _fill_empty_parts(labels: Array, parts: int) -> Array:
    sizes = np.bincount(labels, minlength=parts)
    for empty in np.flatnonzero(sizes == 0):
        largest = np.argmax(sizes)
        given = np.flatnonzero(labels == largest)[: sizes[largest] // 2]
        labels[given] = empty
        sizes[empty], sizes[largest] = len(given), sizes[largest] - len(given)
    return labels
