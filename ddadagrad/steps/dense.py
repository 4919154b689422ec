"""The direct step for a dense matrix, which has no use for coarse levels or sparse storage."""

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.core.box import take_step
from ddadagrad.core.level import Level
from ddadagrad.core.model import Curvature
from ddadagrad.direct.box_qp import BoxProblem, minimiser, on_sides
from ddadagrad.direct.systems import DenseSystem, IndefiniteError

# Active sets get this many rounds before the interior point takes over.
_ROUNDS = 12


class DenseStep(Curvature):
    """Both the level's curvature and its step. Every rank holds the whole matrix."""

    constant = True
    matrix = None

    def __init__(self, matrix: Array) -> None:
        self._scale = np.sqrt(abs(matrix.diagonal()))
        self._scale[self._scale == 0] = 1.0
        self._system = DenseSystem(matrix / self._scale / self._scale[:, None])

    def update(self, x: Vector, stiffening: float = 0.0) -> None:
        """Leave the matrix as it is."""

    def write_scaling(self, out: Vector, spare: Vector) -> None:
        """Write the inverse of Gershgorin's bound."""
        out[:] = 1 / (self._scale**2 * abs(self._system.matrix).sum(axis=1).clip(min=1))

    def __call__(self, level: Level) -> None:
        """Take the step."""
        below, above, scale = level.lower - level.x, level.upper - level.x, self._scale
        problem = BoxProblem(level.gradient() / scale, below * scale, above * scale)
        try:
            with np.errstate(all="ignore"):
                step = minimiser(self._system, problem, problem.sides(), _ROUNDS)
        except IndefiniteError:
            return
        take_step(level, on_sides(problem.sides_at(step), below, above, step / scale))
