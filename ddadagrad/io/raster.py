"""Find which triangle each pixel shows. Matplotlib would take seconds on a fine mesh."""

import math
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.jit import kernel

_PIXELS = 1000


@kernel
def _fill(
    xs: Vector, ys: Vector, heights: Vector, triangles: Array, shown: Array, at: Array
) -> None:
    """Pixels have their centres at whole coordinates. `at` holds s, t and the highest height."""
    for k in range(len(triangles)):
        a, b, c = triangles[k, 0], triangles[k, 1], triangles[k, 2]
        bx, by, cx, cy = xs[b] - xs[a], ys[b] - ys[a], xs[c] - xs[a], ys[c] - ys[a]
        area = bx * cy - by * cx
        if not abs(area) < math.inf:
            continue
        left, right = min(xs[a], xs[b], xs[c]), max(xs[a], xs[b], xs[c])
        for row in range(int(min(ys[a], ys[b], ys[c])), int(max(ys[a], ys[b], ys[c])) + 1):
            for column in range(int(left), int(right) + 1):
                x, y = column - xs[a], row - ys[a]
                s, t = (x * cy - y * cx) / area, (bx * y - by * x) / area
                height = heights[a] + s * (heights[b] - heights[a]) + t * (heights[c] - heights[a])
                if min(s, t, 1 - s - t) >= -1e-9 and height > at[2, row, column]:
                    shown[row, column], at[0, row, column], at[1, row, column] = k, s, t
                    at[2, row, column] = height


class Raster(NamedTuple):
    """For each pixel: the triangle that it shows, or -1; the place in that; and its height."""

    triangles: Array
    shown: Array
    at: Array
    extent: list[float]

    @classmethod
    def of(cls, points: Array, triangles: Array) -> "Raster":
        """Look down the third axis of the points."""
        used = np.zeros(len(points), dtype=bool)
        used[triangles] = True
        used &= np.isfinite(points).all(axis=1)
        seen = points[used, :2] if used.any() else np.eye(2)
        pixel = (np.ptp(seen, axis=0).max() or 1.0) / _PIXELS
        low, sizes = seen.min(axis=0) - 2 * pixel, (np.ptp(seen, axis=0) / pixel).astype(int) + 6
        xs, ys = np.where(used, (points[:, :2] - low).T / pixel, math.nan).copy()
        shown, at = np.full(sizes[::-1], -1), np.full((3, *sizes[::-1]), -1e300)
        _fill(xs, ys, points[:, 2] / pixel, np.ascontiguousarray(triangles), shown, at)
        return cls(
            triangles, shown, at, np.column_stack([low, low + sizes * pixel]).ravel().tolist()
        )

    def values(self, nodal: Array) -> Array:
        """Return an image of nodal values, with NaN where it is bare."""
        covered, image = self.shown >= 0, np.full(self.shown.shape, math.nan)
        (a, b, c), (s, t, _) = nodal[self.triangles[self.shown[covered]]].T, self.at[:, covered]
        image[covered] = a + s * (b - a) + t * (c - a)
        return image
