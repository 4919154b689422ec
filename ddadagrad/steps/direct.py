"""The direct step: minimise a level's quadratic model over its whole box."""

import numpy as np

from ddadagrad.core.box import take_step
from ddadagrad.core.level import Level
from ddadagrad.direct.solver import BoxSolver
from ddadagrad.parallel.launch import one_thread
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.cholesky import CostEstimate
from ddadagrad.sparse.gathered import Gathering
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix


class DirectStep:
    """The first of the ranks that share the level factorises it."""

    def __init__(
        self, graph: Graph, layout: Layout, rounds: int, *, projected: bool = False
    ) -> None:
        self._gathering = Gathering(graph, layout)
        self.solver = (
            BoxSolver(self._gathering.upper, rounds, layout.block, projected=projected)
            if layout.team.rank == 0
            else None
        )
        self.cost = layout.team.broadcast(
            self.solver.analysis.cost if self.solver else CostEstimate(0, 0, 0)
        )
        self._matrix: tuple[BlockMatrix, int] | None = None

    def __call__(self, level: Level) -> None:
        """Take the step."""
        matrix, x = level.matrix, level.x
        if self._matrix != (matrix, matrix.version):
            self._matrix, values = (matrix, matrix.version), self._gathering.values(matrix)
            if self.solver:
                self.solver.set_matrix(values)
        vectors = self._gathering.gather(x, level.gradient(), level.lower - x, level.upper - x)
        with one_thread():
            step = self.solver.step(*vectors) if self.solver else np.empty(0)
        take_step(level, self._gathering.scatter(step))
