"""Factorise once without the bounds, and condense the problem on to the few that matter.

This suits a body that bends, which touches at few nodes, though its free sag violates thousands.
"""

import numpy as np
from scipy import linalg

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.direct.box_qp import BoxProblem, minimiser
from ddadagrad.direct.systems import DenseSystem, SparseSystem

# A solve takes eight columns at once.
_BATCH = 8
_DENSE_ROUNDS = 6
_SLACK = 1e-12


class Condensation:
    """Columns of K⁻¹, where K is B with unit springs at a few anchors that make it regular.

    Columns are kept from call to call, and no result depends on which ones were there.
    """

    def __init__(self, system: SparseSystem, movable: Mask, bounded: Mask) -> None:
        self.system, self.movable, self.bounded = system, movable, bounded
        self.modes = system.soft_modes(movable)
        self._springs = np.zeros(system.size)
        if count := self.modes.shape[1]:
            self._springs[linalg.qr(self.modes.T, mode="r", pivoting=True)[1][:count]] = 1.0
        self._rows = np.flatnonzero(bounded | (self._springs > 0))
        self._columns = np.empty((0, len(self._rows)))
        self._slots, self._stored = np.full(len(self._rows), -1), 0

    def _solve(self, right: Array) -> Array:
        return self.system.factor(self.movable, self._springs).solve(right)

    def _fetch(self, chosen: Array) -> None:
        missing = chosen[self._slots[chosen] < 0]
        if self._stored + len(missing) > len(self._columns):
            grown = np.empty((2 * (self._stored + len(missing)), len(self._rows)))
            grown[: self._stored] = self._columns[: self._stored]
            self._columns = grown
        for first in range(0, len(missing), 64):
            batch = missing[first : first + 64]
            loads = np.zeros((self.system.size, len(batch)))
            loads[self._rows[batch], np.arange(len(batch))] = 1.0
            self._slots[batch] = slots = self._stored + np.arange(len(batch))
            self._columns[slots] = self._solve(loads)[self._rows].T
            self._stored += len(batch)

    def minimise(self, problem: BoxProblem, most: int) -> tuple[Vector, bool]:
        """Add violated bounds in batches, up to `most`. Say whether the step is the minimiser."""
        rows, sides = self._rows, problem.sides() * self.movable
        if self._stored > 2 * most:
            self._slots[:], self._stored = -1, 0
        # Contact forces stay out of the solve, which then sees only a true residual.
        loads = np.where(self.movable & (sides == 0), -problem.g, 0.0)
        step = self._solve(loads)
        g, below, above, springs, sides, free_step = (
            vector[rows] for vector in (*problem, self._springs, sides, step)
        )
        g, chosen = g * (sides != 0), np.flatnonzero((sides != 0) | (springs > 0))
        moved, forces = free_step, np.empty(0)
        while True:
            if len(chosen):
                self._fetch(chosen)
                columns = self._columns[self._slots[chosen]]
                compliance = columns[:, chosen]
                factor, failed = linalg.lapack.dpotrf(compliance + compliance.T)
                if failed:
                    return step, False
                stiffness = np.triu(2 * linalg.lapack.dpotri(factor)[0])
                stiffness += np.triu(stiffness, 1).T - np.diag(springs[chosen])
                slope = g[chosen] - 2 * linalg.lapack.dpotrs(factor, free_step[chosen])[0]
                small = BoxProblem(slope, below[chosen], above[chosen])
                found = minimiser(DenseSystem(stiffness), small, sides[chosen], _DENSE_ROUNDS)
                forces = 2 * linalg.lapack.dpotrs(factor, found - free_step[chosen])[0]
                moved = free_step + forces @ columns
                moved[chosen], sides[chosen] = found, small.sides_at(found)
            violation = np.maximum(below - moved, moved - above)
            violated = np.flatnonzero(violation > _SLACK * abs(moved).max(initial=0))
            if not len(violated) or len(chosen) >= most:
                break
            batch = _batch(violated, violation, _BATCH * max(len(chosen) // (2 * _BATCH), 1))
            chosen = np.concatenate([chosen, batch])
        if len(chosen):
            loads[rows[chosen]] += forces
            step = self._solve(loads)
            step[rows[chosen]] = moved[chosen]
        return step, not len(violated)


def _batch(violated: Array, violation: Vector, count: int) -> Array:
    """Take half from the worst, which are neighbours, and spread half over the rest."""
    if len(violated) <= count:
        return violated
    ranked = violated[np.argsort(-violation[violated], kind="stable")]
    half = count // 2
    spread = np.linspace(half, len(ranked) - 1, count - half + 1)[:-1].astype(int)
    return ranked[np.unique(np.concatenate([np.arange(half), spread]))]
