"""Coarse levels as subspaces, with a Galerkin model or a tau-corrected rediscretised one."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from ddadagrad.arrays import Box, Mask, Vector, allocate
from ddadagrad.core.level import Level, Overlap
from ddadagrad.core.model import Model
from ddadagrad.core.work import WorkCount
from ddadagrad.jit import kernel
from ddadagrad.methods.method import Method
from ddadagrad.parallel.layout import Layout
from ddadagrad.simd.bundles import slice_count
from ddadagrad.simd.lanes import LANES
from ddadagrad.sparse.border import ghost_rows
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix
from ddadagrad.steps.overlapped import is_overlapped
from ddadagrad.subspaces.galerkin import GalerkinProduct
from ddadagrad.subspaces.grids import DiscreteProblem
from ddadagrad.subspaces.level_transfer import LevelTransfer
from ddadagrad.subspaces.models import Quadratic, Shifted


@kernel
def _find_free(
    x: Vector, lower: Vector, upper: Vector, truncate: bool, free: Mask, switched: Mask
) -> None:
    for i in range(len(x)):
        now = (lower[i] < x[i]) & (x[i] < upper[i]) if truncate else lower[i] < upper[i]
        switched[i] = now != free[i]
        free[i] = now


class CoarseLevel:
    """What the two kinds of coarse level share: a `Level`, and the `link` to the one above it."""

    parts = 1
    # Whether the level cycles more than once a call.
    repeats = False

    def __init__(self, link: LevelTransfer, model: Model, tally: WorkCount, method: Method) -> None:
        self.link, self.method = link, method
        self.level = Level(link.coarse, model, tally, scaled=method.scales_variables)
        self.level.scaling.fill(1.0)

    def _in_units_of(self, parent: Level) -> Level:
        level = self.level
        if level.scaled:
            # A coarse variable gathers many fine gradients, which must not pass for one large one.
            level.unit = parent.unit * (parent.layout.total / level.layout.total) ** 2
        return level


class GalerkinLevel(CoarseLevel):
    """A coarse level whose model is the parent's quadratic model, on the range of P.

    `untruncated` is PᵀBP with all variables free, if that is known without a product. `rings` is
    that of the level's grid.
    """

    def __init__(
        self,
        link: LevelTransfer,
        graph: Graph,
        tally: WorkCount,
        method: Method,
        untruncated: BlockMatrix | None = None,
        rings: int = 1,
    ) -> None:
        self.product = GalerkinProduct(link, graph, untruncated)
        self.model = Quadratic(self.product.matrix, allocate(link.coarse.size))
        super().__init__(link, self.model, tally, method)
        self.level.curvature, self.level.needs_guard = self.model, False
        self.level.starts_at_zero = True
        self._matrix_changed = True
        # Products with blocks cost so much more than an exchange that repeating them would not pay.
        if rings > 1 and link.coarse.team.size > 1 and link.coarse.block == 1:
            self._alone = self.model.part(None, Layout(link.coarse.keys))
            self._ghost_rows = ghost_rows(self.product.matrix)
            self.level.overlap = Overlap(self._alone, rings)
        # The fine variables that the last projection has freed or truncated.
        self._switched = np.zeros(
            slice_count(link.fine.nodes) * LANES * link.fine.block, dtype=bool
        )

    def project(self, matrix: BlockMatrix, x: Vector, box: Box, *, truncate: bool) -> None:
        """Bring the model's matrix up to date with the parent's, and with its free variables."""
        block, switched = self.link.fine.block, self._switched
        _find_free(x, *box, truncate, self.link.free, switched)
        self.link.update_truncation()
        if block > 1:
            switched = reduce(np.logical_or, (switched[k::block] for k in range(block)))
        self._matrix_changed |= self.product.renew(matrix, switched)

    def restrict(self, parent: Level) -> Iterator[Level]:
        """Yield the coarse level, whose variables are corrections."""
        level, method = self.level, self.method
        if not parent.scaled:  # its own steps have no use for B, so nothing else renews it
            parent.renew_curvature()
        box = parent.lower, parent.upper
        self.project(parent.matrix, parent.x, box, truncate=method.settings.truncation)
        self.link.restrict(parent, level)
        level.x.fill(0.0)
        self.model.offset[:] = level.g
        if self._matrix_changed and level.overlap and is_overlapped(level.schedule):
            self._ghost_rows.exchange([self.product.matrix.values], [None])
            self._alone.write_scaling(level.scaling, *level.scratch(1))
        elif self._matrix_changed and level.scaled:
            level.renew_curvature()
        if self._matrix_changed and method.linearises_cycles and not self.repeats:
            # Smoothing only chooses a direction, so single precision does, at half the traffic. A
            # second cycle would solve for that round-off, which can outweigh a body's bending.
            level.model = Quadratic(self.product.matrix.rounded(), self.model.offset)
        self._matrix_changed = False
        yield self._in_units_of(parent)

    def prolong(self, parent: Level, moved: int) -> bool:
        """Add the correction to the parent's iterate."""
        if moved:
            self.link.prolong(parent, self.level.x)
        return moved > 0


class RediscretisedLevel(CoarseLevel):
    """A coarse level whose model is the problem on that grid, tau-corrected or plain."""

    def __init__(
        self, link: LevelTransfer, problem: DiscreteProblem, tally: WorkCount, method: Method
    ) -> None:
        self.model = Shifted(problem.model, link.coarse.size)
        super().__init__(link, self.model, tally, method)
        self.level.curvature = problem.curvature
        self._fixed = np.flatnonzero(problem.lower == problem.upper)
        self._fixed_values = problem.lower[self._fixed]
        self._start = np.empty(link.coarse.size)

    def restrict(self, parent: Level) -> Iterator[Level]:
        """Yield the coarse level, started at Rx with its own boundary values."""
        level = self.level
        self.link.restrict(parent, level)
        self._start = self.link.averaged(parent.x)
        self._start[self._fixed] = self._fixed_values
        level.x[:] = self._start
        level.lower += self._start
        level.upper += self._start
        if self.method.settings.coarse_model == "tau":
            self.model.match(level)
        else:
            level.restart(evaluated=False)
        if level.scaled:
            level.renew_curvature()
        yield self._in_units_of(parent)

    def prolong(self, parent: Level, moved: int) -> bool:
        """Add the coarse level's displacement to the parent's iterate."""
        if moved:
            self.link.prolong(parent, self.level.x - self._start)
        return moved > 0
