"""Coarsen a graph of points, with non-negative transfers that reproduce linear functions.

Linear functions include the rigid-body motions, which elasticity needs on every level. Negative
weights, as in smoothed aggregation, would break the paper's rule for coarse bounds.
Each rank coarsens its own nodes. The result depends on the subdomains, and not on the ranks.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Index, Keys, Mask, as_index, scramble
from ddadagrad.jit import inlined, kernel
from ddadagrad.mesh.hull import nearest_in_hull
from ddadagrad.mesh.point_graph import PointGraph, places_of
from ddadagrad.sparse.transfer import Transfer
from ddadagrad.subspaces.grids import agglomerated, most_shared_nodes

_MOST_CANDIDATES = 64
# Lifting points on to a shallow paraboloid makes the nearest roots win, as Delaunay's would.
_LIFT = 1e-3
# Pairs of: the longest edge within an aggregate, in shortest edges; and how far from the hull of
# its roots a node may lie, in distances to the nearest. Later ones serve if coarsening stalls.
_STRICTNESS = ((2.0, 0.1), (3.0, 0.3), (math.inf, math.inf))
_UNDECIDED, _ROOT, _TAKEN = range(3)


class Aggregates(NamedTuple):
    """The rows of `combinations` for some nodes of a file's mesh, with those nodes' keys."""

    keys: Keys
    parents: Array
    shares: Array

    def of_nodes(self, keys: Keys) -> tuple[Array, Array]:
        """Return the rows of some of those nodes."""
        places = places_of(keys, self.keys)
        return self.parents[places], self.shares[places]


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
def _decide(
    rows: tuple[Index, Index, Array], reach: Array, priority: Array, waiting: Array, states: Array
) -> int:
    """Choose roots greedily. Keep at the front, and count, the nodes that wait for another rank."""
    (starts, columns, lengths), left = rows, 0
    for node in waiting:
        state = _ROOT
        for entry in range(starts[node], starts[node + 1]):
            other = columns[entry]
            if states[other] != _TAKEN and lengths[entry] <= max(reach[node], reach[other]):
                if states[other] == _ROOT:
                    state = _TAKEN
                    break
                if priority[other] < priority[node]:
                    state = _UNDECIDED
        states[node], waiting[left] = state, node
        left += state == _UNDECIDED
    return left


@kernel
def _mark_inner(starts: Index, columns: Index, labels: Array, inner: Mask) -> None:
    for node in range(len(inner)):
        for entry in range(starts[node], starts[node + 1]):
            inner[node] &= labels[columns[entry]] == labels[node]


@inlined
def _roots_near(
    node: int,
    rings: int,
    graph: tuple[Index, Index, Array],
    roots: Array,
    seen: Array,
    queue: Array,
) -> int:
    """Search outward; leave the roots found at the front of the queue, and count them.

    Of other subdomains, it uses only what every rank knows: two rings, and the first roots.
    """
    starts, columns, labels = graph
    queue[0], seen[node], head, tail = node, True, 0, 1
    for ring in range(rings):
        for inner in queue[head:tail]:
            head += 1
            if ring < 2 or labels[inner] == labels[node]:
                for entry in range(starts[inner], starts[inner + 1]):
                    other = columns[entry]
                    queue[tail] = other
                    tail += not seen[other]
                    seen[other] = True
    found = 0
    for other in queue[:tail]:
        seen[other] = False
        if roots[other] and found < _MOST_CANDIDATES:
            queue[found] = other
            found += roots[other] == 1 or labels[other] == labels[node]
    return found


@kernel
def _interpolate(
    graph: tuple[Index, Index, Array], points: Array, order: Array, tolerance: float, roots: Array
) -> tuple[Array, Array]:
    """Write each node as a convex combination of roots, or else make it a root, marked 2."""
    nodes, dimension = points.shape
    parents, shares = np.zeros((nodes, dimension + 2), np.int64), np.zeros((nodes, dimension + 2))
    seen, queue = np.zeros(nodes, np.bool_), np.empty(nodes + 1, np.uint32)
    lifted = np.empty((_MOST_CANDIDATES, dimension + 1))
    for node in order:
        miss, support, weights = math.inf, parents[node], shares[node]
        for rings in range(2, 2 if roots[node] else 4):
            found = _roots_near(node, rings, graph, roots, seen, queue)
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
            roots[node], support[:], weights[:] = roots[node] or 2, node, 0.0
            weights[0] = 1.0
    return parents, shares


def _independent_set(
    graph: PointGraph, rows: tuple[Index, Index, Array], reach: Array, priority: Array
) -> Array:
    layout, states = graph.layout, np.full(len(reach), _UNDECIDED, np.uint8)
    waiting = np.argsort(priority[: layout.owned], kind="stable")
    while layout.team.sum(len(waiting))[0]:
        waiting = waiting[: _decide(rows, reach, priority, waiting, states)]
        layout.update_ghosts(states)
    return (states == _ROOT).astype(np.uint8)


def combinations(graph: PointGraph) -> tuple[Array, Array]:
    """Return each own node's parents by name, and their shares. A root is its own only parent.

    Both have shape (owned nodes, dimension + 2). This is collective.
    """
    graph = graph.widened()
    layout, labels, numbers = graph.layout, graph.labels, graph.names // graph.parts
    rows, own = (as_index(graph.pattern.indptr), as_index(graph.pattern.indices)), layout.owned
    lengths, shortest, lopsided = _survey(*rows, graph.points)
    # Corners first, then other boundary nodes: they span the hull that the rest must lie in.
    kinds = 2 - np.digitize(lopsided, (0.33, 0.62))
    priority, inner = kinds << 60 | numbers, np.ones(len(labels), bool)
    order = np.argsort(priority[:own], kind="stable")
    if graph.parts > 1:  # borders first, in no order along which ranks could wait in a long line
        _mark_inner(*rows, labels, inner)
        turns = (scramble(labels.astype(np.uint64)) >> np.uint64(45)).astype(np.int64)
        priority |= np.where(inner, 2**19, turns) << 40
    layout.update_ghosts(shortest, priority.view(float))

    def too_many(roots: Array) -> bool:
        return layout.team.sum(np.count_nonzero(roots[:own]))[0] >= 0.6 * layout.total

    for reach, tolerance in _STRICTNESS:
        roots = _independent_set(graph, (*rows, lengths), reach * shortest, priority)
        if reach < math.inf and too_many(roots):
            continue
        parents, shares = _interpolate((*rows, labels), graph.points, order, tolerance, roots)
        if not too_many(roots):
            break
    return graph.names[parents[:own]], shares[:own]


def coarsened(
    fine: PointGraph, most_shared: int, known: tuple[Array, Array] | None = None
) -> tuple[Transfer, PointGraph]:
    """Return the transfer from the nodes that stay, and their graph.

    All ranks get the whole graph if it has at most `most_shared` nodes, and few ranks own it if it
    has not many more. `known` is what `combinations` gives for this graph, if that was stored.
    """
    own_parents, own_shares = known or combinations(fine)
    roots = np.flatnonzero(own_parents[:, 0] == fine.names[: len(own_parents)])
    nodes = int(fine.team.sum(len(roots))[0])
    if nodes > most_shared:
        labels = own_parents % fine.parts
        own_parents = own_parents - labels + agglomerated(labels, nodes, fine.parts)
    ghosts = (0, fine.layout.nodes - fine.layout.owned), (0, 0)
    parents, shares = np.pad(own_parents, ghosts), np.pad(own_shares, ghosts)
    fine.layout.update_ghosts(parents.view(float), shares)
    kept = shares > 1e-3
    shares *= kept
    shares /= shares.sum(axis=1, keepdims=True)
    if not fine.layout.owned:  # a guest of this level has no use for any below it
        kept[:] = False
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
    coarse = fine.projected(roots, own_parents[roots, 0], parents[kept], starts)
    if coarse.team.size > 1 and nodes <= most_shared:
        coarse = coarse.gathered()
    columns = places_of(parents[kept], coarse.names)
    return Transfer.of_rows(as_index(starts), as_index(columns), shares[kept]), coarse


def coarser_levels(
    graph: PointGraph, coarsest: int, block: int = 1, known: tuple[Array, Array] | None = None
) -> Iterator[tuple[Transfer, PointGraph]]:
    """Coarsen again and again, down to so many nodes, or until the graph no longer shrinks."""
    while (nodes := graph.layout.total) > coarsest:
        (transfer, graph), known = coarsened(graph, most_shared_nodes(block), known), None
        if graph.layout.total > 0.9 * nodes:
            return
        yield transfer, graph
