"""Turn a mesh as its file has it into one that can be solved on, or refuse it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ddadagrad.arrays import Array, Index, Mask, as_index
from ddadagrad.errors import InputError, unknown_name
from ddadagrad.jit import kernel
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.curves import KeyedRows, middles_of
from ddadagrad.mesh.mesh import Cells, Mesh, cells_among, row_keys

# The group of all outer facets. No problem file can name it, since names may not be empty.
EXTERIOR = ""
# Put before a name, this asks for the cells that it stands for.
REGION = "\0"


@dataclass
class RawMesh:
    """Points, cells and groups as given. A group may be nodes alone, under the kind "nodes"."""

    points: Array
    cells: dict[str, Array]
    groups: dict[str, dict[str, Array]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    # The names of the file's integer arrays over cells.
    arrays: list[str] = field(default_factory=list)
    # The second-order ones among the cells, with all their nodes.
    quadratic: dict[str, Array] = field(default_factory=dict)


def cells_of_tag(tag: str) -> str:
    """Name the cells that have a number which facets have too."""
    return f"{tag} (cells)"


def prepared(raw: RawMesh, names: Iterable[str]) -> Mesh:
    """Check the mesh, keep the named groups, and put neighbours close together in memory."""
    cells = _solid_cells(raw)
    in_use = np.zeros(len(raw.points), dtype=bool)
    for block in cells.values():
        in_use[block] = True
    points, height = _own_coordinates(raw.points, in_use, KINDS[next(iter(cells))].dimension)
    affine, spacing = map(
        min, zip(*(_check_shapes(*each, points) for each in cells.items()), strict=True)
    )
    cells = {kind: _along_curve(distinct(block), points) for kind, block in cells.items()}
    groups = {name: _group(raw, name, cells, in_use) for name in names}
    uses = np.concatenate([block.ravel() for block in cells.values()])
    first_use = np.empty(len(points), dtype=int)
    first_use[uses[::-1]] = np.arange(len(uses))[::-1]
    nodes = np.flatnonzero(in_use)
    whole = Mesh(
        points, np.arange(len(points), dtype=np.uint64), cells, groups, affine, height, spacing
    )
    every = {kind: np.arange(len(block)) for kind, block in cells.items()}
    return whole.on_nodes(nodes[np.argsort(first_use[nodes])], every)


def _solid_cells(raw: RawMesh) -> Cells:
    present = {kind: block for kind, block in raw.cells.items() if len(block)}
    dimension = max((KINDS[kind].dimension for kind in present), default=0)
    if dimension < 2:
        raise InputError(
            "the mesh has no triangles, quadrilaterals, tetrahedra or hexahedra. Gmsh saves only "
            "cells in physical groups: add a Physical Surface or Volume"
        )
    everything = [*present.values(), *(m for g in raw.groups.values() for m in g.values())]
    if any(b.size and not 0 <= b.min() <= b.max() < len(raw.points) for b in everything):
        raise InputError("the mesh has a cell or group that uses a node which it does not list")
    cells = {k: as_index(block) for k, block in present.items() if KINDS[k].dimension == dimension}
    if dimension == 3 and len(cells) > 1:
        raise InputError("the mesh mixes tetrahedra and hexahedra, whose faces cannot match")
    return cells


def _own_coordinates(points: Array, in_use: Array, dimension: int) -> tuple[Array, float]:
    points = np.asarray(points, dtype=float)
    for node in np.flatnonzero(in_use & ~np.isfinite(points).all(axis=1))[:1]:
        raise InputError(f"mesh node {node} (counted from 0) has the coordinates {points[node]}")
    if points.shape[1] < dimension:
        raise InputError(f"the mesh's cells need {dimension} coordinates a node")
    if points.shape[1] == dimension:
        return points, 0.0
    extent = np.ptp(points[in_use], axis=0)
    if extent[2] > 1e-9 * extent.max():
        raise InputError(
            "the mesh is a surface that does not lie in a plane z = constant. If it bounds a "
            "solid, mesh the volume too, and in Gmsh put it in a Physical Volume"
        )
    return np.ascontiguousarray(points[:, :2]), float(points[in_use.argmax(), 2])


@kernel
def _measure_corners(cells: Index, frames: Array, points: Array, sound: Mask) -> tuple[bool, float]:
    """Compare the edges at the corners of each cell; a frame lists each edge's two ends."""
    dimension, affine, shortest = points.shape[1], True, math.inf
    edges, first = np.zeros((3, 3)), np.zeros((3, 3))
    edges[2, 2] = 1.0  # a planar cell's third edge
    for cell in range(len(cells)):
        least, most, extent = math.inf, -math.inf, 0.0
        for corner in range(len(frames)):
            size = 1.0
            for k in range(dimension):
                start, end, square = (
                    cells[cell, frames[corner, k, 0]],
                    cells[cell, frames[corner, k, 1]],
                    0.0,
                )
                for axis in range(dimension):
                    edges[k, axis] = points[end, axis] - points[start, axis]
                    square += edges[k, axis] ** 2
                    if corner == 0:
                        first[k, axis], extent = edges[k, axis], max(extent, abs(edges[k, axis]))
                    affine &= abs(edges[k, axis] - first[k, axis]) <= 1e-11 * extent
                size *= math.sqrt(square)
                shortest = min(shortest, square)
            volume = 0.0
            for k in range(3):
                a, b = (k + 1) % 3, (k + 2) % 3
                volume += edges[0, k] * (edges[1, a] * edges[2, b] - edges[1, b] * edges[2, a])
            volume = volume / size if 0 < size < math.inf else 0.0
            least, most = min(least, volume), max(most, volume)
        sound[cell] = least > 1e-12 or most < -1e-12
    return affine, math.sqrt(shortest)


def _check_shapes(name: str, cells: Index, points: Array) -> tuple[bool, float]:
    """Refuse flat and folded cells. Say whether all are affine, and how short an edge gets."""
    kind, sound = KINDS[name], np.empty(len(cells), dtype=bool)
    frames = [
        [
            [kind.corners.index((*corner[:k], side, *corner[k + 1 :])) for side in (0, 1)]
            for k in range(kind.dimension)
        ]
        for corner in kind.corners[: 1 if kind.simplex else None]
    ]
    traits = _measure_corners(cells, as_index(frames), np.ascontiguousarray(points), sound)
    for cell in np.flatnonzero(~sound)[:1]:
        centre = ", ".join(f"{value:.6g}" for value in points[cells[cell]].mean(axis=0))
        raise InputError(
            f"the mesh has {np.count_nonzero(~sound)} degenerate (flat or folded) cell(s); the "
            f"first is {name} {cell} (counted from 0), near ({centre})"
        )
    return traits


@kernel
def _count_alike(cells: Index, nodes: int, counts: Index) -> None:
    """At the first of the cells that have the same nodes, count them; leave zero at the others."""
    width = cells.shape[1]
    # The cells with one lowest node form a list, of which each knows the one before.
    latest, earlier = np.full(nodes, -1, np.int32), np.empty(len(cells), np.int32)
    sums = np.empty(len(cells), np.uint32)
    for cell in range(len(cells)):
        lowest, total = cells[cell, 0], np.uint32(0)
        for k in range(width):
            lowest, total = min(lowest, cells[cell, k]), np.uint32(total + cells[cell, k])
        other = latest[lowest]
        while other >= 0:
            shared = 0
            for k in range(width * width if sums[other] == total else 0):
                shared += cells[cell, k // width] == cells[other, k % width]
            if shared >= width:
                break
            other = earlier[other]
        counts[cell if other < 0 else other] += 1
        if other < 0:
            sums[cell], earlier[cell], latest[lowest] = total, latest[lowest], cell


def _grouped_rows(cells: Array) -> tuple[Array, Array]:
    """Return the first of the cells with the same nodes, and how many there are of each."""
    counts = np.zeros(len(cells), np.uint32)
    _count_alike(as_index(cells), int(cells.max(initial=0)) + 1, counts)
    firsts = np.flatnonzero(counts)
    return firsts, counts[firsts]


def distinct(cells: Array) -> Array:
    """Drop repeats: Gmsh 2.2 writes a cell once for each group that it is in."""
    firsts = _grouped_rows(cells)[0]
    return cells if len(firsts) == len(cells) else cells.take(firsts, axis=0)


def _along_curve(cells: Array, points: Array) -> Array:
    """Sort cells along Morton's space-filling curve."""
    used = np.zeros(len(points), dtype=bool)
    used[cells[:, 0]] = True
    places = points[used] - points[used].min(axis=0)
    bits, dimension = 12, points.shape[1]
    ticks = (places * ((2**bits - 1) / (places.max() or 1.0))).astype(int)
    spread = sum((np.arange(2**bits) >> bit & 1) << (dimension * bit) for bit in range(bits))
    codes = np.zeros(len(points), int)
    codes[used] = np.asarray(spread)[ticks] @ 2 ** np.arange(dimension)
    # One sort of values, with the cell's number in the low bits, is stable and far the quickest.
    shift = len(cells).bit_length()
    codes >>= max(dimension * bits + shift - 63, 0)
    order = np.sort(codes.take(cells[:, 0]) << shift | np.arange(len(cells)))
    return cells.take(order & (2**shift - 1), axis=0)


def facets_of(cells: Cells) -> tuple[str, Array, Array]:
    """Return the kind of facet, all facets, and how many cells each one bounds."""
    kinds = [KINDS[name] for name in cells]
    sides = [cells[kind.name][:, kind.facets].reshape(-1, len(kind.facets[0])) for kind in kinds]
    facets = np.concatenate(sides)
    firsts, counts = _grouped_rows(facets)
    return kinds[0].facet_kind, facets[firsts], counts


def _spanned_by(nodes: Array, cells: Cells, node_count: int) -> dict[str, Array]:
    """Find what a set of nodes stands for, so that refinement can add the nodes between them."""
    chosen = np.zeros(node_count, dtype=bool)
    chosen[nodes] = True
    facet_kind, facets, counts = facets_of(cells)
    inside = chosen[facets].all(axis=1)
    outer = facets[inside & (counts == 1)]
    on_surface = np.zeros(node_count, dtype=bool)
    on_surface[facets[counts == 1]] = True
    if not on_surface[nodes].all():  # a region or an inner surface
        solid = {kind: block[chosen[block].all(axis=1)] for kind, block in cells.items()}
        if any(map(len, solid.values())):
            return solid | {facet_kind: outer}
        outer = facets[inside]
    if len(outer) or facet_kind == "line":
        return {facet_kind: outer}
    edges = facets_of({facet_kind: facets})[1]
    return {"line": edges[chosen[edges].all(axis=1)]}


def _nodes_of(blocks: Iterable[Array], in_use: Mask) -> Array:
    chosen = np.zeros(len(in_use), dtype=bool)
    for block in blocks:
        chosen[block] = True
    return np.flatnonzero(chosen & in_use)


def _group(raw: RawMesh, name: str, cells: Cells, in_use: Array) -> Cells:
    if name == EXTERIOR:
        kind, facets, counts = facets_of(cells)
        return {kind: as_index(facets[counts == 1])}
    if name.startswith(REGION):
        return _region(raw, name.removeprefix(REGION), cells, len(in_use))
    given = _named(raw, name, "boundary")
    nodes = _nodes_of(given.values(), in_use)
    if "nodes" in given and not np.array_equal(_nodes_of([given["nodes"]], in_use), nodes):
        # A deck may give one name to a set of nodes and to other cells.
        given, nodes = {"nodes": given["nodes"]}, _nodes_of([given["nodes"]], in_use)
    if not len(nodes):
        raise InputError(f"boundary {name!r} holds no node of the mesh's cells")
    if given.pop("nodes", None) is not None and not any(map(len, given.values())):
        given = _spanned_by(nodes, cells, len(in_use))
    place = np.where(in_use, np.arange(len(in_use)), -1)
    group = {kind: cells_among(distinct(members), place)[0] for kind, members in given.items()}
    return group | {"vertex": as_index(nodes[:, None])}


def _region(raw: RawMesh, name: str, cells: Cells, node_count: int) -> Cells:
    given = raw.groups.get(cells_of_tag(name)) or _named(raw, name, "region")
    if given.keys() == {"nodes"}:
        chosen = np.isin(np.arange(node_count), given["nodes"])
        given = {kind: block[chosen[block].all(axis=1)] for kind, block in cells.items()}
    region = {
        kind: block[np.isin(row_keys(block), row_keys(given[kind]))]
        for kind, block in cells.items()
        if kind in given
    }
    if not any(map(len, region.values())):
        raise InputError(f"region {name!r} holds no cell: it names a boundary")
    return region


def _named(raw: RawMesh, name: str, what: str) -> dict[str, Array]:
    alike = [known for known in raw.groups if known.casefold() == name.casefold()]
    if not alike:
        hint = "" if raw.groups else "; this mesh names nothing, so select with 'where'"
        if raw.arrays[1:]:
            hint = f"; for numbers, set [mesh] tags to one of its arrays: {', '.join(raw.arrays)}"
        raise InputError(f"{unknown_name(what, name, raw.groups)}{hint}")
    if name not in alike and len(alike) > 1:
        raise InputError(f"{what} {name!r} could mean any of {', '.join(alike)}")
    return dict(raw.groups[name if name in alike else alike[0]])


def curved(mesh: Mesh, raw: RawMesh) -> tuple[Mesh, KeyedRows | None]:
    """Give a mesh the shape of the file's second-order cells; return their middles' numbers."""
    if not raw.quadratic:
        return mesh, None
    numbers, offsets = middles_of(raw.points[:, : mesh.dimension], raw.quadratic)
    return replace(mesh, offsets=offsets, affine=False) if len(offsets.keys) else mesh, numbers
