"""Uniform refinement, which keeps the groups and yields the transfer to the new mesh."""

from dataclasses import replace

import numpy as np

from ddadagrad.arrays import Array, Index, Keys, as_index, scramble
from ddadagrad.fem.cells import KINDS, TETRA_DIAGONALS, CellKind
from ddadagrad.fem.mesh import Cells, Mesh
from ddadagrad.jit import kernel
from ddadagrad.simd.access import member
from ddadagrad.simd.lanes import LANES
from ddadagrad.simd.slices import sliced
from ddadagrad.subspaces.transfer import Transfer

_NONE, _PENDING = np.uint32(2**32 - 1), np.uint32(2**32 - 2)
# Set in the key of every node that refinement made.
MADE = np.uint64(2**63)


def _table(kind: CellKind) -> Index:
    """List the new points' corners, each row led by their count."""
    return as_index([(len(at), *at, *(0,) * (8 - len(at))) for at in kind.new_points])


@kernel
def _number_points(
    cells: Index,
    entries: tuple[Index, int, int],
    table: Index,
    numbers: Index,
    cursors: Array,
    lineage: tuple[Index, Index],
    out: Index,
) -> None:
    """Number new nodes as cells first touch them, which keeps neighbours close in memory.

    A new node is known by the graph's entry from its lowest parent to the opposite one. Where
    eight cells in a row all make a new node at one point, those get a slice to themselves. The
    others fill up a common slice. `cursors` holds the next slice's first number, and the common
    slice's next.
    """
    (bundles, width, first_bundle), (parents, sizes) = entries, lineage
    names, (fresh_slice, common) = np.empty(LANES, np.uint32), cursors
    for first in range(0, len(cells), LANES):
        count = min(LANES, len(cells) - first)
        for point in range(len(table)):
            size, fresh = np.int64(table[point, 0]), 0
            for lane in range(count):
                cell, low = np.uint64(first + lane), 1
                for k in range(2, size + 1):
                    if cells[cell, table[point, k]] < cells[cell, table[point, low]]:
                        low = k
                pair = (first // LANES * width + table[point, low]) * width
                name = member(bundles, first_bundle + pair + table[point, size + 1 - low], lane)
                names[lane] = name
                if numbers[name] == _NONE:
                    numbers[name] = _PENDING
                    fresh += 1
            for lane in range(count):
                cell, name = np.uint64(first + lane), names[lane]
                if numbers[name] == _PENDING:
                    if fresh < LANES and common % LANES == 0:
                        common, fresh_slice = fresh_slice, fresh_slice + LANES
                    node = np.uint64(fresh_slice + lane if fresh == LANES else common)
                    common += fresh < LANES
                    numbers[name], sizes[node] = node, size
                    for k in range(size):
                        parents[node, k] = cells[cell, table[point, k + 1]]
                out[cell, point] = numbers[name]
            fresh_slice += LANES * (fresh == LANES)
    cursors[0], cursors[1] = fresh_slice, common


@kernel
def _swap_slices(numbers: Index, one: int, other: int) -> None:
    for k in range(len(numbers)):
        s = numbers[k] // LANES
        numbers[k] += LANES * (other - one) * (np.int64(s == one) - np.int64(s == other))


@kernel
def _look_up(
    rows: Index, wanted: Index, starts: Index, columns: Index, numbers: Index, out: Index
) -> None:
    for k in range(len(rows)):
        s, lane = rows[k] // LANES, rows[k] % LANES
        for bundle in range(starts[s], starts[s + 1]):
            if member(columns, bundle, lane) == wanted[k]:
                out[k] = numbers[bundle * LANES + lane]
                break


@kernel
def _inherit_keys(parents: Index, sizes: Index, keys: Keys, mixed: Keys, out: Keys) -> None:
    for node in range(len(out)):
        total = np.uint64(0)
        for k in range(sizes[node]):
            total += mixed[parents[node, k]]
        out[node] = keys[parents[node, 0]] if sizes[node] == 1 else total | MADE


@kernel
def _join(nodes: Index, splits: Index, chosen: Array, out: Index) -> None:
    """Put the like children of eight cells next to each other, so that lanes stay alike."""
    children, corners = splits.shape[1:]
    for first in range(0, len(nodes), LANES):
        count = min(LANES, len(nodes) - first)
        for child in range(children):
            for corner in range(corners):
                for lane in range(count):
                    cell, place = np.uint64(first + lane), first * children + child * count + lane
                    out[np.uint64(place), corner] = nodes[cell, splits[chosen[cell], child, corner]]


def _children(kind: CellKind, nodes: Index, points: Array) -> Index:
    """Join each cell's new nodes. The shortest diagonal keeps tetrahedra in good shape."""
    splits, chosen = as_index(kind.splits), np.zeros(len(nodes), np.uint8)
    if len(splits) > 1:
        lengths = [
            sum(np.square(axis[nodes[:, a]] - axis[nodes[:, b]]) for axis in points.T)
            for a, b, *_ in TETRA_DIAGONALS
        ]
        chosen[:] = np.argmin(lengths, axis=0)
    children = np.empty((len(nodes) * splits.shape[1], splits.shape[2]), np.uint32)
    _join(nodes, splits, chosen, children)
    return children


def _new_nodes_of(members: Index, kind: CellKind, mesh: Mesh, numbers: Index) -> Index:
    """Find a group's new nodes. A member that is no part of a cell on this rank is dropped."""
    found, graph = np.full((len(kind.new_points), len(members)), _NONE), mesh.topology.graph
    each = np.arange(len(members))
    for point, corners in enumerate(kind.new_points):
        parents = members[:, corners]
        low = parents.argmin(axis=1)
        ends = parents[each, low], parents[each, len(corners) - 1 - low]
        _look_up(*ends, graph.starts, graph.columns, numbers, found[point])
    return as_index(found.T[(found != _NONE).all(axis=0)])


def _new_nodes(mesh: Mesh) -> tuple[Cells, Index, Index, Index]:
    """Return each cell's new nodes, each entry's, and each new node's parents and their count."""
    graph, entries, width, firsts = mesh.topology
    numbers = np.full(graph.bundles * LANES, _NONE)
    tables = {name: _table(KINDS[name]) for name in mesh.cells}
    room, most = len(numbers) + LANES, max(int(table[:, 0].max()) for table in tables.values())
    lineage = parents, sizes = np.empty((room, most), np.uint32), np.empty(room, np.uint32)
    cursors, found = np.zeros(2, int), {}
    for name, cells in mesh.cells.items():
        found[name] = np.empty((len(cells), len(tables[name])), np.uint32)
        places = entries, width, firsts[name]
        _number_points(cells, places, tables[name], numbers, cursors, lineage, found[name])
    end, common = cursors.tolist()
    if common % LANES:  # the one slice that is not full must be the last
        one, last = common // LANES, end // LANES - 1
        for array in (numbers, *found.values()):
            _swap_slices(array.reshape(-1), one, last)
        for array in lineage:
            slices = array[:end].reshape(end // LANES, -1)
            slices[[one, last]] = slices[[last, one]]
    count = end - -common % LANES
    return found, numbers, parents[:count], sizes[:count]


def _averaging(parents: Index, sizes: Index) -> Transfer:
    firsts = np.arange(0, parents.size, parents.shape[1], dtype=np.uint32)
    # Shares are powers of two, which single precision holds exactly.
    shares = np.repeat(1 / sizes.astype(np.float32), parents.shape[1])
    return Transfer._make((*sliced(firsts, sizes, parents.ravel(), shares), len(sizes)))


def refined(mesh: Mesh) -> tuple[Mesh, Transfer]:
    """Halve every edge."""
    new_nodes, numbers, parents, sizes = _new_nodes(mesh)
    transfer, keys = _averaging(parents, sizes), np.empty(len(sizes), np.uint64)
    _inherit_keys(parents, sizes, mesh.keys, scramble(mesh.keys), keys)
    points = np.empty((mesh.dimension, len(keys))).T
    for axis, out in zip(mesh.axes, points.T, strict=True):
        transfer.apply(axis, 1, out=out)
    groups = {
        name: {
            kind: _children(KINDS[kind], _new_nodes_of(members, KINDS[kind], mesh, numbers), points)
            for kind, members in group.items()
        }
        for name, group in mesh.groups.items()
    }
    return replace(
        mesh,
        points=points,
        keys=keys,
        cells={name: _children(KINDS[name], nodes, points) for name, nodes in new_nodes.items()},
        groups=groups,
    ), transfer
