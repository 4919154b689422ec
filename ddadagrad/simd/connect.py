"""Build sliced rows from groups of bundles: each row of a group meets each of its columns.

A slice that meets only consecutive bundles is built from its first lane alone.
"""

import numpy as np

from ddadagrad.arrays import Index, Mask, allocate
from ddadagrad.jit import kernel
from ddadagrad.simd.access import SCATTERED, member
from ddadagrad.simd.bundles import NOT_A_SLICE, packed, slice_count
from ddadagrad.simd.lanes import LANES

# Heads, and the indices that the scattered ones point into.
Draft = tuple[Index, Index]


@kernel
def _find_irregular(rows: Index, columns: Index, groups: int, width: int, irregular: Mask) -> None:
    for group in range(groups):
        scattered = False
        for use in range(group * width, group * width + width):
            scattered |= columns[use] >= SCATTERED
        for use in range(group * width, group * width + width):
            if scattered or rows[use] & NOT_A_SLICE:
                for lane in range(LANES):
                    irregular[member(rows, use, lane) // LANES] = True


@kernel
def _sort_uses(
    rows: Index, width: int, irregular: Mask, firsts: Index, uses: Index, places: Index
) -> tuple[int, int]:
    """Sort the lanes of `rows` by node; return the room that places and columns may need."""
    spelled = most = 0
    for sweep in range(2):
        for use in range(len(places) // width):
            regular = not (rows[use] & NOT_A_SLICE or irregular[rows[use] // LANES])
            for lane in range(1 if regular else LANES):
                at = member(rows, use, lane) + 2 - sweep
                if sweep:
                    uses[firsts[at]] = use * LANES + lane
                firsts[at] += 1
            for k in range(width if sweep and not regular else 0):
                places[use * width + k] = SCATTERED + spelled
                spelled += LANES
        for s in range(0 if sweep else len(irregular)):
            busiest = 0
            for at in range(LANES * s + 2, LANES * s + 2 + LANES):
                busiest = max(busiest, firsts[at])
                firsts[at] += firsts[at - 1]
            most += busiest * width + 2
    return spelled, most


@kernel
def _join(
    columns: Index,
    group: tuple[int, ...],
    nodes: int,
    irregular: Mask,
    by_node: Draft,
    after: Index,
    starts: Index,
    found: Draft,
    places: Draft,
) -> int:
    width, (firsts, uses) = len(group), by_node
    (heads, spelled), (place_heads, place_spelled) = found, places
    seen = used = 0  # `after` holds, for each column, one past the count when it was last new
    for s in range(len(starts) - 1):
        start, longest = starts[s], 0
        for lane in range(LANES if irregular[s] else 1):
            row, before = LANES * s + lane, seen
            if width > 1 and row < nodes:  # the diagonal comes first
                spelled[used + lane] = row
                seen += 1
                after[row] = seen
            for at in range(firsts[row], firsts[row + 1]):
                use, source = uses[at] // LANES, uses[at] % LANES
                for k in range(width):
                    column = member(columns, use // width * width + k, source)
                    # No branch here: half of the columns are new, in no foreseeable order.
                    new = after[column] <= before
                    spelled[np.uint64(used + (seen - before) * LANES + lane)] = column
                    seen += new
                    end = after[column] = seen if new else after[column]
                    entry = (start + end - 1 - before) * LANES + lane
                    if irregular[s]:
                        place = place_heads[use * width + k] - SCATTERED + source
                        place_spelled[np.uint64(place)] = entry
                    else:
                        place_heads[use * width + k] = entry
            spelled[used + (seen - before) * LANES + lane] = SCATTERED  # marks the row's end
            longest = max(longest, seen - before)
        starts[s + 1] = start + longest
        for k in range(longest):
            heads[start + k] = (
                SCATTERED + used + k * LANES if irregular[s] else spelled[used + k * LANES]
            )
        if irregular[s]:
            for first in range(used, used + LANES):
                ended, filler = False, spelled[first] % SCATTERED
                for at in range(first, first + longest * LANES, LANES):
                    ended |= spelled[at] == SCATTERED
                    spelled[at] = filler if ended else spelled[at]
            used += longest * LANES
    return used


def connected(
    rows: Index, columns: Index, groups: int, width: int, shape: tuple[int, int]
) -> tuple[Index, Index, Index]:
    """Return the starts, the bundles of columns, and a bundle of entries for each meeting.

    Both lists have `width` bundles a group. If that is more than one, rows begin at the diagonal.
    """
    slices, meetings = slice_count(shape[0]), groups * width * width
    irregular = np.zeros(slices, dtype=bool)
    irregular[shape[0] // LANES :] = True
    _find_irregular(rows, columns, groups, width, irregular)
    firsts, uses = _room(LANES * slices + 2), _room(LANES * groups * width)
    place_heads = _room(meetings)
    spelled, most = _sort_uses(rows, width, irregular, firsts, uses, place_heads)
    starts, after = np.zeros(slices + 1, np.uint32), _room(shape[1])
    found, places = (_room(most), _room(LANES * most)), (place_heads, _room(spelled))
    by_node = firsts, uses
    used = _join(columns, (0,) * width, shape[0], irregular, by_node, after, starts, found, places)
    return starts, packed(found[0][: starts[-1]], found[1][:used]), packed(*places)


def _room(count: int) -> Index:
    return allocate(count, np.uint32, zeroed=True)
