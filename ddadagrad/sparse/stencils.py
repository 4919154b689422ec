"""Find slices of a matrix with the same values, so that products read those from the cache.

Refinement repeats each cell's shape, so a constant coefficient leaves few different slices.
"""

import sys

import numpy as np

from ddadagrad.arrays import Index, Vector
from ddadagrad.jit import kernel
from ddadagrad.simd.access import load
from ddadagrad.simd.lanes import any_lane, everywhere, in_lane

_REMEMBERED = 4096
# A row's sum is all that smooth vectors see of it, so that may differ by round-off alone.
_SUM_SLACK = 8 * sys.float_info.epsilon


@kernel
def _match(starts: Index, values: Vector, slack: float, recent: Index, sources: Index) -> None:
    for s in range(len(starts) - 1):
        first, width = starts[s], starts[s + 1] - starts[s]
        mixed = everywhere(0.0)
        for k in range(width):
            mixed = mixed * 0.61 + load(values, first + k)
        # Single precision hides the round-off by which equal slices differ.
        key = np.float32(in_lane(mixed, 0) + 0.37 * in_lane(mixed, 5)).view(np.uint32)
        place = (key >> 4) % (_REMEMBERED - 3)
        other = recent[place]
        same = other < s and starts[other + 1] - starts[other] == width
        if same:
            diagonal, worst, total = abs(load(values, first)), everywhere(0.0), everywhere(0.0)
            for k in range(width):
                difference = load(values, first + k) - load(values, starts[other] + k)
                worst, total = max(worst, abs(difference)), total + difference
            close = 1.0 - (worst > slack * diagonal)
            close = close * (abs(total) < _SUM_SLACK * diagonal + 1e-300)
            same = not any_lane(1.0 - close)
        if not same:
            other = recent[place] = s
        sources[s] = starts[other]


def shared_stencils(starts: Index, values: Vector, slack: float) -> Index:
    """Return, for each slice, the first bundle of the values that will stand for its own.

    They differ from its own by at most `slack` times the diagonal.
    """
    sources = starts.copy()
    _match(starts, values, slack, np.full(_REMEMBERED, len(starts), np.uint32), sources)
    return sources
