"""A mesh, or one rank's piece of it, and the graph of its nodes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Index, Keys, as_index
from ddadagrad.errors import InputError
from ddadagrad.jit import kernel
from ddadagrad.subspaces.graph import Graph, renumbering

# Connectivity, by the name of the kind of cell.
Cells = dict[str, Index]


class Topology(NamedTuple):
    """The graph, and for each cell and pair (a, b) of its corners, where b lies in a's row."""

    graph: Graph
    slots: dict[str, Array]


@kernel
def _connect(
    cells: Index, corners: tuple[int, ...], starts: Index, columns: Index, slots: Array
) -> None:
    count, nodes = len(corners), len(starts) - 1
    uses = cells.ravel()
    first_use = np.zeros(nodes + 2, np.uint32)
    for used in uses:
        first_use[used + 2] += 1
    for node in range(2, nodes + 2):
        first_use[node] += first_use[node - 1]
    by_node = np.empty(len(uses), np.uint32)
    for place, used in enumerate(uses):
        by_node[first_use[used + 1]] = place
        first_use[used + 1] += 1
    after = np.zeros(nodes, np.uint32)  # one past the entry in which a node last appeared
    filled = 0
    for node in range(nodes):
        start = filled
        starts[node] = start
        for use in by_node[first_use[node] : first_use[node + 1]]:
            cell = use // count * count
            for corner in range(count):
                other = uses[np.uint64(cell + corner)]
                # No branch here: half of the corners are new, in no order that can be foreseen.
                new = after[other] <= start
                columns[np.uint64(filled)] = other
                filled += new
                end = filled if new else after[other]
                after[other] = end
                slots[np.uint64(use * count + corner)] = end - 1 - start
    starts[nodes] = filled


@dataclass(frozen=True)
class Mesh:
    """First-order cells, and named groups of cells, facets, edges and vertices.

    `keys` name nodes alike on all ranks: a node of the file by its number there, others by a hash.
    """

    points: Array
    keys: Keys
    cells: Cells
    groups: dict[str, Cells]
    # Whether all cells are simplices or parallelepipeds, which refinement keeps true.
    affine: bool
    # The z of a planar mesh.
    height: float = 0.0

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return int(self.points.shape[1])

    @property
    def cell_count(self) -> int:
        """The number of cells of all kinds."""
        return sum(map(len, self.cells.values()))

    @cached_property
    def topology(self) -> Topology:
        """Join the nodes that share a cell."""
        width = max(cells.shape[1] for cells in self.cells.values())
        blocks = list(self.cells.values())
        if len(blocks) > 1:
            blocks = [np.pad(c, ((0, 0), (0, width - c.shape[1])), mode="edge") for c in blocks]
        cells = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        starts = np.empty(len(self.points) + 1, np.uint32)
        columns = np.empty(cells.size * width + 1, np.uint32)  # pages never written cost nothing
        slots = np.empty((len(cells), width, width), np.uint16)
        _connect(cells, (0,) * width, starts, columns, slots.ravel())
        if np.diff(starts).max(initial=0) > 2**16:
            raise InputError("the mesh has a node with more than 65,535 neighbours")
        by_kind = np.split(slots, np.cumsum([len(block) for block in blocks])[:-1])
        graph = Graph(starts, columns[: starts[-1]])
        return Topology(graph, dict(zip(self.cells, by_kind, strict=True)))

    def on_nodes(self, nodes: Array, cells: Cells) -> "Mesh":
        """Keep some nodes, in the given order, and some cells among them."""
        place = renumbering(nodes, len(self.points))
        groups = {
            name: {kind: cells_among(members, place)[0] for kind, members in group.items()}
            for name, group in self.groups.items()
        }
        kept = {kind: place.take(block).view(np.uint32) for kind, block in cells.items()}
        points = self.points.take(nodes, axis=0)
        return replace(self, points=points, keys=self.keys[nodes], cells=kept, groups=groups)

    def in_space(self, points: Array) -> Array:
        """Give points of this mesh all three coordinates."""
        if self.dimension == 3:
            return points
        return np.concatenate([points, np.full((*points.shape[:-1], 1), self.height)], axis=-1)


def cells_among(cells: Array, place: Array) -> tuple[Index, Array]:
    """Return the cells all of whose nodes have a place, renumbered, and which ones they are."""
    renumbered = place[cells]
    kept = np.flatnonzero((renumbered >= 0).all(axis=1))
    return as_index(renumbered[kept]), kept
