"""Find how far an obstacle must travel, or a bolt be shortened, to carry a given force.

Each such *drive* has one number, its travel, which only moves bounds. The force grows with the
travel, so the secant method finds it, along with the renewals of contact. Several drives share one
stiffness matrix, which has the BFGS update.

Arrays have an entry for each obstacle and then for each tie, and are equal on all ranks.
"""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.fem.problem import Problem

# Forces must be right to this share, unless the solves themselves are less accurate.
_TOLERANCE = 5e-7
# Multiplies the mesh's extent to give a drive's first move, which is a small elastic strain.
_PROBE = 1e-4
# A move is at most so many times the way since the drive last carried nothing.
_GROWTH = 20.0
# Under finite strains, it is also at most this share of the mesh's extent, which a solve can take.
_LONGEST_MOVE = 0.04
# Two solves give no stiffness if their forces differ by less than this share, which may be noise.
_RESOLVED = 1e-5


def _numbers(given: list[float | None]) -> Vector:
    return np.array([math.nan if each is None else each for each in given], float)


def wanted_forces(problem: Problem) -> Vector:
    """Return each drive's force at the problem's time, or NaN where no force is given."""
    return _numbers([*(o.force for o in problem.obstacles), *(t.preload for t in problem.ties)])


@dataclass
class Drives:
    """The state of the search."""

    # The travels of the present solve; and the travels and forces at the start of the increment.
    travels: Vector
    begun_travels: Vector
    begun_forces: Vector
    # The travel at which each drive is known to carry nothing.
    origins: Vector
    # Within this increment: the least travel with too high a force, or NaN; and the last solve
    # that gave forces, or NaN.
    too_far: Vector
    last_travels: Vector
    last_forces: Vector
    # A drive whose stiffness is not known has a zero row and column.
    stiffness: Array
    # Whether the travels are meant for the present increment.
    is_aimed: bool = False
    # The largest force so far, to which a wanted force of zero is compared.
    largest: float = 0.0

    @classmethod
    def at_rest(cls, count: int) -> "Drives":
        """Return the state before any load."""
        return cls(
            travels=np.zeros(count),
            begun_travels=np.zeros(count),
            begun_forces=np.zeros(count),
            origins=np.zeros(count),
            too_far=np.full(count, math.nan),
            last_travels=np.full(count, math.nan),
            last_forces=np.full(count, math.nan),
            stiffness=np.zeros((count, count)),
        )

    def advance(self) -> None:
        """Accept the last solve."""
        self.begun_travels, self.begun_forces = self.travels.copy(), self.last_forces.copy()
        self.is_aimed = False

    def cut_back(self) -> None:
        """Go back to the start of the increment."""
        self.travels, self.is_aimed = self.begun_travels.copy(), False

    def approach(self, obstacles: Array, ways: Vector) -> None:
        """Bring some obstacles that carry nothing to where they touch."""
        self.begun_travels[obstacles] += ways
        self.origins[obstacles] = self.begun_travels[obstacles]
        self._forget(obstacles)

    def aim(self, problem: Problem, extent: float, *, finite: bool) -> None:
        """Choose the travels for the first solve of an increment that ends at a problem's time."""
        given = _numbers(
            [*(None for _ in problem.obstacles), *(t.shortening for t in problem.ties)]
        )
        self.travels = np.where(np.isnan(given), self.begun_travels, given)
        self.too_far, self.last_travels, self.last_forces = np.full((3, len(given)), math.nan)
        self.origins = np.minimum(self.origins, self.begun_travels)
        self._move(problem, self.begun_forces, extent, finite=finite)
        self.is_aimed = True

    def are_balanced(self, problem: Problem, forces: Vector, error: float) -> bool:
        """Say whether all drives carry their forces, after a solve with some relative error."""
        wanted, tolerance = wanted_forces(problem), np.clip(10 * error, _TOLERANCE, 1e-2)
        scale = np.nanmax(abs(np.concatenate([wanted, forces, [self.largest]])))
        return not (abs(forces - wanted) > tolerance * np.where(wanted, abs(wanted), scale)).any()

    def accept(self, forces: Vector) -> None:
        """Note the forces of a solve that needs no other travels."""
        self.last_travels, self.last_forces = self.travels.copy(), forces
        self.largest = max(self.largest, float(abs(forces).max()))

    def correct(self, problem: Problem, forces: Vector, extent: float, *, finite: bool) -> None:
        """Learn from a solve's forces, and choose the next travels."""
        wanted = wanted_forces(problem)
        is_slack = (abs(forces) <= _TOLERANCE * wanted) & (wanted > 0)
        self.origins[is_slack] = self.travels[is_slack]
        self.too_far = np.where(forces > wanted, np.fmin(self.too_far, self.travels), self.too_far)
        self._learn(forces, np.isfinite(wanted) & ~is_slack, may_update=not is_slack.any())
        self._forget(is_slack & np.isnan(self.too_far))
        if not is_slack.any():
            self.accept(forces)
        halfway = (self.travels + self.too_far) / 2
        self._move(problem, forces, extent, finite=finite)
        # A slack drive shows no stiffness, so its travel is found by bisection.
        self.travels = np.where(is_slack & np.isfinite(halfway), halfway, self.travels)

    def _forget(self, drives: Array) -> None:
        self.stiffness[drives] = self.stiffness[:, drives] = 0.0

    def _learn(self, forces: Vector, loaded: Mask, *, may_update: bool) -> None:
        """Update the stiffness of the `loaded` drives, from the solve before this one."""
        steps, changes = self.travels - self.last_travels, forces - self.last_forces
        is_new, is_first = loaded & (self.stiffness.diagonal() == 0), np.isnan(steps)
        steps = np.where(is_first, self.travels - self.origins, steps)
        changes = np.where(is_first, forces, changes)
        for drive in np.flatnonzero(is_new & (steps * changes > 0)):
            self.stiffness[drive, drive] = changes[drive] / steps[drive]
        known = loaded & (self.stiffness.diagonal() > 0)
        step, change, block = steps[known], changes[known], np.ix_(known, known)
        is_resolved = np.linalg.norm(change) > _RESOLVED * np.linalg.norm(forces[known])
        if may_update and not is_first.any() and is_resolved and step @ change > 0:
            foreseen = self.stiffness[block] @ step
            self.stiffness[block] += np.outer(change, change) / (step @ change)
            self.stiffness[block] -= np.outer(foreseen, foreseen) / (step @ foreseen)

    def _move(self, problem: Problem, forces: Vector, extent: float, *, finite: bool) -> None:
        """Take Newton's step where the stiffness is known, and the longest allowed elsewhere."""
        wanted, ways = wanted_forces(problem), abs(self.travels - self.origins)
        lacks = np.nan_to_num(wanted - forces)
        longest = np.maximum(_GROWTH * ways, _PROBE * extent)
        if finite:
            longest = np.minimum(longest, _LONGEST_MOVE * extent)
        moves = np.sign(lacks) * longest
        known = np.isfinite(wanted) & (self.stiffness.diagonal() > 0)
        moves[known] = np.linalg.solve(self.stiffness[np.ix_(known, known)], lacks[known])
        # An obstacle that is to carry nothing may stand anywhere clear of the body.
        moves[(np.arange(len(moves)) < len(problem.obstacles)) & (wanted == 0)] *= 2
        self.travels = self.travels + moves.clip(-longest, longest)

    def facts(self) -> dict[str, Any]:
        """Return the state for a checkpoint. Numbers are text, since JSON has no NaN."""
        return {
            f.name: np.array(getattr(self, f.name), float).astype(str).tolist()
            for f in fields(self)
        }

    @classmethod
    def of(cls, facts: dict[str, Any]) -> "Drives":
        """Take it back."""
        numbers: dict[str, Any] = {n: np.array(text).astype(float) for n, text in facts.items()}
        numbers.update(is_aimed=bool(numbers["is_aimed"]), largest=float(numbers["largest"]))
        return cls(**numbers)
