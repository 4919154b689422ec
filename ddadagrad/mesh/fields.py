"""Values that a problem gives as a number, or as a function of x, y and z."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.mesh.mesh import Mesh


class Formula(ABC):
    """A field that compares coordinates, and so must know how exact they are."""

    @abstractmethod
    def __call__(self, x: Array, y: Array, z: Array, spacing: float = math.inf) -> Any:
        """Evaluate on a mesh whose shortest edge is `spacing`."""

    @abstractmethod
    def at(self, time: float) -> "Formula":
        """Give t a value. A formula without t is returned as it is."""


Field = float | Callable[[Array, Array, Array], Any]


@dataclass(frozen=True)
class Schedule:
    """Stands in a problem for anything that depends on t, until `at` has given t a value."""

    at: Callable[[float], Any]


def scheduled(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return a `Schedule` of a function whose last argument is t, typed to fit any place."""
    return Schedule(partial(function, *arguments))


def sampled(field: Field, mesh: Mesh, points: Array) -> Array:
    """Evaluate a field at some points of a mesh."""
    shape = points.shape[:-1]
    z = points[..., 2] if mesh.dimension == 3 else np.broadcast_to(mesh.height, shape)
    try:
        with np.errstate(all="ignore"):
            more = (mesh.spacing,) if isinstance(field, Formula) else ()
            values = field(points[..., 0], points[..., 1], z, *more) if callable(field) else field
        return np.broadcast_to(np.asarray(values, dtype=float), shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"expected a number, or a function of arrays x, y, z: {error}") from error


def require(sound: Array, values: Array, points: Array | None, demand: str) -> None:
    """Refuse the first value that is not sound, and say where it is."""
    if not np.all(sound):
        first = np.unravel_index(np.argmin(sound), np.shape(sound))
        place = "" if points is None else ", ".join(f"{t:.6g}" for t in points[first])
        raise InputError(f"{demand}, but is {values[first]:.6g}" + (place and f" at ({place})"))
