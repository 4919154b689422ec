"""Transfers between two grids: restrict the gradient, weights and bounds, and prolong the step.

This is Step 3 of the paper's algorithm, where the subspace is a coarse level.
"""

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

# A level's gradient, weights, lower bounds and upper bounds.
LevelVectors = tuple[Vector, Vector, Vector, Vector]
# How many bundles of Pᵀ ahead the restriction prefetches fine values. It gathers from five vectors
# by index, which the hardware cannot foresee, so it asks early enough to hide the memory's latency.
_PREFETCH_DISTANCE = 64


@kernel
def _restrict(
    children: Rows,
    block: Block,
    free: Mask,
    row_sums: Vector | None,
    x: Vector,
    fine: LevelVectors,
    coarse: LevelVectors,
) -> None:
    """Restrict all four vectors in one pass over Pᵀ, whose storage is sliced ELLPACK.

    A coarse variable's step is bounded by the least distance to a bound among its free children,
    each divided by the sum of that child's row of P. No prolonged step can then leave the fine box.
    """
    starts, nodes, entries = children
    g, weights, lower, upper = fine
    size = len(block)
    for s in range(len(starts) - 1):
        for axis in range(size):
            slope = weight = everywhere(0.0)
            below, above = everywhere(-math.inf), everywhere(math.inf)
            for k in range(starts[s], starts[s + 1]):
                prefetch_bundle(x, nodes, k + _PREFETCH_DISTANCE, size)
                prefetch_bundle(g, nodes, k + _PREFETCH_DISTANCE, size)
                prefetch_bundle(weights, nodes, k + _PREFETCH_DISTANCE, size)
                prefetch_bundle(lower, nodes, k + _PREFETCH_DISTANCE, size)
                prefetch_bundle(upper, nodes, k + _PREFETCH_DISTANCE, size)
                entry, here = load(entries, k), gather(x, nodes, k, size, axis)
                # This is zero in the lanes that are padding, and in those whose child is not free.
                truncated = entry * gather(free, nodes, k, size, axis)
                row_sum = everywhere(1.0) if row_sums is None else gather(row_sums, nodes, k, 1, 0)
                down = (gather(lower, nodes, k, size, axis) - here) / row_sum
                up = (gather(upper, nodes, k, size, axis) - here) / row_sum
                weight += entry * gather(weights, nodes, k, size, axis)
                slope += where(truncated, entry * gather(g, nodes, k, size, axis), 0.0)
                below = max(below, where(truncated, down, -math.inf))
                above = min(above, where(truncated, up, math.inf))
            write(coarse[0], s, size, axis, slope)
            write(coarse[1], s, size, axis, weight)
            write(coarse[2], s, size, axis, below)
            write(coarse[3], s, size, axis, above)


class LevelTransfer:
    """The prolongation P and the restriction R between a fine and a coarse layout.

    Attributes:
        transfer: P, with a row for each of this rank's fine nodes, ghosts included.
        children: Pᵀ, with columns for the owned fine nodes only, so that each is counted once.
        free: (fine.size,) the fine variables whose rows of P are not truncated to zero. Whoever
            changes it must call `update_truncation`.
        plain: (fine.size,) the free variables whose rows the kernels apply. Here those are all of
            them. A subclass may keep some rows to itself, and apply them in the `other_rows` hooks.
        coarse_is_replicated: whether every rank holds the whole coarse level, as it does a small
            one. An allreduce then sums the ranks' contributions to it.
    """

    def __init__(self, transfer: Transfer, fine: Layout, coarse: Layout, restriction: str) -> None:
        """Transpose P, and scale R. Collective.

        R is Pᵀ with each row scaled to sum to one. If `restriction` is "scaled", all rows are
        instead divided by the largest sum, as in the paper.
        """
        self.transfer, self.fine, self.coarse = transfer, fine, coarse
        self.children = transfer.transposed(fine.owned_nodes, coarse.nodes)
        # A tuple's length is part of its type, so kernels are compiled for each block size.
        self.block: Block = (0,) * fine.block
        self.free = self.plain = np.ones(fine.size, dtype=bool)
        self.coarse_is_replicated = fine.team.size > coarse.team.size
        ones = allocate(max(fine.size, coarse.nodes))
        ones.fill(1.0)
        # The bounds need P's row sums only if some exceed one by more than round-off.
        row_sums = transfer.apply(ones[: coarse.nodes], 1)
        self._row_sums = row_sums if row_sums.max(initial=0) > 1 + 1e-14 else None
        column_sums = self.children.apply(ones[: fine.size], fine.block)
        self._has_children = column_sums[:: fine.block] > 0
        self._add_up(column_sums)
        if restriction == "scaled":
            column_sums[:] = coarse.team.reduce(np.array([column_sums.max(initial=0)]), np.maximum)
        self._scale = 1 / np.where(column_sums > 0, column_sums, np.inf)
        self._childless = np.flatnonzero(column_sums == 0)

    @cached_property
    def plain_rows(self) -> tuple[Rows, Rows]:
        """Pᵀ and P in compressed sparse rows, which products with block matrices need."""
        return self.children.all_rows(), self.transfer.all_rows()

    def reached_nodes(self) -> Mask:
        """Mark the coarse nodes to whose Galerkin rows this rank may add, whatever is truncated."""
        reached = self._has_children.copy()
        self.mark_other_rows(reached)
        return reached

    def update_truncation(self) -> None:
        """Bring `plain` up to date with `free`. Here they are the same array."""

    def plain_product(self, source: BlockMatrix) -> tuple[BlockMatrix, Mask]:
        """Return the matrix of blocks that the kernel projects, and the rows of P that it uses."""
        return source, self.plain

    def mark_other_rows(self, stale: Mask, switched: Mask | None = None) -> None:
        """Mark the Galerkin rows that the `switched` fine nodes, or any, reach by other rows."""

    def add_other_rows(self, stale: Mask, product: BlockMatrix) -> None:
        """Add to the stale rows of this rank's part of PᵀBP the terms that the kernel left out."""

    def _restrict_other_rows(self, parent: Level, coarse: LevelVectors) -> None:
        """Add to the coarse gradient, and tighten the coarse bounds, for rows not plain."""

    def _prolong_other_rows(self, step: Vector, out: Vector) -> None:
        """Write the entries of P·step whose rows are not plain."""

    def summed(self, vector: Vector) -> Vector:
        """Return Pᵀ·vector, without truncation. Collective.

        `vector` has shape (fine.size,), and only its owned entries count. The result has shape
        (coarse.size,), with ghosts up to date.
        """
        total = self.children.apply(vector, self.fine.block)
        self._add_up(total)
        return total

    def _add_up(self, coarse: Vector) -> None:
        if self.coarse_is_replicated:
            self.fine.team.reduce(coarse)
        self.coarse.add_up(coarse)

    def averaged(self, vector: Vector) -> Vector:
        """Return R·vector. Collective, with shapes as in `summed`."""
        return self.summed(vector) * self._scale

    def restrict(self, parent: Level, child: Level) -> None:
        """Give the child Pᵀg, Rw, and bounds on its step that keep the parent feasible.

        Collective. The parent's gradient must be that of its iterate.
        """
        fine = parent.g, parent.weights, parent.lower, parent.upper
        g, weights, lower, upper = coarse = child.g, child.weights, child.lower, child.upper
        _restrict(
            self.children.rows, self.block, self.plain, self._row_sums, parent.x, fine, coarse
        )
        self._restrict_other_rows(parent, coarse)
        if self.coarse_is_replicated:
            g[:], weights[:] = self.fine.team.reduce(np.stack([g, weights]))
            # With the upper bounds negated, one allreduce of maxima tightens both sides.
            lower[:], upper[:] = self.fine.team.reduce(np.stack([lower, -upper]), np.maximum)
            upper *= -1
        self.coarse.combine(
            [(g, np.add), (weights, np.add), (lower, np.maximum), (upper, np.minimum)]
        )
        weights *= self._scale
        # Steps divide by the weights, so a variable that has no children needs a positive one.
        weights[self._childless] = 1.0
        child.restart(evaluated=True)

    def prolong(self, parent: Level, step: Vector) -> None:
        """Move the parent by P·step, projected on to its box. Collective.

        `step` has shape (coarse.size,), with ghosts up to date, except on guests.
        """
        self.coarse.update_guests(step)
        (fine_step,) = parent.scratch(1)
        self.transfer.apply(step, self.fine.block, self.plain, fine_step)
        self._prolong_other_rows(step, fine_step)
        take_step(parent, fine_step)
        # Ghosts have moved as their owners have, except for round-off, which must not build up.
        if not parent.starts_at_zero:
            self.fine.update_ghosts(parent.x)
