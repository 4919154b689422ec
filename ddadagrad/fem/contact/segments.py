"""Find the facets of two surfaces that face each other, and quadrature on their overlaps.

This is the segmentation of the mortar method. A master facet is projected on to the plane of a
slave facet and clipped to it, and what remains is split into simplices, the segments.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.jit import kernel
from ddadagrad.mesh.cells import KINDS, CellKind
from ddadagrad.mesh.proximity import Discs, nearby_pairs
from ddadagrad.mesh.surface import Surface, unit_vectors

# Bounds from below the cosine between a slave normal and the reverse of a master normal. A facet
# that is seen more nearly edge-on projects to a sliver, whose map cannot be inverted reliably.
_LEAST_FACING_COSINE = 0.3
# Multiplies the slave surface's extent to give a depth of penetration that is searched however
# small the facets are, so that refining a mesh does not lose an interference fit.
_PENETRATION_DEPTH = 0.02
# Bounds the lengths and areas that count as zero. Facets are scaled to unit radius first, so this
# is some hundreds of times the round-off.
_ROUND_OFF = 1e-13
# Bounds the corners of an overlap, since two convex quadrilaterals meet in at most an octagon.
_MOST_CORNERS = 8
# Bounds the twist of a quadrilateral of unit radius that is integrated as a parallelogram. The
# error of the smaller rule is a high power of the twist, so it is then below round-off.
_NEGLIGIBLE_TWIST = 1e-6
# The number of Newton steps that invert a bilinear map. They converge quadratically from the
# facet's centre, so these reach round-off on any well-shaped facet.
_INVERSION_STEPS = 6
# Bounds the quadrature points in one batch, which keeps the tables of shape functions at some tens
# of megabytes whatever the size of the surfaces.
_POINTS_PER_BATCH = 200_000


class Segments(NamedTuple):
    """A batch of segments, with a quadrature rule on each.

    Attributes:
        slave_facets, master_facets: (segments,) the two facets that overlap in each segment.
        slave_points, master_points: (segments, points, facet dimension) the quadrature points, in
            the reference coordinates of either facet.
        weights: (segments, points) areas in the slave facet's reference coordinates.
    """

    slave_facets: Array
    master_facets: Array
    slave_points: Array
    master_points: Array
    weights: Array


class _Facets:
    """The corners, centres, unit normals and bounding radii of a surface's facets."""

    def __init__(self, surface: Surface) -> None:
        self.corners = surface.points[surface.facets[:, : len(surface.kind.corners)]]
        _, centres, areas = surface.at(surface.kind.places.mean(axis=0)[None])
        self.centres, self.normals = centres[:, 0], unit_vectors(areas[:, 0])
        self.radii = np.linalg.norm(self.corners - centres, axis=2).max(axis=1)
        self.discs = Discs(self.centres, self.normals, self.radii)


def _facing_pairs(slave: _Facets, master: _Facets, extent: float) -> tuple[Array, Array]:
    """Return the numbers of the slave facets and the master facets that may overlap, in pairs."""
    of_slave, of_master = nearby_pairs(slave.discs, master.discs)
    normals = slave.normals[of_slave]
    opposed = (normals * master.normals[of_master]).sum(axis=1) < -_LEAST_FACING_COSINE
    # A master facet that lies deep behind a slave facet is on the far side of a body, and has not
    # penetrated it.
    heights = ((master.centres[of_master] - slave.centres[of_slave]) * normals).sum(axis=1)
    deepest = 2 * (slave.radii[of_slave] + master.radii[of_master]) + _PENETRATION_DEPTH * extent
    facing = opposed & (heights > -deepest)
    return of_slave[facing], of_master[facing]


def _in_slave_planes(
    slave: _Facets, master: _Facets, of_slave: Array, of_master: Array
) -> tuple[Array, Array]:
    """Project both facets of each pair on to the slave's plane, in units of the slave's radius."""
    normals, origins = slave.normals[of_slave], slave.centres[of_slave, None]
    edges = slave.corners[of_slave, 1] - slave.corners[of_slave, 0]
    axes = [unit_vectors(edges - normals * (edges * normals).sum(axis=1, keepdims=True))]
    if normals.shape[1] == 3:
        axes.append(np.cross(normals, axes[0]))
    frames = np.stack(axes, axis=2) / slave.radii[of_slave, None, None]
    slave_outlines = (slave.corners[of_slave] - origins) @ frames
    master_outlines = (master.corners[of_master] - origins) @ frames
    return slave_outlines, master_outlines


@kernel
def _clip(windows: Array, polygons: Array, pair_of_triangle: Array, triangles: Array) -> int:
    """Clip convex polygons to convex windows, by the Sutherland-Hodgman algorithm.

    Write each overlap as a fan of triangles, and return the number of triangles in all.
    """
    count, sides = 0, windows.shape[1]
    # Clipping to one side of the window writes at most two corners for each that it reads.
    capacity = 2 * _MOST_CORNERS
    old, new, heights = np.empty((capacity, 2)), np.empty((capacity, 2)), np.empty(capacity)
    for pair in range(len(windows)):
        window, size = windows[pair], polygons.shape[1]
        for k in range(2 * size):
            old[k // 2, k % 2] = polygons[pair, k // 2, k % 2]
        # Divided by this signed area, heights are positive inside a window of either orientation.
        area = (window[1, 0] - window[0, 0]) * (window[2, 1] - window[0, 1])
        area -= (window[1, 1] - window[0, 1]) * (window[2, 0] - window[0, 0])
        for side in range(sides):
            (x, y), end = window[side], window[(side + 1) % sides]
            for k in range(size):
                heights[k] = (
                    (end[0] - x) * (old[k, 1] - y) - (end[1] - y) * (old[k, 0] - x)
                ) / area
            kept = 0
            for k in range(min(size, _MOST_CORNERS)):
                after = (k + 1) % size
                if heights[k] >= -_ROUND_OFF:
                    new[kept, 0], new[kept, 1] = old[k, 0], old[k, 1]
                    kept += 1
                if (
                    min(heights[k], heights[after]) < -_ROUND_OFF
                    and max(heights[k], heights[after]) > _ROUND_OFF
                ):
                    fraction = heights[k] / (heights[k] - heights[after])
                    for axis in range(2):
                        edge = old[after, axis] - old[k, axis]
                        new[kept, axis] = old[k, axis] + fraction * edge
                    kept += 1
            old, new, size = new, old, kept
        for k in range(1, min(size, _MOST_CORNERS) - 1):
            for axis in range(2):
                triangles[count, 0, axis] = old[0, axis]
                triangles[count, 1, axis] = old[k, axis]
                triangles[count, 2, axis] = old[k + 1, axis]
            pair_of_triangle[count] = pair
            count += 1
    return count


def _overlaps(windows: Array, polygons: Array) -> tuple[Array, Array]:
    """Split the overlaps of pairs of outlines into simplices; return their pairs and corners."""
    if windows.shape[2] == 1:
        low = np.maximum(windows.min(axis=1), polygons.min(axis=1))
        high = np.maximum(np.minimum(windows.max(axis=1), polygons.max(axis=1)), low)
        return np.arange(len(low)), np.stack([low, high], axis=1)
    capacity = (_MOST_CORNERS - 2) * len(windows)
    pairs, triangles = np.empty(capacity, int), np.empty((capacity, 3, 2))
    count = _clip(np.ascontiguousarray(windows), np.ascontiguousarray(polygons), pairs, triangles)
    return pairs[:count], triangles[:count]


def _quadrature_rule(kind: CellKind, *outlines: Array) -> tuple[Array, Array]:
    """Return points and weights on the reference simplex, for products of shape functions."""
    if kind.simplex:
        return kind.linear.quadrature(3)
    # A quadrilateral that is not a parallelogram has no polynomial inverse, and needs more points.
    twist = max(abs(p[:, 0] - p[:, 1] + p[:, 2] - p[:, 3]).max(initial=0) for p in outlines)
    points, weights = KINDS["quad"].quadrature(4 if twist < _NEGLIGIBLE_TWIST else 8)
    # Duffy's transformation collapses the square on to the triangle.
    widths = 1 - points[:, 0]
    return points * np.column_stack([np.ones(len(points)), widths]), weights * widths


def _reference_coordinates(corners: Array, points: Array) -> tuple[Array, Array]:
    """Invert the facets' maps at some points; return the coordinates and the maps' determinants.

    A facet in a plane is the image of corners[0] + s·along + t·across + s·t·twist.
    """
    offsets, along = points - corners[:, :1], corners[:, 1:2] - corners[:, :1]
    if corners.shape[2] == 1:
        return offsets / along, abs(along[..., 0])
    across = corners[:, -1:] - corners[:, :1]
    twist = corners[:, 2:3] - corners[:, 1:2] - across if corners.shape[1] == 4 else 0 * across
    steps = _INVERSION_STEPS if abs(twist).max(initial=0) > _ROUND_OFF else 1
    local = np.full(points.shape, 0.5)
    for _ in range(steps):
        s, t = local[..., :1], local[..., 1:]
        # The Jacobian is [[a, b], [c, d]], the residual is (x, y), and Cramer's rule solves.
        a, c = np.moveaxis(along + t * twist, 2, 0)
        b, d = np.moveaxis(across + s * twist, 2, 0)
        x, y = np.moveaxis(offsets - s * along - t * (across + s * twist), 2, 0)
        determinants = a * d - b * c
        local = local + np.stack([d * x - b * y, a * y - c * x], axis=2) / determinants[..., None]
    return local, abs(determinants)


def segments_of(surface: Surface, against: Surface, extent: float) -> Iterator[Segments]:
    """Yield, in batches, the segments of a slave `surface` that face the master, `against`.

    The master must be whole, and have the same kind of facet. The slave may be any part of a
    surface whose facets' centres span `extent` along some axis. Not collective.
    """
    if not (len(surface.facets) and len(against.facets)):
        return
    slave, master = _Facets(surface), _Facets(against)
    of_slave, of_master = _facing_pairs(slave, master, extent)
    slave_outlines, master_outlines = _in_slave_planes(slave, master, of_slave, of_master)
    all_pairs, simplices = _overlaps(slave_outlines, master_outlines)
    sizes = abs(np.linalg.det(simplices[:, 1:] - simplices[:, :1]))
    kept = sizes > _ROUND_OFF
    all_pairs, simplices, sizes = all_pairs[kept], simplices[kept], sizes[kept]
    points, weights = _quadrature_rule(
        surface.kind, slave_outlines[all_pairs], master_outlines[all_pairs]
    )
    batch_size = _POINTS_PER_BATCH // len(weights)
    for start in range(0, len(all_pairs), batch_size):
        batch = slice(start, start + batch_size)
        pairs, corners = all_pairs[batch], simplices[batch]
        places = corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
        slave_points, determinants = _reference_coordinates(slave_outlines[pairs], places)
        master_points, _ = _reference_coordinates(master_outlines[pairs], places)
        areas = sizes[batch, None] * weights / determinants
        yield Segments(of_slave[pairs], of_master[pairs], slave_points, master_points, areas)
