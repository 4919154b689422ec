"""Uniform refinement and raising to second order. Both keep groups, and tell nodes' parents."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddadagrad.arrays import Array, Index, Keys, allocate, as_index
from ddadagrad.jit import kernel
from ddadagrad.mesh.cells import KINDS, TETRA_DIAGONALS, CellKind, Corners, quadratic_kind
from ddadagrad.mesh.curves import refined_offsets
from ddadagrad.mesh.mesh import MIDDLE_KINDS, Cells, Mesh
from ddadagrad.mesh.parentage import Parentage
from ddadagrad.simd.access import member
from ddadagrad.simd.lanes import LANES

_NONE, _PENDING = np.uint32(2**32 - 1), np.uint32(2**32 - 2)


def _table_of(rows: int, columns: int) -> Index:
    return allocate(rows * columns, np.uint32).reshape(rows, columns)


def _corners_of_points(points: tuple[Corners, ...]) -> Index:
    """List the new points' corners, each row led by their count."""
    return as_index([(len(at), *at, *(0,) * (8 - len(at))) for at in points])


@kernel
def _number_points(
    cells: Index,
    entries: tuple[Index, int, int],
    table: Index,
    numbers: Index,
    cursors: Array,
    parentage: tuple[Index, Array],
    out: Index,
) -> None:
    """Number new nodes as cells first touch them, which keeps neighbours close in memory.

    A new node is known by the graph's entry from its lowest parent to the opposite one. Where
    eight cells in a row all make a new node at one point, those get a slice to themselves. The
    others fill up a common slice. `cursors` holds the next slice's first number, and the common
    slice's next.
    """
    (bundles, width, first_bundle), (parents, sizes) = entries, parentage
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
    children = _table_of(len(nodes) * splits.shape[1], splits.shape[2])
    _join(nodes, splits, chosen, children)
    return children


def _new_nodes_of(members: Index, points: tuple[Corners, ...], mesh: Mesh, numbers: Index) -> Index:
    """Find a group's new nodes. A member that is no part of a cell on this rank is dropped."""
    found, graph = np.full((len(points), len(members)), _NONE), mesh.topology.graph
    each = np.arange(len(members))
    for point, corners in enumerate(points):
        parents = members[:, corners]
        low = parents.argmin(axis=1)
        ends = parents[each, low], parents[each, len(corners) - 1 - low]
        _look_up(*ends, graph.starts, graph.columns, numbers, found[point])
    return as_index(found.T[(found != _NONE).all(axis=0)])


def _new_nodes(
    mesh: Mesh, points: dict[str, tuple[Corners, ...]]
) -> tuple[Cells, Index, Parentage]:
    """Return each cell's new nodes, each entry's, and the new nodes' parents."""
    graph, entries, width, firsts = mesh.topology
    numbers = allocate(graph.bundles * LANES, np.uint32)
    numbers.fill(_NONE)
    tables = {name: _corners_of_points(points[name]) for name in mesh.cells}
    room, most = len(numbers) + LANES, max(int(table[:, 0].max()) for table in tables.values())
    parentage = parents, sizes = _table_of(room, most), allocate(room, np.uint8)
    cursors, found = np.zeros(2, int), {}
    for name, cells in mesh.cells.items():
        found[name] = _table_of(len(cells), len(tables[name]))
        places = entries, width, firsts[name]
        _number_points(cells, places, tables[name], numbers, cursors, parentage, found[name])
    end, common = cursors.tolist()
    if common % LANES:  # the one slice that is not full must be the last
        one, last = common // LANES, end // LANES - 1
        for array in (numbers, *found.values()):
            _swap_slices(array.reshape(-1), one, last)
        for array in parentage:
            slices = array[:end].reshape(end // LANES, -1)
            slices[[one, last]] = slices[[last, one]]
    count = end - -common % LANES
    return found, numbers, Parentage(parents[:count], sizes[:count])


def _carried_groups(
    mesh: Mesh, numbers: Index, carry: Callable[[str, Index], Cells]
) -> dict[str, Cells]:
    """Take groups to the new nodes: their cells by `carry`, and their middle nodes as vertices."""
    groups: dict[str, Cells] = {}
    for name, old in mesh.groups.items():
        groups[name], middles = {}, []
        for kind, members in old.items():
            if kind in MIDDLE_KINDS.values():
                all_corners = tuple(range(members.shape[1]))
                middles.append(_new_nodes_of(members, (all_corners,), mesh, numbers))
            else:
                groups[name] |= carry(kind, members)
        if middles:
            groups[name]["vertex"] = np.concatenate([groups[name]["vertex"], *middles])
    return groups


def _placed(mesh: Mesh, parentage: Parentage) -> tuple[Keys, Array]:
    keys, axes = parentage.keys_and_axes(mesh.keys, mesh.axes)
    if mesh.offsets:
        axes += mesh.offsets.find(keys).T
    return keys, axes.T


def order_elevated(mesh: Mesh, *, serendipity: bool) -> tuple[Mesh, Parentage]:
    """Give the cells their middle nodes. First order on the same cells is the next level."""
    kinds = {
        name: quadratic_kind(name, serendipity=serendipity)
        for name, k in KINDS.items()
        if not k.middles
    }
    cells, numbers, parentage = _new_nodes(mesh, {name: kinds[name].nodes for name in mesh.cells})
    keys, points = _placed(mesh, parentage)

    def elevated(kind: str, members: Index) -> Cells:
        return {kinds[kind].name: _new_nodes_of(members, kinds[kind].nodes, mesh, numbers)}

    groups = _carried_groups(mesh, numbers, elevated)
    cells = {kinds[name].name: block for name, block in cells.items()}
    return replace(
        mesh, points=points, keys=keys, cells=cells, groups=groups, offsets=None
    ), parentage


def refined(mesh: Mesh) -> tuple[Mesh, Parentage]:
    """Halve every edge."""
    new_nodes, numbers, parentage = _new_nodes(mesh, {k: KINDS[k].new_points for k in mesh.cells})
    keys, points = _placed(mesh, parentage)

    def split(kind: str, members: Index) -> Cells:
        nodes = _new_nodes_of(members, KINDS[kind].new_points, mesh, numbers)
        return {kind: _children(KINDS[kind], nodes, points)}

    groups = _carried_groups(mesh, numbers, split)
    return replace(
        mesh,
        points=points,
        keys=keys,
        cells={name: _children(KINDS[name], nodes, points) for name, nodes in new_nodes.items()},
        groups=groups,
        spacing=mesh.spacing / 2,
        offsets=mesh.offsets
        and refined_offsets(mesh.offsets, {k: keys[n] for k, n in new_nodes.items()}),
    ), parentage
