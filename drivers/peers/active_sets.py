"""A primal-dual active set, which is a semismooth Newton method, on any linear solver.

SNES vinewtonrsls is slower with each of them: it takes more rounds, and sets up anew in each.
"""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Protocol

import numpy as np

from peers.contest import Answer, Assembled, Judge

# After this many rounds on one active set, only round-off is left.
_MOST_UNCHANGED = 12


class LinearSolver(Protocol):
    """Solves with the Hessian's rows and columns of the unknowns that are not held."""

    def hold(self, held: np.ndarray) -> None:
        """Take a new mask of the unknowns that stay on a bound."""

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """Multiply by the whole Hessian."""

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Return the step, perhaps roughly, for a residual that is zero at the held unknowns."""

    def close(self) -> None:
        """Free the memory."""


def _first_guess(problem: Assembled) -> np.ndarray:
    """Return -1 or 1 for the unknowns that start on their lower or upper bound."""
    lower, upper, block = problem.lower, problem.upper, problem.points.shape[1]
    room = 1e-12 * np.ptp(problem.points)
    side = np.where(lower >= -room, -1, (upper <= room) | (lower == upper))
    for axis in range(block):
        floor = lower[axis::block]
        if not side[axis::block].any():  # nothing holds the body, so drop it on to the floor
            side[axis::block][floor >= floor.max() - room] = -1
    return side


def minimised(
    problem: Assembled, solver: LinearSolver, share: float, stops: Callable[[np.ndarray], bool]
) -> np.ndarray:
    """Return the first iterate at which `stops` is true, or else the last.

    A violated bound enters if its depth is over `share` of the worst. The textbook's 0 suits bulky
    parts, but pins a beam to the floor, from which it then peels by a node or two a round.
    """
    lower, upper, side = problem.lower, problem.upper, _first_guess(problem)
    x, gradient, unchanged = np.zeros(len(side)), -problem.rhs, 0
    while unchanged < _MOST_UNCHANGED:
        if not unchanged:
            solver.hold(side != 0)
        on_bounds = np.select([side < 0, side > 0], [lower, upper], x)
        if not np.array_equal(on_bounds, x):
            gradient = solver.multiply(on_bounds) - problem.rhs
        x = on_bounds + np.where(side == 0, solver.solve(-gradient * (side == 0)), 0)
        if not np.isfinite(x).all() or stops(x):
            break
        gradient = solver.multiply(x) - problem.rhs
        pulls = (side * gradient > 0) & (lower < upper)
        depth = np.maximum(lower - x, x - upper)
        enters = depth > share * max(depth.max(), 0)
        before, side = side, np.where(enters, np.where(x < lower, -1, 1), side * ~pulls)
        unchanged = unchanged + 1 if np.array_equal(side, before) else 0
    return x


def solve(
    path: Path, judge: Judge, *, linear: Callable[[Assembled], LinearSolver], share: float
) -> Answer:
    """Read, assemble and solve, until the judge is content."""
    problem = Assembled.of(path)
    with closing(linear(problem)) as solver:
        y = minimised(problem, solver, share, lambda y: judge.stops(problem.displacement(y)))
    return Answer(problem.points, problem.displacement(y))
