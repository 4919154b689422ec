"""Nested iteration: a start for the finest level, from rough solutions on the coarser grids."""

import math
from dataclasses import replace

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.core.box import slopes
from ddadagrad.core.guard import guard
from ddadagrad.core.level import Level
from ddadagrad.solver.run import Run, measure, start_at
from ddadagrad.subspaces import schedules
from ddadagrad.subspaces.basis import ChangeOfBasis
from ddadagrad.subspaces.grids import DiscreteProblem
from ddadagrad.subspaces.hierarchy import Hierarchy
from ddadagrad.subspaces.level_transfer import LevelTransfer
from ddadagrad.subspaces.models import Quadratic

_REDUCTION = 0.03
_CYCLES = 12
# The first grid starts far from its solution, and its cycles cost next to nothing.
_FIRST_REDUCTION = 1e-4
_FIRST_CYCLES = 60
# A projection locks where the body bends, so its own solution is not worth many cycles.
_PROJECTED_CYCLES = 2
# Cycles mend a smaller overshoot faster than a shorter start would.
_FAR_OVERSHOOT = 100
_CONTACT_ROUNDS = 15


def nested_start(hierarchy: Hierarchy, *, from_zero: bool) -> None:
    """Improve the top level's iterate. One that the caller chose is kept if it seems better."""
    if not from_zero:
        _try_linearised(hierarchy)
        return
    source, depths = hierarchy.source, hierarchy.depths
    posed = sum(depth < source.posed_grids for depth in depths)
    base = hierarchy.problem_for(posed - 1)
    x = None
    if posed < len(depths):
        hierarchy.work.levels[posed - 1].evaluations += 1
        zero, gradient = np.zeros((2, len(base.lower)))
        base.model.gradient(zero, gradient)
        linear = _linearised(base, zero, gradient)
        x = _start_below(hierarchy, posed - 1, linear)
        if base.curvature and not base.curvature.constant:
            x = _improve(hierarchy, posed - 1, linear, x)
            x = _without_overshoot(hierarchy.level_for(posed - 1, base), x)
    for index in range(posed - 1, 0, -1):
        problem = base if index == posed - 1 else hierarchy.problem_for(index)
        x = _improve(hierarchy, index, problem, x)
        del problem
        x = _interpolate(hierarchy, index, x)
    _enter(hierarchy.top, x)


def predicted_start(hierarchy: Hierarchy, x: Vector | None) -> None:
    """Start at the solution of the problem linearised at x or zero, which the box need not hold.

    Projecting x would move boundary nodes alone, and turn the cells behind them inside out.
    """
    zero, gradient = np.zeros((2, hierarchy.top.layout.size))
    hierarchy.top.evaluate(at := zero if x is None else x, gradient)
    linear = _linearised(hierarchy.problem, at, gradient)
    exact, basis = hierarchy.problem.model.is_quadratic, hierarchy.problem.basis
    if basis and hierarchy.below and (exact or x is None):
        _move_if_lower(hierarchy.top, _start_with_contact(hierarchy, linear, basis), x is None)
        x = hierarchy.top.x
    if not exact:
        _enter(hierarchy.top, _improve(hierarchy, 0, linear, x, closely=True))


def _move_if_lower(level: Level, x: Vector | None, anyway: bool = False) -> None:
    level.mark()
    if x is not None:
        np.clip(x, level.lower, level.upper, out=level.move()[1])
        if not (anyway or sum(slopes(level, level.marked_x, level.marked_g, level.gradient())) < 0):
            level.undo()


def _start_with_contact(
    hierarchy: Hierarchy, linear: DiscreteProblem, basis: ChangeOfBasis
) -> Vector | None:
    """Coarse levels have no box for turned nodes, so those are pinned by an active-set method.

    A pinned node acts on the last level as a spring, and is let go once that spring pulls.
    """
    team, last, at = basis.layout.team, len(hierarchy.below), basis.variables
    sided = at[np.isfinite(linear.lower[at]) & (linear.lower[at] < linear.upper[at])]
    bounds, own = linear.lower[sided], sided < basis.layout.owned
    (nearest,) = team.reduce(np.array([bounds.max(initial=-math.inf)]), np.maximum)
    total, count = team.sum(bounds[own].sum(), own.sum())
    active = bounds >= min(0.0, nearest + 0.1 * (total / max(count, 1) - nearest) if count else 0.0)
    for _ in range(_CONTACT_ROUNDS):
        lower, upper = linear.lower.copy(), linear.upper.copy()
        lower[sided], upper[sided] = np.where(active, bounds, [[-math.inf], [math.inf]])
        problem = pinned = replace(linear, lower=lower, upper=upper, basis=basis)
        for index in range(1, last + 1):
            problem = _projected(hierarchy, index, problem)
        x = _improve(hierarchy, last, problem, None)
        for index in range(last, 0, -1):
            x = _interpolate(hierarchy, index, x)
        if x is None:
            return None
        pressed = basis.coordinates(x)[sided] <= bounds
        changed, count = team.sum((pressed != active)[own].sum(), pressed[own].sum())
        if not count or changed <= 0.03 * count:
            break
        active = pressed
    x = _start_below(hierarchy, 0, pinned)
    return None if x is None else basis.coordinates(x).clip(pinned.lower, pinned.upper)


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


def _try_linearised(hierarchy: Hierarchy) -> None:
    level = hierarchy.top
    level.mark()
    if level.layout.team.sum(not np.isfinite(level.g).all())[0]:
        return
    _move_if_lower(
        level, _start_below(hierarchy, 0, _linearised(hierarchy.problem, level.x, level.g))
    )


def _linearised(problem: DiscreteProblem, x: Vector, gradient: Vector) -> DiscreteProblem:
    assert problem.curvature is not None
    problem.curvature.update(x)
    model = Quadratic(problem.curvature.matrix, np.empty(len(x)))
    model.matrix.multiply(x, gradient, model.offset, -1.0)
    return DiscreteProblem(model, model, problem.lower, problem.upper)


def _start_below(hierarchy: Hierarchy, base: int, linear: DiscreteProblem) -> Vector | None:
    """Below the last grid on which the problem can be posed, solve its Galerkin projections."""
    problems = {base: linear}
    for index in range(base + 1, len(hierarchy.depths)):
        problems[index] = _projected(hierarchy, index, problems[index - 1])
    x = None
    for index in range(len(hierarchy.depths) - 1, base, -1):
        x = _interpolate(hierarchy, index, _improve(hierarchy, index, problems.pop(index), x))
    return x


def _projected(hierarchy: Hierarchy, index: int, fine: DiscreteProblem) -> DiscreteProblem:
    """Cycles will need the same product, and then multiply only the rows that have changed."""
    coarse, fixed = hierarchy.galerkin_level(index), fine.lower == fine.upper
    link, product = coarse.link, coarse.product
    coarse.project(fine.matrix, fine.lower, (fine.lower, fine.upper), truncate=False)
    force = np.empty(len(fixed))
    fine.model.gradient(np.where(fixed, fine.lower, 0.0), force)
    force[fixed] = 0.0
    model = Quadratic(product.matrix, link.summed(fine.basis.force(force) if fine.basis else force))
    lower, upper = (
        _injected(link, np.where(fixed, side * math.inf, bound), side)
        for bound, side in ((fine.lower, -1), (fine.upper, 1))
    )
    return DiscreteProblem(model, model, lower, np.maximum(lower, upper))


def _injected(link: LevelTransfer, bound: Vector, side: int) -> Vector:
    """Give each coarse node the bound of the fine node at its own place."""
    block = link.fine.block
    twins, parents = link.transfer.injection(link.fine.owned_nodes)
    tightest = np.full((link.coarse.nodes, block), math.inf)
    np.minimum.at(tightest, parents, side * bound.reshape(-1, block)[twins])
    if link.gathers:
        link.fine.team.reduce(tightest, np.minimum)
    link.coarse.combine([(tightest, np.minimum)])
    return side * tightest.ravel()


def _interpolate(hierarchy: Hierarchy, index: int, x: Vector | None) -> Vector | None:
    link = hierarchy.below[index - 1].link
    if x is None:
        return None
    above, depth = hierarchy.depths[index - 1 : index + 1]
    better = hierarchy.source.grids[above].interpolate if depth == above + 1 else None
    fine = better(x) if better else link.transfer.apply(x, link.fine.block)
    link.fine.update_ghosts(fine)
    return fine


def _improve(
    hierarchy: Hierarchy,
    index: int,
    problem: DiscreteProblem,
    x: Vector | None,
    *,
    closely: bool = False,
) -> Vector | None:
    """Solve roughly on one grid. A failure here says little about finer grids, so drop it."""
    settings, level = hierarchy.settings, hierarchy.level_for(index, problem)
    if index < len(hierarchy.below):
        coarse = hierarchy.below[index]
        level.schedule = schedules.v_cycle(settings.smoothing_steps, coarse, settings)
    else:
        level.schedule = hierarchy.coarsest_schedule()
    _enter(level, x)
    first = closely or (
        x is None or level.layout.total <= 4 * hierarchy.work.levels[len(hierarchy.below)].unknowns
    )
    run = Run.begin(level, settings, None, _FIRST_REDUCTION if first else _REDUCTION)
    run.stopping.reference = run.stopping.reference.at_least(1e-8)
    projected = hierarchy.depths[index] >= hierarchy.source.posed_grids
    status = run.finish(_PROJECTED_CYCLES if projected else _FIRST_CYCLES if first else _CYCLES)
    return None if status in ("unbounded", "not_finite") else level.x


def _enter(level: Level, x: Vector | None) -> None:
    """Start at x, or as near to it as the gradient is defined."""
    level.scaling.fill(1.0)
    for fraction in () if x is None else (1.0, 0.5, 0.1):
        assert x is not None
        start_at(level, x if fraction == 1 else fraction * x)
        if math.isfinite(measure(level).plain):
            return
    start_at(level, 0.0)
