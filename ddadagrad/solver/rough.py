"""Rough solves on single levels, and the transfers between them, of which starts are made.

An `index` is a level's number in the hierarchy. An iterate is None where there is none yet, or
where a solve has failed; the next solve then starts from zero. Every function is collective.
"""

import math

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.box import measure, slopes, start_at
from ddadagrad.core.level import Level
from ddadagrad.solver.run import Run
from ddadagrad.subspaces.grids import DiscreteProblem
from ddadagrad.subspaces.hierarchy import Hierarchy
from ddadagrad.subspaces.level_transfer import LevelTransfer
from ddadagrad.subspaces.models import Quadratic

# A rough solve cuts the criticality by this factor, in at most so many cycles. More would be lost
# in the error of interpolating to the next grid.
_REDUCTION, _CYCLES = 0.03, 12
# A scalar problem needs less on the grids below the first coarse one, whose cycles mend the rest.
# One cycle a grid then mostly does. That matters on many ranks, since it visits all smaller levels.
_DEEP_REDUCTION = 0.1
# The first grid starts far from its solution, and its cycles cost next to nothing.
_CLOSE_REDUCTION, _CLOSE_CYCLES = 1e-4, 60
# A Galerkin projection is too stiff where the body bends, so its solution is not worth many cycles.
_PROJECTED_CYCLES = 2


def solve_roughly(
    hierarchy: Hierarchy,
    index: int,
    problem: DiscreteProblem,
    x: Vector | None,
    *,
    closely: bool = False,
) -> Vector | None:
    """Improve x on one level, by V-cycles. A failure says little about finer grids, so drop it."""
    method, level = hierarchy.method, hierarchy.level_for(index, problem)
    if index < len(hierarchy.below):
        smoothing = method.settings.smoothing_steps
        level.schedule = method.v_cycle(level, smoothing, hierarchy.below[index])
    else:
        level.schedule = hierarchy.last_schedule(level)
    enter(level, x)
    smallest = hierarchy.work.levels[len(hierarchy.below)].unknowns
    if closely or x is None or level.layout.total <= 4 * smallest:
        reduction, cycles = _CLOSE_REDUCTION, _CLOSE_CYCLES
    elif index > 1 and level.layout.block == 1:
        reduction, cycles = _DEEP_REDUCTION, _CYCLES
    else:
        reduction, cycles = _REDUCTION, _CYCLES
    if hierarchy.depths[index] >= hierarchy.source.posed_grids:
        cycles = _PROJECTED_CYCLES
    if hierarchy.top.factorised and problem.model.is_quadratic:
        # One direct step finds the minimiser. If B is indefinite there is none, and more steps
        # would only run away.
        cycles = 1
    run = Run.begin(level, method, None, reduction)
    run.stopping.reference = run.stopping.reference.at_least(1e-8)
    return None if run.finish(cycles) in ("unbounded", "not_finite") else level.x


def enter(level: Level, x: Vector | None, origin: Vector | float = 0.0) -> None:
    """Start at x or, where the gradient is not defined there, nearer to the origin."""
    level.scaling.fill(1.0)
    if x is not None:
        for fraction in 1.0, 0.5, 0.1:
            start_at(level, x if fraction == 1 else origin + fraction * (x - origin))
            if math.isfinite(measure(level).plain):
                return
    start_at(level, origin)


def move_to(level: Level, x: Vector | None, *, only_downhill: bool) -> None:
    """Move to the projection of x. The trapezoidal rule on the slopes tells what is downhill."""
    level.mark()
    if x is None:
        return
    np.clip(x, level.lower, level.upper, out=level.move()[1])
    if (
        only_downhill
        and not sum(slopes(level, level.marked_x, level.marked_g, level.gradient())) < 0
    ):
        level.undo()


def linearised(problem: DiscreteProblem, x: Vector, gradient: Vector) -> DiscreteProblem:
    """Return the problem's quadratic model at x, where it has that gradient, in the same box."""
    assert problem.curvature is not None
    problem.curvature.update(x)
    model = Quadratic(problem.curvature.matrix, np.empty(len(x)))
    model.matrix.multiply(x, gradient, model.offset, -1.0)
    return DiscreteProblem(model, model, problem.lower, problem.upper)


def solve_projections(hierarchy: Hierarchy, base: int, linear: DiscreteProblem) -> Vector | None:
    """Return a start on level `base`, by nested iteration on a quadratic's Galerkin projections."""
    problems = {base: linear}
    for index in range(base + 1, len(hierarchy.depths)):
        problems[index] = projected(hierarchy, index, problems[index - 1])
    x = None
    for index in range(len(hierarchy.depths) - 1, base, -1):
        x = interpolate(hierarchy, index, solve_roughly(hierarchy, index, problems.pop(index), x))
    return x


def projected(hierarchy: Hierarchy, index: int, fine: DiscreteProblem) -> DiscreteProblem:
    """Project a quadratic problem from the level above `index`, with its fixed values as loads.

    Cycles will need the same Galerkin product, and then multiply only the rows that have changed.
    """
    coarse, fixed = hierarchy.galerkin_level(index), fine.lower == fine.upper
    link, product = coarse.link, coarse.product
    coarse.project(fine.matrix, fine.lower, (fine.lower, fine.upper), truncate=False)
    force = np.empty(len(fixed))
    fine.model.gradient(np.where(fixed, fine.lower, 0.0), force)
    force[fixed] = 0.0
    model = Quadratic(product.matrix, link.summed(fine.basis.force(force) if fine.basis else force))
    lower = -_injected_upper_bound(link, np.where(fixed, math.inf, -fine.lower))
    upper = _injected_upper_bound(link, np.where(fixed, math.inf, fine.upper))
    return DiscreteProblem(model, model, lower, np.maximum(lower, upper))


def _injected_upper_bound(link: LevelTransfer, bound: Vector) -> Vector:
    """Give each coarse node the bound of the fine node at its own place, if there is one."""
    block = link.fine.block
    fine_nodes, coarse_nodes = link.transfer.injection(link.fine.owned_nodes)
    tightest = np.full((link.coarse.nodes, block), math.inf)
    np.minimum.at(tightest, coarse_nodes, bound.reshape(-1, block)[fine_nodes])
    if link.coarse_is_replicated:
        link.fine.team.reduce(tightest, np.minimum)
    link.coarse.combine([(tightest, np.minimum)])
    return tightest.ravel()


def interpolate(hierarchy: Hierarchy, index: int, x: Vector | None) -> Vector | None:
    """Carry a solution from level `index` to the level above it."""
    if x is None:
        return None
    link = hierarchy.below[index - 1].link
    link.coarse.update_guests(x)
    above, depth = hierarchy.depths[index - 1 : index + 1]
    better = hierarchy.source.grids[above].interpolate if depth == above + 1 else None
    fine = better(x) if better else link.transfer.apply(x, link.fine.block)
    link.fine.update_ghosts(fine)
    return fine
