"""Step 3 between two grids: restrict the gradient, weights and bounds; prolong the step."""

import math
from functools import cached_property

import numpy as np

from ddadagrad.arrays import Mask, Vector, allocate
from ddadagrad.core.box import take_step
from ddadagrad.core.level import Level
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout
from ddadagrad.simd.access import gather, load, prefetch_bundle, write
from ddadagrad.simd.lanes import everywhere, where
from ddadagrad.sparse.block_kernels import Block, Rows
from ddadagrad.sparse.matrix import BlockMatrix
from ddadagrad.sparse.transfer import Transfer

Four = tuple[Vector, Vector, Vector, Vector]
_AHEAD = 64  # bundles


@kernel
def _restrict(
    children: Rows,
    block: Block,
    free: Mask,
    row_sums: Vector | None,
    x: Vector,
    fine: Four,
    coarse: Four,
) -> None:
    (starts, nodes, shares), (g, weights, lower, upper), size = children, fine, len(block)
    for s in range(len(starts) - 1):
        for a in range(size):
            slope = weight = everywhere(0.0)
            below, above = everywhere(-math.inf), everywhere(math.inf)
            for k in range(starts[s], starts[s + 1]):
                prefetch_bundle(x, nodes, k + _AHEAD, size)
                prefetch_bundle(g, nodes, k + _AHEAD, size)
                prefetch_bundle(weights, nodes, k + _AHEAD, size)
                prefetch_bundle(lower, nodes, k + _AHEAD, size)
                prefetch_bundle(upper, nodes, k + _AHEAD, size)
                share, here = load(shares, k), gather(x, nodes, k, size, a)
                counts = share * gather(free, nodes, k, size, a)
                spread = everywhere(1.0) if row_sums is None else gather(row_sums, nodes, k, 1, 0)
                down = (gather(lower, nodes, k, size, a) - here) / spread
                up = (gather(upper, nodes, k, size, a) - here) / spread
                weight += share * gather(weights, nodes, k, size, a)
                slope += where(counts, share * gather(g, nodes, k, size, a), 0.0)
                below = max(below, where(counts, down, -math.inf))
                above = min(above, where(counts, up, math.inf))
            write(coarse[0], s, size, a, slope)
            write(coarse[1], s, size, a, weight)
            write(coarse[2], s, size, a, below)
            write(coarse[3], s, size, a, above)


class LevelTransfer:
    """A transfer between two layouts. Its rows are zero for variables that are not `free`.

    R is Pᵀ with each row scaled to sum to one, or with all rows scaled alike, as the paper's is.
    """

    def __init__(self, transfer: Transfer, fine: Layout, coarse: Layout, restriction: str) -> None:
        self.transfer, self.fine, self.coarse = transfer, fine, coarse
        self.children = transfer.transposed(fine.owned_nodes, coarse.nodes)
        self.block: Block = (0,) * fine.block
        # The kernels take the `plain` rows, which here are all the free ones.
        self.free = self.plain = np.ones(fine.size, dtype=bool)
        # Every rank holds a small coarse level whole, and an allreduce joins their shares of it.
        self.gathers = fine.team.size > coarse.team.size
        ones = allocate(max(fine.size, coarse.nodes))
        ones.fill(1.0)
        row_sums = transfer.apply(ones[: coarse.nodes], 1)
        self._row_sums = row_sums if row_sums.max(initial=0) > 1 + 1e-14 else None
        mass = self.summed(ones[: fine.size])
        if restriction == "scaled":
            mass[:] = coarse.team.reduce(np.array([mass.max(initial=0)]), np.maximum)
        self._scale = 1 / np.where(mass > 0, mass, np.inf)
        self._childless = np.flatnonzero(mass == 0)

    @cached_property
    def plain_rows(self) -> tuple[Rows, Rows]:
        """Pᵀ and P in plain compressed rows, for products with blocks."""
        return self.children.all_rows(), self.transfer.all_rows()

    def note_free(self) -> None:
        """Follow a change of `free`."""

    def mark_other_rows(self, stale: Mask) -> None:
        """Mark the coarse rows to which rows that are not plain add."""

    def add_other_rows(self, source: BlockMatrix, product: BlockMatrix) -> None:
        """Add their share of the Galerkin product."""

    def _restrict_others(self, parent: Level, coarse: Four) -> None:
        pass

    def _prolong_others(self, step: Vector, out: Vector) -> None:
        pass

    def summed(self, vector: Vector) -> Vector:
        """Return Pᵀ·vector."""
        total = self.children.apply(vector, self.fine.block)
        if self.gathers:
            self.fine.team.reduce(total)
        self.coarse.add_up(total)
        return total

    def averaged(self, vector: Vector) -> Vector:
        """Return R·vector."""
        return self.summed(vector) * self._scale

    def restrict(self, parent: Level, child: Level) -> None:
        """Give the child Pᵀg, Rw, and bounds on its step that keep the parent feasible."""
        fine = parent.g, parent.weights, parent.lower, parent.upper
        g, weights, lower, upper = coarse = child.g, child.weights, child.lower, child.upper
        _restrict(
            self.children.rows, self.block, self.plain, self._row_sums, parent.x, fine, coarse
        )
        self._restrict_others(parent, coarse)
        if self.gathers:
            g[:], weights[:] = self.fine.team.reduce(np.stack([g, weights]))
            lower[:], upper[:] = self.fine.team.reduce(np.stack([lower, -upper]), np.maximum)
            upper *= -1
        self.coarse.combine(
            [(g, np.add), (weights, np.add), (lower, np.maximum), (upper, np.minimum)]
        )
        weights *= self._scale
        weights[self._childless] = 1.0
        child.restart(evaluated=True)

    def prolong(self, parent: Level, step: Vector) -> None:
        """Move the parent by P·step."""
        (fine_step,) = parent.scratch(1)
        self.transfer.apply(step, self.fine.block, self.plain, fine_step)
        self._prolong_others(step, fine_step)
        take_step(parent, fine_step)
        # Copies of a node are moved alike but for round-off, which must not build up.
        self.fine.update_ghosts(parent.x)
