"""Coordinate systems in which files may give their nodes. Angles are in degrees."""

from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.errors import InputError


def unit(vector: Vector) -> Vector:
    """Scale an axis to length one."""
    length = np.linalg.norm(vector)
    if not 0 < length < np.inf:
        raise InputError("its points coincide or lie in a line, and so give no axis")
    return vector / length


def from_cylindrical(places: Array) -> Array:
    """Convert radius, angle and height."""
    radius, angle = places[:, 0], np.radians(places[:, 1])
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), places[:, 2]])


def from_spherical(radius: Vector, longitude: Vector, latitude: Vector) -> Array:
    """Convert a distance and two angles."""
    rise = np.radians(latitude)
    return from_cylindrical(
        np.column_stack([radius * np.cos(rise), longitude, radius * np.sin(rise)])
    )


class Frame(NamedTuple):
    """An origin, and three axes as rows."""

    origin: Vector = np.zeros(3)
    axes: Array = np.eye(3)

    @classmethod
    def along(cls, origin: Vector, x: Vector, z: Vector) -> "Frame":
        """Take z as it points, and x as nearly as z allows."""
        y = unit(np.cross(z, x))
        return cls(origin, np.array([np.cross(y, unit(z)), y, unit(z)]))

    @classmethod
    def turned(cls, start: Vector, end: Vector, degrees: float) -> "Frame":
        """Turn the global frame about the line through two points, by Rodrigues's formula."""
        axis, cosine, sine = (
            unit(end - start),
            np.cos(np.radians(degrees)),
            np.sin(np.radians(degrees)),
        )
        axes = (
            cosine * np.eye(3)
            + sine * np.cross(axis, np.eye(3))
            + (1 - cosine) * np.outer(axis, axis)
        )
        axes = np.where(abs(axes) < 1e-15, 0.0, axes)
        return cls(start - start @ axes, axes)

    def placed(self, points: Array) -> Array:
        """Return the global coordinates of points that are given in this frame."""
        return self.origin + points @ self.axes
