"""A mesh, or one rank's piece of it, and the graph of its nodes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Index, Keys, allocate, as_index, scramble
from ddadagrad.jit import kernel
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.curves import KeyedRows
from ddadagrad.simd.bundles import bundled, slice_count
from ddadagrad.simd.connect import connected
from ddadagrad.simd.lanes import LANES
from ddadagrad.sparse.graph import Graph

# Connectivity, by the name of the kind of cell.
Cells = dict[str, Index]
# A group may hold middle nodes, which a first-order mesh does not have yet. Each is then a row of
# the corners that it lies amid, ordered as in `CellKind.middles`. Its kind goes by the row's width.
MIDDLE_KINDS = {2: "amid2", 4: "amid4", 8: "amid8"}


class Topology(NamedTuple):
    """The graph, and a bundle of its entries for each eight cells and each pair of corners.

    Each kind of cell counts `width` corners, and its bundles begin at `firsts[kind]`.
    """

    graph: Graph
    entries: Index
    width: int
    firsts: dict[str, int]


@kernel
def _renumber(cells: Index, place: Array, chosen: Index, out: Index) -> None:
    for k in range(len(chosen)):
        for corner in range(cells.shape[1]):
            out[k, corner] = place[cells[chosen[k], corner]]


@kernel
def _take(values: Array, places: Index, out: Array) -> None:
    for k in range(len(places)):
        out[k] = values[places[k]]


@kernel
def _count_rising(places: Index) -> int:
    for k in range(1, len(places)):
        if places[k] <= places[k - 1]:
            return k
    return len(places)


@kernel
def _number(places: Index, out: Array) -> None:
    out[:] = -1
    for k in range(len(places)):
        out[places[k]] = k


def _write_chosen(write: Callable[[Index, Array], None], chosen: Index, out: Array) -> None:
    """Have `write(some, rows)` fill `out`, which may lie over the array that it reads from.

    Rising places are read before they are overwritten. The rest, which are few, are read first.
    """
    rising = _count_rising(chosen)
    rest = np.empty_like(out[rising:])
    write(chosen[rising:], rest)
    write(chosen[:rising], out[:rising])
    out[rising:] = rest


def taken(values: Array, places: Index, *, in_place: bool = False) -> Array:
    """Return `values[places]`, for which NumPy would first widen and check the indices."""
    out = values[: len(places)] if in_place else allocate(len(places), values.dtype)
    _write_chosen(partial(_take, values), places, out)
    return out


@dataclass(frozen=True)
class Mesh:
    """Cells, and named groups of cells, facets, edges and vertices.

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
    # The shortest edge, on all ranks.
    spacing: float = math.inf
    # How far the middle nodes of curved cells lie from the means of their corners.
    offsets: KeyedRows | None = None
    # If a cell on any rank is folded at a node, the notice of that. See folds.py.
    fold: str = ""

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return int(self.points.shape[1])

    @property
    def cell_count(self) -> int:
        """The number of cells of all kinds."""
        return sum(map(len, self.cells.values()))

    @cached_property
    def axes(self) -> Array:
        """The points' coordinates, one row an axis."""
        return np.ascontiguousarray(self.points.T)

    @cached_property
    def corners(self) -> Cells:
        """The cells in bundles: each corner of every eight cells."""
        return {kind: bundled(cells) for kind, cells in self.cells.items()}

    @cached_property
    def topology(self) -> Topology:
        """Join the nodes that share a cell."""
        width, nodes = max(cells.shape[1] for cells in self.cells.values()), len(self.points)
        groups = [slice_count(len(cells)) for cells in self.cells.values()]
        if len(self.cells) == 1:
            (corners,) = self.corners.values()
        else:
            filled = [
                np.pad(cells, ((0, -len(cells) % LANES), (0, width - cells.shape[1])), mode="edge")
                for cells in self.cells.values()
                if len(cells)
            ]
            corners = bundled(np.concatenate([np.empty((0, width), np.uint32), *filled]))
        starts, columns, entries = connected(corners, corners, sum(groups), width, (nodes, nodes))
        firsts = {kind: sum(groups[:k]) * width**2 for k, kind in enumerate(self.cells)}
        return Topology(Graph(starts, columns, nodes), entries, width, firsts)

    def on_nodes(self, nodes: Array, cells: dict[str, Array], *, in_place: bool = False) -> "Mesh":
        """Keep some nodes and some cells among them, both given by their numbers, in that order.

        `in_place` reuses this mesh's memory, which spoils it, and spares the faults of new pages.
        """
        nodes, place = as_index(nodes), allocate(len(self.points), np.int32)
        _number(nodes, place)
        groups = {
            name: {kind: cells_among(members, place)[0] for kind, members in group.items()}
            for name, group in self.groups.items()
        }
        kept = {}
        for kind, block in self.cells.items():
            count, width = len(cells[kind]), block.shape[1]
            room = block if in_place else allocate(count * width, np.uint32).reshape(-1, width)
            kept[kind] = room[:count]
            _write_chosen(partial(_renumber, block, place), as_index(cells[kind]), kept[kind])
        room = self.axes.reshape(-1) if in_place else allocate(self.dimension * len(nodes))
        axes = room[: self.dimension * len(nodes)].reshape(self.dimension, -1)
        for given, axis in zip(self.axes, axes, strict=True):
            _write_chosen(partial(_take, given), nodes, axis)
        keys = taken(self.keys, nodes, in_place=in_place)
        return replace(self, points=axes.T, keys=keys, cells=kept, groups=groups)

    def renumbered(self, nodes: Array) -> "Mesh":
        """Keep all cells, and the nodes that they use in the given order."""
        return self.on_nodes(nodes, {kind: np.arange(len(c)) for kind, c in self.cells.items()})

    @property
    def quadratic(self) -> bool:
        """Whether the cells have middle nodes."""
        return bool(KINDS[next(iter(self.cells))].middles)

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


def row_keys(rows: Array) -> Keys:
    """Give cells with the same nodes, in any order, the same key."""
    return scramble(rows.astype(np.uint64)).sum(axis=1)
