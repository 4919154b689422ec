"""Find with one gradient that a caller's sparsity leaves out couplings, and widen it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddadagrad.algebraic.callables import probe_point
from ddadagrad.algebraic.inputs import symmetric_pattern
from ddadagrad.arrays import Box, SciPyMatrix, Vector
from ddadagrad.parallel.layout import Layout

# Couplings below this share of the largest response do no harm to B.
_NEGLIGIBLE = 1e-2
# A 7-point stencil needs two widenings to cover one of 27 points.
_MOST_WIDENINGS = 2
# Longer rows, once widened, would take more gradients to colour than the matrix saves.
_LONGEST_ROW = 45
_MISSED = "sparsity leaves out couplings that the gradient has"


@dataclass(frozen=True)
class CouplingProbe:
    """The gradient near a point, where it is `here`. All three hold a rank's own variables."""

    gradient: Callable[[Vector], Vector]
    x: Vector
    here: Vector
    box: Box
    epsilon: float

    def finds_more_than(self, pattern: SciPyMatrix, layout: Layout) -> bool:
        """Move a few variables, and look at the rows that the pattern ties to none of them.

        Those must not change at all, however nonlinear the gradient is. This is collective.
        """
        team, own = layout.team, len(self.x)
        entries, rows = team.sum(pattern.indptr[own], own)
        chosen = np.zeros(layout.size)
        # At this density, over a third of the rows have no neighbour that moves.
        chosen[:own] = np.random.default_rng(team.rank).random(own) < rows / (entries + rows)
        layout.update_ghosts(chosen)
        tied = np.add.reduceat(chosen[pattern.indices], pattern.indptr[:-1])[:own] > 0
        near = probe_point(self.x, *self.box, self.epsilon ** (1 / 3))
        with np.errstate(all="ignore"):
            change = abs(self.gradient(np.where(chosen[:own], near, self.x)) - self.here)
        change[self.box[0] == self.box[1]] = 0.0
        peaks = [part.max(initial=0) for part in (change[~tied], change, abs(self.here))]
        stray, largest, size = team.reduce(np.array(peaks), np.maximum)
        return bool(stray > _NEGLIGIBLE * largest + 100 * self.epsilon * size)

    def covering(self, pattern: SciPyMatrix) -> SciPyMatrix:
        """Return a whole pattern, with neighbours' neighbours added if the gradient needs them."""
        layout = Layout.whole(len(self.x), 1)
        if not self.finds_more_than(pattern, layout):
            return pattern
        wider = pattern
        for _ in range(_MOST_WIDENINGS):
            if np.diff(wider.indptr).max() > _LONGEST_ROW:
                break
            wider = symmetric_pattern(wider @ pattern)
            if not self.finds_more_than(wider, layout):
                warnings.warn(f"{_MISSED}, so it was widened; the true one is faster", stacklevel=2)
                return wider
        warn_of_missed_couplings()
        return pattern


def warn_of_missed_couplings() -> None:
    """Say that the matrix will be wrong."""
    warnings.warn(f"{_MISSED}, so the solve may be slow; add them, or give none", stacklevel=2)
