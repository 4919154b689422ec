"""The direct step: minimise a level's quadratic model over its whole box."""

import numpy as np

from ddadagrad.core.box import take_step
from ddadagrad.core.level import Level
from ddadagrad.direct.factorisation import Factorisation
from ddadagrad.direct.solver import BoxSolver
from ddadagrad.parallel.launch import one_thread
from ddadagrad.sparse.matrix import BlockMatrix


class DirectStep:
    """A Taylor step that goes to the minimiser of gᵀs + ½sᵀBs within the level's box.

    `factorisation` is for the level's graph and layout. `rounds` and `projected` are `BoxSolver`'s.
    """

    def __init__(
        self, factorisation: Factorisation, rounds: int, *, projected: bool = False
    ) -> None:
        self.factorisation, self.cost = factorisation, factorisation.cost
        # A rank that holds no part of the factor only sends its vectors and receives its step.
        self.solver = None
        if factorisation.team is not None:
            self.solver = BoxSolver(factorisation, rounds, projected=projected)
        # The matrix that the factorisation last took, and its version at that time.
        self._matrix: tuple[BlockMatrix, int] | None = None

    def set_matrix(self, matrix: BlockMatrix) -> None:
        """Hand B to the factorisation, unless it has these values already."""
        if self._matrix != (matrix, matrix.version):
            self._matrix = matrix, matrix.version
            if self.factorisation.set_matrix(matrix) and self.solver:
                self.solver.matrix_changed()

    def __call__(self, level: Level) -> None:
        """Take the step."""
        x, factorisation = level.x, self.factorisation
        self.set_matrix(level.matrix)
        vectors = factorisation.from_layout(x, level.gradient(), level.lower - x, level.upper - x)
        with one_thread():
            step = self.solver.step(*vectors) if self.solver else np.empty(0)
        take_step(level, factorisation.to_layout(step))
