"""A quick estimate of a Cholesky factor's size, for a fraction of the price of its analysis.

It cuts the graph in two by a level of a breadth-first search, goes on with one half, and takes
the other to be alike. The result does not depend on the order of the nodes.
"""

import numpy as np

from ddadagrad.arrays import Array, Index, Keys
from ddadagrad.jit import kernel

_LEAF, _MOST_DROPPED = 12, 8
# By how much such cuts exceed a library's, on meshes of solids and sheets; good to a factor of two.
_EXCESS_FLOPS, _EXCESS_FILL = 2.2, 1.7
_OUTSIDE, _UNSEEN = -2, -1


@kernel
def _search(starts: Index, columns: Index, root: int, depths: Array, queue: Index) -> int:
    queue[0], depths[root], head, tail = root, 0, 0, 1
    while head < tail:
        node, head = queue[head], head + 1
        for k in range(starts[node], starts[node + 1]):
            if depths[columns[k]] == _UNSEEN:
                depths[columns[k]], queue[tail] = depths[node] + 1, columns[k]
                tail += 1
    return tail


@kernel
def _count_beside(starts: Index, columns: Index, nodes: Index, depths: Array, depth: int) -> int:
    """Count the nodes at a depth that are beside some given ones."""
    seen, count = np.zeros(len(depths), np.bool_), 0
    for node in nodes:
        for k in range(starts[node], starts[node + 1]):
            count += depths[columns[k]] == depth and not seen[columns[k]]
            seen[columns[k]] = True
    return count


def estimated_factor(
    starts: Index, columns: Index, keys: Keys, nodes: Index | None = None
) -> tuple[float, float]:
    """Return the flops and the fill for plain compressed rows, with one unknown a node.

    If `nodes` are given, they are eliminated before all others. Only their columns of the factor
    count then, and only their rows are read.
    """
    depths, queue = np.full(len(keys), _OUTSIDE, np.int32), np.empty(len(keys), np.uint32)
    if nodes is None:
        nodes, rim = np.arange(len(keys), dtype=np.uint32), 0
    else:
        depths[nodes] = _UNSEEN
        rim = _count_beside(starts, columns, nodes, depths, _OUTSIDE)
    far, left, flops, fill, dropped = nodes, float(len(nodes)), 0.0, 0.0, 0
    while True:
        for _ in range(2 if far is nodes else 1):
            depths[nodes] = _UNSEEN
            root = int(far[keys[far].argmin()])
            found = queue[: _search(starts, columns, root, depths, queue)]
            far = found[depths[found] == depths[found[-1]]]
        if (
            len(found) < len(nodes) / 2 and dropped < _MOST_DROPPED
        ):  # a small piece says nothing of the rest
            depths[found] = _OUTSIDE
            far = nodes = nodes[depths[nodes] == _UNSEEN]
            dropped += 1
            continue
        middle = depths[found[len(found) // 2]]
        half = found[depths[found] > middle] if len(found) > _LEAF else found[:0]
        cut = np.count_nonzero(depths[found] == middle) if len(half) else len(found)
        copies, heights = left / len(found), rim + np.arange(1.0, cut + 1)
        flops, fill = flops + copies * float(heights @ heights), fill + copies * heights.sum()
        if not len(half):
            return flops / _EXCESS_FLOPS, fill / _EXCESS_FILL
        left -= copies * cut
        depths[nodes] = _OUTSIDE
        depths[half] = _UNSEEN
        nodes, rim = half, _count_beside(starts, columns, half, depths, _OUTSIDE)
