"""Cut the overlaps of facets that face each other into simplices, with quadrature on those.

This is the segmentation of the mortar method. A master facet is projected on to the plane of a
slave facet and clipped to it, and what remains is split into simplices, the segments.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.jit import kernel
from ddadagrad.mesh.cells import KINDS, CellKind
from ddadagrad.mesh.surface import Surface, unit_vectors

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
    """Simplices in which two facets overlap, as seen along the slave's normal.

    Attributes:
        slaves, masters: (segments,) the two facets.
        corners: (segments, corners, facet dimension) in the slave's plane, in units of its radius.
        slave_outlines, master_outlines: the two facets' own corners in that plane.
        on_slave, on_master: the segment's corners in the reference coordinates of either facet.
        heights: (segments, corners) how far the master is in front of the slave.
    """

    slaves: Array
    masters: Array
    corners: Array
    slave_outlines: Array
    master_outlines: Array
    on_slave: Array
    on_master: Array
    heights: Array

    def chosen(self, which: Array | slice) -> "Segments":
        """Keep some segments."""
        return Segments(*(column[which] for column in self))


class Quadrature(NamedTuple):
    """A rule on a batch of segments.

    Attributes:
        batch: the segments' places among all.
        slave_points, master_points: (segments, points, facet dimension) the quadrature points, in
            the reference coordinates of either facet.
        weights: (segments, points) areas in the slave facet's reference coordinates.
    """

    batch: slice
    slave_points: Array
    master_points: Array
    weights: Array


class Facets:
    """The corners, centres, unit normals and bounding radii of a surface's facets."""

    def __init__(self, surface: Surface) -> None:
        self.corners = surface.points[surface.facets[:, : len(surface.kind.corners)]]
        _, centres, areas = surface.at(surface.kind.places.mean(axis=0)[None])
        self.centres, self.normals = centres[:, 0], unit_vectors(areas[:, 0])
        self.radii = np.linalg.norm(self.corners - centres, axis=2).max(axis=1)


def _in_slave_planes(facets: Facets, slaves: Array, masters: Array) -> tuple[Array, Array]:
    """Project both facets of each pair on to the slave's plane, in units of the slave's radius."""
    normals, edges = facets.normals, facets.corners[:, 1] - facets.corners[:, 0]
    axes = [unit_vectors(edges - normals * (edges * normals).sum(axis=1, keepdims=True))]
    if normals.shape[1] == 3:
        axes.append(np.cross(normals, axes[0]))
    frames = np.stack(axes, axis=2) / facets.radii[:, None, None]
    own = (facets.corners - facets.centres[:, None]) @ frames
    return own[slaves], (facets.corners[masters] - facets.centres[slaves, None]) @ frames[slaves]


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


def _sizes(simplices: Array) -> Array:
    """Return the lengths of intervals, or twice the areas of triangles."""
    sides = simplices[:, 1:] - simplices[:, :1]
    if simplices.shape[2] == 1:
        return abs(sides[:, 0, 0])
    return abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0])


def segments_of(surface: Surface, facets: Facets, slaves: Array, masters: Array) -> Segments:
    """Return the segments of some pairs of a surface's facets."""
    outlines = _in_slave_planes(facets, slaves, masters)
    pairs, corners = _overlaps(*outlines)
    kept = _sizes(corners) > _ROUND_OFF
    pairs, corners = pairs[kept], corners[kept]
    slaves, masters, outlines = (
        slaves[pairs],
        masters[pairs],
        (outlines[0][pairs], outlines[1][pairs]),
    )
    on_slave, on_master = (_reference_coordinates(each, corners)[0] for each in outlines)
    on_master = on_master.clip(0, 1)

    def heights_of(own: Array, local: Array) -> Array:
        kind, origins = surface.kind, facets.centres[slaves, None]
        shapes = kind.tabulated(local.reshape(-1, kind.dimension))[..., 0]
        at_nodes = (surface.points[surface.facets[own]] - origins) @ facets.normals[slaves, :, None]
        return (shapes.reshape(*local.shape[:2], len(kind.nodes)) @ at_nodes)[..., 0]

    heights = heights_of(masters, on_master) - heights_of(slaves, on_slave)
    return Segments(slaves, masters, corners, *outlines, on_slave, on_master, heights)


def quadratures(kind: CellKind, segments: Segments) -> Iterator[Quadrature]:
    """Yield rules for products of shape functions, in batches."""
    points, weights = _quadrature_rule(kind, segments.slave_outlines, segments.master_outlines)
    batch_size = _POINTS_PER_BATCH // len(weights)
    for start in range(0, len(segments.slaves), batch_size):
        batch = slice(start, start + batch_size)
        some = segments.chosen(batch)
        places = some.corners[:, :1] + points @ (some.corners[:, 1:] - some.corners[:, :1])
        slave_points, determinants = _reference_coordinates(some.slave_outlines, places)
        master_points, _ = _reference_coordinates(some.master_outlines, places)
        areas = _sizes(some.corners)[:, None] * weights / determinants
        yield Quadrature(batch, slave_points, master_points, areas)
