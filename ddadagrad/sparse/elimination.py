"""Order a graph for elimination, and group its nodes into the fronts of a Cholesky factor."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ddadagrad.arrays import Array, SciPyMatrix
from ddadagrad.jit import inlined, kernel
from ddadagrad.sparse.metis import nested_dissection

# In flops: a front, an entry of the factor, an entry handed to the parent, and an edge for METIS.
_FRONT, _STORED, _HANDED_ON, _DISSECTED_EDGE = 3e4, 300.0, 30.0, 8e3


class Fronts(NamedTuple):
    """Front s eliminates the nodes from `firsts[s]` to the next first, children before parents.

    It also touches the later nodes `below[starts[s]:starts[s + 1]]`, which are sorted.
    """

    firsts: Array
    parents: Array
    starts: Array
    below: Array


@kernel
def _tree(starts: Array, columns: Array, order: Array, places: Array) -> tuple[Array, Array]:
    """Return each node's parent, and the number of entries below its diagonal."""
    size = len(order)
    parents, heights, seen = np.full(size, -1), np.zeros(size, np.int64), np.full(size, -1)
    for row in range(size):
        seen[row] = row
        for k in range(starts[order[row]], starts[order[row] + 1]):
            node = places[columns[k]]
            while node < row and seen[node] != row:
                seen[node] = row
                heights[node] += 1
                if parents[node] < 0:
                    parents[node] = row
                node = parents[node]
    return parents, heights


@kernel
def _postorder(parents: Array, places: Array) -> None:
    """Give each subtree consecutive places, with its root last."""
    sizes, ends = np.full(len(parents), 1), np.full(len(parents) + 1, len(parents))
    for node in range(len(parents)):
        if parents[node] >= 0:
            sizes[parents[node]] += sizes[node]
    for node in range(len(parents) - 1, -1, -1):
        ends[node] = places[node] = ends[parents[node]] - 1
        ends[parents[node]] -= sizes[node]


@inlined
def _cost(width: float, height: float) -> float:
    flops = width * (width * width / 3 + width * height + height * height)
    return _FRONT + flops + _STORED * width * (width + height) + _HANDED_ON * height * height / 2


@kernel
def _amalgamate(parents: Array, heights: Array, block: int, firsts: Array) -> int:
    """Let a front absorb the child before it while that saves more than its zeros cost."""
    count = 0
    for node in range(len(parents)):
        first, height = node, float(block * heights[node])
        while count and first <= parents[first - 1] <= node:
            own, other = float(block * (node + 1 - first)), block * (first - firsts[count - 1])
            apart = _cost(own, height) + _cost(float(other), float(block * heights[first - 1]))
            if _cost(own + other, height) > apart:
                break
            count -= 1
            first = firsts[count]
        firsts[count] = first
        count += 1
    firsts[count] = len(parents)
    return count


@kernel
def _list_below(
    starts: Array, columns: Array, order: Array, places: Array, homes: Array, fronts: Fronts
) -> None:
    seen, ends = np.full(len(fronts.parents), -1), fronts.starts.copy()
    for row in range(len(order)):
        seen[homes[row]] = row
        for k in range(starts[order[row]], starts[order[row] + 1]):
            front = homes[min(places[columns[k]], row)]
            while seen[front] != row:
                seen[front], fronts.below[ends[front]] = row, row
                ends[front] += 1
                front = fronts.parents[front]


def _inverse(order: Array) -> Array:
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order))
    return places


def _order(edges: SciPyMatrix, block: int) -> Array:
    """A slender body's band is as good as nested dissection, which takes far longer to find."""
    order = reverse_cuthill_mckee(edges, symmetric_mode=True).astype(np.int64)
    places, joined = _inverse(order), np.flatnonzero(np.diff(edges.indptr))
    if not len(joined):
        return order
    earliest = np.minimum.reduceat(places.take(edges.indices), edges.indptr[joined])
    widths = (places[joined] - earliest).clip(min=0).astype(float)
    band = block**3 * (widths @ widths) + _STORED * block**2 * widths.sum()
    if band < (_DISSECTED_EDGE + 3 * _STORED * block**2) * edges.nnz:
        return order
    return nested_dissection(edges)


def eliminated(upper: SciPyMatrix, block: int) -> tuple[Array, Fronts]:
    """Return each node's place in the order of elimination, and the fronts in that order."""
    edges = sparse.csr_array(upper + upper.T)
    edges.setdiag(0)
    edges.eliminate_zeros()
    rows, order = (edges.indptr.astype(np.int64), edges.indices), _order(edges, block)
    parents, heights = _tree(*rows, order, _inverse(order))
    moved, firsts = np.empty_like(parents), np.empty(len(order) + 1, np.int64)
    _postorder(parents, moved)
    origins = _inverse(moved)
    order, heights, parents = (
        order[origins],
        heights[origins],
        np.append(moved, -1)[parents[origins]],
    )
    firsts = firsts[: _amalgamate(parents, heights, block, firsts) + 1]
    lasts, homes = firsts[1:] - 1, np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
    starts, places = np.append(0, np.cumsum(heights[lasts])), _inverse(order)
    below = np.empty(starts[-1], np.int64)
    fronts = Fronts(firsts, np.append(homes, -1)[parents[lasts]], starts, below)
    _list_below(*rows, order, places, homes, fronts)
    return places, fronts
