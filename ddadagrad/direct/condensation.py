"""Factorise once without the bounds, and condense the problem on to the few that matter.

This suits a body that bends, which touches at few nodes, though its free sag violates thousands.
It is the flexibility method of contact mechanics: columns of the inverse give the compliance among
the chosen variables, and a small dense problem gives the forces on them.
"""

import numpy as np
from scipy import linalg

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.direct.box_qp import BoxProblem, minimiser
from ddadagrad.direct.systems import DenseSystem, SparseSystem

# Bounds are added in multiples of this, since a substitution takes eight columns for the price of
# one. At most _COLUMNS_AT_ONCE are solved for together, which bounds the work space.
_BATCH, _COLUMNS_AT_ONCE = 8, 64
# Active sets get this many rounds on the dense problem, before the interior point takes over.
_DENSE_ROUNDS = 6
# A bound that is violated by less than this times the largest step is met, but for round-off.
_SLACK = 1e-12
# The stiffness of a spring on a pressed variable, beside the unit diagonal. It holds that variable
# almost as its bound does, and to take it out again costs only two digits.
_PROP = 100.0


class Condensation:
    """Columns of K⁻¹, where K is B with unit springs at a few anchors that make it regular.

    A body under stress is often stable only through its contacts. B is then indefinite, and the
    variables that are `pressed` on their bounds become anchors too. The springs are taken out of
    the condensed problem again, so they do not change its solution.

    The *candidates* are the bounded variables and the anchors, numbered through all ranks. Each
    rank keeps the columns' entries at its own candidates. They are kept from call to call, and no
    result depends on which ones were there.
    """

    def __init__(self, system: SparseSystem, movable: Mask, bounded: Mask, pressed: Mask) -> None:
        self.system, self.movable, self.bounded = system, movable, bounded
        self._across = system.across
        # The variables with springs for B's negative curvature, or None if it has none.
        self.propped = None if system.is_convex(movable) else pressed
        self._springs: Vector = (
            np.zeros(system.size) if self.propped is None else np.where(pressed, _PROP, 0.0)
        )
        self.modes = system.soft_modes(movable, self._springs)
        if self.modes.shape[1]:
            self._springs[self._anchors()] = 1.0
        self._candidates = np.flatnonzero(bounded | (self._springs > 0))
        self._first = self._across.team.sum_before(len(self._candidates))
        self._columns = np.empty((0, len(self._candidates)))
        # For each candidate whose column is known, the row of `_columns` that holds it.
        self._slots: dict[int, int] = {}

    def serves(self, movable: Mask, bounded: Mask, pressed: Mask) -> bool:
        """Say whether a new condensation of the same B would be this one."""
        differs = (self.movable != movable) | (self.bounded != bounded)
        if self.propped is not None:
            differs |= self.propped != pressed
        return not self._across.any(differs)

    def _anchors(self) -> Array:
        """Choose a variable for each soft mode, by pivoted QR on each rank and then among ranks."""
        count, team = self.modes.shape[1], self._across.team
        own = np.empty(0, int)
        if len(self.modes):
            own = linalg.qr(self.modes.T, mode="r", pivoting=True)[1][:count]
        first = team.sum_before(len(own))
        best = linalg.qr(team.joined(self.modes[own]).T, mode="r", pivoting=True)[1][:count]
        return own[best[(first <= best) & (best < first + len(own))] - first]

    def _solve(self, right: Array) -> Array:
        return self.system.factor(self.movable, self._springs).solve(right)

    def _locate(self, numbers: Array) -> tuple[Mask, Array]:
        """Mark which of some candidates are this rank's, and list their places among its own."""
        places = numbers - self._first
        mine = (places >= 0) & (places < len(self._candidates))
        return mine, places[mine]

    def _pick(self, values: Array, numbers: Array) -> Array:
        """Give all ranks the values at some candidates, from each rank's along the last axis."""
        mine, places = self._locate(numbers)
        picked = np.zeros((*values.shape[:-1], len(numbers)))
        picked[..., mine] = values[..., places]
        return self._across.team.reduce(picked)

    def _columns_of(self, chosen: Array) -> Array:
        """Return some candidates' columns of K⁻¹, as rows. Those that are new are solved for."""
        missing = np.array([number for number in chosen.tolist() if number not in self._slots], int)
        stored = len(self._slots)
        if stored + len(missing) > len(self._columns):
            grown = np.empty((2 * (stored + len(missing)), len(self._candidates)))
            grown[:stored] = self._columns[:stored]
            self._columns = grown
        for first in range(0, len(missing), _COLUMNS_AT_ONCE):
            batch = missing[first : first + _COLUMNS_AT_ONCE]
            mine, places = self._locate(batch)
            variables = np.full(len(batch), -1)
            variables[mine] = self._candidates[places]
            solved = self.system.inverse_columns(self.movable, self._springs, variables)
            slots = range(stored + first, stored + first + len(batch))
            self._columns[slots.start : slots.stop] = solved[self._candidates].T
            self._slots.update(zip(batch.tolist(), slots, strict=True))
        return self._columns[[self._slots[number] for number in chosen.tolist()]]

    def minimise(self, problem: BoxProblem, most: int) -> tuple[Vector, bool]:
        """Add violated bounds in batches, up to `most`. Say whether the step is the minimiser."""
        candidates, sides = self._candidates, problem.sides() * self.movable
        if len(self._slots) > 2 * most:
            self._slots.clear()
        # Contact forces stay out of the solve, which then sees only a true residual.
        loads = np.where(self.movable & (sides == 0), -problem.g, 0.0)
        step = self._solve(loads)
        g, below, above, springs, sides, free_step = (
            vector[candidates] for vector in (*problem, self._springs, sides, step)
        )
        g = np.where(sides != 0, g, 0.0)
        held = np.flatnonzero((sides != 0) | (springs > 0))
        chosen = self._across.team.joined(self._first + held)
        moved, forces = free_step, np.empty(0)
        while True:
            if len(chosen):
                columns = self._columns_of(chosen)
                given = self._pick(np.stack([g, below, above, springs, sides, free_step]), chosen)
                condensed = _minimise_condensed(self._pick(columns, chosen), given)
                if condensed is None:
                    return step, False
                found, found_sides, forces = condensed
                moved = free_step + forces @ columns
                mine, places = self._locate(chosen)
                moved[places], sides[places] = found[mine], found_sides[mine]
            batch = self._violated(
                moved, below, above, _BATCH * max(len(chosen) // (2 * _BATCH), 1)
            )
            if not len(batch) or len(chosen) >= most:
                break
            chosen = np.concatenate([chosen, batch])
        if len(chosen):
            loads[candidates[places]] += forces[mine]
            step = self._solve(loads)
            step[candidates[places]] = moved[places]
        return step, not len(batch)

    def _violated(self, moved: Vector, below: Vector, above: Vector, count: int) -> Array:
        """Return up to `count` candidates that are outside the box, chosen among all ranks."""
        across, violation = self._across, np.maximum(below - moved, moved - above)
        own = np.flatnonzero(violation > _SLACK * across.largest(abs(moved)))
        own = own[_sample(violation[own], count)]
        numbers, violations = map(across.team.joined, (self._first + own, violation[own]))
        return numbers[_sample(violations, count)]


def _minimise_condensed(compliance: Array, given: Array) -> tuple[Vector, Array, Vector] | None:
    """Return the chosen variables' steps, sides and forces, or None if they are not independent.

    The rows of `given` are their gradient, bounds, springs, guessed sides and unconstrained step.
    """
    g, below, above, springs, sides, free_step = given
    # The sum is symmetric whatever the round-off, and the factors 2 below undo its doubling.
    factor, failed = linalg.lapack.dpotrf(compliance + compliance.T)
    if failed:
        return None
    stiffness = np.triu(2 * linalg.lapack.dpotri(factor)[0])
    stiffness += np.triu(stiffness, 1).T - np.diag(springs)
    small = BoxProblem(g - 2 * linalg.lapack.dpotrs(factor, free_step)[0], below, above)
    found = minimiser(DenseSystem(stiffness), small, sides, _DENSE_ROUNDS)
    return found, small.sides_at(found), 2 * linalg.lapack.dpotrs(factor, found - free_step)[0]


def _sample(violations: Vector, count: int) -> Array:
    """Return places: half from the worst, which are neighbours, and half spread over the rest."""
    if len(violations) <= count:
        return np.arange(len(violations))
    ranked, half = np.argsort(-violations, kind="stable"), count // 2
    spread = np.linspace(half, len(ranked) - 1, count - half + 1)[:-1].astype(int)
    return ranked[np.unique(np.concatenate([np.arange(half), spread]))]
