"""Forward and backward substitution with a multifrontal factor, for eight vectors or for one.

Both read each panel once in each direction, four columns at a time.
"""

from typing import Any

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.jit import inlined, kernel
from ddadagrad.simd.access import load, store
from ddadagrad.simd.lanes import any_lane, everywhere
from ddadagrad.sparse.elimination import Fronts
from ddadagrad.sparse.multifrontal import front_shape


@inlined
def _four_columns(panel: Vector, first: int, end: int, rows: int) -> Any:
    """Where fewer are left, the last one stands in for the rest."""
    return (
        panel[first * rows :],
        panel[min(first + 1, end - 1) * rows :],
        panel[min(first + 2, end - 1) * rows :],
        panel[(end - 1) * rows :],
    )


@inlined
def _forward(panel: Vector, width: int, rows: int, front: Vector) -> None:
    for first in range(0, width, 4):
        end = min(first + 4, width)
        for j in range(first, end):
            value = load(front, j) * (1.0 / panel[j * rows + j])
            store(front, j, value)
            for i in range(j + 1, end):
                store(front, i, load(front, i) - panel[j * rows + i] * value)
        a, b, c, d = _four_columns(panel, first, end, rows)
        zero = everywhere(0.0)
        p, q = load(front, first), load(front, first + 1) if first + 1 < end else zero
        r = load(front, first + 2) if first + 2 < end else zero
        t = load(front, first + 3) if first + 3 < end else zero
        for i in range(end, rows):
            k = np.uint64(i)
            store(front, i, load(front, i) - (a[k] * p + b[k] * q + c[k] * r + d[k] * t))


@inlined
def _backward(panel: Vector, width: int, rows: int, front: Vector) -> None:
    for first in range((width - 1) // 4 * 4, -1, -4):
        end = min(first + 4, width)
        a, b, c, d = _four_columns(panel, first, end, rows)
        p = q = r = t = everywhere(0.0)
        for i in range(end, rows):
            k, known = np.uint64(i), load(front, i)
            p, q, r, t = p + a[k] * known, q + b[k] * known, r + c[k] * known, t + d[k] * known
        for j in range(end - 1, first - 1, -1):
            value = load(front, j) - (p, q, r, t)[j - first]
            for i in range(j + 1, end):
                value = value - panel[j * rows + i] * load(front, i)
            store(front, j, value * (1.0 / panel[j * rows + j]))


@kernel
def substitute(fronts: Fronts, panels: Array, factor: Vector, x: Vector) -> None:
    """Solve in place for eight right-hand sides, one to a lane."""
    count, front = len(fronts.parents), np.empty(len(x))
    for turn in range(2 * count):
        forward = turn < count
        s = turn if forward else 2 * count - 1 - turn
        (width, height), first, below = (
            front_shape(fronts, s),
            fronts.firsts[s],
            fronts.below[fronts.starts[s] :],
        )
        loaded = not forward
        for i in range(width):
            store(front, i, load(x, first + i))
            loaded |= any_lane(load(front, i))
        if not loaded:  # a point load reaches only the fronts above it
            continue
        for i in range(height):
            store(front, width + i, load(x, below[i]))
        if forward:
            _forward(factor[panels[s] :], width, width + height, front)
            for i in range(height):
                store(x, below[i], load(front, width + i))
        else:
            _backward(factor[panels[s] :], width, width + height, front)
        for i in range(width):
            store(x, first + i, load(front, i))


@inlined
def _forward_one(panel: Vector, width: int, rows: int, front: Vector) -> None:
    for first in range(0, width, 4):
        end = min(first + 4, width)
        for j in range(first, end):
            front[j] /= panel[j * rows + j]
            for i in range(j + 1, end):
                front[i] -= panel[j * rows + i] * front[j]
        a, b, c, d = _four_columns(panel, first, end, rows)
        p, q = front[first], front[first + 1] if first + 1 < end else 0.0
        r = front[first + 2] if first + 2 < end else 0.0
        t = front[first + 3] if first + 3 < end else 0.0
        for k in range(np.uint64(end), np.uint64(rows)):
            front[k] -= a[k] * p + b[k] * q + c[k] * r + d[k] * t


@inlined
def _backward_one(panel: Vector, width: int, rows: int, front: Vector) -> None:
    for first in range((width - 1) // 4 * 4, -1, -4):
        end = min(first + 4, width)
        a, b, c, d = _four_columns(panel, first, end, rows)
        p = q = r = t = 0.0
        for k in range(np.uint64(end), np.uint64(rows)):
            known = front[k]
            p, q, r, t = p + a[k] * known, q + b[k] * known, r + c[k] * known, t + d[k] * known
        for j in range(end - 1, first - 1, -1):
            value = front[j] - (p, q, r, t)[j - first]
            for i in range(j + 1, end):
                value -= panel[j * rows + i] * front[i]
            front[j] = value / panel[j * rows + j]


@kernel
def substitute_one(fronts: Fronts, panels: Array, factor: Vector, x: Vector) -> None:
    """Solve in place for one right-hand side. The lanes then run down the panels' columns."""
    count, front = len(fronts.parents), np.empty(len(x))
    for turn in range(2 * count):
        forward = turn < count
        s = turn if forward else 2 * count - 1 - turn
        (width, height), first = front_shape(fronts, s), fronts.firsts[s]
        below = fronts.below[fronts.starts[s] :]
        for i in range(width):
            front[i] = x[first + i]
        for i in range(height):
            front[width + i] = x[np.uint64(below[i])]
        if forward:
            _forward_one(factor[panels[s] :], width, width + height, front)
            for i in range(height):
                x[np.uint64(below[i])] = front[width + i]
        else:
            _backward_one(factor[panels[s] :], width, width + height, front)
        for i in range(width):
            x[first + i] = front[i]
