"""Kernels for a matrix of small blocks, each stored by columns, in plain compressed rows.

A column of a block fills the first lanes of a vector. The others hold whatever follows it.
"""

import math
from typing import Any

import numpy as np

from ddadagrad.arrays import Array, Index, Mask, Vector
from ddadagrad.jit import inlined, kernel
from ddadagrad.simd.access import load_at, prefetch, store_at
from ddadagrad.simd.lanes import LANES, everywhere, in_lane

# Kernels take the block size as the length of a tuple, which makes it a compile-time constant.
Block = tuple[int, ...]
# Starts, columns, and values or shares.
Rows = tuple[Index, Index, Array]
_AHEAD = 24  # blocks


@kernel
def multiply(
    matrix: Rows, block: Block, parts: Block, x: Vector, sign: float, offset: Vector, out: Vector
) -> None:
    """A complex vector comes as a real one with two parts to a value."""
    (starts, columns, values), size, split = matrix, len(block), len(parts)
    for node in range(len(starts) - 1):
        for part in range(split):
            first = second = third = everywhere(0.0)
            for k in range(np.int64(starts[node]), np.int64(starts[node + 1])):
                at, other = k * size * size, np.int64(columns[np.uint64(k)]) * size * split + part
                prefetch(values, at + _AHEAD * size * size)
                first += load_at(values, at) * x[np.uint64(other)]
                second += load_at(values, at + size) * x[np.uint64(other + split)]
                if size > 2:
                    third += load_at(values, at + 2 * size) * x[np.uint64(other + 2 * split)]
            total = sign * (first + second + third)
            for a in range(size):
                base = 0.0 if part else offset[np.uint64(node * size + a)]
                out[np.uint64((node * size + a) * split + part)] = base + in_lane(total, a)


@kernel
def scaling_pass(matrix: Rows, block: Block, scale: Vector | None, out: Vector) -> None:
    """Find the scale that makes the diagonal one or, given that, the inverse row sums."""
    (starts, columns, values), size = matrix, len(block)
    for node in range(len(starts) - 1):
        if scale is None:
            for a in range(size):
                diagonal = abs(values[(np.int64(starts[node]) * size + a) * size + a])
                out[node * size + a] = 1.0 / math.sqrt(diagonal) if diagonal > 0.0 else 0.0
        else:
            total = everywhere(0.0)
            for k in range(np.int64(starts[node]), np.int64(starts[node + 1])):
                for b in range(size):
                    other = scale[np.uint64(columns[np.uint64(k)] * size + b)]
                    total += abs(load_at(values, (k * size + b) * size)) * other
            for a in range(size):
                inverse = scale[node * size + a] / in_lane(total, a)
                out[node * size + a] = inverse if 0.0 < inverse < math.inf else 1.0


@kernel
def snap(rows: Mask, starts: Index, area: int, exact: Vector, values: Vector) -> None:
    """Give rows that differ from exact ones by round-off alone their exact values."""
    for node in range(len(starts) - 1):
        if rows[node]:
            first, last, miss, size = starts[node] * area, starts[node + 1] * area, 0.0, 0.0
            for at in range(first, last):
                miss += abs(values[at] - exact[at])
                size += abs(exact[at])
            for at in range(first, last if miss < 1e-9 * size else first):
                values[at] = exact[at]


@inlined
def _add_block(share: float, given: Vector, source: Any, area: int, out: Vector, at: Any) -> None:
    if area > LANES:
        store_at(out, at, load_at(out, at) + share * load_at(given, source))
    for part in range(LANES * (area > LANES), area):
        out[np.uint64(at + part)] += share * given[np.uint64(source + part)]


@kernel
def triple_product(
    stale: Mask, children: Rows, fine: Rows, parents: Rows, free: Mask, block: Block, product: Rows
) -> None:
    """Renew the stale rows of PᵀBP, in which P's rows are zero for variables that are not free."""
    (starts, columns, values), (firsts, coarse, out), size = fine, product, len(block)
    area, room = size * size, len(starts)
    # One row of PᵀB: its fine nodes, each one's place among those, and their blocks.
    nodes, places, sums = np.zeros(room, np.uint32), np.zeros(room, np.uint32), np.zeros(0)
    slots, masked = np.zeros(len(firsts), np.int64), np.empty(area + LANES)
    for row in range(len(firsts) - 1):
        if not stale[row]:
            continue
        count = most = 0
        for child in range(children[0][row], children[0][row + 1]):
            most += starts[children[1][child] + 1] - starts[children[1][child]]
        if min(most, room) * area > len(sums):
            sums = np.zeros(2 * min(most, room) * area)
        for child in range(children[0][row], children[0][row + 1]):
            i, share, whole = children[1][child], np.float64(children[2][child]), True
            for a in range(size):
                whole &= free[i * size + a]
            for k in range(np.int64(starts[i]), np.int64(starts[i + 1]) * (share != 0)):
                j = columns[np.uint64(k)]
                # No branch here: half of the nodes are new, in no order that can be foreseen.
                place: Any = np.int64(places[j])
                new = (place >= count) | (nodes[np.uint64(place)] != j)
                place = count if new else place
                places[j], nodes[np.uint64(place)] = place, j
                count += new
                if whole:
                    _add_block(share, values, k * area, area, sums, place * area)
                else:
                    for part in range(area):
                        kept = free[i * size + part % size]
                        masked[part] = values[k * area + part] if kept else 0.0
                    _add_block(share, masked, 0, area, sums, place * area)
        for k in range(firsts[row], firsts[row + 1]):
            slots[coarse[k]] = k * area
            for part in range(area):
                out[np.uint64(k * area + part)] = 0.0
        for place in range(count):
            j = nodes[place]
            for b in range(size):
                if not free[np.uint64(j * size + b)]:
                    for a in range(size):
                        sums[place * area + b * size + a] = 0.0
            for k in range(parents[0][j], parents[0][j + 1]):
                share = np.float64(parents[2][k])
                if share != 0:
                    _add_block(share, sums, place * area, area, out, slots[parents[1][k]])
        for at in range(count * area):
            sums[at] = 0.0


@kernel
def round_rows(
    rows: Mask, starts: Index, area: int, values: Vector, unit: float, out: Array
) -> None:
    """Copy some rows in single precision, as multiples of a unit."""
    for node in range(len(starts) - 1):
        for at in range(starts[node] * area, starts[node + 1] * area * rows[node]):
            out[np.uint64(at)] = values[np.uint64(at)] / unit


@kernel
def add_blocks(given: Rows, area: int, matrix: Rows) -> None:
    """Add another matrix's blocks. Those that are off the pattern, among ghosts, are dropped."""
    (starts, columns, values), (firsts, others, out) = given, matrix
    slots = np.full(len(firsts), -1)
    for node in range(len(starts) - 1):
        if starts[node] < starts[node + 1]:
            for own in range(firsts[node], firsts[node + 1]):
                slots[others[own]] = own
        for k in range(starts[node], starts[node + 1]):
            slot = slots[columns[k]]
            for part in range(area if slot >= firsts[node] else 0):
                out[np.uint64(slot * area + part)] += values[np.uint64(k * area + part)]
