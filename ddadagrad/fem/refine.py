"""Uniform refinement, which keeps the groups and yields the transfer to the new mesh."""

from dataclasses import replace

import numpy as np

from ddadagrad.arrays import Array, Index, Keys, as_index, scramble
from ddadagrad.fem.cells import KINDS, TETRA_DIAGONALS, CellKind
from ddadagrad.fem.mesh import Mesh
from ddadagrad.jit import kernel
from ddadagrad.subspaces.transfer import Transfer

_NONE = np.uint32(2**32 - 1)
# Set in the key of every node that refinement made.
MADE = np.uint64(2**63)


def _table(kind: CellKind) -> Index:
    """List the new points' corners, each row led by their count."""
    return as_index([(len(at), *at, *(0,) * (8 - len(at))) for at in kind.new_points])


@kernel
def _number_points(
    cells: Index,
    slots: Array,
    table: Index,
    row_starts: Index,
    numbers: Index,
    count: int,
    transfer: tuple[Index, Index, Array],
    out: Index,
) -> int:
    """Number new nodes as cells first touch them, which keeps neighbours close in memory.

    A new node is known by the graph's entry from its lowest parent to the opposite one.
    """
    starts, parents, shares = transfer
    for cell in range(len(cells)):
        for point in range(len(table)):
            size, low = np.int64(table[point, 0]), 1
            for k in range(2, size + 1):
                low = k if cells[cell, table[point, k]] < cells[cell, table[point, low]] else low
            a, b = table[point, low], table[point, size + 1 - low]
            entry = row_starts[cells[cell, a]] + slots[cell, a, b]
            if numbers[entry] == _NONE:
                numbers[entry] = count
                first = np.int64(starts[count])
                for k in range(size):
                    parents[first + k] = cells[cell, table[point, k + 1]]
                    shares[first + k] = 1.0 / size
                count += 1
                starts[count] = first + size
            out[cell, point] = numbers[entry]
    return count


@kernel
def _look_up(rows: Index, wanted: Index, starts: Index, columns: Index, numbers: Index) -> Index:
    found = np.full(len(rows), _NONE)
    for k in range(len(rows)):
        for entry in range(starts[rows[k]], starts[rows[k] + 1]):
            if columns[entry] == wanted[k]:
                found[k] = numbers[entry]
    return found


@kernel
def _inherit_keys(starts: Index, parents: Index, keys: Keys, mixed: Keys) -> Keys:
    out = np.empty(len(starts) - 1, np.uint64)
    for node in range(len(out)):
        total = np.uint64(0)
        for entry in range(starts[node], starts[node + 1]):
            total += mixed[parents[entry]]
        old = starts[node + 1] - starts[node] == 1
        out[node] = keys[parents[starts[node]]] if old else total | MADE
    return out


def _children(kind: CellKind, nodes: Index, points: Array) -> Index:
    """Join each cell's new nodes. The shortest diagonal keeps tetrahedra in good shape."""
    splits = np.array(kind.splits).reshape(len(kind.splits), -1)
    if len(splits) == 1:
        return nodes.take(splits[0], axis=1).reshape(-1, len(kind.corners))
    lengths = [
        np.square(points[nodes[:, a]] - points[nodes[:, b]]).sum(axis=1)
        for a, b, *_ in TETRA_DIAGONALS
    ]
    chosen = splits.astype(np.uint8)[np.argmin(lengths, axis=0)]
    return np.take_along_axis(nodes, chosen, axis=1).reshape(-1, len(kind.corners))


def _new_nodes_of(members: Index, kind: CellKind, mesh: Mesh, numbers: Index) -> Index:
    """Find a group's new nodes. A member that is no part of a cell on this rank is dropped."""
    found = np.empty((len(members), len(kind.new_points)), np.uint32)
    each = np.arange(len(members))
    for point, corners in enumerate(kind.new_points):
        parents = members[:, corners]
        low = parents.argmin(axis=1)
        ends = parents[each, low], parents[each, len(corners) - 1 - low]
        found[:, point] = _look_up(*ends, *mesh.topology.graph, numbers)
    return as_index(found[(found != _NONE).all(axis=1)])


def refined(mesh: Mesh) -> tuple[Mesh, Transfer]:
    """Halve every edge."""
    graph, slots = mesh.topology
    entries = len(graph.columns)
    numbers = np.full(entries, _NONE)
    room = np.zeros(entries + 1, np.uint32), np.empty(4 * entries, np.uint32), np.empty(4 * entries)
    count, new_nodes = 0, {}
    for name, cells in mesh.cells.items():
        table = _table(KINDS[name])
        out = new_nodes[name] = np.empty((len(cells), len(table)), np.uint32)
        count = _number_points(cells, slots[name], table, graph.starts, numbers, count, room, out)
    used = room[0][count]
    transfer = Transfer(room[0][: count + 1], room[1][:used], room[2][:used])
    points = transfer.apply(mesh.points.ravel(), mesh.dimension).reshape(count, mesh.dimension)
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
        keys=_inherit_keys(transfer.starts, transfer.columns, mesh.keys, scramble(mesh.keys)),
        cells={name: _children(KINDS[name], nodes, points) for name, nodes in new_nodes.items()},
        groups=groups,
    ), transfer
