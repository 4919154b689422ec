"""Values that a problem gives as a number, or as a function of x, y and z."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.fem.mesh import Mesh

Field = float | Callable[[Array, Array, Array], Any]


def sampled(field: Field, mesh: Mesh, points: Array) -> Array:
    """Evaluate a field at some points of a mesh."""
    if callable(field):
        z = (
            points[..., 2]
            if mesh.dimension == 3
            else np.broadcast_to(mesh.height, points.shape[:-1])
        )
        with np.errstate(all="ignore"):
            field = field(points[..., 0], points[..., 1], z)
    return np.broadcast_to(np.asarray(field, dtype=float), points.shape[:-1])


def require(sound: Array, values: Array, points: Array | None, demand: str) -> None:
    """Refuse the first value that is not sound, and say where it is."""
    if not np.all(sound):
        first = np.unravel_index(np.argmin(sound), np.shape(sound))
        place = "" if points is None else ", ".join(f"{t:.6g}" for t in points[first])
        raise InputError(f"{demand}, but is {values[first]:.6g}" + (place and f" at ({place})"))
