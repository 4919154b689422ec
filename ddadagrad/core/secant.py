"""The subspace step: minimise the secant model over the last few cycles' displacements."""

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.core.box import slopes
from ddadagrad.core.level import Level
from ddadagrad.jit import kernel

_CHUNK = 512
# A step that promises less than this share of the cycle's own gain is not worth a gradient.
_WORTHWHILE = 1e-3


@kernel
def _secant_sums(
    x: Vector,
    g: Vector,
    lower: Vector,
    upper: Vector,
    moves: Array,
    changes: Array,
    owned: int,
    sums: Array,
) -> None:
    """Fill sums with SᵀY and, in its last column, Sᵀg, over the free variables."""
    pairs = len(sums)
    free_move = np.empty(_CHUNK)
    for start in range(0, owned, _CHUNK):
        part = slice(start, min(start + _CHUNK, owned))
        here, low, high = x[part], lower[part], upper[part]
        for row in range(pairs):
            move = moves[row][part]
            for i in range(len(here)):
                free_move[i] = move[i] if (low[i] < here[i]) & (here[i] < high[i]) else 0.0
            for column in range(pairs + 1):
                other = changes[column][part] if column < pairs else g[part]
                total = 0.0
                for i in range(len(here)):
                    total += free_move[i] * other[i]
                sums[row, column] += total


@kernel
def _combine(
    x: Vector, lower: Vector, upper: Vector, moves: Array, factors: Vector, out: Vector
) -> None:
    step = np.empty(_CHUNK)
    for start in range(0, len(x), _CHUNK):
        part = slice(start, start + _CHUNK)
        here, low, high, target = x[part], lower[part], upper[part], out[part]
        step[:] = 0.0
        for row in range(len(factors)):
            move, factor = moves[row][part], factors[row]
            for i in range(len(here)):
                step[i] += factor * move[i]
        for i in range(len(here)):
            free = (low[i] < here[i]) & (here[i] < high[i])
            target[i] = min(max(here[i] + step[i], low[i]), high[i]) if free else here[i]


class SecantMemory:
    """Displacements of the last cycles, with the changes of gradient along them."""

    def __init__(self, pairs: int, size: int) -> None:
        self.moves = np.empty((pairs, size))
        self.changes = np.empty((pairs, size))
        self.count = 0

    def open_pair(self, level: Level) -> None:
        """Note where a cycle starts, in place of the oldest pair."""
        row = self.count % len(self.moves)
        self.moves[row], self.changes[row] = level.x, level.gradient()

    def step(self, level: Level) -> None:
        """Close the cycle's pair, and move to the model's minimiser if that proves downhill."""
        row = self.count % len(self.moves)
        self.count += 1
        np.subtract(level.x, self.moves[row], out=self.moves[row])
        np.subtract(level.gradient(), self.changes[row], out=self.changes[row])
        pairs = min(self.count, len(self.moves))
        sums = np.zeros((pairs, pairs + 1))
        box = level.lower, level.upper
        _secant_sums(level.x, level.g, *box, self.moves, self.changes, level.layout.owned, sums)
        level.layout.team.reduce(sums)
        factors = _minimiser(sums[:, :-1], sums[:, -1])
        if not -factors @ sums[:, -1] > _WORTHWHILE * abs(sums[row, row]):
            return
        level.mark()
        source, target = level.move()
        _combine(source, *box, self.moves, factors, target)
        before, after = slopes(level, level.marked_x, level.marked_g, level.gradient())
        if not before + after < 0:  # twice the change of the objective, by the trapezoidal rule
            level.undo()
            return
        _extend(self.moves[row], level.marked_x, level.x)
        _extend(self.changes[row], level.marked_g, level.g)


@kernel
def _extend(difference: Vector, old_end: Vector, new_end: Vector) -> None:
    for i in range(len(difference)):
        difference[i] += new_end[i] - old_end[i]


def _minimiser(products: Array, slope: Vector) -> Vector:
    """Minimise the small quadratic where it is clearly convex."""
    diagonal = np.diag(products)
    if not np.isfinite(products).all():
        return np.zeros(len(slope))
    flat = np.where(diagonal <= 0, slope, 0.0)
    if flat.min() < 0:  # downhill with no floor in sight: try much further
        return 10.0 * (np.arange(len(slope)) == flat.argmin())
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(0.5 * (products + products.T) * np.outer(scale, scale))
    convex = values > 1e-8
    basis = scale[:, None] * vectors[:, convex]
    factors: Vector = -basis @ (slope @ basis / values[convex])
    return factors
