"""The kernel of PᵀBP for a B of numbers. P's rows are zero for variables that are not free.

Where fine rows and columns are whole slices, it sums eight rows of PᵀB at once, and multiplies
those by P. Any other entry goes on its own.
"""

from typing import Any

import numpy as np

from ddadagrad.arrays import Index, Mask, Vector
from ddadagrad.jit import inlined, kernel
from ddadagrad.simd.access import load, member, prefetch, read, store
from ddadagrad.simd.bundles import NOT_A_SLICE
from ddadagrad.simd.lanes import LANES, any_lane, everywhere, in_lane, where
from ddadagrad.sparse.block_kernels import Rows
from ddadagrad.sparse.scalar_kernels import Slices

# B, P and the free variables.
Factors = tuple[Slices, Rows, Mask]
# A slice of the product: its first bundle and width; the graph's columns and the values; and for
# each coarse node and lane, the place of that node in the lane's row.
Target = tuple[Any, Any, Index, Vector, Index]
# Eight rows of PᵀB: their fine slices, their values, and each fine slice's place among those.
Partial = tuple[Index, Vector, Index]
_AHEAD = 32  # bundles


@inlined
def _add_entry(factors: Factors, i: int, k: int, left: float, lane: int, target: Target) -> None:
    """Add what the k-th entry of fine row i gives to one lane's row."""
    (starts, columns, sources, values), (firsts, parents, shares), free = factors
    first, _, _, out, slots = target
    j = member(columns, starts[i // LANES] + k, i % LANES)
    value = values[np.uint64((sources[i // LANES] + k) * LANES + i % LANES)]
    if not (free[j] and value):
        return
    for bundle in range(firsts[j // LANES], firsts[j // LANES + 1]):
        share = left * shares[np.uint64(bundle * LANES + j % LANES)]
        if not share:  # the rest of the row is padding
            break
        slot = slots[member(parents, bundle, j % LANES) * LANES + lane]
        out[np.uint64((first + slot) * LANES + lane)] += share * value


@inlined
def _add_rows(factors: Factors, s: int, lefts: Any, partial: Partial, count: int) -> int:
    """Add multiples of fine slice s to the rows of PᵀB; return how many slices those now have."""
    (starts, columns, sources, values), (slices, sums, places) = factors[0], partial
    for k in range(starts[s + 1] - starts[s]):
        head = columns[starts[s] + k]
        if head & NOT_A_SLICE:
            continue
        # No branch here: half of the slices are new, in no order that can be foreseen.
        place: Any = np.int64(places[head // LANES])
        new = (place >= count) | (slices[np.uint64(place)] != head // LANES)
        place = count if new else place
        places[head // LANES], slices[np.uint64(place)] = place, head // LANES
        count += new
        added = where(lefts, lefts * load(values, sources[s] + k), 0.0)
        store(sums, place, load(sums, place) + added)
    return count


@inlined
def _hand_on(factors: Factors, s: int, added: Any, target: Target) -> None:
    """Give eight entries, in the columns of fine slice s, to those nodes' parents."""
    (firsts, parents, shares), (first, width, columns, out, slots) = factors[1], target
    for bundle in range(firsts[s], firsts[s + 1]):
        given, head = load(shares, bundle) * added, parents[bundle]
        slot = width if head & NOT_A_SLICE else slots[head * LANES]
        if slot < width and columns[np.uint64(first + slot)] == head:
            store(out, first + slot, load(out, first + slot) + given)
            continue
        for lane in range(LANES):
            if shares[bundle * LANES + lane] and in_lane(added, lane):
                slot = slots[member(parents, bundle, lane) * LANES + lane]
                out[np.uint64((first + slot) * LANES + lane)] += in_lane(given, lane)


@inlined
def _foresee(factors: Factors, head: int) -> None:
    (starts, columns, sources, values), (firsts, _, shares), _ = factors
    s = 0 if head & NOT_A_SLICE else head // LANES
    prefetch(columns, starts[s])
    prefetch(shares, firsts[s] * LANES)
    for line in range(starts[s + 1] - starts[s]):
        prefetch(values, (sources[s] + line) * LANES)


@kernel
def multiply_rows(
    stale: Mask, children: Rows, factors: Factors, product: Slices, slots: Index, partial: Partial
) -> None:
    """Renew the stale rows of the product. The sums in `partial` start and end as zeros."""
    (firsts, nodes, shares), (starts, columns, _, out) = children, product
    (fine_starts, fine_columns, _, _), _, free = factors
    slices, sums, _ = partial
    for s in range(len(starts) - 1):
        wanted = load(stale, s)
        if not any_lane(wanted):
            continue
        first, width = np.int64(starts[s]), np.int64(starts[s + 1]) - starts[s]
        for slot in range(width - 1, -1, -1):  # backward, so that a diagonal beats its repeats
            for lane in range(LANES):
                slots[member(columns, first + slot, lane) * LANES + lane] = slot
        for at in range(first, first + width):
            store(out, at, where(wanted, 0.0, load(out, at)))
        target, count = (first, width, columns, out, slots), 0
        for bundle in range(firsts[s], firsts[s + 1]):
            _foresee(factors, nodes[min(bundle + _AHEAD, firsts[-1] - 1)])
            lefts, whole = wanted * load(shares, bundle), not nodes[bundle] & NOT_A_SLICE
            plain = whole
            if whole:
                fine = nodes[bundle] // LANES
                lefts = lefts * load(free, fine)
                # Even if all are zero: the order of a row's sums must not depend on other rows.
                count = _add_rows(factors, fine, lefts, partial, count)
                for k in range(fine_starts[fine], fine_starts[fine + 1]):
                    plain &= not fine_columns[k] & NOT_A_SLICE
            for lane in range(0 if plain else LANES):
                i, left = member(nodes, bundle, lane), in_lane(lefts, lane)
                if left and free[i]:
                    start = fine_starts[i // LANES]
                    for k in range(fine_starts[i // LANES + 1] - start):
                        if not whole or fine_columns[start + k] & NOT_A_SLICE:
                            _add_entry(factors, i, k, left, lane, target)
        for place in range(count):
            added = where(read(free, slices[place], 1, 0), load(sums, place), 0.0)
            store(sums, place, everywhere(0.0))
            _hand_on(factors, slices[place], added, target)
