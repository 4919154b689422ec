"""Turn a mesh as its file has it into one that can be solved on, or refuse it."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations

import numpy as np

from ddadagrad.arrays import Array, Index, Keys, Mask, as_index
from ddadagrad.errors import InputError
from ddadagrad.jit import kernel
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.curves import KeyedRows, middles_of
from ddadagrad.mesh.folds import can_be_integrated, centre_of, fold_notice
from ddadagrad.mesh.groups import distinct, named_group
from ddadagrad.mesh.mesh import Cells, Mesh
from ddadagrad.mesh.raw import RawMesh


def prepared(raw: RawMesh, names: Iterable[str]) -> Mesh:
    """Check the mesh, keep the named groups, and put neighbours close together in memory."""
    cells, in_use = solid_cells(raw)
    points, height = _own_coordinates(raw.points, in_use, KINDS[next(iter(cells))].dimension)
    mesh = checked(points, np.arange(len(points), dtype=np.uint64), cells, height)
    groups = {name: named_group(raw, name, mesh.cells, in_use) for name in names}
    return replace(mesh, groups=groups).renumbered(by_first_use(mesh.cells, len(points)))


def checked(points: Array, keys: Keys, cells: Cells, height: float) -> Mesh:
    """Refuse flat and folded cells. Return a mesh with each of the others once, along a curve."""
    shapes = [_check_shapes(kind, block, points) for kind, block in cells.items()]
    affine, spacing, folds = zip(*shapes, strict=True)
    cells = {kind: _along_curve(distinct(block), points) for kind, block in cells.items()}
    return Mesh(points, keys, cells, {}, all(affine), height, min(spacing), fold=max(folds))


@kernel
def _list_new(uses: Index, seen: Mask, out: Array, count: int) -> int:
    for node in uses:
        if not seen[node]:
            seen[node], out[count] = True, node
            count += 1
    return count


def by_first_use(cells: Cells, node_count: int) -> Array:
    """List the nodes that the cells use, in the order in which they first use them."""
    seen, nodes, count = np.zeros(node_count, bool), np.empty(node_count, np.int64), 0
    for block in cells.values():
        count = _list_new(block.ravel(), seen, nodes, count)
    return nodes[:count]


def solid_kinds(raw: RawMesh) -> list[str]:
    """List the kinds of cell that make up the body, which are those of the highest dimension."""
    present = [kind for kind, block in raw.cells.items() if len(block)]
    dimension = max((KINDS[kind].dimension for kind in present), default=0)
    if dimension < 2:
        raise InputError(
            "the mesh has no triangles, quadrilaterals, tetrahedra or hexahedra. Gmsh saves only "
            "cells in physical groups: add a Physical Surface or Volume"
        )
    kinds = [kind for kind in present if KINDS[kind].dimension == dimension]
    if dimension == 3 and len(kinds) > 1:
        raise InputError("the mesh mixes tetrahedra and hexahedra, whose faces cannot match")
    return kinds


def solid_cells(raw: RawMesh) -> tuple[Cells, Mask]:
    """Return the body's cells, and mark the nodes that they use."""
    everything = [*raw.cells.values(), *(m for g in raw.groups.values() for m in g.values())]
    if any(b.size and not 0 <= b.min() <= b.max() < len(raw.points) for b in everything):
        raise InputError("the mesh has a cell or group that uses a node which it does not list")
    cells = {kind: as_index(raw.cells[kind]) for kind in solid_kinds(raw)}
    in_use = np.zeros(len(raw.points), dtype=bool)
    in_use[by_first_use(cells, len(in_use))] = True
    return cells, in_use


def require_flat(extent: Array, dimension: int) -> None:
    """Refuse a mesh of triangles or quadrilaterals whose bounding box has a depth."""
    if len(extent) > dimension and extent[2] > 1e-9 * extent.max():
        raise InputError(
            "the mesh is a surface that does not lie in a plane z = constant. If it bounds a "
            "solid, mesh the volume too, and in Gmsh put it in a Physical Volume"
        )


def _own_coordinates(points: Array, in_use: Array, dimension: int) -> tuple[Array, float]:
    """Return the points with one coordinate for each dimension, and the z of a planar mesh."""
    points = np.asarray(points, dtype=float)
    if len(faulty := np.flatnonzero(in_use & ~np.isfinite(points).all(axis=1))):
        node = faulty[0]
        raise InputError(f"mesh node {node} (counted from 0) has the coordinates {points[node]}")
    if points.shape[1] < dimension:
        raise InputError(f"the mesh's cells need {dimension} coordinates a node")
    if points.shape[1] == dimension:
        return points, 0.0
    require_flat(np.ptp(points[in_use], axis=0), dimension)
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


def _check_shapes(name: str, cells: Index, points: Array) -> tuple[bool, float, str]:
    """Refuse flat and folded cells. Return a mesh's `affine`, `spacing` and `fold`."""
    kind, sound = KINDS[name], np.empty(len(cells), dtype=bool)
    frames = [
        [
            [kind.corners.index((*corner[:k], side, *corner[k + 1 :])) for side in (0, 1)]
            for k in range(kind.dimension)
        ]
        for corner in kind.corners[: 1 if kind.simplex else None]
    ]
    traits = _measure_corners(cells, as_index(frames), np.ascontiguousarray(points), sound)
    concave = np.flatnonzero(~sound)
    if len(concave) and not kind.simplex:
        sound[concave] = can_be_integrated(name, cells[concave], points)
        # Corners that coincide make a wedge or the like, which refinement cannot split.
        for one, other in combinations(cells[concave].T, 2):
            sound[concave] &= (points[one] != points[other]).any(axis=1)
    if not sound.all():
        cell = sound.argmin()
        raise InputError(
            f"the mesh has {np.count_nonzero(~sound)} degenerate (flat or folded) cell(s); the "
            f"first is {name} {cell} (counted from 0), near {centre_of(points[cells[cell]])}"
        )
    return *traits, fold_notice(points[cells[concave[0]]]) if len(concave) else ""


def _along_curve(cells: Array, points: Array) -> Array:
    """Sort cells along Morton's space-filling curve."""
    if not len(cells):
        return cells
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


def curved(mesh: Mesh, raw: RawMesh) -> tuple[Mesh, KeyedRows | None]:
    """Give a mesh the shape of the file's second-order cells; return their middles' numbers."""
    if not raw.quadratic:
        return mesh, None
    numbers, offsets, fold = middles_of(
        raw.points[:, : mesh.dimension], raw.quadratic, np.arange(len(raw.points))
    )
    mesh = replace(mesh, fold=mesh.fold or fold)
    return replace(mesh, offsets=offsets, affine=False) if len(offsets.keys) else mesh, numbers
