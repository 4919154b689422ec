"""Coarsen a graph of points, with non-negative transfers that reproduce linear functions.

Linear functions include the rigid-body motions, which elasticity needs on every level. Negative
weights, as in smoothed aggregation, would break the paper's rule for coarse bounds.
"""

import math
from collections.abc import Iterator

import numpy as np

from ddadagrad.arrays import Array, Index, Mask, as_index
from ddadagrad.jit import kernel
from ddadagrad.mesh.hull import nearest_in_hull
from ddadagrad.sparse.graph import Graph, renumbering
from ddadagrad.sparse.transfer import Transfer

_MOST_CANDIDATES = 64
# Lifting points on to a shallow paraboloid makes the nearest roots win, as Delaunay's would.
_LIFT = 1e-3
# Pairs of: the longest edge within an aggregate, in shortest edges; and how far from the hull of
# its roots a node may lie, in distances to the nearest. Later ones serve if coarsening stalls.
_STRICTNESS = ((2.0, 0.1), (3.0, 0.3), (math.inf, math.inf))


@kernel
def _survey(starts: Index, columns: Index, points: Array) -> tuple[Array, Array, Array]:
    """Return edges' lengths, each node's shortest, and how one-sided its neighbours are."""
    lengths = np.empty(len(columns))
    shortest, lopsided = np.full(len(points), math.inf), np.zeros(len(points))
    pull = np.zeros(points.shape[1])
    for node in range(len(points)):
        pull[:] = 0.0
        for entry in range(starts[node], starts[node + 1]):
            square = 0.0
            for axis in range(len(pull)):
                square += (points[columns[entry], axis] - points[node, axis]) ** 2
            lengths[entry] = math.sqrt(square)
            if square > 0:
                shortest[node] = min(shortest[node], lengths[entry])
                for axis in range(len(pull)):
                    pull[axis] += (points[columns[entry], axis] - points[node, axis]) / lengths[
                        entry
                    ]
        for axis in range(len(pull)):
            lopsided[node] += (pull[axis] / max(starts[node + 1] - starts[node] - 1.0, 1.0)) ** 2
    return lengths, shortest, np.sqrt(lopsided)


@kernel
def _choose_roots(
    starts: Index, columns: Index, lengths: Array, reach: Array, order: Array
) -> Mask:
    roots, taken = np.zeros(len(order), np.bool_), np.zeros(len(order), np.bool_)
    for node in order:
        if not taken[node]:
            roots[node] = True
            for entry in range(starts[node], starts[node + 1]):
                other = columns[entry]
                taken[other] |= lengths[entry] <= max(reach[node], reach[other])
    return roots


@kernel
def _roots_near(
    node: int, rings: int, starts: Index, columns: Index, roots: Mask, seen: Array, queue: Array
) -> int:
    """Search outward; leave the roots found at the front of the queue, and count them."""
    queue[0], seen[node], head, tail = node, True, 0, 1
    for _ in range(rings):
        for inner in queue[head:tail]:
            head += 1
            for entry in range(starts[inner], starts[inner + 1]):
                if not seen[columns[entry]]:
                    queue[tail], seen[columns[entry]] = columns[entry], True
                    tail += 1
    found = 0
    for other in queue[:tail]:
        seen[other] = False
        if roots[other] and found < _MOST_CANDIDATES:
            queue[found] = other
            found += 1
    return found


@kernel
def _interpolate(
    starts: Index, columns: Index, points: Array, order: Array, tolerance: float, roots: Mask
) -> tuple[Array, Array]:
    """Write each node as a convex combination of roots, or make it a root if that fails."""
    nodes, dimension = points.shape
    parents, shares = np.zeros((nodes, dimension + 2), np.int64), np.zeros((nodes, dimension + 2))
    seen, queue = np.zeros(nodes, np.bool_), np.empty(nodes, np.int64)
    lifted = np.empty((_MOST_CANDIDATES, dimension + 1))
    for node in order:
        miss, support, weights = math.inf, parents[node], shares[node]
        for rings in range(2, 2 if roots[node] else 4):
            found = _roots_near(node, rings, starts, columns, roots, seen, queue)
            nearest = math.inf
            for k in range(found):
                lifted[k, dimension] = 0.0
                for axis in range(dimension):
                    lifted[k, axis] = points[queue[k], axis] - points[node, axis]
                    lifted[k, dimension] += lifted[k, axis] ** 2
                nearest = min(nearest, lifted[k, dimension])
            if not 0 < nearest < math.inf:
                break
            for k in range(found):
                lifted[k, dimension] *= _LIFT / math.sqrt(nearest)
                for axis in range(dimension + 1):
                    lifted[k, axis] /= math.sqrt(nearest)
            closest, miss = nearest_in_hull(lifted[:found], support, weights), 0.0
            for axis in range(dimension):
                miss += closest[axis] ** 2
            for k in range(len(support)):
                support[k] = queue[support[k]]
            if miss < 1e-3:
                break
        if not math.sqrt(miss) < tolerance:
            roots[node], support[:], weights[:] = True, node, 0.0
            weights[0] = 1.0
    return parents, shares


def coarsened(graph: Graph, points: Array) -> tuple[Array, Transfer, Graph]:
    """Return the nodes that stay, the transfer from them, and the pattern of PᵀAP."""
    rows = graph.listing()[:2]
    lengths, shortest, lopsided = _survey(*rows, points)
    # Corners first, then other boundary nodes: they span the hull that the rest must lie in.
    order = np.argsort(-np.digitize(lopsided, (0.33, 0.62)), kind="stable")
    for reach, tolerance in _STRICTNESS:
        is_root = _choose_roots(*rows, lengths, reach * shortest, order)
        if is_root.mean() >= 0.6 and reach < math.inf:
            continue
        parents, shares = _interpolate(*rows, points, order, tolerance, is_root)
        if is_root.mean() < 0.6:
            break
    roots = np.flatnonzero(is_root)
    kept = shares > 1e-3
    shares *= kept
    shares /= shares.sum(axis=1, keepdims=True)
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
    columns = renumbering(roots, len(points))[parents[kept]]
    transfer = Transfer.of_rows(as_index(starts), as_index(columns), shares[kept])
    prolongation = transfer.as_sparse(len(roots))
    return roots, transfer, Graph.of(prolongation.T.tocsr() @ (graph.as_sparse() @ prolongation))


def coarser_levels(
    graph: Graph, points: Array, coarsest: int
) -> Iterator[tuple[Array, Transfer, Graph]]:
    """Coarsen again and again, down to so many nodes, or until the graph no longer shrinks."""
    points = np.ascontiguousarray(points, dtype=float)
    while len(points) > coarsest:
        roots, transfer, graph = coarsened(graph, points)
        if len(roots) > 0.9 * len(points):
            return
        yield roots, transfer, graph
        points = points[roots]
