"""An obstacle that a force drives: its formula, moved along that force."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.errors import InputError
from ddadagrad.fem.problem import Condition
from ddadagrad.mesh.fields import Formula


@dataclass(frozen=True, eq=False)
class _Moved(Formula):
    """A body that goes evenly from one travel to another, within a span of t."""

    body: Formula
    direction: tuple[float, ...]
    span: tuple[float, float]
    travels: Vector
    time: Any

    def at(self, time: float) -> "_Moved":
        return replace(self, body=self.body.at(time), time=time)

    def __call__(self, x: Array, y: Array, z: Array, spacing: float = math.inf) -> Any:
        travel = np.interp(self.time, self.span, self.travels)
        along_x, along_y, along_z = (*self.direction, 0.0)[:3]
        return self.body(x - travel * along_x, y - travel * along_y, z - travel * along_z, spacing)


def driven(
    obstacle: Condition, dimension: int, span: tuple[float, float], travels: Vector
) -> Condition:
    """Return an obstacle within an increment, given its travels at the two ends of that."""
    if not (obstacle.direction and isinstance(obstacle.values, Formula)):
        return obstacle
    if (count := len(obstacle.direction)) != dimension:
        raise InputError(f"{obstacle.title}: force needs {dimension} values, not {count}")
    moved = _Moved(obstacle.values, obstacle.direction, span, travels.copy(), span[1])
    return replace(obstacle, values=moved)
