"""The kernel of PᵀBP, in which P's rows are zero for variables that are not free.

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
from ddadagrad.sparse.matrix import Block, Entries
from ddadagrad.sparse.transfer import Rows

# B, P, the free variables and the block size.
Factors = tuple[Entries, Rows, Mask, Block]
# A slice of the product: its first bundle and width; the graph's columns and the values; and for
# each coarse node and lane, the place of that node in the lane's row.
Target = tuple[Any, Any, Index, Vector, Index]
# Eight rows of PᵀB: their fine slices, their values, and each fine slice's place among those.
Partial = tuple[Index, Vector, Index]
_AHEAD = 32  # bundles


@inlined
def _add_entry(factors: Factors, i: int, k: int, left: float, lane: int, target: Target) -> None:
    """Add what the k-th entry of fine row i gives to one lane's row."""
    (starts, columns, sources, values), (firsts, parents, shares), free, block = factors
    (first, _, _, out, slots), size = target, len(block)
    j = member(columns, starts[i // LANES] + k, i % LANES)
    source = np.uint64((sources[i // LANES] + k) * size * size * LANES + i % LANES)
    if size == 1 and not (free[j] and values[source]):
        return
    for bundle in range(firsts[j // LANES], firsts[j // LANES + 1]):
        share = left * shares[np.uint64(bundle * LANES + j % LANES)]
        if not share:  # the rest of the row is padding
            break
        slot = slots[member(parents, bundle, j % LANES) * LANES + lane]
        at = (first + slot) * size * size * LANES + lane
        for a in range(size):
            for b in range(size):
                shift = (a * size + b) * LANES
                if size == 1 or free[i * size + a] & free[j * size + b]:
                    out[np.uint64(at + shift)] += share * values[np.uint64(source + shift)]


@inlined
def _add_rows(factors: Factors, s: int, lefts: Any, partial: Partial, count: int) -> int:
    """Add multiples of fine slice s to the rows of PᵀB; return how many slices those now have."""
    (starts, columns, sources, values), _, free, block = factors
    (slices, sums, places), size = partial, len(block)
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
        for part in range(size * size):
            at, value = (
                place * size * size + part,
                load(values, (sources[s] + k) * size * size + part),
            )
            kept = lefts if size == 1 else lefts * read(free, s, size, part // size)
            store(sums, at, load(sums, at) + where(kept, kept * value, 0.0))
    return count


@inlined
def _hand_on(factors: Factors, s: int, added: Any, part: int, target: Target) -> None:
    """Give one part of eight blocks, in the columns of fine slice s, to those nodes' parents."""
    _, (firsts, parents, shares), _, block = factors
    (first, width, columns, out, slots), area = target, len(block) ** 2
    for bundle in range(firsts[s], firsts[s + 1]):
        given, head = load(shares, bundle) * added, parents[bundle]
        slot = width if head & NOT_A_SLICE else slots[head * LANES]
        if slot < width and columns[np.uint64(first + slot)] == head:
            at = (first + slot) * area + part
            store(out, at, load(out, at) + given)
            continue
        for lane in range(LANES):
            if shares[bundle * LANES + lane] and in_lane(added, lane):
                slot = slots[member(parents, bundle, lane) * LANES + lane]
                out[np.uint64(((first + slot) * area + part) * LANES + lane)] += in_lane(
                    given, lane
                )


@inlined
def _foresee(factors: Factors, head: int) -> None:
    (starts, columns, sources, values), (firsts, _, shares), _, block = factors
    s, area = 0 if head & NOT_A_SLICE else head // LANES, len(block) ** 2
    prefetch(columns, starts[s])
    prefetch(shares, firsts[s] * LANES)
    for line in range((starts[s + 1] - starts[s]) * area):
        prefetch(values, (sources[s] * area + line) * LANES)


@kernel
def multiply_rows(
    stale: Mask, children: Rows, factors: Factors, product: Entries, slots: Index, partial: Partial
) -> None:
    """Renew the stale rows of the product. The sums in `partial` start and end as zeros."""
    (firsts, nodes, shares), (starts, columns, _, out) = children, product
    (fine_starts, fine_columns, _, _), _, free, block = factors
    size, (slices, sums, _) = len(block), partial
    for s in range(len(starts) - 1):
        wanted = load(stale, s)
        if not any_lane(wanted):
            continue
        first, width = np.int64(starts[s]), np.int64(starts[s + 1]) - starts[s]
        for slot in range(width - 1, -1, -1):  # backward, so that a diagonal beats its repeats
            for lane in range(LANES):
                slots[member(columns, first + slot, lane) * LANES + lane] = slot
        for at in range(first * size * size, (first + width) * size * size):
            store(out, at, where(wanted, 0.0, load(out, at)))
        target, count = (first, width, columns, out, slots), 0
        for bundle in range(firsts[s], firsts[s + 1]):
            _foresee(factors, nodes[min(bundle + _AHEAD, firsts[-1] - 1)])
            lefts, whole = wanted * load(shares, bundle), not nodes[bundle] & NOT_A_SLICE
            plain = whole
            if whole:
                fine = nodes[bundle] // LANES
                lefts = lefts * load(free, fine) if size == 1 else lefts
                # Even if all are zero: the order of a row's sums must not depend on other rows.
                count = _add_rows(factors, fine, lefts, partial, count)
                for k in range(fine_starts[fine], fine_starts[fine + 1]):
                    plain &= not fine_columns[k] & NOT_A_SLICE
            for lane in range(0 if plain else LANES):
                i, left = member(nodes, bundle, lane), in_lane(lefts, lane)
                if left and (size > 1 or free[i]):
                    start = fine_starts[i // LANES]
                    for k in range(fine_starts[i // LANES + 1] - start):
                        if not whole or fine_columns[start + k] & NOT_A_SLICE:
                            _add_entry(factors, i, k, left, lane, target)
        for place in range(count):
            for part in range(size * size):
                at, fine = place * size * size + part, slices[place]
                added = where(read(free, fine, size, part % size), load(sums, at), 0.0)
                store(sums, at, everywhere(0.0))
                _hand_on(factors, fine, added, part, target)
