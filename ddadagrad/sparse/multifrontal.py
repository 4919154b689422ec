"""The kernels of a multifrontal Cholesky factor. LAPACK does the arithmetic of each front.

A front's columns of the factor, its panel, lie one after another, each with all of its rows.
"""

from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Index, Vector
from ddadagrad.jit import inlined, kernel
from ddadagrad.sparse.elimination import Fronts
from ddadagrad.sparse.lapack import dpotrf, dsyrk, dtrsm


class Plan(NamedTuple):
    """Where each front keeps its panel, and the update that it hands to its parent."""

    panels: Array
    updates: Array
    # The place in the parent's front of each row below.
    relative: Index
    # Each front's last child, and the child before it.
    last_child: Array
    sibling: Array


@inlined
def front_shape(fronts: Fronts, s: int) -> tuple[int, int]:
    """Return a front's width, which is the unknowns that it eliminates, and the rows below."""
    return fronts.firsts[s + 1] - fronts.firsts[s], fronts.starts[s + 1] - fronts.starts[s]


@inlined
def _row_in(fronts: Fronts, s: int, row: int) -> int:
    if row < fronts.firsts[s + 1]:
        return row - fronts.firsts[s]
    low, high = fronts.starts[s], fronts.starts[s + 1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fronts.below[middle] <= row else (low, middle)
    return fronts.firsts[s + 1] - fronts.firsts[s] + low - fronts.starts[s]


@kernel
def lay_out(fronts: Fronts, plan: Plan) -> int:
    """Fill in the plan; return the room for updates. Odd and even depths each have a stack."""
    count = len(fronts.parents)
    odd, tops, peaks = np.full(count + 1, 0), np.full(2, 0), np.full(2, 0)
    for s in range(count - 1, -1, -1):
        odd[s] = 1 - odd[fronts.parents[s]]
    for s in range(count):
        parent, (width, height), child = (
            fronts.parents[s],
            front_shape(fronts, s),
            plan.last_child[s],
        )
        plan.panels[s + 1] = plan.panels[s] + width * (width + height)
        plan.updates[s] = tops[odd[s]]
        tops[odd[s]] += height * height
        peaks[odd[s]] = max(peaks[odd[s]], tops[odd[s]])
        while child >= 0:
            tops[odd[child]], child = plan.updates[child], plan.sibling[child]
        if parent >= 0:
            plan.sibling[s], plan.last_child[parent] = plan.last_child[parent], s
        for k in range(fronts.starts[s], fronts.starts[s + 1]):
            plan.relative[k] = _row_in(fronts, parent, fronts.below[k])
    for s in range(count):
        plan.updates[s] += odd[s] * peaks[0]
    return peaks[0] + peaks[1]


@kernel
def locate(
    upper: tuple[Array, Array],
    block: int,
    nodes: tuple[Array, Array],
    fronts: Fronts,
    panels: Array,
    out: Array,
) -> None:
    """Find each entry of the matrix in the panels, given its nodes' first places and fronts."""
    (starts, columns), (places, homes) = upper, nodes
    for node in range(len(places)):
        first = starts[node * block]
        for k in range(0, starts[node * block + 1] - first, block):
            other = columns[first + k] // block
            early, late = (node, other) if places[node] <= places[other] else (other, node)
            s = homes[early]
            rows = sum(front_shape(fronts, s))
            corner = panels[s] + (places[early] - fronts.firsts[s]) * rows
            corner += _row_in(fronts, s, places[late])
            down, across = (rows, 1) if early == node else (1, rows)
            for a in range(block):
                for b in range(0 if k else a, block):
                    out[starts[node * block + a] + k + b - a] = corner + a * down + b * across


@inlined
def _gather_children(
    fronts: Fronts, plan: Plan, s: int, updates: Vector, out: Vector, panel: bool
) -> None:
    """Add the children's updates to a front's panel, or else to its own update."""
    (width, height), child = front_shape(fronts, s), plan.last_child[s]
    rows, skipped = (width + height, 0) if panel else (height, width)
    while child >= 0:
        places = plan.relative[fronts.starts[child] : fronts.starts[child + 1]]
        for j in range(len(places)):
            if (places[j] < width) == panel:
                source = updates[plan.updates[child] + j * len(places) :]
                top = (np.int64(places[j]) - skipped) * rows - skipped
                for i in range(j, len(places)):
                    out[np.uint64(top + places[np.uint64(i)])] += source[np.uint64(i)]
        child = plan.sibling[child]


@kernel
def factorise(
    fronts: Fronts, plan: Plan, factor: Vector, updates: Vector, room: tuple[Array, Array, Vector]
) -> float:
    """Overwrite the panels. Return the least pivot, or zero if the matrix is not definite.

    `room` holds Fortran's arguments: four of LAPACK's integers, the letters LRTN, and 1, -1 and 0.
    """
    sizes, least = room[0], np.inf
    n, letter, number = (
        np.intp(sizes.ctypes.data),
        np.intp(room[1].ctypes.data),
        np.intp(room[2].ctypes.data),
    )
    m, lead, info = n + sizes.itemsize, n + 2 * sizes.itemsize, n + 3 * sizes.itemsize
    lower, plain = letter, letter + 3
    for s in range(len(fronts.parents)):
        (width, height), panel, update = (
            front_shape(fronts, s),
            factor[plan.panels[s] :],
            updates[plan.updates[s] :],
        )
        sizes[0], sizes[1], sizes[2] = width, height, width + height
        top = np.intp(panel.ctypes.data)
        _gather_children(fronts, plan, s, updates, panel, True)
        dpotrf(lower, n, top, lead, info)
        for j in range(width):
            pivot = panel[j * (width + height + 1)]
            if sizes[3] or not pivot > 0:
                return 0.0
            least = min(least, pivot * pivot)
        if height:
            rest = top + 8 * width
            dtrsm(letter + 1, lower, letter + 2, plain, m, n, number, top, lead, rest, lead)
            dsyrk(
                lower,
                plain,
                m,
                n,
                number + 8,
                rest,
                lead,
                number + 16,
                np.intp(update.ctypes.data),
                m,
            )
            _gather_children(fronts, plan, s, updates, update, False)
    return least
