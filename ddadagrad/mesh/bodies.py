"""The connected pieces of a mesh that is spread over ranks."""

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.graph import Graph


def body_numbers(graph: Graph, layout: Layout) -> Array:
    """Give each node its body's number. Bodies are counted in the order of their lowest keys."""
    roots, lowest = graph.components(), layout.keys.copy()
    while True:
        before = lowest.copy()
        np.minimum.at(lowest, roots, before)
        lowest = lowest[roots]
        layout.combine([(lowest, np.minimum)])
        own = slice(layout.owned_nodes)
        firsts = np.count_nonzero(lowest[own] == layout.keys[own])
        changed, bodies = layout.team.sum(np.any(lowest != before), firsts)
        if bodies == 1:
            return np.zeros(layout.nodes, int)
        if not changed:
            known = np.unique(layout.team.joined(np.unique(lowest)))
            return np.searchsorted(known, lowest)
