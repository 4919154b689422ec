"""Paint nodal values on triangles into an image. Matplotlib would take seconds on a fine mesh."""

import math

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.jit import kernel

_PIXELS = 600


@kernel
def _fill(xs: Vector, ys: Vector, triangles: Array, values: Vector, image: Array) -> None:
    """Pixels have their centres at whole coordinates."""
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
                if s >= -1e-9 and t >= -1e-9 and s + t <= 1 + 1e-9:
                    rise = s * (values[b] - values[a]) + t * (values[c] - values[a])
                    image[row, column] = values[a] + rise


def painted(points: Array, triangles: Array, values: Array) -> tuple[Array, list[float]]:
    """Return an image, NaN where it is bare, and its extent. Later triangles cover earlier ones."""
    used = np.zeros(len(points), dtype=bool)
    used[triangles] = True
    used &= np.isfinite(points).all(axis=1)
    scaled, extent = [], []
    for axis in points.T:
        low, high = (axis[used].min(), axis[used].max()) if used.any() else (0.0, 1.0)
        span = (high - low) or 1.0
        scaled.append(np.where(used, (axis - low) / span * (_PIXELS - 1), math.nan))
        extent += [low, low + span]
    image = np.full((_PIXELS, _PIXELS), math.nan)
    _fill(scaled[0], scaled[1], np.ascontiguousarray(triangles), values.astype(float), image)
    return image, extent
