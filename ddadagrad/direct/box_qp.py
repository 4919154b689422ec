"""Active sets and an interior point for ½sᵀBs + gᵀs over a box that holds zero.

A variable's *side* is −1 if it is held on its lower bound, 1 on its upper bound, and 0 if free.
Vectors hold this rank's variables, and all ranks that share the system call each function.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector
from ddadagrad.direct.reductions import Reductions

Solve = Callable[[Vector], Vector]
# A bound that is violated by less than this times the largest step is met, but for round-off.
_SLACK = 1e-13
# Mehrotra's method takes 10 to 30 steps, so one that takes this many is not converging.
_MOST_BARRIER_STEPS = 60
# Each of its steps goes this share of the way to the nearest bound, to stay in the interior.
_SHARE_OF_WAY = 0.995


class System(Protocol):
    """A symmetric B whose diagonal is at most about one."""

    across: Reductions

    def multiply(self, x: Vector) -> Vector:
        """Return Bx."""

    def solver(self, free: Mask, extra: Vector | None = None) -> Solve:
        """Factorise B + diag(extra) among the free variables. The others come out as zero."""


class BoxProblem(NamedTuple):
    """The model's gradient at zero, and the bounds on the step."""

    g: Vector
    below: Vector
    above: Vector

    def sides(self) -> Array:
        """Return the sides of the variables that the gradient presses against a bound."""
        g, below, above = self
        return ((above <= 0) & (g < 0)).astype(np.int8) - ((below >= 0) & (g > 0))

    def sides_at(self, step: Vector) -> Array:
        """Return the sides of the variables that a step takes to a bound or beyond."""
        return (step >= self.above).astype(np.int8) - (step <= self.below)

    def value(self, system: System, step: Vector) -> float:
        """Return the model's change."""
        return float(system.across.dot(step, self.g + system.multiply(step) / 2))


def on_sides(sides: Array, below: Vector, above: Vector, otherwise: Vector | float) -> Vector:
    """Return the step that puts each held variable exactly on its bound."""
    return np.where(sides < 0, below, np.where(sides > 0, above, otherwise))


def active_sets(
    system: System, problem: BoxProblem, sides: Array, rounds: int
) -> tuple[Vector, bool]:
    """Run the primal-dual active-set method from a guess. Say whether it found the minimiser.

    Each round factorises, holds all variables that left the box, and frees all that are pulled.
    """
    (g, below, above), across = problem, system.across
    movable, step = below < above, np.zeros(len(g))
    for _ in range(rounds):
        step = on_sides(sides, below, above, 0.0)
        free = movable & (sides == 0)
        step += system.solver(free)(-g - system.multiply(step))
        slack = _SLACK * across.largest(abs(step))
        pulled = sides * (g + system.multiply(step)) > slack / 100
        beyond = free & ((step < below - slack) | (step > above + slack))
        if not across.any(beyond | (pulled & movable)):
            return step.clip(below, above), True
        sides = np.where(beyond, problem.sides_at(step), np.where(pulled, 0, sides))
    return step.clip(below, above), False


def interior_point(system: System, problem: BoxProblem, reach: float) -> tuple[Vector, Array]:
    """Run Mehrotra's predictor-corrector method; return its point and its guess of the sides.

    `reach` is a first guess of the step's size. Each finite bound has a gap and a force, both
    positive, whose products are driven to zero. The gaps need not match the step at the start.
    """
    (g, below, above), across = problem, system.across
    movable, size = below < above, len(g)
    low, high = (np.flatnonzero(movable & np.isfinite(bound)) for bound in (below, above))
    at, signs = np.concatenate([low, high]), np.repeat([1.0, -1.0], [len(low), len(high)])
    step, sides, bounds = np.zeros(size), np.zeros(size, np.int8), across.count(signs)
    if not bounds:
        return step, sides

    def longest(values: Vector, changes: Vector) -> float:
        """Return the length of step, up to one, at which the first value reaches zero."""
        return 1 / max(1.0, float(across.largest(-changes / values)))

    room = np.concatenate([-below[low], above[high]])
    gaps = room.clip(min=np.minimum(reach, (above - below)[at] / 2))
    forces = (across.largest(abs(g[movable])) or reach) * reach / gaps
    touching, infeasibility = np.zeros(len(at), dtype=bool), 1.0
    for _ in range(_MOST_BARRIER_STEPS):
        solve = system.solver(movable, np.bincount(at, forces / gaps, size).astype(float))
        slope, excess = g + system.multiply(step), room + signs * step[at] - gaps
        target, duality = np.zeros(len(at)), across.dot(gaps, forces)
        for correcting in False, True:
            push = (target - forces * excess) / gaps
            change = solve(np.bincount(at, signs * push, size) - slope)
            opening = signs * change[at] + excess
            loading = (target - forces * opening) / gaps - forces
            length = min(longest(gaps, opening), longest(forces, loading))
            if not correcting:
                ahead = across.dot(gaps + length * opening, forces + length * loading)
                target = (ahead / duality) ** 3 * duality / bounds - length * opening * loading
        length *= _SHARE_OF_WAY
        # Tapia's indicator: at an active bound the gap closes faster than the force fades.
        closing = opening / gaps < loading / forces
        settled = not across.any(closing != touching)
        touching, infeasibility = closing, infeasibility * (1 - length)
        step = step + length * change
        gaps, forces = gaps + length * opening, forces + length * loading
        work = across.dot(abs(step), abs(g)) + across.dot(abs(step[at]), forces) + 1e-300
        relative_gap = across.dot(gaps, forces) / work
        if not relative_gap > 1e-15 or (settled and max(relative_gap, infeasibility) < 1e-8):
            break
    sides[at[touching]] = -signs[touching]
    return step.clip(below, above), sides


def minimiser(system: System, problem: BoxProblem, sides: Array, rounds: int) -> Vector:
    """Return the minimiser, or failing that the best step found.

    Active sets are tried first. On a body that bends they creep or cycle, and the interior point
    then gives them a better guess.
    """
    across = system.across
    first, exact = active_sets(system, problem, sides, rounds)
    if exact:
        return first
    gaps = np.abs([problem.below, problem.above])
    widest = across.largest(gaps[np.isfinite(gaps)])
    reach = max(min(across.largest(abs(first)), widest or np.inf), across.largest(abs(problem.g)))
    inner, sides = interior_point(system, problem, float(reach))
    last, exact = active_sets(system, problem, sides, rounds)
    if exact:
        return last
    finite = [step for step in (first, inner, last) if not across.any(~np.isfinite(step))]
    return min([np.zeros(len(first)), *finite], key=lambda step: problem.value(system, step))
