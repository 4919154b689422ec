"""The box: criticality, steps that stay inside it, and slopes along them."""

import math
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.core.level import Level
from ddadagrad.jit import kernel

# Times the sizes of x and of a step, this bounds the rounding error of their sum.
_ROUND_OFF = 2.0**-51


class Criticality(NamedTuple):
    """How far an iterate is from critical, in norms over all ranks.

    D is the inverse of the level's scaling, and s is the step −D⁻¹g, projected into the box.
    """

    # The paper's ‖d‖₂, where d is −g projected into the box.
    plain: float
    # The energy norms √(sᵀDs) and √(xᵀDx), which do not depend on the problem's units.
    scaled: float
    size: float
    # ‖Ds‖₂, the part of the gradient that no bound holds back.
    force: float
    # ‖s‖₂ and ‖x‖₂, which no stiff variable dominates.
    step: float
    extent: float
    # The length of the last cycle's displacement, or infinity if there is none to compare with.
    move: float = math.inf

    def at_least(self, share_of_size: float) -> "Criticality":
        """Raise `scaled` to a share of `size`, so that a fall from it stays above round-off."""
        floor = share_of_size * self.size
        if self.scaled >= floor:
            return self
        force = self.force * floor / self.scaled if self.scaled else math.inf
        return self._replace(scaled=floor, force=force)


@kernel
def _criticality_sums(
    x: Vector, g: Vector, lower: Vector, upper: Vector, scaling: Vector, owned: int
) -> tuple[float, ...]:
    plain = scaled = size = force = length = extent = 0.0
    for i in range(owned):
        # Clipping -g, not x - g, keeps a gradient that is far below x's round-off.
        below, above = lower[i] - x[i], upper[i] - x[i]
        d = min(max(-g[i], below), above)
        step = min(max(-scaling[i] * g[i], below), above)
        inverse, square = 1.0 / scaling[i], x[i] * x[i]
        stiffness = inverse if below < above else 0.0
        plain += d * d + 0.0 * g[i]  # a gradient that is not finite must show
        scaled += step * step * stiffness
        size += square * stiffness
        force += (step * stiffness) * (step * stiffness)
        length += step * step
        extent += square * (below < above)
    return plain, scaled, size, force, length, extent


@kernel
def catch_up(earlier: Vector, x: Vector) -> float:
    """Overwrite an earlier iterate's owned values; return the square of their distance."""
    square = 0.0
    for i in range(len(earlier)):
        square += (x[i] - earlier[i]) ** 2
        earlier[i] = x[i]
    return square


def criticality(level: Level, x: Vector, g: Vector, moved: float = math.inf) -> Criticality:
    """Measure how far x, with gradient g, is from critical, in one reduction.

    `moved` is this rank's share of the square of the last cycle's displacement.
    """
    sums = _criticality_sums(x, g, level.lower, level.upper, level.scaling, level.layout.owned)
    if level.curvature and (unit_free := level.curvature.unit_free_squares(x, g)):
        sums = *sums[:3], *unit_free
    return Criticality(*map(math.sqrt, level.layout.team.sum(*sums, moved)))


def exact_gradient(level: Level) -> Vector:
    """Return the gradient at the iterate, without any simulated noise."""
    gradient = level.gradient()
    if level.noise:
        (gradient,) = level.scratch(1)
        level.model.gradient(level.x, gradient)
    return gradient


def measure(level: Level) -> Criticality:
    """Return the iterate's criticality."""
    return criticality(level, level.x, exact_gradient(level))


def start_at(level: Level, x: Vector | float) -> None:
    """Put the level's iterate at the projection of x."""
    np.clip(x, level.lower, level.upper, out=level.x)
    level.restart(evaluated=False)


def free_gradient(level: Level) -> Vector:
    """Return the gradient at the iterate, with zeros where a bound holds it back."""
    g = level.gradient()
    return np.where(np.where(g > 0, level.x > level.lower, level.x < level.upper), g, 0.0)


def on_bound(level: Level) -> Mask:
    """Mark the owned variables that touch a bound, and are not fixed."""
    x, lower, upper = (v[: level.layout.owned] for v in (level.x, level.lower, level.upper))
    return ((x <= lower) | (x >= upper)) & (lower < upper)


@kernel
def _add_step(
    x: Vector, step: Vector, length: float, lower: Vector, upper: Vector, out: Vector | None
) -> None:
    # With no `out`, x is overwritten. Given x twice, the compiler would fall back to scalar code.
    target = x if out is None else out
    for i in range(len(x)):
        move = length * step[i]
        value = x[i] + move
        # A step that was meant to end on a bound must not stop one rounding error short.
        slack = _ROUND_OFF * (abs(x[i]) + abs(move))
        if move < 0.0 and value - slack <= lower[i]:
            value = lower[i]
        if move > 0.0 and value + slack >= upper[i]:
            value = upper[i]
        target[i] = value if abs(move) < math.inf else x[i]


def take_step(level: Level, step: Vector, length: float = 1.0) -> None:
    """Move to the projection of x + length·step."""
    source, target = level.move()
    _add_step(source, step, length, level.lower, level.upper, None if target is source else target)


def stepped(level: Level, places: Array, step: Vector) -> Vector:
    """Return the projection of x + step at some places, without moving."""
    x = level.x[places]
    _add_step(x, step[places], 1.0, level.lower[places], level.upper[places], None)
    return x


@kernel
def _slope_sums(
    start: Vector, end: Vector, first: Vector, second: Vector, owned: int
) -> tuple[float, float]:
    along_first = along_second = 0.0
    for i in range(owned):
        step = end[i] - start[i]
        along_first += first[i] * step
        along_second += second[i] * step
    return along_first, along_second


def slopes(level: Level, start: Vector, first: Vector, second: Vector) -> tuple[float, float]:
    """Return two gradients' products with the step from `start` to the iterate."""
    sums = level.layout.team.sum(*_slope_sums(start, level.x, first, second, level.layout.owned))
    return sums[0], sums[1]


@kernel
def _shorten(start: Vector, end: Vector, fraction: float, out: Vector) -> None:
    for i in range(len(start)):
        value = start[i] + fraction * (end[i] - start[i])
        out[i] = min(max(value, min(start[i], end[i])), max(start[i], end[i]))


def shorten(level: Level, fraction: float) -> None:
    """Keep only a fraction of the step from the marked iterate."""
    source, target = level.move()
    _shorten(level.marked_x, source, fraction, target)
