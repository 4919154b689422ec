"""The secant step, an Anderson-like acceleration of the cycles.

Each cycle gives a pair: its displacement, and the change of gradient along it. With the last few
as the columns of S and Y, the step minimises the quadratic model SᵀY over the range of S, among
the variables that touch no bound.
"""

import math
from collections.abc import Callable

import numpy as np

from ddadagrad.arrays import Array, Box, Vector, allocate, vectors
from ddadagrad.core.box import Criticality, slopes
from ddadagrad.core.level import Level
from ddadagrad.core.state import State
from ddadagrad.jit import kernel
from ddadagrad.simd.access import load, read, store, write
from ddadagrad.simd.bundles import slice_count
from ddadagrad.simd.lanes import LANES, everywhere, where
from ddadagrad.steps.cycle import CycleStep, Trend

# The step must promise this share of the cycle's own gain, or it is not worth the gradient that
# checks it.
_WORTHWHILE = 1e-3
_LANE_NUMBERS = np.arange(float(LANES))
# The names of the rows of Sᵀ and of Yᵀ in a checkpoint.
_STORED_ROWS = ("move", "change")

# An iterate and its gradient, or the changes of both.
Pair = tuple[Array, Array]


@kernel
def _close(
    start: Pair, end: Pair, row: int, rows: Pair, units: tuple[float, float], reopen: bool
) -> None:
    """Write the changes from start to end into a row. With `reopen`, move start to end."""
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


class SecantStep(CycleStep):
    """Ends each cycle: it stores the cycle's pair, and takes the step if that goes downhill.

    The pairs only choose a direction, so they are kept in single precision, as multiples of the
    sizes in `reference`. The step is left out whenever `is_futile()` is true.
    """

    def __init__(
        self, level: Level, pairs: int, reference: Criticality, is_futile: Callable[[], bool]
    ) -> None:
        self._level, self._pairs, self._is_futile = level, pairs, is_futile
        pitch = LANES * slice_count(level.layout.size)
        moves, changes = allocate(2 * pairs * pitch, np.float32).reshape(2, pairs, pitch)
        self._rows = moves, changes
        self._units = _power_of_two(reference.step), _power_of_two(reference.force)
        # The iterate and the gradient at which the present cycle began.
        start_x, start_g = vectors(2, level.layout.size)
        self._start = start_x, start_g
        # The pairs so far. The rows are a ring, in which the newest overwrites the oldest.
        self._count = 0

    def begin(self) -> None:
        """Note where the first cycle starts."""
        self._start[0][:], self._start[1][:] = self._level.x, self._level.gradient()

    def __call__(self, trend: Trend) -> None:
        """Store the pair and try the step. The pair then grows to include the step."""
        level, row = self._level, self._count % self._pairs
        self._count += 1
        if not (self._is_futile() or trend.polished):
            _close(self._start, (level.x, level.gradient()), row, self._rows, self._units, False)
            self._try_step(row)
        _close(self._start, (level.x, level.gradient()), row, self._rows, self._units, True)

    def _try_step(self, row: int) -> None:
        level = self._level
        pairs, box = min(self._count, self._pairs), (level.lower, level.upper)
        by_lane = allocate(pairs * (pairs + 1) * LANES, zeroed=True).reshape(pairs, -1, LANES)
        _secant_sums((level.x, level.g), box, self._rows, level.layout.owned, by_lane)
        sums = level.layout.team.reduce(by_lane.sum(axis=2))
        products, slope = sums[:, :-1], sums[:, -1] / self._units[1]
        factors = _minimiser(products, slope)
        if not np.isfinite(sums).all():
            return
        if not -factors @ slope > _WORTHWHILE * abs(products[row, row]):
            return
        level.mark()
        source, target = level.move()
        _combine(source, box, self._rows[0], factors * self._units[0], target)
        before, after = slopes(level, level.marked_x, level.marked_g, level.gradient())
        if not before + after < 0:  # twice the change of the objective, by the trapezoidal rule
            level.undo()

    def write_latest(self, move: Vector, change: Vector) -> None:
        """Copy out the last cycle's pair."""
        row = (self._count - 1) % self._pairs
        for rows, unit, out in zip(self._rows, self._units, (move, change), strict=True):
            np.multiply(rows[row, : len(out)], unit, out, dtype=float)

    def dump(self, state: State) -> None:
        """Add the pairs to a checkpoint."""
        state.facts["secants"] = self._count
        for name, rows, unit in zip(_STORED_ROWS, self._rows, self._units, strict=True):
            state.put_rows(
                name, rows[: self._count, : self._level.layout.size].astype(float) * unit
            )

    def load(self, state: State) -> None:
        """Take back the pairs."""
        self._count = state.facts["secants"]
        for name, rows, unit in zip(_STORED_ROWS, self._rows, self._units, strict=True):
            for row, given in enumerate(state.rows(name, min(self._count, self._pairs))):
                rows[row] = 0.0
                rows[row, : len(given)] = given / unit
        self.begin()


def _power_of_two(size: float) -> float:
    """Round down to a power of two, by which numbers can be scaled without round-off."""
    return 2.0 ** (math.frexp(size)[1] - 1)


def _minimiser(products: Array, slope: Vector) -> Vector:
    """Minimise the small quadratic where it is clearly convex."""
    diagonal = np.diag(products)
    if not np.isfinite(products).all():
        return np.zeros(len(slope))
    flat = np.where(diagonal <= 0, slope, 0.0)
    if flat.min() < 0:  # downhill with no floor in sight: try much further
        return 10.0 * (np.arange(len(slope)) == flat.argmin())
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, modes = np.linalg.eigh(0.5 * (products + products.T) * np.outer(scale, scale))
    convex = values > 1e-8
    basis = scale[:, None] * modes[:, convex]
    factors: Vector = -basis @ (slope @ basis / values[convex])
    return factors
