"""Anderson's mixing, which chooses the displacement at which contact is linearised next.

A solve holds the normals and the partners fixed, so it lacks the stiffness that comes from curved
surfaces under a force. To linearise at each solution in turn then creeps where one convex surface
slides on another, and swings ever wider where it lies in a hollow. The last few solves show those
motions, and how the solution answers them.
"""

from dataclasses import dataclass, field

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.state import State
from ddadagrad.parallel.layout import Layout

# So many solves are remembered.
_MEMORY = 5
# The next point is at most so many times as far from the last solution as that was from its own.
_FURTHEST = 4.0
# Bounds the singular values that count, relative to the largest. The solves are rough.
_RESOLVED = 1e-3
# Pairing settles quickly if each residual is below this share of the last, in so many solves.
_SLOW, _QUICK_SOLVES = 0.4, 2


@dataclass
class Mixing:
    """The last solutions of one increment, and how far each lay from its point of linearisation."""

    solutions: list[Vector] = field(default_factory=list)
    residuals: list[Vector] = field(default_factory=list)

    def next_point(self, point: Vector, solution: Vector, layout: Layout) -> Vector:
        """Return the mix of the solutions whose residuals cancel best. This is collective."""
        self.solutions = [*self.solutions, solution][-_MEMORY:]
        self.residuals = [*self.residuals, solution - point][-_MEMORY:]
        if len(self.solutions) < 2:
            return solution
        own = slice(layout.owned)
        rows = np.vstack([np.diff(self.residuals, axis=0), self.residuals[-1]])[:, own]
        products = layout.team.reduce(rows @ rows.T)
        lengths = np.sqrt(np.maximum(np.diag(products), 1e-300))
        cosines = products / np.outer(lengths, lengths)
        factors = np.linalg.lstsq(cosines[:-1, :-1], cosines[:-1, -1], _RESOLVED**2)[0]
        change = factors * lengths[-1] / lengths[:-1] @ np.diff(self.solutions, axis=0)
        size = np.sqrt(layout.team.sum(change[own] @ change[own])[0])
        return solution - change * min(1.0, _FURTHEST * lengths[-1] / max(size, 1e-300))

    def is_slow(self, layout: Layout) -> bool:
        """Say whether the residual has failed to fall quickly. This is collective."""
        if len(self.residuals) < 2:
            return False
        before, now = layout.team.sum(
            *(r[: layout.owned] @ r[: layout.owned] for r in self.residuals[-2:])
        )
        return now > _SLOW**2 * before or len(self.residuals) > _QUICK_SOLVES

    def dump(self, state: State) -> None:
        """Add the vectors to a checkpoint."""
        state.facts["mixed_solves"] = len(self.solutions)
        state.put_rows("mixed_solution", self.solutions)
        state.put_rows("mixed_residual", self.residuals)

    @classmethod
    def of(cls, state: State) -> "Mixing":
        """Take them back. Earlier releases stored none."""
        count = state.facts.get("mixed_solves", 0)
        return cls(state.rows("mixed_solution", count), state.rows("mixed_residual", count))
