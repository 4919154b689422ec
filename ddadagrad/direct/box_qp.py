"""Active sets and an interior point for ½sᵀBs + gᵀs over a box that holds zero."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ddadagrad.arrays import Array, Mask, Vector

Solve = Callable[[Vector], Vector]
# Violations and forces of the wrong sign below this share of their scale are round-off.
_SLACK = 1e-13
_MOST_BARRIER_STEPS = 60


class System(Protocol):
    """A symmetric B whose diagonal is at most about one."""

    def multiply(self, x: Vector) -> Vector:
        """Return Bx."""

    def solver(self, free: Mask, extra: Vector | None = None) -> Solve:
        """Factorise B plus a diagonal among the free variables. The others come out as zero."""


class BoxProblem(NamedTuple):
    """The model's gradient at zero, and the bounds on the step."""

    g: Vector
    below: Vector
    above: Vector

    def sides(self) -> Array:
        """Give −1 or 1 to a variable that the gradient holds on its lower or upper bound."""
        g, below, above = self
        return ((above <= 0) & (g < 0)).astype(np.int8) - ((below >= 0) & (g > 0))

    def sides_at(self, step: Vector) -> Array:
        """Likewise for those that a step takes to a bound or beyond."""
        return (step >= self.above).astype(np.int8) - (step <= self.below)

    def value(self, system: System, step: Vector) -> float:
        """Return the model's change."""
        return float(step @ (self.g + system.multiply(step) / 2))


def active_sets(
    system: System, problem: BoxProblem, sides: Array, rounds: int
) -> tuple[Vector, bool]:
    """Swap all wrong variables at once, from a guess. Say whether the step is the minimiser."""
    g, below, above = problem
    movable, step = below < above, np.zeros(len(g))
    for _ in range(rounds):
        step = np.where(sides < 0, below, np.where(sides > 0, above, 0.0))
        free = movable & (sides == 0)
        step += system.solver(free)(-g - system.multiply(step))
        slack = _SLACK * abs(step).max()
        pulled = sides * (g + system.multiply(step)) > slack / 100
        beyond = free & ((step < below - slack) | (step > above + slack))
        if not (beyond | (pulled & movable)).any():
            return step.clip(below, above), True
        sides = np.where(beyond, problem.sides_at(step), sides * ~pulled)
    return step.clip(below, above), False


def _longest(values: Vector, changes: Vector) -> float:
    """Return the length of step, up to one, at which the first value reaches zero."""
    return 1 / max(1.0, float(np.max(-changes / values)))


def interior_point(system: System, problem: BoxProblem, reach: float) -> tuple[Vector, Array]:
    """Run Mehrotra's method; return its point and its guess of the active set.

    `reach` is a first guess of the step's size.
    """
    g, below, above = problem
    movable, size = below < above, len(g)
    low, high = (np.flatnonzero(movable & np.isfinite(bound)) for bound in (below, above))
    at, signs = np.concatenate([low, high]), np.repeat([1.0, -1.0], [len(low), len(high)])
    step, sides = np.zeros(size), np.zeros(size, np.int8)
    if not len(at):
        return step, sides
    room = np.concatenate([-below[low], above[high]])
    gaps = room.clip(min=np.minimum(reach, (above - below)[at] / 2))
    forces = (abs(g[movable]).max() or reach) * reach / gaps
    touching, unchanged, infeasibility = np.zeros(len(at), dtype=bool), 0, 1.0
    for _ in range(_MOST_BARRIER_STEPS):
        solve = system.solver(movable, np.bincount(at, forces / gaps, size).astype(float))
        slope, excess = g + system.multiply(step), room + signs * step[at] - gaps
        target, duality = np.zeros(len(at)), gaps @ forces
        for correcting in False, True:
            push = (target - forces * excess) / gaps
            change = solve(np.bincount(at, signs * push, size) - slope)
            opening = signs * change[at] + excess
            loading = (target - forces * opening) / gaps - forces
            length = min(_longest(gaps, opening), _longest(forces, loading))
            if not correcting:
                ahead = (gaps + length * opening) @ (forces + length * loading)
                target = (ahead / duality) ** 3 * duality / len(at) - length * opening * loading
        length *= 0.995
        # Tapia's indicator: at an active bound the gap closes faster than the force fades.
        closing = opening / gaps < loading / forces
        unchanged = unchanged + 1 if np.array_equal(closing, touching) else 0
        touching, infeasibility = closing, infeasibility * (1 - length)
        step, gaps, forces = (
            step + length * change,
            gaps + length * opening,
            forces + length * loading,
        )
        share = gaps @ forces / (abs(step) @ abs(g) + abs(step[at]) @ forces + 1e-300)
        if not share > 1e-15 or (unchanged and max(share, infeasibility) < 1e-8):
            break
    sides[at[touching]] = -signs[touching]
    return step.clip(below, above), sides


def minimiser(system: System, problem: BoxProblem, sides: Array, rounds: int) -> Vector:
    """Try active sets, which creep or cycle on a body that bends; then the interior point."""
    first, exact = active_sets(system, problem, sides, rounds)
    if exact:
        return first
    gaps = np.abs([problem.below, problem.above])
    widest = gaps.max(initial=0, where=np.isfinite(gaps))
    reach = max(min(abs(first).max(), widest or np.inf), abs(problem.g).max())
    inner, sides = interior_point(system, problem, reach)
    last, exact = active_sets(system, problem, sides, rounds)
    if exact:
        return last
    finite = [step for step in (first, inner, last) if np.isfinite(step).all()]
    return min([np.zeros(len(first)), *finite], key=lambda step: problem.value(system, step))
