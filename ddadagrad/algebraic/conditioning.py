"""Tell from three gradients that a problem is too well conditioned to repay a matrix and levels."""

from collections.abc import Callable

import numpy as np

from ddadagrad.algebraic.callables import typical_size
from ddadagrad.arrays import Box, Vector
from ddadagrad.parallel.team import Team

# Up to this ratio of the curvatures along a rough and a smooth move, quasi-Newton steps take about
# as few gradients as multigrid does with its differences, and they need no set-up.
_MOST_RATIO = 20.0
# At most this share of the rows may be softer than that.
_SOFT_SHARE = 0.01


def is_well_conditioned(
    gradient: Callable[[Vector], Vector], x: Vector, box: Box, epsilon: float, holders: Team
) -> bool:
    """Compare the Hessian's row sums with its response to random signs. This is collective.

    Coarse levels mend smooth errors, so they have nothing to do if those meet a firm curvature.
    """
    size, count = holders.sum(typical_size(x, *box) * len(x), len(x))
    length = epsilon ** (1 / 3) * size / count
    movable = box[1] - box[0] > 2 * length
    # The probes start a little inside the box, since clipping would make the smooth one rough.
    move = np.where(movable, length, 0.0)
    base = np.clip(x, box[0] + move, box[1] - move)
    signs = np.random.default_rng(holders.rank).choice([-1.0, 1.0], len(x))
    here, smooth, rough = (gradient(np.clip(base + k * move, *box)) for k in (0, 1, signs))
    with np.errstate(all="ignore"):
        response, rows = holders.sum(abs(rough - here)[movable].sum(), movable.sum())
        firm = (smooth - here)[movable] * rows * _MOST_RATIO > response
    return holders.sum(firm.sum())[0] > (1 - _SOFT_SHARE) * rows
