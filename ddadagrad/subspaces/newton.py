"""The coarsest level's Taylor step: minimise the quadratic model over the box, by active sets."""

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.core.box import take_step
from ddadagrad.core.level import Level
from ddadagrad.sparse.graph import Graph, renumbering
from ddadagrad.sparse.matrix import places

_SWAPS = 8
# Truncation can make columns of P dependent, and a Hessian can be indefinite.
_SHIFTS = (1e-13, 1e-10, 1e-7, 1e-5, 1e-3, 1e-2, 1e-1, 1.0, 10.0, 1e3)


class NewtonStep:
    """Solves with a banded Cholesky factor, on a level that every rank holds whole."""

    def __init__(self, graph: Graph, block: int, rounds: int) -> None:
        self.rounds = rounds
        order = reverse_cuthill_mckee(graph.as_sparse(), symmetric_mode=True)
        components = np.arange(block)
        self._order = (order[:, None] * block + components).ravel()
        place = renumbering(self._order, len(self._order))
        listing = graph.listing()
        rows, columns = np.broadcast_arrays(
            place[listing.rows()[:, None, None] * block + components[:, None]],
            place[listing.columns[:, None, None].astype(int) * block + components],
        )
        lower = rows >= columns
        self._entries = places(listing.entries, block)[lower]
        self._rows, self._columns = rows[lower], columns[lower]
        self._diagonal = np.empty(len(place), dtype=int)
        on_diagonal = np.flatnonzero(self._rows == self._columns)
        self._diagonal[self._rows[on_diagonal]] = on_diagonal
        # The values and free variables of the last factor, which often serves the next cycle too.
        self._factored: tuple[Vector, Mask, Array | None] = np.empty(0), np.empty(0, bool), None

    def __call__(self, level: Level) -> None:
        """Take the step."""
        values = level.matrix.values[self._entries]
        order = self._order
        g, below, above = level.gradient(), level.lower - level.x, level.upper - level.x
        step = np.zeros(len(g))
        if np.isfinite(values).all() and np.isfinite(g).all():
            step[order] = self._minimise(values, g[order], below[order], above[order])
        take_step(level, step)

    def _minimise(self, values: Vector, g: Vector, below: Vector, above: Vector) -> Vector:
        """Aim at the active-set method's point, and go as far as the model falls."""
        step = np.zeros(len(g))
        diagonal = np.abs(values[self._diagonal])
        for _ in range(self.rounds):
            target, exact = self._active_sets(values, diagonal, g, below - step, above - step)
            if exact:
                return step + target
            if not g @ target < 0:
                target = -g / np.where(diagonal > 0, diagonal, np.inf)
                target = np.clip(target, below - step, above - step)
            change = self._multiply(values, target)
            bend = float(target @ change)
            length = min(1.0, -float(g @ target) / bend) if bend > 0 else 1.0
            step += length * target
            g = g + length * change
        return step

    def _active_sets(
        self, values: Vector, diagonal: Vector, g: Vector, below: Vector, above: Vector
    ) -> tuple[Vector, bool]:
        idle = (diagonal == 0) | (below == above)
        low, high = (below >= 0) & (g > 0) & ~idle, (above <= 0) & (g < 0) & ~idle
        for _ in range(_SWAPS):
            step = np.where(low, below, np.where(high, above, 0.0))
            free = ~(low | high | idle)
            step[free] = self._solve(values, diagonal, free, -g - self._multiply(values, step))
            force = g + self._multiply(values, step)
            next_low = np.where(low, force > 0, free & (step < below))
            next_high = np.where(high, force < 0, free & (step > above))
            if np.array_equal(low, next_low) and np.array_equal(high, next_high):
                return step, bool(g @ step <= 0)
            low, high = next_low, next_high
        return np.clip(step, below, above), False

    def _multiply(self, values: Vector, x: Vector) -> Vector:
        product: Vector = np.bincount(self._rows, values * x[self._columns], len(x)).astype(float)
        product += np.bincount(self._columns, values * x[self._rows], len(x))
        product -= values[self._diagonal] * x
        return product

    def _solve(self, values: Vector, diagonal: Vector, free: Mask, right: Vector) -> Array:
        if not all(map(np.array_equal, (values, free), self._factored[:2])):
            self._factored = values, free, self._factor(values, diagonal, free)
        if (factor := self._factored[2]) is None:
            return np.zeros(np.count_nonzero(free))
        solution: Array = linalg.lapack.dpbtrs(factor, right[free], lower=True)[0]
        return solution

    def _factor(self, values: Vector, diagonal: Vector, free: Mask) -> Array | None:
        place = np.cumsum(free) - 1
        kept = free[self._rows] & free[self._columns]
        rows, columns = place[self._rows[kept]], place[self._columns[kept]]
        for shift in _SHIFTS if free.any() else ():
            band = np.zeros((np.max(rows - columns) + 1, place[-1] + 1), order="F")
            band[rows - columns, columns] = values[kept]
            band[0] += shift * diagonal[free]
            factor, failed = linalg.lapack.dpbtrf(band, lower=True, overwrite_ab=True)
            if not failed:
                return np.asarray(factor)
        return None
