"""Sparse rows in slices of eight, and their conversion from and to plain compressed rows.

Slice s has the bundles of columns from starts[s] to starts[s + 1], one row to a lane. Entry
8·b + lane is that lane of bundle b. A short row repeats its first column, with the value zero.
"""

from typing import Any, NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Index, allocate, as_index
from ddadagrad.jit import kernel
from ddadagrad.simd.access import member
from ddadagrad.simd.bundles import packed, slice_count
from ddadagrad.simd.lanes import LANES


class CompressedRows(NamedTuple):
    """Plain compressed rows, and the entry that each column came from."""

    starts: Index
    columns: Index
    entries: Index

    def rows(self) -> Array:
        """Return the row of each column."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


@kernel
def _measure(lengths: Index, starts: Index) -> None:
    for s in range(len(starts) - 1):
        width = 0
        for row in range(LANES * s, min(LANES * s + LANES, len(lengths))):
            width = max(width, lengths[np.uint64(row)])
        starts[s + 1] = starts[s] + width


@kernel
def _deal(
    firsts: Index, lengths: Index, given: Array, repeat: bool, starts: Index, out: Array
) -> None:
    for s in range(len(starts) - 1):
        for lane in range(LANES):
            row = np.uint64(min(LANES * s + lane, len(lengths) - 1))
            first, length = firsts[row], lengths[row] * (row == LANES * s + lane)
            filler = given[first] if repeat and length else 0
            for k in range(starts[s + 1] - starts[s]):
                value = given[np.uint64(first + k)] if k < length else filler
                out[np.uint64((starts[s] + k) * LANES + lane)] = value


def sliced(firsts: Index, lengths: Index, columns: Index, *values: Array) -> Any:
    """Return the starts, the bundles and any values, of rows given by their first and length."""
    starts = np.zeros(slice_count(len(lengths)) + 1, np.uint32)
    _measure(lengths, starts)
    dealt = [allocate(LANES * int(starts[-1]), given.dtype) for given in (columns, *values)]
    for given, out in zip((columns, *values), dealt, strict=True):
        _deal(firsts, lengths, given, given is columns, starts, out)
    return starts, packed(None, dealt[0]), *dealt[1:]


@kernel
def _list(starts: Index, bundles: Index, rows: Index, out: tuple[Index, Index, Index]) -> None:
    new_starts, columns, entries = out
    filled = 0
    for at in range(len(rows)):
        s, lane = rows[at] // LANES, rows[at] % LANES
        for bundle in range(starts[s], starts[s + 1]):
            column = member(bundles, bundle, lane)
            if bundle == starts[s] or column != columns[new_starts[at]]:
                columns[np.uint64(filled)] = column
                entries[np.uint64(filled)] = bundle * LANES + lane
                filled += 1
        new_starts[at + 1] = filled


def listed(starts: Index, bundles: Index, rows: Array) -> CompressedRows:
    """List some rows, none of them twice."""
    widest = int((starts[1:] - starts[:-1]).max(initial=0))
    room = min(LANES * int(starts[-1]), widest * len(rows) + LANES)
    out = np.zeros(len(rows) + 1, np.uint32), allocate(room, np.uint32), allocate(room, np.uint32)
    _list(starts, bundles, as_index(rows), out)
    return CompressedRows(out[0], out[1][: out[0][-1]], out[2][: out[0][-1]])
