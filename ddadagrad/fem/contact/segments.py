"""Find the facets of two surfaces that face each other, and quadrature on their overlaps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.jit import kernel
from ddadagrad.mesh.cells import KINDS, CellKind
from ddadagrad.mesh.surface import Surface, unit_vectors

# The least cosine between one normal and the other's opposite.
_FACING = 0.3
_POINTS_AT_ONCE = 200_000


class Segments(NamedTuple):
    """For each piece of an overlap: its two facets, and points in each one's own coordinates.

    The weights are areas in the first facet's coordinates.
    """

    own: Array
    other: Array
    own_points: Array
    other_points: Array
    weights: Array


class _Facets:
    def __init__(self, surface: Surface) -> None:
        self.corners = surface.points[surface.facets[:, : len(surface.kind.corners)]]
        _, centres, areas = surface.at(surface.kind.places.mean(axis=0)[None])
        self.centres, self.normals = centres[:, 0], unit_vectors(areas[:, 0])
        self.radii = np.linalg.norm(self.corners - centres, axis=2).max(axis=1)


def _pairs(own: _Facets, other: _Facets) -> tuple[Array, Array]:
    """Follow each normal to the other surface, and take the facets around that place."""
    from scipy.spatial import KDTree

    tree, probes = KDTree(other.centres), own.centres
    for _ in range(4):
        heights = ((other.centres[tree.query(probes)[1]] - own.centres) * own.normals).sum(axis=1)
        probes = own.centres + heights[:, None] * own.normals
    classes, found = np.log2(other.radii).astype(int), [np.empty((2, 0), int)]
    for members in (np.flatnonzero(classes == size) for size in np.unique(classes)):
        reach = 2 * own.radii + 1.5 * other.radii[members].max()
        near = KDTree(other.centres[members]).query_ball_point(probes, reach, return_sorted=True)
        found.append(
            np.array(
                [
                    np.repeat(np.arange(len(near)), list(map(len, near))),
                    members[np.concatenate(near).astype(int)],
                ]
            )
        )
    first, second = np.concatenate(found, axis=1)
    heights = ((other.centres[second] - own.centres[first]) * own.normals[first]).sum(axis=1)
    # What lies far behind a facet is the far side of a body, and no overlap.
    deepest = (
        2 * (own.radii[first] + other.radii[second]) + 0.02 * np.ptp(own.centres, axis=0).max()
    )
    facing = ((own.normals[first] * other.normals[second]).sum(axis=1) < -_FACING) & (
        heights > -deepest
    )
    return first[facing], second[facing]


@kernel
def _clip(windows: Array, polygons: Array, owners: Array, triangles: Array) -> int:
    """Cut convex polygons to convex windows, by Sutherland and Hodgman; fan out what is left."""
    count, sides = 0, windows.shape[1]
    old, new, heights = np.empty((16, 2)), np.empty((16, 2)), np.empty(16)
    for pair in range(len(windows)):
        window, size = windows[pair], polygons.shape[1]
        for k in range(2 * size):
            old[k // 2, k % 2] = polygons[pair, k // 2, k % 2]
        turn = (window[1, 0] - window[0, 0]) * (window[2, 1] - window[0, 1])
        turn -= (window[1, 1] - window[0, 1]) * (window[2, 0] - window[0, 0])
        for side in range(sides):
            (x, y), end, kept = window[side], window[(side + 1) % sides], 0
            for k in range(size):
                heights[k] = (
                    (end[0] - x) * (old[k, 1] - y) - (end[1] - y) * (old[k, 0] - x)
                ) / turn
            for k in range(min(size, 8)):
                after = (k + 1) % size
                if heights[k] >= -1e-13:
                    new[kept, 0], new[kept, 1], kept = old[k, 0], old[k, 1], kept + 1
                if (
                    min(heights[k], heights[after]) < -1e-13
                    and max(heights[k], heights[after]) > 1e-13
                ):
                    share = heights[k] / (heights[k] - heights[after])
                    for axis in range(2):
                        new[kept, axis] = old[k, axis] + share * (old[after, axis] - old[k, axis])
                    kept += 1
            old, new, size = new, old, kept
        for k in range(1, min(size, 8) - 1):
            for axis in range(2):
                triangles[count, 0, axis] = old[0, axis]
                triangles[count, 1, axis], triangles[count, 2, axis] = (
                    old[k, axis],
                    old[k + 1, axis],
                )
            owners[count], count = pair, count + 1
    return count


def _overlaps(windows: Array, polygons: Array) -> tuple[Array, Array]:
    """Return the simplices that make up the overlaps, and the pair that each is of."""
    if windows.shape[2] == 1:
        low = np.maximum(windows.min(axis=1), polygons.min(axis=1))
        high = np.maximum(np.minimum(windows.max(axis=1), polygons.max(axis=1)), low)
        return np.arange(len(low)), np.stack([low, high], axis=1)
    owners, triangles = np.empty(6 * len(windows), int), np.empty((6 * len(windows), 3, 2))
    count = _clip(np.ascontiguousarray(windows), np.ascontiguousarray(polygons), owners, triangles)
    return owners[:count], triangles[:count]


def _rule(kind: CellKind, *polygons: Array) -> tuple[Array, Array]:
    """A quadrilateral that is no parallelogram has no polynomial inverse, and needs many points."""
    if kind.simplex:
        return kind.linear.quadrature(3)
    twist = max(abs(p[:, 0] - p[:, 1] + p[:, 2] - p[:, 3]).max(initial=0) for p in polygons)
    points, weights = KINDS["quad"].quadrature(4 if twist < 1e-6 else 8)
    return points * np.column_stack([np.ones(len(points)), 1 - points[:, 0]]), weights * (
        1 - points[:, 0]
    )


def _local(corners: Array, points: Array) -> tuple[Array, Array]:
    """Invert the map from a facet's own coordinates; return them, and the map's determinant."""
    rest, along = points - corners[:, :1], corners[:, 1:2] - corners[:, :1]
    if corners.shape[2] == 1:
        return rest / along, abs(along[..., 0])
    across, local = corners[:, -1:] - corners[:, :1], np.full(points.shape, 0.5)
    twist = corners[:, 2:3] - corners[:, 1:2] - across if corners.shape[1] == 4 else 0 * across
    for _ in range(6 if abs(twist).max(initial=0) > 1e-13 else 1):
        s, t = local[..., :1], local[..., 1:]
        (a, c), (b, d), (x, y) = (
            np.moveaxis(v, 2, 0)
            for v in (
                along + t * twist,
                across + s * twist,
                rest - s * along - t * (across + s * twist),
            )
        )
        local = (
            local + np.stack([d * x - b * y, a * y - c * x], axis=2) / (a * d - b * c)[..., None]
        )
    return local, abs(a * d - b * c)


def segments_of(surface: Surface, against: Surface) -> Iterator[Segments]:
    """Project the facets of `against` on to the planes of those that they face."""
    if not (len(surface.facets) and len(against.facets)):
        return
    own, other = _Facets(surface), _Facets(against)
    first, second = _pairs(own, other)
    normals, origins = own.normals[first], own.centres[first, None]
    edges = own.corners[first, 1] - own.corners[first, 0]
    axes = [unit_vectors(edges - normals * (edges * normals).sum(axis=1, keepdims=True))]
    axes += [np.cross(normals, axes[0])] if normals.shape[1] == 3 else []
    frames = np.stack(axes, axis=2) / own.radii[first, None, None]
    windows, polygons = (
        (own.corners[first] - origins) @ frames,
        (other.corners[second] - origins) @ frames,
    )
    owners, simplices = _overlaps(windows, polygons)
    sizes = abs(np.linalg.det(simplices[:, 1:] - simplices[:, :1]))
    owners, simplices, sizes = owners[sizes > 1e-13], simplices[sizes > 1e-13], sizes[sizes > 1e-13]
    points, weights = _rule(surface.kind, windows[owners], polygons[owners])
    for start in range(0, len(owners), count := _POINTS_AT_ONCE // len(weights)):
        pairs, corners = owners[start : start + count], simplices[start : start + count]
        places = corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
        local, stretch = _local(windows[pairs], places)
        areas = sizes[start : start + count, None] * weights / stretch
        yield Segments(
            first[pairs], second[pairs], local, _local(polygons[pairs], places)[0], areas
        )
