"""Cut the overlaps of facets that face each other into simplices.

This is the segmentation of the mortar method. A master facet is projected on to the plane of a
slave facet and clipped to it, and what remains is split into simplices, the segments.
"""

import math
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.jit import inlined, kernel
from ddadagrad.mesh.surface import Surface, unit_vectors

# Bounds the lengths and areas that count as zero. Facets are scaled to unit radius first, so this
# is some hundreds of times the round-off.
_ROUND_OFF = 1e-13
# Bounds the corners of an overlap, since two convex quadrilaterals meet in at most an octagon.
_MOST_CORNERS = 8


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


@inlined
def reference_point(outline: Array, x: float, y: float) -> tuple[float, float, float]:
    """Invert a facet's map at a point of the plane. Return s, t and the map's determinant.

    The facet is the image of outline[0] + s·along + t·across + s·t·twist.
    """
    x, along_x = x - outline[0, 0], outline[1, 0] - outline[0, 0]
    if len(outline) == 2:
        return x / along_x, 0.0, abs(along_x)
    y, along_y = y - outline[0, 1], outline[1, 1] - outline[0, 1]
    across_x, across_y = outline[-1, 0] - outline[0, 0], outline[-1, 1] - outline[0, 1]
    twist_x = twist_y = 0.0
    if len(outline) == 4:
        twist_x = outline[2, 0] - outline[1, 0] - across_x
        twist_y = outline[2, 1] - outline[1, 1] - across_y
    # Crossing the map with along + t·twist removes s, and leaves a·t² + b·t + c = 0. The slope
    # at a root is the map's determinant there, which has the sign that it has at the centre.
    a = twist_x * across_y - twist_y * across_x
    b = along_x * across_y - along_y * across_x + x * twist_y - y * twist_x
    c = x * along_y - y * along_x
    central = (2 * along_x + twist_x) * (2 * across_y + twist_y)
    central -= (2 * along_y + twist_y) * (2 * across_x + twist_x)
    determinant = math.copysign(math.sqrt(max(b * b - 4 * a * c, _ROUND_OFF**2)), central)
    # Of the root's two forms, this takes the one without cancellation.
    t = (
        -2 * c / (b + determinant)
        if b * determinant >= 0 or a == 0
        else (determinant - b) / (2 * a)
    )
    along_x, along_y = along_x + t * twist_x, along_y + t * twist_y
    ahead = (x - t * across_x) * along_x + (y - t * across_y) * along_y
    return ahead / max(along_x**2 + along_y**2, _ROUND_OFF**2), t, abs(determinant)


@kernel
def _locate(outlines: Array, points: Array, out: Array) -> None:
    for k in range(len(points)):
        for corner in range(points.shape[1]):
            s, t, _ = reference_point(outlines[k], points[k, corner, 0], points[k, corner, -1])
            out[k, corner, -1] = t
            out[k, corner, 0] = s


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
    on_slave, on_master = np.empty((2, *corners.shape))
    _locate(outlines[0], corners, on_slave)
    _locate(outlines[1], corners, on_master)
    on_master = on_master.clip(0, 1)

    def heights_of(own: Array, local: Array) -> Array:
        kind, origins = surface.kind, facets.centres[slaves, None]
        shapes = kind.tabulated(local.reshape(-1, kind.dimension))[..., 0]
        at_nodes = (surface.points[surface.facets[own]] - origins) @ facets.normals[slaves, :, None]
        return (shapes.reshape(*local.shape[:2], len(kind.nodes)) @ at_nodes)[..., 0]

    heights = heights_of(masters, on_master) - heights_of(slaves, on_slave)
    return Segments(slaves, masters, corners, *outlines, on_slave, on_master, heights)
