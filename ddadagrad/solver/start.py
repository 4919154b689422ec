"""Where a solve starts, and two rules that improve a start: nested iteration and a predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.box import slopes, start_at
from ddadagrad.core.guard import guard
from ddadagrad.core.level import Level
from ddadagrad.solver import rough
from ddadagrad.subspaces.grids import DiscreteProblem
from ddadagrad.subspaces.hierarchy import Hierarchy

# A first guess is shortened if the slope at its end is this many times the slope at zero. Cycles
# mend a smaller overshoot faster than a shorter start would.
_FAR_OVERSHOOT = 100
# The same for a load step's prediction. A good one that turns a slender body also overshoots far.
_FAR_STIFFER = 1e5

# Is given the start that the caller chose, or None. The top level is at its projection into the
# box. The rule moves that level to a better start, and returns False if it has no means to.
StartRule = Callable[[Hierarchy, Vector | None], bool]


def nested_start(hierarchy: Hierarchy, x: Vector | None) -> bool:
    """Solve roughly on each grid, from the coarsest up, as in full multigrid.

    A start that the caller chose is kept, unless the linearised problem's seems lower.
    """
    if not hierarchy.below:
        return False
    level = hierarchy.top
    if x is None:
        rough.enter(level, _nested_from_zero(hierarchy))
        return True
    level.mark()
    if not level.layout.team.sum(not np.isfinite(level.g).all())[0]:
        linear = rough.linearised(hierarchy.problem, level.x, level.g)
        rough.move_to(level, rough.solve_projections(hierarchy, 0, linear), only_downhill=True)
    return True


def _nested_from_zero(hierarchy: Hierarchy) -> Vector | None:
    """Solve the problem itself where it can be posed, and its projections on the grids below."""
    last_posed = sum(depth < hierarchy.source.posed_grids for depth in hierarchy.depths) - 1
    base, x = hierarchy.problem_for(last_posed), None
    if last_posed < len(hierarchy.below):
        hierarchy.work.levels[last_posed].evaluations += 1
        zero, gradient = np.zeros((2, len(base.lower)))
        base.model.gradient(zero, gradient)
        linear = rough.linearised(base, zero, gradient)
        x = rough.solve_projections(hierarchy, last_posed, linear)
        if base.curvature and not base.curvature.constant:
            x = rough.solve_roughly(hierarchy, last_posed, linear, x)
            x = _without_overshoot(hierarchy.level_for(last_posed, base), x)
    for index in range(last_posed, 0, -1):
        if x is None or not _may_pass_over(hierarchy, index):
            problem = base if index == last_posed else hierarchy.problem_for(index)
            x = rough.solve_roughly(hierarchy, index, problem, x)
            del problem  # the next one is larger, and needs the memory
        x = rough.interpolate(hierarchy, index, x)
    return x


def _may_pass_over(hierarchy: Hierarchy, index: int) -> bool:
    """Say whether a grid needs no solve of its own, since the one above will make up for it.

    That holds for every other deep grid of a scalar quadratic. Such a solve takes little
    arithmetic, but as many messages as a large one.
    """
    easy = hierarchy.top.layout.block == 1 and hierarchy.problem.model.is_quadratic
    halved = hierarchy.depths[index] == index
    return easy and halved and 2 < index < len(hierarchy.below) and index % 2 == 1


def _without_overshoot(level: Level, x: Vector | None) -> Vector | None:
    """A problem that is far softer at zero than under its load has a far too large first guess."""
    start_at(level, 0.0)
    level.mark()
    if x is None or level.layout.team.sum(not np.isfinite(level.g).all())[0]:
        return x
    np.clip(x, level.lower, level.upper, out=level.move()[1])
    before, after = slopes(level, level.marked_x, level.marked_g, level.gradient())
    if not 0 < -_FAR_OVERSHOOT * before < after:
        return x
    guard(level, by_slope=True)
    return level.x


def linearised_at(hierarchy: Hierarchy, x: Vector | None) -> DiscreteProblem:
    """Return the finest problem's quadratic model at x or zero, which the box need not hold."""
    zero, gradient = np.zeros((2, hierarchy.top.layout.size))
    at = zero if x is None else x
    hierarchy.top.evaluate(at, gradient)
    return rough.linearised(hierarchy.problem, at, gradient)


def _shorten_if_far_stiffer(level: Level, linear: DiscreteProblem, origin: Vector) -> None:
    """A flat membrane is soft until it stretches, and then its force grows as the cube of its sag.

    A prediction that moves supports or closes overlaps must be taken whole.
    """
    if level.layout.team.sum(((origin < level.lower) | (origin > level.upper)).any())[0]:
        return
    first = np.empty(len(origin))
    linear.model.gradient(origin, first)
    before, after = slopes(level, origin, first, level.gradient())
    if 0 < -_FAR_STIFFER * before < after:
        rough.enter(level, origin + (-before / after) ** (1 / 3) * (level.x - origin), origin)


def predict(hierarchy: Hierarchy, linear: DiscreteProblem, x: Vector | None) -> None:
    """Move the top level to the solution of a quadratic model, sought from x."""
    level = hierarchy.top
    origin = np.zeros(level.layout.size) if x is None else x.copy()
    rough.enter(level, rough.solve_roughly(hierarchy, 0, linear, x, closely=True), origin)
    _shorten_if_far_stiffer(level, linear, origin)
    if level.curvature and level.curvature.extrapolates:
        level.came_from = origin


def predicted_start(hierarchy: Hierarchy, x: Vector | None) -> bool:
    """Start at the solution of the problem linearised at x: the tangent predictor of a load step.

    Just projecting x on to new boundary values would move the boundary's nodes alone, and turn
    the cells behind them inside out.
    """
    predict(hierarchy, linearised_at(hierarchy, x), x)
    return True


@dataclass(frozen=True)
class Start:
    """Where a solve starts. Vectors have the finest level's `layout.size` entries."""

    # None stands for zero, and for no preference.
    x: Vector | None
    # The point to whose criticality a relative tolerance refers.
    reference: Vector | float = 0.0
    rule: StartRule | None = nested_start
    # Whether the objective is bounded below, if that is known.
    bounded: bool | None = None
