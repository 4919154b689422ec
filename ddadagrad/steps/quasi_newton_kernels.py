"""The quasi-Newton step's passes over all variables. Each does in one pass what NumPy would in ten.

`at` is an iterate with its gradient, and `scale` has the unit of each of a rank's own variables.
"""

import numpy as np

from ddadagrad.arrays import Array, Box, Vector
from ddadagrad.jit import kernel

Point = tuple[Vector, Vector]


@kernel
def free_square(at: Point, box: Box, scale: Vector) -> float:
    """Sum the squares of the scaled gradient, where no bound holds it back."""
    (x, g), (lower, upper), total = at, box, 0.0
    for i in range(len(scale)):
        bound = lower[i] if g[i] > 0 else upper[i]
        total += (g[i] * scale[i]) ** 2 if x[i] != bound else 0.0
    return total


@kernel
def unit_free_squares(
    at: Point, box: Box, scaling: Vector, units: tuple[Vector, Vector, Vector]
) -> tuple[float, float, float]:
    """Sum the squares of the force in its first units, and of the step and of x in their sizes."""
    (x, g), (lower, upper), (first_scale, radius, perturbation) = at, box, units
    force = steps = count = 0.0
    for i in range(len(radius)):
        step = min(max(-scaling[i] * g[i], lower[i] - x[i]), upper[i] - x[i])
        size = max(abs(x[i]), 1e-3 * radius[i], 100 * perturbation[i])
        force += (step / scaling[i] * first_scale[i]) ** 2
        steps += (step / (size if size > 0 else 1.0)) ** 2
        count += lower[i] < upper[i]
    return force, steps, count


@kernel
def pair_between(
    start: Point, end: Point, box: Box, scale: Vector, pair: Array
) -> tuple[float, float]:
    """Write the scaled move and change of gradient, and return the sums of their squares."""
    (x0, g0), (x, g), (lower, upper), move, change = start, end, box, pair[0], pair[1]
    moves = changes = 0.0
    for i in range(len(scale)):
        move[i] = (x[i] - x0[i]) / scale[i]
        change[i] = (g[i] - g0[i]) * scale[i] if lower[i] < upper[i] else 0.0
        moves += move[i] * move[i]
        changes += change[i] * change[i]
    return moves, changes


@kernel
def widen(
    radius: Vector, x: Vector, scale: Vector, sized: Vector, move: Vector, length: float
) -> None:
    """The model is now tested this far. An unknown with no size of its own goes by all moves."""
    for i in range(len(radius)):
        tested = abs(move[i]) if sized[i] > 0 else length
        radius[i] = max(radius[i], 4 * scale[i] * tested, abs(x[i]) / 2)


@kernel
def list_movable(
    at: Point,
    box: Box,
    scale: Vector,
    theta: float,
    kappa_s: float,
    radii: tuple[Vector, Vector],
    variables: Array,
    table: Array,
) -> int:
    """List the variables that may move, with their scaled gradient and limits in three rows.

    Besides AdaGrad's radius, whose weights are the first of the `radii`, the second limits each
    move. With no objective to compare, a far jump could land on a plateau unnoticed.
    """
    (x, g), (lower, upper), (weights, furthest), count = at, box, radii, np.uint64(0)
    for i in range(len(scale)):
        if (g[i] >= 0 and x[i] == lower[i]) or (g[i] <= 0 and x[i] == upper[i]):
            continue
        slope, below, above = g[i] * scale[i], lower[i] - x[i], upper[i] - x[i]
        below, above = below / scale[i], above / scale[i]
        cauchy = abs(min(max(-slope / theta, below), above))
        radius = min(kappa_s * cauchy / weights[i], furthest[i] / scale[i])
        variables[count], table[0, count] = i, slope
        table[1, count], table[2, count] = max(below, -radius), min(above, radius)
        count += np.uint64(1)
    return int(count)
