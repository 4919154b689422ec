"""A start for a problem with contact: guess the nodes in contact on the coarsest level."""

import math
from dataclasses import replace

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.solver import rough
from ddadagrad.solver.start import linearised_at, predict
from ddadagrad.subspaces.basis import ChangeOfBasis
from ddadagrad.subspaces.grids import DiscreteProblem
from ddadagrad.subspaces.hierarchy import Hierarchy

# The guess only has to be near, so its rounds end after this many, or once no more than this share
# of the nodes in contact changes.
_ROUNDS, _SETTLED_SHARE = 15, 0.03
# Coarse levels cannot resolve the edge of the contact, so the number of nodes in it may only swing.
# The rounds also end once it has turned from rising to falling, or back, so many times.
_MOST_SWINGS = 2
# The first guess takes the nodes whose gap exceeds the least by at most this share of the way to
# the mean gap, so that a body which touches nothing yet is still held.
_NEAR_SHARE = 0.1


def contact_start(hierarchy: Hierarchy, x: Vector | None) -> bool:
    """Guess the contact where nothing is known of it. With finite strains, then predict."""
    linear, problem = linearised_at(hierarchy, x), hierarchy.problem
    if problem.basis and hierarchy.below and (problem.model.is_quadratic or x is None):
        guess = _guess(hierarchy, linear, problem.basis)
        rough.move_to(hierarchy.top, guess, only_downhill=x is not None)
        x = hierarchy.top.x
    if not problem.model.is_quadratic:
        predict(hierarchy, linear, x)
    return True


def _guess(hierarchy: Hierarchy, linear: DiscreteProblem, basis: ChangeOfBasis) -> Vector | None:
    """Return a start in the nodal basis, from an active-set method over coarse solves.

    A bound in a nodal basis has no counterpart on the projected problems, so the variables in
    contact are fixed at their bounds and the others left free. The coarse solution is then
    interpolated to all of them, and those that it takes beyond their bounds are the next round's.
    """
    team, last, at = basis.layout.team, len(hierarchy.below), basis.variables
    normals = at[np.isfinite(linear.lower[at]) & (linear.lower[at] < linear.upper[at])]
    # A normal displacement's lower bound is minus its gap.
    bounds, own = linear.lower[normals], normals < basis.layout.owned
    (nearest,) = team.reduce(np.array([bounds.max(initial=-math.inf)]), np.maximum)
    total, count = team.sum(bounds[own].sum(), own.sum())
    near = nearest + _NEAR_SHARE * (total / count - nearest) if count else 0.0
    active, counts = bounds >= min(0.0, near), []
    for _ in range(_ROUNDS):
        lower, upper = linear.lower.copy(), linear.upper.copy()
        lower[normals], upper[normals] = np.where(active, bounds, [[-math.inf], [math.inf]])
        problem = pinned = replace(linear, lower=lower, upper=upper, basis=basis)
        for index in range(1, last + 1):
            problem = rough.projected(hierarchy, index, problem)
        u = rough.solve_roughly(hierarchy, last, problem, None)
        for index in range(last, 0, -1):
            u = rough.interpolate(hierarchy, index, u)
        if u is None:
            return None
        pressed = basis.coordinates(u)[normals] <= bounds
        changed, count = team.sum((pressed != active)[own].sum(), pressed[own].sum())
        counts.append(count)
        swings = np.count_nonzero(np.diff(np.diff(counts) > 0))
        if not count or changed <= _SETTLED_SHARE * count or swings >= _MOST_SWINGS:
            break
        active = pressed
    u = rough.solve_projections(hierarchy, 0, pinned)
    return None if u is None else basis.coordinates(u).clip(pinned.lower, pinned.upper)
