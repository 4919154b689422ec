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
from ddadagrad.core.level import Iteration, Level
from ddadagrad.core.state import State
from ddadagrad.jit import kernel
from ddadagrad.simd.access import load, read, store, write
from ddadagrad.simd.bundles import slice_count
from ddadagrad.simd.lanes import LANES, everywhere, where
from ddadagrad.steps.cycle import CycleStep, Trend

# The step must promise this share of the cycle's own gain, or it is not worth the gradient that
# checks it.
_WORTHWHILE = 1e-3
# Bounds the singular values of SᵀY that count, relative to the largest. Pairs are single precision.
_RESOLVED = 1e-6
_LANE_NUMBERS = np.arange(float(LANES))
# The names of the rows of Sᵀ and of Yᵀ in a checkpoint.
_STORED_ROWS = ("move", "change")

# An iterate and its gradient, or the changes of both.
Pair = tuple[Array, Array]
# The sizes of a move and of a change of gradient.
Units = tuple[float, float]


@kernel
def _close(start: Pair, end: Pair, row: int, rows: Pair, units: Units, reopen: bool) -> None:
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


class Secants:
    """The last few pairs on one level, and the step that they give.

    The rows are stored with the given `precision`, as multiples of the two `units`.
    """

    def __init__(
        self, size: int, pairs: int, precision: type = float, units: Units = (1.0, 1.0)
    ) -> None:
        self.pairs, self.units, pitch = pairs, units, LANES * slice_count(size)
        moves, changes = allocate(2 * pairs * pitch, precision).reshape(2, pairs, pitch)
        self.rows = moves, changes
        # The iterate and the gradient at which the present cycle began.
        start_x, start_g = vectors(2, size)
        self._start = start_x, start_g
        # The pairs so far. The rows are a ring, in which the newest overwrites the oldest.
        self.count = 0

    def begin(self, level: Level) -> None:
        """Forget all pairs, and note where the next cycle starts."""
        self._start[0][:], self._start[1][:] = level.x, level.gradient()
        self.count = 0

    def end_cycle(self, level: Level, *, accelerate: bool = True) -> None:
        """Store the cycle's pair and try the step. The pair then grows to include the step."""
        row = self.count % self.pairs
        self.count += 1
        if accelerate:
            _close(self._start, (level.x, level.gradient()), row, self.rows, self.units, False)
            self._try_step(level, row)
        _close(self._start, (level.x, level.gradient()), row, self.rows, self.units, True)

    def _try_step(self, level: Level, row: int) -> None:
        pairs, box = min(self.count, self.pairs), (level.lower, level.upper)
        by_lane = allocate(pairs * (pairs + 1) * LANES, zeroed=True).reshape(pairs, -1, LANES)
        _secant_sums((level.x, level.g), box, self.rows, level.layout.owned, by_lane)
        sums = level.layout.team.reduce(by_lane.sum(axis=2))
        products, slope = sums[:, :-1], sums[:, -1] / self.units[1]
        if not np.isfinite(sums).all():
            return
        factors = (_minimiser if level.model.has_potential else _root)(products, slope)
        if not -factors @ slope > _WORTHWHILE * abs(products[row, row]):
            return
        level.mark()
        source, target = level.move()
        _combine(source, box, self.rows[0], factors * self.units[0], target)
        before, after = slopes(level, level.marked_x, level.marked_g, level.gradient())
        if not before + after < 0:  # twice the change of the objective, by the trapezoidal rule
            level.undo()


def accelerated(level: Level, cycle: list[Iteration], repeats: int) -> list[Iteration]:
    """Return a coarse level's schedule that repeats a cycle, with a secant step after each.

    This is Notay's K-cycle, with a step that keeps to the box in place of conjugate gradients.
    """
    secants = Secants(level.layout.size, repeats)
    begin, end = (Iteration([step], False) for step in (secants.begin, secants.end_cycle))
    return [begin, *repeats * [*cycle, end]]


class SecantStep(CycleStep):
    """Ends each cycle of a run with the secant step, unless `is_futile()` is true.

    The pairs only choose a direction, so they are kept in single precision, as multiples of the
    sizes in `reference`.
    """

    def __init__(
        self, level: Level, pairs: int, reference: Criticality, is_futile: Callable[[], bool]
    ) -> None:
        self._level, self._is_futile = level, is_futile
        units = _power_of_two(reference.step), _power_of_two(reference.force)
        self._secants = Secants(level.layout.size, pairs, np.float32, units)

    def begin(self) -> None:
        """Note where the first cycle starts."""
        self._secants.begin(self._level)

    def __call__(self, trend: Trend) -> None:
        """Store the cycle's pair, and take the step if that goes downhill."""
        idle = trend.on_trial or trend.polished or self._is_futile()
        self._secants.end_cycle(self._level, accelerate=not idle)

    def write_latest(self, move: Vector, change: Vector) -> None:
        """Copy out the last cycle's pair."""
        secants = self._secants
        row = (secants.count - 1) % secants.pairs
        for rows, unit, out in zip(secants.rows, secants.units, (move, change), strict=True):
            np.multiply(rows[row, : len(out)], unit, out, dtype=float)

    def dump(self, state: State) -> None:
        """Add the pairs to a checkpoint."""
        secants, size = self._secants, self._level.layout.size
        state.facts["secants"] = secants.count
        for name, rows, unit in zip(_STORED_ROWS, secants.rows, secants.units, strict=True):
            state.put_rows(name, rows[: secants.count, :size].astype(float) * unit)

    def load(self, state: State) -> None:
        """Take back the pairs."""
        secants = self._secants
        secants.begin(self._level)
        secants.count = state.facts["secants"]
        for name, rows, unit in zip(_STORED_ROWS, secants.rows, secants.units, strict=True):
            for row, given in enumerate(state.rows(name, min(secants.count, secants.pairs))):
                rows[row] = 0.0
                rows[row, : len(given)] = given / unit


def _power_of_two(size: float) -> float:
    """Round down to a power of two, by which numbers can be scaled without round-off."""
    return 2.0 ** (math.frexp(size)[1] - 1)


def _root(products: Array, slope: Vector) -> Vector:
    """Solve the small system as it stands, as in the full orthogonalisation method.

    That takes in the Jacobian's skew part. B lacks it, so cycles alone may spiral outward.
    """
    sizes = abs(np.diag(products))
    scale = np.where(sizes > 0, sizes, np.inf) ** -0.5
    return -scale * np.linalg.lstsq(products * np.outer(scale, scale), scale * slope, _RESOLVED)[0]


def _minimiser(products: Array, slope: Vector) -> Vector:
    """Minimise the small quadratic where it is clearly convex."""
    diagonal = np.diag(products)
    flat = np.where(diagonal <= 0, slope, 0.0)
    if flat.min() < 0:  # downhill with no floor in sight: try much further
        return 10.0 * (np.arange(len(slope)) == flat.argmin())
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, modes = np.linalg.eigh(0.5 * (products + products.T) * np.outer(scale, scale))
    convex = values > 1e-8
    basis = scale[:, None] * modes[:, convex]
    factors: Vector = -basis @ (slope @ basis / values[convex])
    return factors
