"""B on a pattern, from differences of a gradient whose noise differs from call to call.

Steps that are long enough to stand out give each entry to a few percent. That would not do for a
smooth mode, whose curvature is the small sum of a row's large entries. So B is made a graph
Laplacian plus a diagonal, and a row sum that is within its own noise gets the mean of all such.
"""

from collections.abc import Callable

import numpy as np

from ddadagrad.algebraic.callables import moved_by, typical_size
from ddadagrad.arrays import Array, Box, Mask, Vector
from ddadagrad.parallel.layout import Layout

# A step is long enough if its own gradient entry changes by this many times an entry's noise.
_RESPONSE = 30.0
# The search for that length starts at the first share of a typical variable, and stays below the
# second, beyond which a difference says little about the curvature.
_FIRST_SHARE, _MOST_SHARE, _MOST_TRIALS = 1e-2, 0.5, 5
# A row sum counts as measured if it is so many standard errors large.
_SIGNIFICANT = 6.0
# Where the mean row sum may be zero, it is taken as this share of its standard error.
_LEAST_SUM = 0.05


def long_probe(
    gradient: Callable[[Vector], Vector],
    x: Vector,
    here: Vector,
    box: Box,
    tried: Mask,
    noise: float,
    layout: Layout,
) -> Vector:
    """Return a point whose differences stand out. Trials move the variables that are `tried`.

    `here` is the gradient at x, and `noise` is that of one of its entries.
    """
    team, own = layout.team, slice(layout.owned)
    size = team.sum(typical_size(x, *box) * layout.owned)[0] / layout.total
    length, tried = _FIRST_SHARE * size, tried & (box[0] < box[1])
    (count,) = team.sum(np.count_nonzero(tried[own]))
    for _ in range(_MOST_TRIALS if count else 0):
        change = gradient(np.where(tried, moved_by(length, x, *box), x)) - here
        response = team.sum(np.nan_to_num(abs(change * tried)[own], nan=1e300).sum())[0] / count
        factor = min(max(_RESPONSE * noise / max(response, noise), 0.1), 10.0)
        length, before = min(factor * length, _MOST_SHARE * size), length
        if 1 / 3 < length / before < 3:
            break
    return moved_by(length, x, *box)


def regularised(
    values: Vector, rows: Array, columns: Array, mirror: Array, errors: Vector, layout: Layout
) -> Vector:
    """Return the entries of a positive definite B, from the measured `values` on a pattern.

    `mirror` gives each entry's transposed one, and `errors` the standard error of each column's
    entries. A fixed variable's column is NaN.
    """
    size, diagonal = len(errors), rows == columns
    known = np.isfinite(values) & np.isfinite(values[mirror])
    # A force that one variable loses, its neighbours gain, however long the step. So the sum of a
    # column is free of the error that long steps make in a row's.
    sums = np.bincount(columns, np.where(known, values, 0.0), size)
    spreads = errors * np.sqrt(np.bincount(columns, known, size))
    movable = np.bincount(columns, known, size) > 0
    anchored = np.bincount(columns, ~known, size) > 0
    plain = movable & ~anchored & ~(sums > _SIGNIFICANT * spreads)
    own = np.flatnonzero(plain[: layout.owned])
    total, weight = layout.team.sum(sums[own] @ spreads[own] ** -2.0, np.sum(spreads[own] ** -2.0))
    if weight > 0:
        mean, doubt = total / weight, weight**-0.5
        sums[plain] = max(mean - 2 * doubt, _LEAST_SUM * doubt)
    # Each coupling is negative, by at least its error. A positive one is bounded by the diagonal,
    # since the sums hold it, and one that is too weak by chance would make its step overshoot.
    weakest = -np.minimum(errors[rows], errors[columns])
    couplings = np.where(known & ~diagonal, np.minimum((values + values[mirror]) / 2, weakest), 0.0)
    sums = np.where(plain | ~movable, sums, np.maximum(sums, spreads))
    couplings[diagonal] = sums - np.bincount(rows, couplings, size)
    return couplings
