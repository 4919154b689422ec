"""Estimate a Cholesky factor's size from a partitioned graph, which no rank holds whole.

The subdomains are taken as the leaves of a nested dissection that bisects their numbers, since
METIS tends to put consecutive ones side by side. Their borders are its separators, whose fronts
follow from counts of nodes. Each interior is estimated where it lies, by sparse/dissection.py.
"""

import numpy as np

from ddadagrad.arrays import Array, as_index
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.dissection import estimated_factor
from ddadagrad.sparse.graph import Graph

# At most so many subdomains' interiors are estimated, and the others are taken to be alike.
_MOST_SAMPLES = 32
# By how much the borders' fronts exceed those of a library's separators, in flops and in fill.
_EXCESS_FLOPS, _EXCESS_FILL = 2.0, 1.4


def _leaves(parts: int) -> Array:
    """Give each subdomain its leaf in a binary tree whose root is 1, and where k has 2k, 2k + 1."""
    numbers, leaves = np.arange(parts), np.ones(parts, np.int64)
    low, high = np.zeros(parts, np.int64), np.full(parts, parts)
    for _ in range((parts - 1).bit_length()):
        middle = (low + high) // 2
        right = numbers >= middle
        leaves = 2 * leaves + right
        low, high = np.where(right, middle, low), np.where(right, high, middle)
    return leaves


def _count_fronts(nodes: Array, own: Array, beside: Array, height: int) -> Array:
    """Count, for each fork of the tree, its separator's nodes and the later ones that it touches.

    Each edge leads from one of `nodes`, in leaf `own`, to a higher leaf, `beside`. A node lies in
    the separator of the highest fork at which one of its edges is cut. Returns shape (2, forks).
    """
    counts = np.zeros((2, 2**height))
    pairs, first = np.unique(nodes.astype(np.int64) << (height + 1) | beside, return_index=True)
    nodes, own, beside = pairs >> (height + 1), own[first], beside[first]
    cut = np.zeros(len(nodes), dtype=bool)
    for below in range(height, 0, -1):
        # Nodes of the separators above touch the fronts of their own side and of the other.
        forks = np.concatenate([own[cut], beside[cut]]) >> below
        touching = np.unique(np.tile(nodes[cut], 2) << height | forks)
        counts[1] += np.bincount(touching & (2**height - 1), minlength=2**height)
        here = ~cut & (own >> (below - 1) != beside >> (below - 1))
        separator, first = np.unique(nodes[here], return_index=True)
        counts[0] += np.bincount(own[here][first] >> below, minlength=2**height)
        cut |= np.isin(nodes, separator)
    return counts


def estimated_whole(graph: Graph, layout: Layout) -> tuple[float, float]:
    """Return the flops and the fill of a small graph, which rank 0 gathers. This is collective.

    Neither the subdomains nor the ranks change the answer.
    """
    team, owned = layout.team, layout.owned_nodes
    numbers = np.arange(layout.nodes, dtype=np.uint32) + np.uint32(team.sum_before(owned))
    layout.update_ghosts(numbers)
    starts, columns, _ = graph.listing(np.arange(owned))
    estimate = 0.0, 0.0
    if pieces := team.gather((np.diff(starts), numbers[columns], layout.keys[:owned])):
        lengths, columns, keys = map(np.concatenate, zip(*pieces, strict=True))
        estimate = estimated_factor(as_index(np.append(0, np.cumsum(lengths))), columns, keys)
    return team.broadcast(estimate)


def estimated_in_parts(
    graph: Graph, layout: Layout, labels: Array, parts: int
) -> tuple[float, float]:
    """Return the flops and the fill with one unknown a node. This takes one reduction.

    `labels` has shape (layout.nodes,), and gives each node's subdomain, of `parts` in all. A rank
    owns whole subdomains. Which ones it owns changes the answer by round-off only.
    """
    owned, leaves = layout.owned_nodes, _leaves(parts)
    starts, columns = (graph.compact if layout.block > 1 else graph.listing())[:2]
    if parts == 1:
        return estimated_factor(starts, columns, layout.keys)
    own_labels, lengths = labels[:owned], np.diff(starts[: owned + 1])
    edges = np.flatnonzero(labels.take(columns[: starts[owned]]) > np.repeat(own_labels, lengths))
    border = np.searchsorted(starts, edges, side="right") - 1
    ends = leaves[labels[border]], leaves[labels[columns[edges]]]
    fronts = _count_fronts(border, *ends, (parts - 1).bit_length())

    inside = np.ones(owned, dtype=bool)
    inside[border] = False
    sampled = inside & (own_labels % -(-parts // _MOST_SAMPLES) == 0)
    sums = np.array([0.0, 0.0, np.count_nonzero(sampled), np.count_nonzero(inside)])
    for label in np.unique(own_labels[sampled]):
        interior = as_index(np.flatnonzero(inside & (own_labels == label)))
        sums[:2] += estimated_factor(starts, columns, layout.keys, interior)

    totals = layout.team.reduce(np.concatenate([sums, fronts.ravel()]))
    flops, fill = totals[:2] * totals[3] / max(totals[2], 1.0)
    w, h = totals[4:].reshape(2, -1)
    flops += w @ (w * w / 3 + w * h + h * h) / _EXCESS_FLOPS
    return float(flops), float(fill + w @ (w / 2 + h) / _EXCESS_FILL)
