"""The subspace step: minimise the secant model over the last few cycles' displacements."""

import numpy as np

from ddadagrad.arrays import Array, Box, Vector, allocate
from ddadagrad.core.box import slopes
from ddadagrad.core.level import Level
from ddadagrad.jit import kernel
from ddadagrad.simd.access import load, read, store, write
from ddadagrad.simd.bundles import slice_count
from ddadagrad.simd.lanes import LANES, everywhere, where

# A step that promises less than this share of the cycle's own gain is not worth a gradient.
_WORTHWHILE = 1e-3
_LANE_NUMBERS = np.arange(float(LANES))

# An iterate and its gradient, or the changes of both.
Pair = tuple[Array, Array]


@kernel
def _close(
    start: Pair, end: Pair, row: int, rows: Pair, units: tuple[float, float], reopen: bool
) -> None:
    """Write the changes from start to end into a row; to reopen is to start at the end."""
    for side in range(2):
        old, new, out, factor = start[side], end[side], rows[side][row], 1.0 / units[side]
        for s in range((len(new) + LANES - 1) // LANES):
            value = read(new, s, 1, 0)
            store(out, s, factor * (value - read(old, s, 1, 0)))
            if reopen:
                write(old, s, 1, 0, value)


@kernel
def _secant_sums(at: Pair, box: Box, rows: Pair, owned: int, sums: Array) -> None:
    """Add SᵀY and, as its last column, Sᵀg to the sums, lane by lane, over the free variables."""
    (x, g), (lower, upper), (moves, changes) = at, box, rows
    pairs, pitch = len(sums), moves.shape[1] // LANES
    for s in range((owned + LANES - 1) // LANES):
        here, mine = read(x, s, 1, 0), load(_LANE_NUMBERS, 0) < np.float64(owned - LANES * s)
        free = mine * (read(lower, s, 1, 0) < here) * (here < read(upper, s, 1, 0))
        for row in range(pairs):
            move, first = where(free, load(moves, row * pitch + s), 0.0), row * (pairs + 1)
            for k in range(pairs):
                store(sums, first + k, load(sums, first + k) + move * load(changes, k * pitch + s))
            store(sums, first + pairs, load(sums, first + pairs) + move * read(g, s, 1, 0))


@kernel
def _combine(x: Vector, box: Box, moves: Array, factors: Vector, out: Vector) -> None:
    pitch = moves.shape[1] // LANES
    for s in range(pitch):
        here, low, high = read(x, s, 1, 0), read(box[0], s, 1, 0), read(box[1], s, 1, 0)
        step = everywhere(0.0)
        for row in range(len(factors)):
            step += factors[row] * load(moves, row * pitch + s)
        free = (low < here) * (here < high)
        write(out, s, 1, 0, where(free, min(max(here + step, low), high), here))


class SecantMemory:
    """Displacements of the last cycles, with the changes of gradient along them.

    They only choose a direction, so they are kept in single precision, as multiples of `units`.
    """

    def __init__(self, pairs: int, size: int, units: tuple[float, float]) -> None:
        pitch = LANES * slice_count(size)
        moves, changes = allocate(2 * pairs * pitch, np.float32).reshape(2, pairs, pitch)
        self._rows = moves, changes
        self._pairs, self._size, self._units = pairs, size, units
        self.count = 0
        self._open = False

    def dump(self) -> list[Array]:
        """Return the displacements and the changes of gradient, one row a pair."""
        kept = (rows[: self.count, : self._size].astype(float) for rows in self._rows)
        return [rows * unit for rows, unit in zip(kept, self._units, strict=True)]

    def load(self, count: int, pairs: list[Array]) -> None:
        """Take back what `dump` gave after so many cycles."""
        self.count = count
        for rows, given, unit in zip(self._rows, pairs, self._units, strict=True):
            rows[: len(given)] = 0.0
            rows[: len(given), : self._size] = given / unit

    def write_latest(self, move: Vector, change: Vector) -> None:
        """Copy out the last cycle's pair."""
        for rows, unit, out in zip(self._rows, self._units, (move, change), strict=True):
            np.multiply(rows[(self.count - 1) % self._pairs, : self._size], unit, out, dtype=float)

    def open_pair(self, level: Level) -> None:
        """Note where a cycle starts, unless the last one has left that behind."""
        if not self._open:
            level.origin_x[:], level.origin_g[:] = level.x, level.gradient()
            self._open = True

    def close_pair(self, level: Level, *, with_step: bool) -> None:
        """Close the cycle's pair. The step goes to the model's minimiser if that is downhill."""
        row, origin = self.count % self._pairs, (level.origin_x, level.origin_g)
        self.count += 1
        if with_step:
            _close(origin, (level.x, level.gradient()), row, self._rows, self._units, False)
            self._try_step(level, row)
        _close(origin, (level.x, level.gradient()), row, self._rows, self._units, True)

    def _try_step(self, level: Level, row: int) -> None:
        pairs, box = min(self.count, self._pairs), (level.lower, level.upper)
        by_lane = allocate(pairs * (pairs + 1) * LANES, zeroed=True).reshape(pairs, -1, LANES)
        _secant_sums((level.x, level.g), box, self._rows, level.layout.owned, by_lane)
        sums = level.layout.team.reduce(by_lane.sum(axis=2))
        products, slope = sums[:, :-1], sums[:, -1] / self._units[1]
        factors = _minimiser(products, slope)
        if not np.isfinite(sums).all() or not -factors @ slope > _WORTHWHILE * abs(
            products[row, row]
        ):
            return
        level.mark()
        source, target = level.move()
        _combine(source, box, self._rows[0], factors * self._units[0], target)
        before, after = slopes(level, level.marked_x, level.marked_g, level.gradient())
        if not before + after < 0:  # twice the change of the objective, by the trapezoidal rule
            level.undo()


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
