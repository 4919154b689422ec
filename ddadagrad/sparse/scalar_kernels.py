"""Kernels for a matrix of numbers in slices, which take eight rows at once."""

import math

from ddadagrad.arrays import Index, Mask, Vector
from ddadagrad.jit import kernel
from ddadagrad.simd.access import gather, load, prefetch, read, store, write
from ddadagrad.simd.functions import sqrt
from ddadagrad.simd.lanes import LANES, any_lane, everywhere, where

# The graph's starts and columns, the first bundle of each slice's values, and the values.
Slices = tuple[Index, Index, Index, Vector]
# In slices. Most of a node's neighbours are no further on than this.
_AHEAD = 1024


@kernel
def multiply(
    matrix: Slices, parts: tuple[int, ...], x: Vector, sign: float, offset: Vector, out: Vector
) -> None:
    """A complex vector comes as a real one with two parts to a value."""
    (starts, columns, sources, values), split = matrix, len(parts)
    for s in range(len(starts) - 1):
        for part in range(split):
            prefetch(x, ((s + _AHEAD) * split + part) * LANES)
            total = everywhere(0.0)
            for k in range(starts[s + 1] - starts[s]):
                prefetch(values, (sources[s] + k + 128) * LANES)
                total += load(values, sources[s] + k) * gather(
                    x, columns, starts[s] + k, split, part
                )
            base = everywhere(0.0) if part else read(offset, s, 1, 0)
            write(out, s, split, part, base + sign * total)


@kernel
def scaling_pass(matrix: Slices, scale: Vector | None, out: Vector) -> None:
    """Find the scale that makes the diagonal one or, given that, the inverse row sums."""
    starts, columns, sources, values = matrix
    for s in range(len(starts) - 1):
        if scale is None:
            diagonal = abs(load(values, sources[s]))
            result = where(diagonal > 0.0, 1.0 / sqrt(diagonal), 0.0)
        else:
            prefetch(scale, (s + _AHEAD) * LANES)
            total = everywhere(0.0)
            for k in range(starts[s + 1] - starts[s]):
                total += abs(load(values, sources[s] + k)) * gather(
                    scale, columns, starts[s] + k, 1, 0
                )
            inverse = read(scale, s, 1, 0) / total
            result = where((inverse > 0.0) * (inverse < math.inf), inverse, 1.0)
        write(out, s, 1, 0, result)


@kernel
def snap(rows: Mask, starts: Index, exact: Vector, values: Vector) -> None:
    """Give rows that differ from exact ones by round-off alone their exact values."""
    for s in range(len(starts) - 1):
        if any_lane(load(rows, s)):
            miss = size = everywhere(0.0)
            for at in range(starts[s], starts[s + 1]):
                miss += abs(load(values, at) - load(exact, at))
                size += abs(load(exact, at))
            for at in range(starts[s], starts[s + 1]):
                store(values, at, where(miss < 1e-9 * size, load(exact, at), load(values, at)))
