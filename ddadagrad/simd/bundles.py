"""Lists of indices in bundles of eight, of which the consecutive ones take a single number.

A list is one array. It starts with a head for each bundle: the first index of a consecutive
bundle, or else SCATTERED plus the place, further on in the array, of its eight indices.
Refinement numbers cells and nodes so that most bundles are consecutive, and kernels then move
whole vectors. Any other order is as correct, only slower.
"""

from collections.abc import Sequence

import numpy as np

from ddadagrad.arrays import Array, Index, Mask, allocate
from ddadagrad.jit import kernel
from ddadagrad.simd.access import SCATTERED
from ddadagrad.simd.lanes import LANES

# A head with none of these bits is that of a slice: eight nodes from a multiple of eight on.
NOT_A_SLICE = SCATTERED | (LANES - 1)


def slice_count(nodes: int) -> int:
    """Return the number of slices that hold so many nodes."""
    return -(-nodes // LANES)


@kernel
def _pack(heads: Index, spelled: Index, out: Index) -> int:
    filled = len(heads)
    for k in range(len(heads)):
        out[k] = heads[k]
        if heads[k] >= SCATTERED:
            first, breaks = heads[k] - SCATTERED, False
            for lane in range(LANES):
                index = out[np.uint64(filled + lane)] = spelled[np.uint64(first + lane)]
                breaks |= index != spelled[first] + lane
            out[k] = SCATTERED + filled if breaks else spelled[first]
            filled += LANES * breaks
    return filled


def packed(heads: Index | None, spelled: Index) -> Index:
    """Make a list from heads that point into an array of their own, or from that array alone."""
    if heads is None:
        heads = np.arange(SCATTERED, SCATTERED + len(spelled), LANES, dtype=np.uint32)
    out = allocate(len(heads) + len(spelled) + LANES, np.uint32)
    return out[: _pack(heads, spelled, out)]


@kernel
def _bundle_columns(table: Index, width: int, heads: Index, spelled: Index) -> int:
    filled, last = 0, len(table) - width
    for k in range(len(heads) // width):
        for column in range(width):
            first, breaks = LANES * k * width, False
            for lane in range(LANES):
                index = table[np.uint64(min(first + lane * width, last) + column)]
                spelled[np.uint64(filled + lane)] = index
                breaks |= index != table[np.uint64(first + column)] + lane
            heads[k * width + column] = SCATTERED + filled if breaks else spelled[filled]
            filled += LANES * breaks
    return filled


def bundled(table: Index) -> Index:
    """Bundle each column of every eight rows in turn. The last row fills up the last eight."""
    heads = allocate(slice_count(len(table)) * table.shape[1], np.uint32)
    spelled = allocate(LANES * len(heads), np.uint32)
    return packed(heads, spelled[: _bundle_columns(table.ravel(), table.shape[1], heads, spelled)])


@kernel
def _list_by_slices(chosen: Mask, out: Index) -> int:
    count, slices = 0, len(chosen) // LANES
    whole = np.zeros(slices + 1, np.bool_)
    for s in range(slices):
        members = 0
        for lane in range(LANES):
            members += chosen[np.uint64(s * LANES + lane)]
        if members == LANES:
            for lane in range(LANES):
                out[np.uint64(count + lane)] = s * LANES + lane
            whole[s], count = True, count + LANES
    for s in range(slices + 1):
        if not whole[s]:
            for place in range(s * LANES, min(s * LANES + LANES, len(chosen))):
                if chosen[place]:
                    out[count], count = place, count + 1
    return count


def whole_slices_first(chosen: Mask, then: Array | Sequence[int] = ()) -> Index:
    """List the chosen places, so that slices of which all are chosen remain slices.

    The places in `then`, none of which is chosen, follow them.
    """
    out = allocate(len(chosen), np.uint32)
    count = _list_by_slices(chosen, out)
    out[count : count + len(then)] = then
    return out[: count + len(then)]
